import type { Seconds } from "../base/time.js";
import { digest } from "../crypto/hashes.js";
import { isSlhDsa } from "../crypto/post-quantum/algorithms.js";
import type { Certification } from "../openpgp/approvals.js";
import { type Certificate, type Component, mergeCertificates, primaryKeyOf } from "../openpgp/certificate.js";
import { type Key, parseSubkey } from "../openpgp/key.js";
import { makePacket, type Packet, packetTypes } from "../openpgp/packet.js";
import { postQuantumSignatureSizes, postQuantumType } from "../openpgp/post-quantum.js";
import { designatedRevokers, issuerOf, revocationsThatStay, sortSignatures } from "../openpgp/pruning.js";
import { isHardRevocation } from "../openpgp/self-signatures.js";
import { createdAt, isRevocation, revokesKey, type Signature } from "../openpgp/signature.js";
import { subpacketTypes } from "../openpgp/subpackets.js";

// What the directory keeps of a key. Each limit picks by a fixed order and not by arrival, so that the same uploads in
// any order give the same bytes. Each kind of signature has a limit of its own, so that none can crowd out a revocation.

/** Of one type by one issuer on one component: decades of yearly renewals, or a split approval. */
const maximumOfAKind = 32;

/**
 * Other people's signatures that no approval covers yet, on one User ID. They are never served, and wait so that an
 * approval can come after its certification. A flood can push them out, and nothing else. Each family has about
 * 64 KB.
 */
const maximumWaiting = { classical: 32, composite: 8, slhDsa: 2 };
const maximumWaitingBytes = 2048;

/** Each says no more than the first, and anyone whom the CA has certified can add them to any key. */
const maximumPostQuantumRevocations = 4;

/** The part of its size that its algorithm forces on it. Only version 6 can be post-quantum, and GnuPG reads none of that. */
function postQuantumBytes({ version, algorithm, value }: Signature): number {
  return version === 6 && value.length === postQuantumSignatureSizes[algorithm] ? value.length : 0;
}

const chosenBytes = ({ packet, signature }: Certification): number => packet.body.length - postQuantumBytes(signature);

const byBytes = (left: { packet: Packet }, right: { packet: Packet }): number =>
  Buffer.compare(left.packet.body, right.packet.body);
const byAge = (left: Certification, right: Certification): number =>
  createdAt(left.signature) - createdAt(right.signature) || byBytes(left, right);

/** Of a key's revocations a hard one says the most, and then the oldest. Of all else, the newest counts. */
function byWeight(left: Certification, right: Certification): number {
  if (!revokesKey(left.signature)) return byAge(right, left);
  return Number(isHardRevocation(right.signature)) - Number(isHardRevocation(left.signature)) || byAge(left, right);
}

/** GnuPG gives up on a whole key at one large signature, and a real revocation is a quarter of this at most. */
export const isOversized = (each: Certification): boolean => chosenBytes(each) > 4096;

/** One of an issuer's is enough to know that it has revoked. */
function withFewOversized(revocations: readonly Certification[]): Certification[] {
  const smallest = new Map(
    revocations
      .filter(isOversized)
      .sort((left, right) => right.packet.body.length - left.packet.body.length || byBytes(left, right))
      .map((each) => [issuerOf(each), each]),
  );
  return [...revocations.filter((each) => !isOversized(each)), ...smallest.values()];
}

/** All that a revocation needs to say. Some programs add a notation, as a salt. */
const plainSubpackets: readonly number[] = [
  subpacketTypes.creationTime,
  subpacketTypes.issuerKeyId,
  subpacketTypes.issuerFingerprint,
  subpacketTypes.revocationReason,
];

/** Some programs pass over a revocation that expires, is older than its key, or is odd in any other way. */
function isPlainRevocation(each: Certification, revoked: Key): boolean {
  const types = each.signature.hashed.map(({ type }) => type).filter((type) => type !== subpacketTypes.notation);
  const isTidy = types.every((type) => plainSubpackets.includes(type)) && new Set(types).size === types.length;
  return isTidy && !isOversized(each) && createdAt(each.signature) >= revoked.created;
}

