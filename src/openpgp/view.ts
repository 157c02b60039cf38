import { attempt, CertbridgeError } from "../base/errors.js";
import type { Seconds } from "../base/time.js";
import { keyFlags, usualSubkeyFlags } from "./algorithms.js";
import {
  type Certificate,
  type Component,
  mergeCertificates,
  packetIdentity,
  packetsOf,
  primaryKeyOf,
} from "./certificate.js";
import { hasForeignVersion, hasUnknownAlgorithm, type Key, parseSubkey } from "./key.js";
import { isUnknownCritical, type Packet, packetTypes } from "./packet.js";
import { keyFlagsProblem, keyVersionProblem } from "./post-quantum.js";
import {
  type Binding,
  bindingRevocation,
  bindingStanding,
  keyRevocation,
  newestBinding,
  type OwnSignatures,
  policyProblem,
  type Standing,
  type ViewPolicy,
  verifyOwnSignatures,
} from "./self-signatures.js";
import {
  createdAt,
  isCertification,
  isRevocation,
  mayBeIssuedBy,
  type Signature,
  signatureIn,
  signatureTypes,
} from "./signature.js";
import { signatureProblem } from "./signing.js";
import { findSubpacket, findTime, subpacketTypes } from "./subpackets.js";
import { malformed } from "./wire.js";

// What a certificate's self-signatures say at a given time.

export interface ComponentView {
  /** The component with only those signatures that the primary key really made. */
  readonly own: Component;
  /** The self-signature in force. */
  readonly binding: Signature | undefined;
  /** Of this component alone. It is usable only while the primary key is valid too. */
  readonly standing: Standing;
}

export interface KeyView<K = Key> extends ComponentView {
  readonly key: K;
  readonly expires: Seconds | undefined;
  /** The first octet of the key flags. */
  readonly flags: number | undefined;
}

/** What a certificate's holder has said about it, as of one moment. No third party's packet has any effect on it. */
export interface CertificateView {
  readonly primary: KeyView;
  readonly userIds: readonly ComponentView[];
  readonly userAttributes: readonly ComponentView[];
  /** A subkey packet that does not parse has no key, and is unbound. */
  readonly subkeys: readonly KeyView<Key | undefined>[];
}

function componentView({ packet }: Component, own: OwnSignatures, binding: Binding, standing: Standing): ComponentView {
  return { own: { packet, followers: own.packets }, binding: binding.signature, standing };
}

export function flagsOf(signature: Signature | undefined): number | undefined {
  const flags = signature && findSubpacket(signature.hashed, subpacketTypes.keyFlags);
  return flags && (flags[0] ?? 0);
}

/** The expiry from the first of the signatures that speaks of one. */
function keyExpiry(key: Key, signatures: readonly (Signature | undefined)[]): Seconds | undefined {
  const [lifetime] = signatures.flatMap(
    (signature) => (signature && findTime(signature.hashed, subpacketTypes.keyExpirationTime)) ?? [],
  );
  return lifetime ? key.created + lifetime : key.expires;
}

export const expiryIn = (binding: Signature, key: Key): Seconds | undefined => keyExpiry(key, [binding]);

/** Why a self-signature that verifies cannot speak for this key, if it cannot. */
function termsProblem(signature: Signature, key: Key, policy: ViewPolicy): string | undefined {
  return policyProblem(signature, key.created, policy) ?? keyFlagsProblem(key.algorithm, flagsOf(signature));
}

function viewIdentity(component: Component, primary: Key, policy: ViewPolicy): ComponentView {
  const own = verifyOwnSignatures(component, { primary, identity: component.packet });
  const binding = newestBinding(own, isCertification, (signature) => termsProblem(signature, primary, policy));
  const revoked = bindingRevocation(own, signatureTypes.certificationRevocation, binding, policy.time);
  return componentView(component, own, binding, revoked ?? bindingStanding(binding, policy.time));
}

/** The unhashed area is open to anyone, so only the first few are worth a verification. */
export function backSignaturesIn({ hashed, unhashed }: Signature): Signature[] {
  return [...hashed, ...unhashed]
    .filter(({ type }) => type === subpacketTypes.embeddedSignature)
    .slice(0, 4)
    .flatMap(({ data }) => signatureIn({ type: packetTypes.signature, body: data }) ?? [])
    .filter(({ type }) => type === signatureTypes.primaryKeyBinding);
}

