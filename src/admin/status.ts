import { existsSync } from "node:fs";
import { join } from "node:path";
import { day, isoTime, type Seconds } from "../base/time.js";
import { fitsLastCheckpoint } from "../ca/audit/checkpoints.js";
import type { Ca } from "../ca/ca.js";
import { listCredentials } from "../ca/holders/credentials.js";
import { dueWithin, type Entry, entryFor, findIssuances, type Status, statuses } from "../ca/holders/inventory.js";
import { parseKeyRecord } from "../ca/keys/custody.js";
import { type Authority, isUnrevoked, titles } from "../ca/keys/hierarchy.js";
import { keysFolder } from "../ca/keys/vault.js";
import { endOfRootCrl, isAtHand, ownRoots, rootCrlWarning } from "../ca/revocation/root-crl.js";
import { describeKey } from "../crypto/public-key.js";
import { describeAddress } from "../store/address.js";
import { auditHead, lastCheckpoint } from "../store/audit.js";
import { allAuthorities } from "../store/authorities.js";
import { idsStandingUnder, unrenewedUnder } from "../store/certificates.js";
import { countCertificates } from "../store/counts.js";
import { findCrl } from "../store/crls.js";
import { readFormat } from "../store/format.js";
import { countDue, soonestIds } from "../store/renewals.js";
import type { CertificateKind } from "../store/schema.js";
import { allTrusted } from "../store/trusted.js";
import { openRequests } from "./keys/outside-root.js";
import { libraryWarnings } from "./keys/post-quantum.js";
import { type MailStatus, mailStatusOf, mailWarnings } from "./mail-status.js";
import { listPending } from "./pending.js";

// The CA's health, its counts and what expires next.

export interface AuthorityStatus {
  readonly role: Authority["role"];
  readonly id: string;
  readonly keyType: string;
  readonly key: "database" | "hsm" | "file" | "offline" | "outside";
  readonly notAfter: string;
}

export interface CaStatus {
  readonly healthy: boolean;
  readonly name: string;
  readonly database: string;
  readonly databaseFormat: number;
  readonly authorities: readonly AuthorityStatus[];
  readonly certificates: Readonly<Record<CertificateKind, Readonly<Record<Status, number>>>>;
  readonly usableCredentials: number;
  readonly pendingRequests: number;
  readonly auditEntries: number;
  readonly auditSignedUpTo: number;
  /** How many end within `dueWithin`, and have not been renewed. */
  readonly due: number;
  readonly expiringNext: readonly Entry[];
  /** Only if notices are on. */
  readonly mail?: MailStatus;
  /** What stops the CA from working, and what will in time. */
  readonly problems: readonly string[];
  readonly warnings: readonly string[];
}

function placeOf({ folder }: Ca, { keyRecord }: Authority): AuthorityStatus["key"] {
  const record = keyRecord === undefined ? undefined : parseKeyRecord(keyRecord);
  if (record === undefined) return "outside";
  if ("file" in record) return existsSync(join(folder, keysFolder, record.file)) ? "file" : "offline";
  return "token" in record ? "hsm" : "database";
}

/** Each key in use, how long it must still last for nothing to be cut short, and what to do when it does not. */
function duties(ca: Ca): (readonly [Authority, Seconds, string])[] {
  const longest = (kind: "x509" | "openpgp"): Seconds =>
    Math.max(0, ...[...ca.config.profiles.values()].map((profile) => profile[kind].validity)) + 90 * day;
  const isOutside = ca.root.keyRecord === undefined;
  const issuing = isOutside
    ? 'Run "certbridge rollover issuing --request FILE".'
    : 'Run "certbridge rollover issuing", which needs the root\'s key.';
  const root = isOutside ? "Its owner must replace it." : 'Run "certbridge rollover root", which needs its key.';
  return [
    [ca.root, longest("x509") + 640 * day, root],
    [ca.issuing, longest("x509"), issuing],
    [ca.cmpSigner, 30 * day, "A running server renews it, as far as the issuing CA lasts."],
    [ca.attribute, 30 * day, issuing],
    ...[ca.openPgp[4], ca.openPgp[6]].map(
      (each) => [each, longest("openpgp"), 'Run "certbridge rollover openpgp".'] as const,
    ),
  ];
}

/** An earlier root's key may be lost, so its CRL gets a warning only while that can still be renewed in time. */
async function checkRootCrls(ca: Ca, problems: string[], warnings: string[]): Promise<void> {
  const now = ca.clock();
  for (const root of ownRoots(ca)) {
    const row = await findCrl(ca.store.read, root.id);
    const isPresent = root.id === ca.root.id;
    const subject = isPresent ? "The root's CRL" : `The CRL of the earlier root ${root.id}`;
    const remedy = `Run "certbridge root-crl${isAtHand(ca, root) ? "" : " --root-key FILE"}".`;
    const end = endOfRootCrl(row);
    if (row.content === null) {
      if (isPresent) warnings.push(`The root has no CRL yet. ${remedy}`);
    } else if (end < now) {
      // With the key at hand, a server signs a new one for the first client that asks.
      const list = isAtHand(ca, root) ? warnings : problems;
      if (isPresent) list.push(`${subject} ended at ${isoTime(end)}. ${remedy}`);
    } else if (end < now + rootCrlWarning) warnings.push(`${subject} ends at ${isoTime(end)}. ${remedy}`);
  }
}

