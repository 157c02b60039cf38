import { attempt, CertbridgeError } from "../base/errors.js";
import { type Certificate, type Component, mergeCertificates, primaryKeyOf } from "./certificate.js";
import { type Key, parseSubkey } from "./key.js";
import { type Packet, packetTypes } from "./packet.js";
import {
  isCertification,
  isLocal,
  isRevocation,
  issuerIdOf,
  type Signature,
  signatureIn,
  signatureTypes,
} from "./signature.js";
import { doesNotVerify, isForgery, signatureProblem, type Target } from "./signing.js";
import { tidyUnverified, tidyVerified } from "./tidy.js";
import { offerStrays } from "./view.js";

// Keeps only those of a certificate's signatures that can be believed.

export interface VettingOptions {
  /** The keys at hand with this key ID, for checking other people's revocations. */
  readonly keysWithId: (keyId: Buffer) => readonly Key[];
  /** Also keep some signatures that cannot be checked here. It is for the user's own files, not for strangers' uploads. */
  readonly keepsUnchecked?: boolean;
  /** Called before each verification, and may throw to end the work. */
  readonly onVerify?: () => void;
  /** Called after each verification. A signature can be tried in several places. */
  readonly onVerdict?: (signature: Packet, problem: string | undefined) => void;
  /** Called for another's revocation that is dropped because its issuer's key is not at hand. */
  readonly onUnchecked?: (issuerId: Buffer) => void;
}

/** For one issuer on one component. More than any real key has, and too few to flood it. */
const maximumUnchecked = 16;

function belongsOn({ type }: Packet, signatureType: number): boolean {
  const { directKey, keyRevocation, subkeyBinding, subkeyRevocation, certificationRevocation, approval } =
    signatureTypes;
  if (type === packetTypes.publicKey)
    return [directKey, keyRevocation, certificationRevocation].some((each) => each === signatureType);
  if (type === packetTypes.publicSubkey) return signatureType === subkeyBinding || signatureType === subkeyRevocation;
  return isCertification(signatureType) || signatureType === approval || signatureType === certificationRevocation;
}

/** Undefined for a subkey that does not parse. */
function targetOf(primary: Key, packet: Packet): Target | undefined {
  if (packet.type === packetTypes.publicKey) return { primary };
  if (packet.type !== packetTypes.publicSubkey) return { primary, identity: packet };
  const subkey = attempt(() => parseSubkey(packet.body));
  return subkey instanceof CertbridgeError ? undefined : { primary, subkey };
}

/** `strays` gets each revocation that may be the holder's, but is not for this component. */
function vetComponent(
  { packet: head, followers }: Component,
  primary: Key,
  options: VettingOptions,
  strays: Packet[],
): Component {
  const target = targetOf(primary, head);
  const unchecked = new Map<string, number>();
  const hasRoom = (id: Buffer): boolean => {
    const count = (unchecked.get(id.toString("latin1")) ?? 0) + 1;
    unchecked.set(id.toString("latin1"), count);
    return Boolean(options.keepsUnchecked) && count <= maximumUnchecked;
  };
  const problemWith = (packet: Packet, signature: Signature, key: Key, about: Target): string | undefined => {
    options.onVerify?.();
    const problem = signatureProblem(signature, key, about);
    options.onVerdict?.(packet, problem);
    return problem;
  };

  const doubtful = new Set<Packet>();
  let isBound = primary.material instanceof CertbridgeError;

  function vetOwn(packet: Packet, signature: Signature): Packet[] {
    const isInPlace = target !== undefined && belongsOn(head, signature.type);
    const problem = isInPlace ? problemWith(packet, signature, primary, target) : doesNotVerify;
    isBound ||= problem === undefined;
    if (isInPlace && problem === undefined) return [tidyVerified(packet, signature, primary, target)];
    if (isForgery(problem) && isRevocation(signature.type)) strays.push(packet);
    // An approval that cannot be checked must not look like one that was.
    const mayStay =
      !isForgery(problem) && signature.type !== signatureTypes.approval && issuerIdOf(signature) !== undefined;
    if (!mayStay || !hasRoom(primary.keyId)) return [];
    const tidy = tidyUnverified(packet, signature, primary.keyId);
    doubtful.add(tidy);
    return [tidy];
  }

  function vetOthers(packet: Packet, signature: Signature, id: Buffer): Packet[] {
    if (target === undefined || !belongsOn(head, signature.type)) return [];
    if (isCertification(signature.type)) return [tidyUnverified(packet, signature, id)];
    if (!isRevocation(signature.type)) return [];
    const keys = options.keysWithId(id);
    const issuer = keys.find((key) => problemWith(packet, signature, key, target) === undefined);
    if (issuer !== undefined) return [tidyVerified(packet, signature, issuer, target)];
    if (keys.length > 0) return [];
    if (hasRoom(id)) return [tidyUnverified(packet, signature, id)];
    options.onUnchecked?.(id);
    return [];
  }

  const vetted = followers.flatMap((packet) => {
    const signature = signatureIn(packet);
    if (signature === undefined || isLocal(signature)) return [];
    const id = issuerIdOf(signature) ?? primary.keyId;
    if (id.equals(primary.keyId)) return vetOwn(packet, signature);
    return vetOthers(packet, signature, id);
  });
  // Anyone can write a signature that cannot be checked, so it alone keeps no User ID or subkey.
  return { packet: head, followers: isBound ? vetted : vetted.filter((packet) => !doubtful.has(packet)) };
}

/**
 * Keeps, each in its one form: the signatures that the primary key really made, other people's revocations that they
 * really made, and other people's certifications unchecked. From then on, a signature's issuer ID can be believed if
 * it is the primary key's.
 */
export function vetCertificate(certificate: Certificate, options: VettingOptions): Certificate {
  const key = primaryKeyOf(certificate);
  const { primary, components } = mergeCertificates(certificate);
  const strays: Packet[] = [];
  const vetted = [primary, ...components].map((component) => vetComponent(component, key, options, strays));
  // A revocation certificate is often appended to the key that it revokes.
  const straysFor = offerStrays(strays);
  const [first = primary, ...rest] = vetted.map(({ packet, followers }) => ({
    packet,
    followers: [
      ...followers,
      ...vetComponent({ packet, followers: straysFor(packet) }, key, { ...options, keepsUnchecked: false }, [])
        .followers,
    ],
  }));
  return { primary: first, components: rest };
}
