import { hex } from "../../base/bytes.js";
import { CertbridgeError, fail } from "../../base/errors.js";
import type { Seconds } from "../../base/time.js";
import { modulusBits } from "../../crypto/public-key.js";
import {
  type Certificate,
  groupCertificates,
  isSecret,
  mapFollowers,
  mergeCertificates,
  packetIdentity,
  packetsOf,
  parseCertificate,
  primaryKeyOf,
  writeCertificates,
} from "../../openpgp/certificate.js";
import type { Key } from "../../openpgp/key.js";
import { keyFinder, readablePrimaryKey, uniteCopies } from "../../openpgp/keyring.js";
import { type Packet, packetTypes, writePackets } from "../../openpgp/packet.js";
import { pruneVetted } from "../../openpgp/pruning.js";
import { isRevocation, issuerIdOf, type Signature, signatureIn, signatureTypes } from "../../openpgp/signature.js";
import { findSubpacket, subpacketTypes } from "../../openpgp/subpackets.js";
import { vetCertificate } from "../../openpgp/vetting.js";
import { type CertificateRow, findCertificates } from "../../store/certificates.js";
import { findUpload, idsForTerm, insertTerms, saveUpload } from "../../store/directory.js";
import type { Database } from "../../store/schema.js";
import type { RevocationReason } from "../../x509/extensions.js";
import { audit } from "../audit/log.js";
import type { Ca, UnlockedCa } from "../ca.js";
import { mergedOpenPgp } from "../inventory.js";
import { revokeIssuances, revokeKey } from "../revocation/revoke.js";
import { mergeVetted } from "./merging.js";
import { enrolledCopy } from "./published.js";
import { maximumMatches } from "./search.js";
import { keyTerm, keyTerms } from "./terms.js";

// Nobody is authenticated here: each packet speaks for itself.

/** A holder's keys, and those of the people whose revocations come with them. */
const maximumKeys = 16;

/** Twice the self-signatures that an enrolment may have. */
const maximumVerifications = 1000;

/** Only its holder, or a thief, can fill a key this far. It then still takes revocations. */
const maximumStoredBytes = 1024 * 1024;
const maximumComponents = 256;

export interface UploadResult {
  readonly id: string;
  readonly outcome: "updated" | "unchanged" | "full" | "unknown";
  /** The key IDs of others whose revocations could not be checked. */
  readonly unchecked: readonly string[];
}

type Issuances = readonly [CertificateRow, ...CertificateRow[]];

const signaturesIn = (packets: readonly Packet[]): Signature[] =>
  packets.flatMap((packet) => signatureIn(packet) ?? []);

async function issuancesOf(database: Database, id: string): Promise<Issuances | undefined> {
  const [first, ...rest] = (await findCertificates(database, id)).filter(({ kind }) => kind === "openpgp");
  return first && [first, ...rest];
}

function revokerIds(packets: readonly Packet[]): string[] {
  return [
    ...new Set(
      signaturesIn(packets)
        .flatMap((signature) => (isRevocation(signature.type) && issuerIdOf(signature)) || [])
        .map(hex),
    ),
  ];
}

/** The certified keys that these revocations name as their issuer, with every part that the CA has seen. */
async function issuersOf({ store: { read } }: Ca, packets: readonly Packet[]): Promise<Certificate[]> {
  const found: Certificate[] = [];
  for (const keyId of revokerIds(packets).slice(0, 4 * maximumKeys)) {
    for (const id of await idsForTerm(read, keyTerm(keyId), maximumMatches)) {
      const issuances = await issuancesOf(read, id);
      const enrolled = issuances && mergedOpenPgp(issuances);
      if (enrolled === undefined || hex(primaryKeyOf(enrolled).keyId) !== keyId) continue;
      const stored = await findUpload(read, id);
      found.push(stored ? mergeCertificates(enrolled, parseCertificate(stored.content)) : enrolled);
    }
  }
  return found;
}

/** Those among the revokers of these certificates that the CA has certified, as `issuerOf` spells them. */
async function membersAmong(database: Database, certificates: readonly Certificate[]): Promise<string[]> {
  const members: string[] = [];
  for (const keyId of revokerIds(certificates.flatMap(packetsOf)))
    if ((await idsForTerm(database, keyTerm(keyId), 1)).length > 0) members.push(keyId.toLowerCase());
  return members;
}

const approvalsOn = (certificate: Certificate): string[] =>
  packetsOf(certificate)
    .filter((packet) => signatureIn(packet)?.type === signatureTypes.approval)
    .map(packetIdentity);

/** What its holder has signed or approved. Nobody else can make that grow. */
function holdersSize(certificate: Certificate, now: Seconds): number {
  const { keyId } = primaryKeyOf(certificate);
  const isOthers = (signature?: Signature): boolean =>
    signature !== undefined && isRevocation(signature.type) && !issuerIdOf(signature)?.equals(keyId);
  return writePackets(packetsOf(pruneVetted(certificate, now)).filter((packet) => !isOthers(signatureIn(packet))))
    .length;
}