/** What a compromised key of the CA's signed, and nobody has replaced yet. */
async function checkStranded(ca: Ca, warnings: string[]): Promise<void> {
  const revokedAmong = (all: readonly Authority[]): string[] =>
    all.flatMap((each) => (isUnrevoked(each) ? [] : each.id));
  const [x509, openPgp] = [revokedAmong(ca.allX509), revokedAmong(ca.allOpenPgp)];
  const unrenewed = x509.length > 0 ? await unrenewedUnder(ca.store.read, x509, ca.clock()) : [];
  if (unrenewed.length > 0)
    warnings.push(
      `Certificates under a revoked issuing CA: ${unrenewed.length}. Relying parties refuse them, so their holders must renew. The oldest: ${unrenewed.slice(0, 5).join(", ")}.`,
    );
  const keys = openPgp.length > 0 ? await idsStandingUnder(ca.store.read, openPgp, ca.clock()) : [];
  if (keys.length > 0)
    warnings.push(
      `Keys that only a revoked OpenPGP CA has certified: ${keys.length}. A running server certifies them again.`,
    );
}

export async function healthOfCa(ca: Ca): Promise<{ problems: string[]; warnings: string[] }> {
  const { read } = ca.store;
  const now = ca.clock();
  const [problems, warnings]: [string[], string[]] = [[], []];
  for (const [{ role, notAfter }, margin, remedy] of duties(ca)) {
    if (notAfter < now) problems.push(`${titles[role]}: it expired at ${isoTime(notAfter)}. ${remedy}`);
    else if (notAfter < now + margin) warnings.push(`${titles[role]}: it ends at ${isoTime(notAfter)}. ${remedy}`);
  }
  warnings.push(...libraryWarnings(ca));
  await checkRootCrls(ca, problems, warnings);
  await checkStranded(ca, warnings);
  for (const { name, crls_until } of await allTrusted(read))
    if (crls_until !== null && crls_until < now + 2 * day)
      warnings.push(
        `The CRLs for ${name} ${crls_until < now ? "ended" : "end"} at ${isoTime(crls_until)}. Give new ones with "certbridge trust crl".`,
      );
  if (!(await fitsLastCheckpoint(read)))
    problems.push('The audit log does not fit its last checkpoint. Run "certbridge audit verify".');
  if (openRequests(await allAuthorities(read)).length > 0)
    warnings.push(
      'A request waits for its certificate. Give that to "certbridge rollover issuing --certificate FILE".',
    );
  return { problems, warnings };
}

export async function statusOfCa(ca: Ca): Promise<CaStatus> {
  const { read } = ca.store;
  const now = ca.clock();
  const { problems, warnings } = await healthOfCa(ca);
  const mail = ca.config.mail && (await mailStatusOf(ca));
  if (ca.config.mail && mail) warnings.push(...mailWarnings(ca.config.mail, mail));

  const [counts, due, next] = await Promise.all([
    countCertificates(read, now),
    countDue(read, now, dueWithin),
    soonestIds(read, now, 5),
  ]);
  const countsOf = (kind: CertificateKind): Record<Status, number> =>
    Object.fromEntries(
      statuses.map((status, rank) => [
        status,
        counts.find((each) => each.kind === kind && each.rank === rank)?.count ?? 0,
      ]),
    ) as Record<Status, number>;
  const soonest = await Promise.all(next.map((id) => findIssuances(ca, id)));
  return {
    healthy: problems.length === 0,
    name: ca.config.name,
    database: describeAddress(ca.config.database),
    databaseFormat: (await readFormat(read)).version,
    authorities: duties(ca).map(([each]) => ({
      role: each.role,
      id: each.id,
      keyType: describeKey(each.publicKey),
      key: placeOf(ca, each),
      notAfter: isoTime(each.notAfter),
    })),
    certificates: { x509: countsOf("x509"), openpgp: countsOf("openpgp"), attribute: countsOf("attribute") },
    usableCredentials: (await listCredentials(ca)).filter(({ status }) => status === "usable").length,
    pendingRequests: (await listPending(ca)).length,
    auditEntries: (await auditHead(read))?.sequence ?? 0,
    auditSignedUpTo: (await lastCheckpoint(read))?.sequence ?? 0,
    due,
    expiringNext: soonest.map((issuances) => entryFor(issuances, now)),
    mail,
    problems,
    warnings,
  };
}
