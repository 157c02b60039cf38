import { attempt, CertbridgeError } from "../base/errors.js";
import type { Seconds } from "../base/time.js";
import { convertCertificates } from "../bridge/convert.js";
import { isX509Signature } from "../bridge/signature.js";
import type { Ca } from "../ca/ca.js";
import { actingProfile } from "../ca/holders/authentication/own-certificate.js";
import { mergedOpenPgp, type Status, statusOf } from "../ca/holders/inventory.js";
import { isWithheld } from "../ca/policy/subkeys.js";
import { verdictOn } from "../ca/revocation/openpgp-verdict.js";
import { isInForce } from "../ca/revocation/status.js";
import { verifyingAhead } from "../crypto/post-quantum/verifying-ahead.js";
import { type Certification, isApproved } from "../openpgp/approvals.js";
import {
  type Certificate,
  type Component,
  mapFollowers,
  mergeCertificates,
  parseCertificate,
  primaryKeyOf,
  userIdsOf,
} from "../openpgp/certificate.js";
import { type Packet, packetTypes } from "../openpgp/packet.js";
import { designatedRevokers, issuerOf, revocationsThatStay, sortSignatures } from "../openpgp/pruning.js";
import {
  createdAt,
  expiresAt,
  isRevocation,
  issuerIdOf,
  type Signature,
  signatureIn,
  signaturesIn,
  signatureTypes,
} from "../openpgp/signature.js";
import { vetCertificate } from "../openpgp/vetting.js";
import { type CertificateRow, findCertificates, findCertificatesByHash } from "../store/certificates.js";
import { findUpload } from "../store/directory.js";
import { parseCertificate as parseX509 } from "../x509/certificate.js";
import { withoutEncryptionSubkeys } from "./forms.js";
import { inFixedOrder, isOversized, mergeVetted } from "./merging.js";

// Puts together the form of an OpenPGP key that the directory serves.

/** A key as relying parties may see it. */
export interface Published {
  readonly id: string;
  /** With its approvals. */
  readonly certificate: Certificate;
  /** What the CA says now of each User ID in it. */
  readonly statuses: ReadonlyMap<string, Status>;
  readonly keyHash: string | null;
  readonly delegation: string | undefined;
}

export function isPublic({ publish, state }: CertificateRow): boolean {
  return publish === 1 && state !== "unconfirmed";
}

/** What was enrolled, as its holder signed it. */
export async function enrolledCopy(issuances: readonly [CertificateRow, ...CertificateRow[]]): Promise<Certificate> {
  const whole = mergedOpenPgp(issuances);
  const { keyId } = primaryKeyOf(whole);
  const vetted = await verifyingAhead(() => vetCertificate(whole, { keysWithId: () => [] }));
  return mapFollowers(vetted, (followers) =>
    followers.filter((packet) => {
      const signature = signatureIn(packet);
      return signature && issuerIdOf(signature)?.equals(keyId);
    }),
  );
}

/** The CA's signatures on each User ID, from its own record alone. An expired one is left out once there is a newer. */
function statementsOf(
  issuances: readonly [CertificateRow, ...CertificateRow[]],
  authorityIds: readonly string[],
  now: Seconds,
): Map<string, Certification[]> {
  return new Map(
    userIdsOf(mergedOpenPgp(issuances)).map(({ packet: identity, followers }) => {
      const all = followers
        .flatMap((packet) => [signatureIn(packet) ?? []].flat().map((signature) => ({ packet, signature })))
        .filter((each) => authorityIds.includes(issuerOf(each)));
      const newest = all.reduce(
        (latest, { signature }) => Math.max(latest, isRevocation(signature.type) ? 0 : createdAt(signature)),
        0,
      );
      const kept = all.filter(
        ({ signature }) => createdAt(signature) === newest || now < (expiresAt(signature) ?? Number.POSITIVE_INFINITY),
      );
      return [identity.body.toString(), kept];
    }),
  );
}

const bestFirst: readonly Status[] = ["valid", "expired", "revoked"];

function statusesIn(
  issuances: readonly CertificateRow[],
  revealed: readonly string[],
  now: Seconds,
): Map<string, Status> {
  const namesOf = ({ names }: CertificateRow): string[] => JSON.parse(names);
  const statusFor = (name: string): Status =>
    bestFirst.find((status) => issuances.some((row) => statusOf(row, now) === status && namesOf(row).includes(name))) ??
    "revoked";
  const shown = [...issuances.filter(isPublic).flatMap(namesOf), ...revealed];
  return new Map(shown.map((name) => [name, statusFor(name)]));
}

function ownKey(ca: Ca, id: string): Published | undefined {
  const authority = ca.allOpenPgp.find((each) => each.id === id);
  if (authority === undefined) return undefined;
  const { certificate, revoked } = authority;
  const status: Status = revoked === undefined ? "valid" : "revoked";
  const statuses = new Map(userIdsOf(certificate).map(({ packet }) => [packet.body.toString(), status]));
  return { id, certificate, statuses, keyHash: null, delegation: undefined };
}

const hasRevocation = (signatures: readonly Signature[]): boolean => signatures.some(({ type }) => isRevocation(type));

/** The certified User IDs that the CA or their holder has ever revoked. Those who saw that must see a release too. */
function revokedUserIds(merged: Certificate, statements: ReadonlyMap<string, Certification[]>): string[] {
  const { keyId } = primaryKeyOf(merged);
  return userIdsOf(merged).flatMap(({ packet, followers }) => {
    const text = packet.body.toString();
    const ours = (statements.get(text) ?? []).map(({ signature }) => signature);
    const own = signaturesIn(followers).filter((signature) => issuerIdOf(signature)?.equals(keyId));
    return ours.length > 0 && hasRevocation([...ours, ...own]) ? text : [];
  });
}

