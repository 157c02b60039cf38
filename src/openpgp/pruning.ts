import type { Seconds } from "../base/time.js";
import { type Approvals, approvalsIn, type Certification, isApproved, listedIn } from "./approvals.js";
import {
  type Certificate,
  type Component,
  mapFollowers,
  mergeCertificates,
  packetsOf,
  primaryKeyOf,
} from "./certificate.js";
import type { Key } from "./key.js";
import { readablePrimaryKey } from "./keyring.js";
import type { Packet } from "./packet.js";
import {
  isCertification,
  isRevocation,
  issuerIdOf,
  type Signature,
  signatureIn,
  signatureTypes,
  writeSignature,
} from "./signature.js";
import { subpacketTypes } from "./subpackets.js";

/**
 * Drops other people's certifications that no approval in the keyring even claims to list. It looks at one at a time,
 * so a flood is gone before the steps that hold every signature.
 */
export function withoutUnlisted(keyring: readonly Certificate[]): Certificate[] {
  const approvals = keyring.flatMap(packetsOf).filter(({ body }) => body[1] === signatureTypes.approval);
  const listed = listedIn(approvals.flatMap((packet) => signatureIn(packet) ?? []));
  return keyring.map((certificate) => {
    const ownId = readablePrimaryKey(certificate)?.keyId;
    const mayStay = (packet: Packet): boolean => {
      const signature = signatureIn(packet);
      if (ownId === undefined || signature === undefined || !isCertification(signature.type)) return true;
      return (issuerIdOf(signature) ?? ownId).equals(ownId) || isApproved(listed, { packet, signature });
    };
    return mapFollowers(certificate, (followers) => followers.filter(mayStay));
  });
}

// Everything below takes a certificate from `vetCertificate`, or a merger of such, and verifies nothing.

/** The signatures on one component, each once, by what they are. */
export interface Sorted {
  readonly own: readonly Certification[];
  readonly approvals: Approvals;
  readonly approved: readonly Certification[];
  readonly unapproved: readonly Certification[];
  /** Other people's. */
  readonly revocations: readonly Certification[];
}

export const issuerOf = ({ signature }: Certification): string => issuerIdOf(signature)?.toString("hex") ?? "";

const hasBackSignature = ({ unhashed }: Signature): number =>
  Number(unhashed.some(({ type }) => type === subpacketTypes.embeddedSignature));

/** Anyone can turn an ECDSA signature into a second valid one. Which of them stays does not depend on which came first. */
function isBetterCopy(next: Certification, known: Certification): boolean {
  const order =
    hasBackSignature(known.signature) - hasBackSignature(next.signature) ||
    next.packet.body.length - known.packet.body.length ||
    Buffer.compare(next.packet.body, known.packet.body);
  return order < 0;
}

function distinct({ followers }: Component, isOwn: (each: Certification) => boolean): Certification[] {
  const found = new Map<string, Certification>();
  for (const packet of followers) {
    const signature = signatureIn(packet);
    if (signature === undefined) continue;
    const next = { packet, signature };
    // An unchecked certification is what its approval covers. Its issuer ID cannot be checked, so the first one stays.
    const isUnchecked = !isOwn(next) && isCertification(signature.type);
    const parts = isUnchecked
      ? [writeSignature(signature)]
      : [signature.salt, signature.signedPart, Buffer.from(issuerOf(next))];
    const identity = Buffer.concat(parts).toString("latin1");
    const known = found.get(identity);
    if (known === undefined || (!isUnchecked && isBetterCopy(next, known))) found.set(identity, next);
  }
  return [...found.values()];
}

export function sortSignatures(component: Component, primary: Key, now: Seconds): Sorted {
  const ownId = primary.keyId.toString("hex");
  const isOwn = (each: Certification): boolean => issuerOf(each) === ownId;
  const all = distinct(component, isOwn);
  const own = all.filter(isOwn);
  const approvals = approvalsIn(
    own.map(({ signature }) => signature),
    primary.created,
    now,
  );
  const sorted = {
    own,
    approvals,
    approved: [] as Certification[],
    unapproved: [] as Certification[],
    revocations: [] as Certification[],
  };
  for (const each of all.filter((other) => !isOwn(other))) {
    if (isRevocation(each.signature.type)) sorted.revocations.push(each);
    else sorted[isApproved(approvals.approved, each) ? "approved" : "unapproved"].push(each);
  }
  return sorted;
}

/** The key IDs of those whom the holder has allowed to revoke its key (RFC 9580 section 5.2.3.23). */
export function designatedRevokers(certificate: Certificate): string[] {
  const { keyId } = primaryKeyOf(certificate);
  return [certificate.primary, ...certificate.components]
    .flatMap(({ followers }) => followers.flatMap((packet) => signatureIn(packet) ?? []))
    .filter((signature) => issuerIdOf(signature)?.equals(keyId))
    .flatMap(({ hashed }) =>
      hashed.filter(({ type, data }) => type === subpacketTypes.revocationKey && data.length === 22),
    )
    .map(({ data }) => data.subarray(14).toString("hex"));
}

/** The revocations by a designated revoker, or by the issuer of a certification that stays. */
export function revocationsThatStay({ approved, revocations }: Sorted, revokers: readonly string[]): Certification[] {
  const issuers = new Set([...revokers, ...approved.map(issuerOf)]);
  return revocations.filter((each) => issuers.has(issuerOf(each)));
}

/** What a distributor passes on (draft-dkg-openpgp-1pa3pc section 4.3), in the order in which it came. */
export function pruneVetted(vetted: Certificate, now: Seconds): Certificate {
  const key = primaryKeyOf(vetted);
  const { primary, components } = mergeCertificates(vetted);
  const revokers = designatedRevokers(vetted);
  const prune = (component: Component): Component => {
    const sorted = sortSignatures(component, key, now);
    const kept =
      sorted.own.length === 0 && component !== primary
        ? []
        : [...sorted.own, ...sorted.approved, ...revocationsThatStay(sorted, revokers)];
    const packets = new Set(kept.map(({ packet }) => packet));
    return { packet: component.packet, followers: component.followers.filter((packet) => packets.has(packet)) };
  };
  // Anyone can add a User ID or a subkey too.
  return { primary: prune(primary), components: components.map(prune).filter(({ followers }) => followers.length > 0) };
}