/** Without key flags, the algorithm decides. Old RSA subkeys were for encryption, and have no back-signature. */
function canSign(subkey: Key, flags: number | undefined): boolean {
  return ((flags ?? usualSubkeyFlags(subkey.algorithm)) & (keyFlags.sign | keyFlags.certify)) !== 0;
}

/** A back-signature that cannot be checked here is left to the programs that can use its subkey. It shows us no consent. */
const canConsent = (subkey: Key): boolean => !hasUnknownAlgorithm(subkey) && !hasForeignVersion(subkey.body);

/** Without the subkey's own consent, anyone could claim another's signing key and so that person's signatures. */
function backSignatureProblem(binding: Signature, primary: Key, subkey: Key, policy: ViewPolicy): string | undefined {
  if (!canConsent(subkey) || !canSign(subkey, flagsOf(binding))) return undefined;
  const versionProblem = keyVersionProblem(subkey.version, subkey.algorithm);
  if (versionProblem !== undefined) return versionProblem;
  const consents = backSignaturesIn(binding).some(
    (signature) =>
      policyProblem(signature, subkey.created, policy) === undefined &&
      signatureProblem(signature, subkey, { primary, subkey }) === undefined,
  );
  return consents ? undefined : "the subkey can sign, but has no valid back-signature";
}

function viewSubkey(component: Component, primary: Key, policy: ViewPolicy): KeyView<Key | undefined> {
  const key = attempt(() => {
    const parsed = parseSubkey(component.packet.body);
    if (!hasForeignVersion(parsed.body) && (parsed.version !== primary.version || parsed.version === 3)) {
      malformed(`a version ${primary.version} key cannot have a version ${parsed.version} subkey`);
    }
    return parsed;
  });
  if (key instanceof CertbridgeError) {
    const standing: Standing = { state: "unbound", reason: key.message.replace(/\.$/, "") };
    const own = { packet: component.packet, followers: [] };
    return { own, binding: undefined, standing, key: undefined, expires: undefined, flags: undefined };
  }
  const own = verifyOwnSignatures(component, { primary, subkey: key });
  const binding = newestBinding(
    own,
    (type) => type === signatureTypes.subkeyBinding,
    (signature) => termsProblem(signature, key, policy) ?? backSignatureProblem(signature, primary, key, policy),
  );
  const expires = keyExpiry(key, [binding.signature]);
  const standing =
    keyRevocation(own, signatureTypes.subkeyRevocation, policy.time) ?? bindingStanding(binding, policy.time, expires);
  return { ...componentView(component, own, binding, standing), key, expires, flags: flagsOf(binding.signature) };
}

/** The self-signature of the primary User ID: a valid one before others, then the one marked so, then the newest. */
function primaryUserIdBinding(userIds: readonly ComponentView[]): Signature | undefined {
  const candidates = userIds.flatMap(({ binding, standing }) => {
    if (binding === undefined) return [];
    const marked = Boolean(findSubpacket(binding.hashed, subpacketTypes.primaryUserId)?.[0]);
    return { binding, rank: 2 * Number(standing.state === "valid") + Number(marked) };
  });
  return candidates.sort(
    (left, right) => right.rank - left.rank || createdAt(right.binding) - createdAt(left.binding),
  )[0]?.binding;
}

function viewPrimary(component: Component, key: Key, userIds: readonly ComponentView[], policy: ViewPolicy): KeyView {
  const own = verifyOwnSignatures(component, { primary: key });
  let direct = newestBinding(
    own,
    (type) => type === signatureTypes.directKey,
    (signature) => termsProblem(signature, key, policy),
  );
  if (bindingRevocation(own, signatureTypes.certificationRevocation, direct, policy.time) !== undefined) {
    direct = { reason: "its Direct Key signature is revoked" };
  }
  // Version 6 needs a Direct Key signature. Before it, the primary User ID speaks for the key (section 5.2.3.10).
  const viaUserId = key.version === 6 ? undefined : primaryUserIdBinding(userIds);
  let binding: Binding = viaUserId === undefined ? direct : { signature: viaUserId };
  const userIdStanding = userIds[0]?.standing;
  if (binding.signature === undefined && key.version !== 6 && userIdStanding?.state === "unbound")
    binding = userIdStanding;

  // Where both state an expiry, the newer one counts.
  const isDirectNewer =
    direct.signature !== undefined && viaUserId !== undefined && createdAt(direct.signature) > createdAt(viaUserId);
  const expires = keyExpiry(key, isDirectNewer ? [direct.signature, viaUserId] : [viaUserId, direct.signature]);
  const standing =
    keyRevocation(own, signatureTypes.keyRevocation, policy.time) ?? bindingStanding(binding, policy.time, expires);
  return {
    ...componentView(component, own, binding, standing),
    key,
    expires,
    flags: flagsOf(viaUserId) ?? flagsOf(direct.signature),
  };
}

