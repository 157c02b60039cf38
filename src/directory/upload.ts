import { hex } from "../base/bytes.js";
import { attempt, CertbridgeError, fail } from "../base/errors.js";
import { sharePart } from "../base/key-identity.js";
import type { Ca, UnlockedCa } from "../ca/ca.js";
import { mergedOpenPgp } from "../ca/holders/inventory.js";
import { keyOn } from "../ca/holders/record.js";
import { ownKeyTerm, revokerIds } from "../ca/holders/search-terms.js";
import { verdictOn } from "../ca/revocation/openpgp-verdict.js";
import { writeSigning } from "../ca/signing-ahead.js";
import { modulusBits, type PublicKey } from "../crypto/public-key.js";
import { keyHash, keyIdentity } from "../crypto/spki.js";
import {
  type Certificate,
  groupCertificates,
  isSecret,
  mapFollowers,
  mergeCertificates,
  packetsOf,
  parseCertificate,
  primaryKeyOf,
} from "../openpgp/certificate.js";
import type { Key } from "../openpgp/key.js";
import { keyFinder, readablePrimaryKey, uniteCopies } from "../openpgp/keyring.js";
import { type Packet, packetTypes, readPackets } from "../openpgp/packet.js";
import { designatedRevokers } from "../openpgp/pruning.js";
import { isRevocation, issuerIdOf, signatureIn, signaturesIn, signatureTypes } from "../openpgp/signature.js";
import { findSubpacket, subpacketTypes } from "../openpgp/subpackets.js";
import { type CertificateRow, findCertificates, type Issuance } from "../store/certificates.js";
import { findUpload, idsForTerm } from "../store/directory.js";
import { issuancesOnKeys } from "../store/keys.js";
import type { Database } from "../store/schema.js";
import { budgetedVetting } from "./budget.js";
import { follow, isFollowed } from "./following.js";
import { Forgeries } from "./forgeries.js";
import { enrolledCopy } from "./published.js";
import { maximumMatches } from "./search.js";
import { type Updated, updateKey } from "./updating.js";

// Nobody is authenticated here: each packet speaks for itself.

/** A holder's keys, and those of the people whose revocations come with them. */
const maximumKeys = 16;

/** Twice the self-signatures that an enrolment may have. */
const maximumVerifications = 1000;

/** A bare revocation is tried on each part of its key, and few keys have this many. */
const revocationBudget = 64;

export interface UploadResult {
  readonly id: string;
  readonly outcome: Updated["outcome"] | "unknown";
  readonly refusals: Updated["refusals"];
  /** The key IDs of others whose revocations could not be checked. */
  readonly unchecked: readonly string[];
  /** Why signatures were left out, such as "its Ed25519 half does not verify". */
  readonly forged: readonly string[];
}

type Issuances = readonly [CertificateRow, ...CertificateRow[]];

async function issuancesOf(database: Database, id: string): Promise<Issuances | undefined> {
  const [first, ...rest] = (await findCertificates(database, id)).filter(({ kind }) => kind === "openpgp");
  return first && [first, ...rest];
}

/** The certified keys that these revocations name as their issuer, with every part that the CA has seen. */
async function issuersOf({ store: { read } }: Ca, packets: readonly Packet[]): Promise<Certificate[]> {
  const found: Certificate[] = [];
  for (const keyId of revokerIds(packets).slice(0, 4 * maximumKeys)) {
    for (const id of await idsForTerm(read, ownKeyTerm(keyId), maximumMatches)) {
      const issuances = await issuancesOf(read, id);
      const enrolled = issuances && mergedOpenPgp(issuances);
      if (enrolled === undefined || hex(primaryKeyOf(enrolled).keyId) !== keyId) continue;
      const stored = await findUpload(read, id);
      found.push(stored ? mergeCertificates(enrolled, parseCertificate(stored.content)) : enrolled);
    }
  }
  return found;
}

/** A stranger chooses these keys, and could choose one that is slow to verify with. */
function isAffordable({ material }: Key): boolean {
  if (material instanceof CertbridgeError) return false;
  return material.type === "rsa"
    ? material.n.length <= 1024 && material.e.length <= 4
    : (modulusBits(material) ?? 0) <= 3072;
}

/** Anyone can sign for an RSA modulus with an exponent of their choice, so such a key speaks only for its exact twin. */
function speaksFor(key: PublicKey, row: Issuance): boolean {
  return key.type === "rsa" ? row.key_hash === keyHash(key) : sharePart(keyOn(row), keyIdentity(key));
}

/** A key that was only ever certified in X.509, under another fingerprint or as half of another, can report its compromise here too. */
async function reportTwin(
  ca: UnlockedCa,
  id: string,
  { primary }: Certificate,
  vet: (certificate: Certificate) => Promise<Certificate>,
): Promise<Updated | undefined> {
  const bare = { primary: { ...primary, followers: primary.followers.filter(isKeyRevocation) }, components: [] };
  const { material } = primaryKeyOf(bare);
  if (bare.primary.followers.length === 0 || material instanceof CertbridgeError) return undefined;
  const twins = await issuancesOnKeys(ca.store.read, [keyIdentity(material)]);
  if (!twins.some((row) => speaksFor(material, row))) return undefined;
  const revocations = { vetted: await vet(bare), stolen: [] };
  if (verdictOn(revocations.vetted)?.reason !== "keyCompromise") return undefined;
  if (await isFollowed(ca, id, revocations)) return { outcome: "unchanged", refusals: [] };
  await writeSigning(ca, (writer) => follow(ca, writer, id, revocations));
  return { outcome: "updated", refusals: [] };
}