/** A stranger chooses these keys, and could choose one that is slow to verify with. */
function isAffordable({ material }: Key): boolean {
  if (material instanceof CertbridgeError) return false;
  return material.type === "rsa"
    ? material.n.length <= 1024 && material.e.length <= 4
    : (modulusBits(material) ?? 0) <= 3072;
}

/** RFC 9580 section 5.2.3.31. */
const reasons: Readonly<Record<number, RevocationReason>> = {
  1: "superseded",
  2: "keyCompromise",
  3: "cessationOfOperation",
};

/** Why its holder has revoked the key, if it has. */
function holdersReason({ primary }: Certificate, key: Key): RevocationReason | undefined {
  const given = signaturesIn(primary.followers)
    .filter((signature) => signature.type === signatureTypes.keyRevocation && issuerIdOf(signature)?.equals(key.keyId))
    .map(({ hashed }) => reasons[findSubpacket(hashed, subpacketTypes.revocationReason)?.[0] ?? 0] ?? "unspecified");
  return given.find((reason) => reason === "keyCompromise") ?? given[0];
}

async function store(
  ca: UnlockedCa,
  id: string,
  enrolled: Certificate,
  vetted: Certificate,
): Promise<UploadResult["outcome"]> {
  const now = ca.clock();
  const served = (certificate: Certificate): Buffer => writeCertificates([pruneVetted(certificate, now)]);
  async function prepare(database: Database) {
    const stored = await findUpload(database, id);
    const kept = stored ? [parseCertificate(stored.content)] : [];
    const members = await membersAmong(database, [...kept, vetted]);
    const before = mergeVetted(enrolled, kept, now, members);
    // An old certification does not sign its issuer's ID. The copy that counts is the one that its holder sends.
    const earlier = new Set(approvalsOn(before));
    const isFromHolder = approvalsOn(vetted).some((each) => !earlier.has(each));
    let after = mergeVetted(enrolled, isFromHolder ? [vetted, before] : [before, vetted], now, members);
    const isFull = after.components.length > maximumComponents || holdersSize(after, now) > maximumStoredBytes;
    if (isFull) {
      const known = vetted.components.filter(({ packet }) =>
        before.components.some((each) => each.packet.body.equals(packet.body)),
      );
      const revocations = mapFollowers({ ...vetted, components: known }, (followers) =>
        followers.filter((packet) => isRevocation(signatureIn(packet)?.type ?? 0)),
      );
      after = mergeVetted(before, [revocations], now, members);
    }
    const content = writeCertificates([after]);
    return {
      after,
      content,
      isFull,
      isNew: !content.equals(writeCertificates([before])),
      shows: !served(after).equals(served(before)),
    };
  }

  // Most uploads bring nothing new, and those never take the write lock.
  const first = await prepare(ca.store.read);
  if (!first.isNew) return first.isFull ? "full" : "unchanged";
  return ca.store.write(async (transaction) => {
    const { after, content, isFull, shows } = await prepare(transaction);
    const reason = holdersReason(after, primaryKeyOf(after));
    await saveUpload(transaction, { id, content, is_revoked: Number(reason !== undefined) });
    await insertTerms(transaction, id, keyTerms(after));
    if (shows) await audit(transaction, now, "keyserver", "key.update", { id });
    const issuances = reason && (await issuancesOf(transaction, id));
    if (reason && issuances) {
      const decision = { actor: `openpgp:${id}`, reason, note: "its holder published a revocation" };
      if (reason === "keyCompromise") await revokeKey(ca, transaction, id, issuances[0].key_hash ?? "", decision);
      else await revokeIssuances(ca, transaction, issuances, decision);
    }
    return isFull ? "full" : shows ? "updated" : "unchanged";
  });
}

/** Merges what is valid in a keyring, or a bare revocation certificate, into the keys that the CA has certified. */
export async function upload(ca: UnlockedCa, packets: readonly Packet[]): Promise<UploadResult[]> {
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

  let verifications = 0;
  const onVerify = (): void => {
    if (++verifications > maximumVerifications)
      fail(
        "too_large",
        `The upload has over ${maximumVerifications} self-signatures and revocations. Export it with --export-options export-clean.`,
      );
  };
  const results: UploadResult[] = [];
  for (const certificate of keyring) {
    const id = hex(primaryKeyOf(certificate).fingerprint);
    const issuances = await issuancesOf(ca.store.read, id);
    const enrolled = issuances && enrolledCopy(issuances);
    const unchecked = new Set<string>();
    let outcome: UploadResult["outcome"] = "unknown";
    if (enrolled?.primary.packet.body.equals(certificate.primary.packet.body)) {
      const onUnchecked = (keyId: Buffer): void => void unchecked.add(hex(keyId));
      outcome = await store(ca, id, enrolled, vetCertificate(certificate, { keysWithId, onVerify, onUnchecked }));
    }
    results.push({ id, outcome, unchecked: [...unchecked].slice(0, maximumKeys) });
  }
  return results;
}
