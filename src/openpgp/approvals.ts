import { hex } from "../base/bytes.js";
import type { Seconds } from "../base/time.js";
import { digest, type HashName, hashes, strongHashes } from "../crypto/hashes.js";
import { hashById } from "./algorithms.js";
import type { Packet } from "./packet.js";
import { createdAt, expiresAt, type Signature, signatureTypes, writeSignature } from "./signature.js";
import { makeSignature, type SigningKey } from "./signing.js";
import { subpacket, subpacketTypes } from "./subpackets.js";
import { writeCounted } from "./wire.js";

// First-party approved third-party certifications (draft-dkg-openpgp-1pa3pc).

/** The digests of what is approved, in hexadecimal, under each hash that an approval was signed with. */
export type Approved = ReadonlyMap<HashName, ReadonlySet<string>>;

export interface Certification {
  readonly packet: Packet;
  readonly signature: Signature;
}

/** Section 2.2. The unhashed area is left out, since anyone can change it. */
export function certificationDigest({ packet, signature }: Certification, hash: HashName): string {
  const body = signature.version === 3 ? packet.body : writeSignature(signature);
  return hex(digest(hash, Buffer.concat([signature.salt, Buffer.of(0x88), writeCounted(4, body)])));
}

export function isApproved(approved: Approved, certification: Certification): boolean {
  for (const [hash, digests] of approved) if (digests.has(certificationDigest(certification, hash))) return true;
  return false;
}

/** Undefined if it is no approval, or a malformed one. With a weak hash, one digest could stand for two certifications. */
function listIn({ type, hashId, hashed }: Signature): readonly [HashName, string[]] | undefined {
  const hash = hashById(hashId)?.name;
  if (type !== signatureTypes.approval || hash === undefined || !strongHashes.includes(hash)) return undefined;
  const { size } = hashes[hash];
  const lists = hashed.filter((each) => each.type === subpacketTypes.approvedCertifications);
  if (lists.length === 0 || lists.some(({ data }) => data.length % size !== 0)) return undefined;
  const split = (data: Buffer): string[] =>
    Array.from({ length: data.length / size }, (_, index) => hex(data.subarray(index * size, (index + 1) * size)));
  return [hash, lists.flatMap(({ data }) => split(data))];
}

/** All that these signatures list, whoever made them and whenever. */
export function listedIn(signatures: readonly Signature[]): Approved {
  const listed = new Map<HashName, Set<string>>();
  for (const [hash, digests] of signatures.map(listIn).filter((list) => list !== undefined)) {
    const known = listed.get(hash) ?? new Set();
    listed.set(hash, known);
    for (const each of digests) known.add(each);
  }
  return listed;
}

/** Each is dated a second after the last, and clocks differ, so one that is a little ahead is in force already. */
const tolerance: Seconds = 300;

export interface Approvals {
  /** The newest valid ones, which have one date. */
  readonly signatures: readonly Signature[];
  readonly approved: Approved;
}

/** `own` are the signatures on one User ID or User Attribute that its primary key really made. */
export function approvalsIn(own: readonly Signature[], keyCreated: Seconds, now: Seconds): Approvals {
  const valid = own.filter(
    (each) => createdAt(each) >= keyCreated && createdAt(each) <= now + tolerance && listIn(each),
  );
  const newest = valid.reduce((latest, each) => Math.max(latest, createdAt(each)), 0);
  const signatures = valid.filter((each) => createdAt(each) === newest);
  const current = signatures.filter((each) => now < (expiresAt(each) ?? Number.POSITIVE_INFINITY));
  return { signatures, approved: listedIn(current) };
}

export interface Change {
  readonly add: readonly Certification[];
  /** "all" also withdraws the approval of certifications that are not at hand. */
  readonly withdraw: readonly Certification[] | "all";
}

/** Long enough for every kind of key. */
const usualHash: HashName = "sha512";

/** The digests of certifications that are not at hand cannot be made anew, so each stays under its own hash. */
export function changedApprovals(earlier: Approved, { add, withdraw }: Change): Approved {
  const next = new Map<HashName, Set<string>>();
  for (const [hash, digests] of withdraw === "all" ? [] : earlier) {
    const gone = new Set(withdraw === "all" ? [] : withdraw.map((each) => certificationDigest(each, hash)));
    const kept = [...digests].filter((each) => !gone.has(each));
    if (kept.length > 0) next.set(hash, new Set(kept));
  }
  const [hash = usualHash] = next.keys();
  const added = add.filter((each) => !isApproved(next, each)).map((each) => certificationDigest(each, hash));
  return next.set(hash, new Set([...(next.get(hash) ?? []), ...added]));
}

/** The format would hold 65,535 bytes, but GnuPG stops reading a key at a hashed area of over 10,000. */
const maximumListBytes = 9600;

/** The signatures that take the place of the `earlier` ones. They have one date, and so count together. */
export async function signApprovals(
  primary: SigningKey,
  identity: Packet,
  approved: Approved,
  earlier: Approvals,
  now: Seconds,
): Promise<Packet[]> {
  const created = Math.max(now, primary.key.created, ...earlier.signatures.map((each) => createdAt(each) + 1));
  const packets: Packet[] = [];
  for (const [hash, digests] of approved) {
    const sorted = [...digests].sort();
    const step = Math.floor(maximumListBytes / hashes[hash].size);
    for (let start = 0; start === 0 || start < sorted.length; start += step) {
      const list = subpacket(
        subpacketTypes.approvedCertifications,
        Buffer.from(sorted.slice(start, start + step).join(""), "hex"),
      );
      const request = { type: signatureTypes.approval, created, hash, subpackets: [list] };
      packets.push(await makeSignature(primary, { primary: primary.key, identity }, request));
    }
  }
  return packets;
}