/** The first test spares an ordinary enrolment the parsing. A version 3 signature has its type one byte later. */
const isKeyRevocation = (packet: Packet): boolean =>
  packet.body.subarray(1, 3).includes(signatureTypes.keyRevocation) &&
  signatureIn(packet)?.type === signatureTypes.keyRevocation;

/** The packets without any signature that is not a revocation, or the designation of a revoker. Empty if none is one. */
function revocationsAmong(packets: readonly Packet[]): Packet[] {
  const isWanted = (packet: Packet): boolean =>
    signaturesIn([packet]).every(
      ({ type, hashed }) => isRevocation(type) || findSubpacket(hashed, subpacketTypes.revocationKey) !== undefined,
    );
  return signaturesIn(packets).some(({ type }) => isRevocation(type)) ? packets.filter(isWanted) : [];
}

/** For a sender who may cause only a little work. */
export function uploadRevocations(ca: UnlockedCa, packets: readonly Packet[]): Promise<UploadResult[]> {
  return upload(ca, revocationsAmong(packets), revocationBudget);
}

/** Merges what is valid in a keyring, or a bare revocation certificate, into the keys that the CA has certified. */
export async function upload(
  ca: UnlockedCa,
  packets: readonly Packet[],
  budget = maximumVerifications,
): Promise<UploadResult[]> {
  if (packets.some(isSecret))
    fail("malformed_input", "This is a secret key. Nothing of it was kept. Send only the public key.");
  const start = packets.findIndex(({ type }) => type === packetTypes.publicKey);
  const bare = start < 0 ? packets : packets.slice(0, start);
  const sent = start < 0 ? [] : groupCertificates(packets.slice(start));
  if (sent.length > maximumKeys || bare.length > maximumKeys)
    fail("too_large", `Send at most ${maximumKeys} keys or revocations at once.`);
  // A bare revocation is offered to each part of its issuer's key.
  const revoked = (await issuersOf(ca, bare)).map((certificate) => mapFollowers(certificate, () => bare));
  // `cat` puts a revocation certificate after whichever key came last.
  const misplaced = sent.flatMap((certificate) =>
    packetsOf(certificate).filter((packet) => {
      const signature = signatureIn(packet);
      return (
        signature?.type === signatureTypes.keyRevocation &&
        !issuerIdOf(signature)?.equals(primaryKeyOf(certificate).keyId)
      );
    }),
  );
  const theirs = (await issuersOf(ca, misplaced)).map(({ primary }) => ({
    primary: { ...primary, followers: misplaced },
    components: [],
  }));
  const keyring = uniteCopies([...sent, ...revoked, ...theirs]);
  const others = await issuersOf(ca, keyring.flatMap(packetsOf));
  const keysWithId = keyFinder(
    [...keyring, ...others].flatMap((each) => readablePrimaryKey(each) ?? []).filter(isAffordable),
  );

  const vetWithin = budgetedVetting(budget);
  const forgeries = new Forgeries();
  const results: Omit<UploadResult, "forged">[] = [];
  for (const certificate of keyring) {
    const id = hex(primaryKeyOf(certificate).fingerprint);
    const issuances = await issuancesOf(ca.store.read, id);
    const enrolled = issuances && (await enrolledCopy(issuances));
    const unchecked = new Set<string>();
    const options = {
      keysWithId,
      onUnchecked: (keyId: Buffer): void => void unchecked.add(hex(keyId)),
      onVerdict: (signature: Packet, problem: string | undefined): void => forgeries.note(id, signature, problem),
    };
    const vet = (sent: Certificate): Promise<Certificate> => vetWithin(sent, options);
    const updated = enrolled?.primary.packet.body.equals(certificate.primary.packet.body)
      ? await updateKey(ca, { id, enrolled, vetted: await vet(certificate) })
      : await reportTwin(ca, id, certificate, vet);
    const { outcome = "unknown", refusals = [] } = updated ?? {};
    // Whoever sends a designated revoker's revocation must not hear of a success if it was dropped.
    const revokers = unchecked.size > 0 && enrolled ? [enrolled, certificate].flatMap(designatedRevokers) : [];
    const dropped = revokers.some((each) => unchecked.has(each.toUpperCase()))
      ? ["Its designated revoker's revocation."]
      : [];
    results.push({ id, outcome, refusals: [...refusals, ...dropped], unchecked: [...unchecked].slice(0, maximumKeys) });
  }
  return results.map((result) => ({ ...result, forged: forgeries.reasonsFor(result.id) }));
}

/** An enrolment that brings a key's revocation is refused, and the revocation counts as if it had been uploaded. */
export async function takeRevocationsIn(ca: UnlockedCa, template: Buffer): Promise<void> {
  const packets = attempt(() => readPackets(template));
  if (packets instanceof CertbridgeError || !packets.some(isKeyRevocation)) return;
  await uploadRevocations(ca, packets).catch((error: unknown) => {
    // The enrolment names any fault in the template.
    if (!(error instanceof CertbridgeError) || error.code === "unavailable") throw error;
  });
}
