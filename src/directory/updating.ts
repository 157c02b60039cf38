import { attempt, CertbridgeError, messageOf } from "../base/errors.js";
import type { Seconds } from "../base/time.js";
import { audit } from "../ca/audit/log.js";
import type { Ca, UnlockedCa } from "../ca/ca.js";
import { actingProfile } from "../ca/holders/authentication/own-certificate.js";
import { holderNamesOn } from "../ca/holders/record.js";
import { profileOf } from "../ca/holders/requester.js";
import { keyTerms, ownKeyTerm, ownKeyTerms, revokerIds, subkeyIdentities } from "../ca/holders/search-terms.js";
import { checkOpenPgpKey } from "../ca/policy/openpgp-key.js";
import { revokedSubkeys, stolenSubkeys, verdictOn, viewOfSubkeys } from "../ca/revocation/openpgp-verdict.js";
import { writeSigning } from "../ca/signing-ahead.js";
import { verifyingAhead } from "../crypto/post-quantum/verifying-ahead.js";
import {
  type Certificate,
  mergeCertificates,
  packetIdentity,
  packetsOf,
  parseCertificate,
  primaryKeyOf,
  writeCertificates,
} from "../openpgp/certificate.js";
import { writePackets } from "../openpgp/packet.js";
import { pruneVetted } from "../openpgp/pruning.js";
import { isHardRevocation } from "../openpgp/self-signatures.js";
import {
  isRevocation,
  issuerIdOf,
  revokesKey,
  type Signature,
  signatureIn,
  signatureTypes,
} from "../openpgp/signature.js";
import { consentingSubkeys } from "../openpgp/view.js";
import { type CertificateRow, findCertificates } from "../store/certificates.js";
import { findUpload, idsForTerm, insertTerms, saveUpload } from "../store/directory.js";
import { blocksOn, insertSubkeys } from "../store/keys.js";
import type { Database } from "../store/schema.js";
import { type Admission, admit, onlyRevocations } from "./admission.js";
import { follow, isFollowed } from "./following.js";
import { mergeVetted } from "./merging.js";

// Merges one vetted upload into a key that the CA has certified.

/** Only its holder, or a thief, can fill a key this far. It then still takes revocations. */
const maximumStoredBytes = 1024 * 1024;
const maximumComponents = 256;

/** A subkey made a moment ago on a clock that runs ahead is not early. */
const clockTolerance: Seconds = 300;

export interface Update {
  readonly id: string;
  readonly enrolled: Certificate;
  readonly vetted: Certificate;
}

export interface Updated {
  readonly outcome: "updated" | "unchanged" | "full";
  /** Why a part of it was left out. */
  readonly refusals: readonly string[];
}