/**
 * Undefined unless it is the CA's own key, or one that it certified for publication. Whoever asks by the fingerprint
 * also gets the revoked parts of what is not published, since a revocation that nobody can fetch protects nobody.
 */
export async function publishedKey(ca: Ca, id: string, { byFingerprint = false } = {}): Promise<Published | undefined> {
  const issuances = (await findCertificates(ca.store.read, id)).filter(
    ({ kind, state }) => kind === "openpgp" && state !== "unconfirmed",
  );
  const [first, ...rest] = issuances;
  const isListed = issuances.some(isPublic);
  if (first === undefined || !(isListed || byFingerprint)) return ownKey(ca, id);
  const now = ca.clock();
  const upload = await findUpload(ca.store.read, id);
  const merged = mergeVetted(
    await enrolledCopy([first, ...rest]),
    upload ? [parseCertificate(upload.content)] : [],
    now,
  );
  const key = primaryKeyOf(merged);
  const authorityIds = ca.allOpenPgp.map((each) => each.key.keyId.toString("hex"));
  const statements = statementsOf([first, ...rest], authorityIds, now);
  const statuses = statusesIn(issuances, byFingerprint ? revokedUserIds(merged, statements) : [], now);
  const delegation = issuances.at(-1)?.delegation ?? undefined;
  const needsApproval = ca.config.directory.require_approval && delegation === undefined;
  const revokers = designatedRevokers(merged);

  const publish = (component: Component): Component => {
    const sorted = sortSignatures(component, key, now);
    const { approvals } = sorted;
    const own = sorted.own.filter(
      ({ signature }) => signature.type !== signatureTypes.approval || approvals.signatures.includes(signature),
    );
    const revocations = revocationsThatStay(sorted, revokers);
    // A revocation that cannot be served takes its certification with it.
    const silenced = revocations.filter(isOversized).map(issuerOf);
    const others = [
      ...sorted.approved.filter((each) => isListed && !silenced.includes(issuerOf(each))),
      ...revocations.filter((each) => !isOversized(each)),
    ].filter((each) => !authorityIds.includes(issuerOf(each)));
    const isUserId = component.packet.type === packetTypes.userId;
    const stated = (isUserId && statements.get(component.packet.body.toString())) || [];
    const ours = stated.filter(
      (each) => !needsApproval || isRevocation(each.signature.type) || isApproved(approvals.approved, each),
    );
    return inFixedOrder(component.packet, [...own, ...others, ...ours]);
  };
  // Compared as bytes, since two User IDs that are not UTF-8 can read as one text.
  const certified = [...statuses.keys()].map((text) => Buffer.from(text));
  const isShown = ({ packet, followers }: Component): boolean =>
    packet.type === packetTypes.userId
      ? certified.some((body) => body.equals(packet.body))
      : isListed || hasRevocation(signaturesIn(followers));
  const standing = issuances.filter((row) => isInForce(row, now));
  const profile = ca.config.profiles.get(actingProfile(standing.length > 0 ? standing : issuances) ?? "");
  const components = merged.components
    .filter((component) => profile === undefined || !isWithheld(profile, component, now))
    .map(publish)
    .filter(isShown);
  if (!isListed && components.length === 0) return undefined;
  return {
    id,
    certificate: { primary: publish(merged.primary), components },
    statuses,
    keyHash: first.key_hash,
    delegation,
  };
}

/** Whether the key is revoked, or the CA has revoked these of its User IDs and vouches for none of them. */
export function isWithdrawn(
  { certificate, statuses }: Published,
  userIds: Iterable<string> = statuses.keys(),
): boolean {
  const given = [...userIds].map((text) => statuses.get(text));
  return verdictOn(certificate) !== undefined || (given.includes("revoked") && !given.includes("valid"));
}

/**
 * For whoever asks by the fingerprint. An RSA primary key keeps its self-signatures even if they let it encrypt, since
 * GnuPG takes the CA's revocation of a User ID only together with one.
 */
export function refreshForm(key: Published): Published {
  return isWithdrawn(key) ? { ...key, certificate: withoutEncryptionSubkeys(key.certificate) } : key;
}

/** RNP rejects a whole key for one approval or one X.509 signature, and GnuPG for one signature of version 6. */
export function plainForm(certificate: Certificate): Certificate {
  const isForGnupg = primaryKeyOf(certificate).version !== 6;
  const isPlain = (packet: Packet): boolean => {
    const signature = signatureIn(packet);
    const isTooNew = isForGnupg && signature?.version === 6;
    return !isX509Signature(packet) && signature?.type !== signatureTypes.approval && !isTooNew;
  };
  return mapFollowers(certificate, (followers) => followers.filter(isPlain));
}

/** With an X.509 signature for each valid certificate of the same key that converts to one of its User IDs. */
export async function fullForm(ca: Ca, { certificate, keyHash }: Published): Promise<Certificate> {
  const rows = keyHash === null ? [] : await findCertificatesByHash(ca.store.read, "key_hash", keyHash);
  const userIds = userIdsOf(certificate);
  const bare = { primary: { ...certificate.primary, followers: [] }, components: [] };
  const signed = rows
    .filter((row) => isPublic(row) && statusOf(row, ca.clock()) === "valid")
    .flatMap(({ content }) => {
      const converted = attempt(() => convertCertificates([parseX509(content)], { dialect: "pgp", keyring: [bare] }));
      return converted instanceof CertbridgeError ? [] : converted;
    })
    .filter(({ primary }) => primary.packet.body.equals(bare.primary.packet.body))
    .flatMap(userIdsOf)
    .filter(({ packet }) => userIds.some((known) => known.packet.body.equals(packet.body)));
  return mergeCertificates(certificate, { primary: bare.primary, components: signed });
}