/** Each costs a verification for every component. Real certificates have none, or one. */
const maximumStrays = 8;

/** The misplaced revocations to try on each component. The key's own fit only the key, so junk cannot crowd one out. */
export function offerStrays(strays: readonly Packet[]): (component: Packet) => Packet[] {
  const isOfKey = (packet: Packet): boolean => signatureIn(packet)?.type === signatureTypes.keyRevocation;
  const others = strays.filter((packet) => !isOfKey(packet)).slice(0, maximumStrays);
  return ({ type }) => (type === packetTypes.publicKey ? [...strays.filter(isOfKey), ...others] : others);
}

/**
 * Revocations get appended to a certificate, and keyservers have shuffled them. GnuPG honours one wherever it stands,
 * so each that does not verify in its own place is offered to every component.
 */
function strayRevocations(certificate: Certificate, view: CertificateView): Packet[] {
  const placed = new Set(packetsOf(ownCertificate(view)).map(packetIdentity));
  return packetsOf(certificate).filter((packet) => {
    const signature = signatureIn(packet);
    return (
      signature !== undefined &&
      isRevocation(signature.type) &&
      mayBeIssuedBy(signature, view.primary.key) &&
      !placed.has(packetIdentity(packet))
    );
  });
}

function viewAsPlaced({ primary, components }: Certificate, key: Key, policy: ViewPolicy): CertificateView {
  const ofType = (type: number): Component[] => components.filter(({ packet }) => packet.type === type);
  const userIds = ofType(packetTypes.userId).map((component) => viewIdentity(component, key, policy));
  return {
    primary: viewPrimary(primary, key, userIds, policy),
    userIds,
    userAttributes: ofType(packetTypes.userAttribute).map((component) => viewIdentity(component, key, policy)),
    subkeys: ofType(packetTypes.publicSubkey).map((component) => viewSubkey(component, key, policy)),
  };
}

export function viewCertificate(certificate: Certificate, policy: ViewPolicy): CertificateView {
  const stranger = packetsOf(certificate).find(isUnknownCritical);
  if (stranger !== undefined) malformed(`a packet of type ${stranger.type} does not belong in a certificate`);
  // Merging first keeps a second copy of a User ID from escaping the revocation on the first.
  const merged = mergeCertificates(certificate);
  const key = primaryKeyOf(certificate);
  const view = viewAsPlaced(merged, key, policy);
  const strays = strayRevocations(merged, view);
  if (strays.length === 0) return view;
  const straysFor = offerStrays(strays);
  const offer = ({ packet, followers }: Component): Component => ({
    packet,
    followers: [...new Set([...followers, ...straysFor(packet)])],
  });
  return viewAsPlaced({ primary: offer(merged.primary), components: merged.components.map(offer) }, key, policy);
}

/** The certificate without anything that its holder did not sign. */
export function ownCertificate({ primary, userIds, userAttributes, subkeys }: CertificateView): Certificate {
  const components = [...userIds, ...userAttributes, ...subkeys].map(({ own }) => own);
  return { primary: primary.own, components: components.filter(({ followers }) => followers.length > 0) };
}

/** The bound subkeys that can sign. Only these have agreed to their binding, by a back-signature. */
export function consentingSubkeys(
  { subkeys }: CertificateView,
  isWanted = (standing: Standing): boolean => standing.state === "valid",
): Key[] {
  return subkeys.flatMap(({ key, binding, standing, flags }) =>
    key && binding && canConsent(key) && canSign(key, flags) && isWanted(standing) ? key : [],
  );
}