/** Those among the revokers of these certificates that the CA has certified, as `issuerOf` spells them. */
async function membersAmong(database: Database, certificates: readonly Certificate[]): Promise<string[]> {
  const members: string[] = [];
  for (const keyId of revokerIds(certificates.flatMap(packetsOf)))
    if ((await idsForTerm(database, ownKeyTerm(keyId), 1)).length > 0) members.push(keyId.toLowerCase());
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

/** What a served key says. Its issuer can repeat a revocation without end, and the repeats say nothing more. */
function statementsIn(certificate: Certificate, now: Seconds): Set<string> {
  const { primary, components } = pruneVetted(certificate, now);
  const statements = [primary, ...components].flatMap(({ packet: head, followers }) =>
    followers.map((packet) => {
      const signature = signatureIn(packet);
      if (signature === undefined || !isRevocation(signature.type)) return packetIdentity(packet);
      return [
        packetIdentity(head),
        signature.type,
        issuerIdOf(signature)?.toString("hex"),
        revokesKey(signature) && isHardRevocation(signature),
      ].join();
    }),
  );
  return new Set(statements);
}

const hasMore = (after: Set<string>, before: Set<string>): boolean => [...after].some((each) => !before.has(each));

/** A key that could not enrol now takes only revocations. */
async function admission(
  ca: Ca,
  database: Database,
  issuances: readonly CertificateRow[],
  vetted: Certificate,
  before: Certificate,
): Promise<Admission> {
  const now = ca.clock();
  const standing = issuances.filter(({ state, not_after }) => state !== "revoked" && now <= not_after);
  const revocations = onlyRevocations(vetted, before);
  const closed = (...refusals: string[]): Admission => ({ admitted: revocations, subkeys: [], refusals });
  const hasOthers = (): boolean =>
    hasMore(
      statementsIn(mergeCertificates(before, vetted), now),
      statementsIn(mergeCertificates(before, revocations), now),
    );

  // Whoever sends a revoked key wants its revocation known, and has that wish.
  if (verdictOn(mergeCertificates(before, vetted)) !== undefined) return closed();
  const profileName = actingProfile(standing);
  if (profileName === undefined)
    return hasOthers() ? closed("Its certification is revoked or expired, so it takes only revocations.") : closed();
  const profile = attempt(() => profileOf(ca, { profileName }));
  const fault =
    profile instanceof CertbridgeError
      ? profile
      : attempt(() => checkOpenPgpKey(profile, primaryKeyOf(vetted), "The primary key"));
  if (profile instanceof CertbridgeError || fault instanceof CertbridgeError)
    return hasOthers() ? closed(messageOf(fault)) : closed();

  const names = standing.flatMap(holderNamesOn);
  const blocks = await blocksOn(database, subkeyIdentities(vetted));
  const blocked = blocks.filter(({ name }) => name === null || names.includes(name)).map(({ key }) => key);
  return admit(vetted, before, { profile, blocked, now });
}

interface Merger extends Omit<Admission, "admitted"> {
  readonly after: Certificate;
  /** The number of the key's newest issuance. */
  readonly issuance: number;
  readonly isFull: boolean;
  /** Whether the stored bytes change, and whether what is served says something new. */
  readonly isNew: boolean;
  readonly isNews: boolean;
}

async function merge(ca: Ca, database: Database, { id, enrolled, vetted }: Update): Promise<Merger> {
  const now = ca.clock();
  const stored = await findUpload(database, id);
  const kept = stored ? [parseCertificate(stored.content)] : [];
  const members = await membersAmong(database, [...kept, vetted]);
  const before = mergeVetted(enrolled, kept, now, members);
  const issuances = await findCertificates(database, id);
  const { admitted, subkeys, refusals } = await admission(ca, database, issuances, vetted, before);

  // An old certification does not sign its issuer's ID. The copy that counts is the one that its holder sends.
  const isFromHolder = hasMore(new Set(approvalsOn(admitted)), new Set(approvalsOn(before)));
  const whole = mergeVetted(enrolled, isFromHolder ? [admitted, before] : [before, admitted], now, members);
  const isFull = whole.components.length > maximumComponents || holdersSize(whole, now) > maximumStoredBytes;
  const after = isFull ? mergeVetted(before, [onlyRevocations(vetted, before)], now, members) : whole;
  return {
    after,
    subkeys: isFull ? [] : subkeys,
    refusals,
    issuance: issuances.at(-1)?.sequence ?? 0,
    isFull,
    isNew: !writeCertificates([after]).equals(writeCertificates([before])),
    isNews: hasMore(statementsIn(after, now), statementsIn(before, now)),
  };
}

export async function updateKey(ca: UnlockedCa, update: Update): Promise<Updated> {
  const { id } = update;
  const now = ca.clock();
  function result({ isFull, refusals }: Merger, isUpdated: boolean): Updated {
    if (isFull) return { outcome: "full", refusals };
    return { outcome: isUpdated ? "updated" : "unchanged", refusals };
  }

  // Most uploads bring nothing new, and those never take the write lock. Nor is a signature verified under it.
  const first = await merge(ca, ca.store.read, update);
  const subkeys = await verifyingAhead(() => viewOfSubkeys(first.after, now + clockTolerance));
  const stolen = stolenSubkeys(subkeys);
  // Database format 1 kept some revocations without following them, and sending one again makes up for that.
  if (!first.isNew && (await isFollowed(ca, id, { vetted: first.after, stolen }))) return result(first, false);

  return writeSigning(ca, async (writer) => {
    const merger = await merge(ca, writer, update);
    const { after, isNews } = merger;
    const isRevoked = verdictOn(after) !== undefined;
    await saveUpload(writer, { id, content: writeCertificates([after]), is_revoked: Number(isRevoked) });
    await insertSubkeys(writer, merger.issuance, merger.subkeys);
    await insertTerms(writer, id, [...keyTerms(after), ...ownKeyTerms(consentingSubkeys(subkeys))], now);
    const revoked = revokedSubkeys(subkeys);
    const details = { id, isRevoked: isRevoked || undefined, revokedSubkeys: revoked.length > 0 ? revoked : undefined };
    if (isNews) await audit(writer, now, "keyserver", "key.update", details);
    const hasRevoked = await follow(ca, writer, id, { vetted: after, stolen });
    return result(merger, isNews || hasRevoked);
  });
}