/**
 * A thief has the key too, so only signatures that are as good as each other may compete for room. Otherwise junk could
 * push out the revocation that programs obey, or the designation of a revoker.
 */
function kindOf(each: Certification, head: Packet): string {
  const { type, version, hashId, hashed } = each.signature;
  const revokers = hashed.flatMap(({ type, data }) =>
    type === subpacketTypes.revocationKey ? data.toString("hex") : [],
  );
  const form = revokesKey(each.signature) ? [version, hashId, isPlainRevocation(each, parseSubkey(head.body))] : [];
  return [type, issuerOf(each), ...form, ...(isRevocation(type) ? [] : revokers)].join(" ");
}

function roomFor(kind: readonly Certification[]): number {
  const areLargeRevocations = kind.every(
    ({ signature }) => isRevocation(signature.type) && postQuantumBytes(signature) > 0,
  );
  return areLargeRevocations ? maximumPostQuantumRevocations : maximumOfAKind;
}

function limited(head: Packet, signatures: readonly Certification[]): Certification[] {
  const kinds = new Map<string, Certification[]>();
  for (const each of signatures) {
    const kind = kindOf(each, head);
    kinds.set(kind, [...(kinds.get(kind) ?? []), each]);
  }
  return [...kinds.values()].flatMap((kind) => kind.sort(byWeight).slice(0, roomFor(kind)));
}

function familyOf({ signature }: Certification): keyof typeof maximumWaiting {
  if (postQuantumBytes(signature) === 0) return "classical";
  return isSlhDsa(postQuantumType(signature.algorithm) ?? "") ? "slhDsa" : "composite";
}

function waiting(signatures: readonly Certification[]): Certification[] {
  const ordered = signatures
    .filter((each) => chosenBytes(each) <= maximumWaitingBytes)
    .map((each) => ({ each, order: digest("sha256", each.packet.body) }))
    .sort((left, right) => Buffer.compare(left.order, right.order))
    .map(({ each }) => each);
  return Object.entries(maximumWaiting).flatMap(([family, room]) =>
    ordered.filter((each) => familyOf(each) === family).slice(0, room),
  );
}

/** In the order of RFC 9580 section 10.1, where a key's revocations come first, and with one kind of header. */
export function inFixedOrder(head: Packet, signatures: readonly Certification[]): Component {
  const isFirst = ({ signature }: Certification): number =>
    Number(head.type === packetTypes.publicKey && isRevocation(signature.type));
  const ordered = signatures.toSorted((left, right) => isFirst(right) - isFirst(left) || byAge(left, right));
  return {
    packet: makePacket(head.type, head.body),
    followers: ordered.map(({ packet }) => makePacket(packet.type, packet.body)),
  };
}

/**
 * Unites vetted copies of one key. The CA certifies no User Attribute, so none is kept. The revocations of `members`,
 * by key ID, are kept even before what they revoke is approved.
 */
export function mergeVetted(
  first: Certificate,
  others: readonly Certificate[],
  now: Seconds,
  members: readonly string[] = [],
): Certificate {
  const merged = mergeCertificates(first, ...others);
  const key = primaryKeyOf(merged);
  const revokers = designatedRevokers(merged);
  const keep = (component: Component): Component => {
    const sorted = sortSignatures(component, key, now);
    if (sorted.own.length === 0 && component !== merged.primary) return { packet: component.packet, followers: [] };
    const staying = revocationsThatStay(sorted, [...revokers, ...members]);
    const early = sorted.revocations.filter((each) => !staying.includes(each));
    return inFixedOrder(component.packet, [
      ...limited(component.packet, [...sorted.own, ...withFewOversized(staying)]),
      ...sorted.approved,
      ...waiting(sorted.unapproved),
      ...waiting(early),
    ]);
  };
  const components = merged.components
    .filter(({ packet }) => packet.type !== packetTypes.userAttribute)
    .map(keep)
    .filter(({ followers }) => followers.length > 0)
    // A subkey's body starts with its version and its date.
    .sort((left, right) => left.packet.type - right.packet.type || byBytes(left, right));
  return { primary: keep(merged.primary), components };
}
