import { batchesOf } from "../../base/batches.js";
import { noBytes } from "../../base/bytes.js";
import { fail } from "../../base/errors.js";
import { quote } from "../../base/text.js";
import { day, isoTime, type Seconds } from "../../base/time.js";
import { type Certificate, mergeCertificates, parseCertificate } from "../../openpgp/certificate.js";
import { type CertificateRow, findCertificates, groupById, issuancesUnder } from "../../store/certificates.js";
import { dueIssuances, renewalsOf } from "../../store/renewals.js";
import { firstIssuancesAmong, mentioning } from "../../store/scans.js";
import type { CertificateKind, Database } from "../../store/schema.js";
import { type CertificateSummary, certificateSummaries } from "../../store/summaries.js";
import { readableName } from "../../x509/general-name.js";
import { formatName, type Name, sameName } from "../../x509/name.js";
import type { Ca } from "../ca.js";
import { statusIssuers } from "../keys/hierarchy.js";

// Lists and finds what the CA has issued.

/** Best first. An OpenPGP key that enrolled several times has the best status among its issuances. */
export const statuses = ["valid", "unconfirmed", "expired", "revoked"] as const;
export type Status = (typeof statuses)[number];

export interface Entry {
  readonly id: string;
  readonly kind: CertificateKind;
  readonly names: readonly string[];
  readonly status: Status;
  readonly notAfter: string;
  /** For a partner's OpenPGP CA: the domain that it is trusted for. */
  readonly delegation?: string;
  /** The ID of the certificate that has taken its place. */
  readonly renewedBy?: string;
  /** For a certificate that the CA's server made for itself: what it is for, such as "key agreement". */
  readonly ownUse?: string;
}

export function statusOf({ state, not_after }: CertificateSummary, now: Seconds): Status {
  return state !== "revoked" && now > not_after ? "expired" : state;
}

/** The issuances that give an ID its status. There is always one. */
function leading<Row extends CertificateSummary>(issuances: readonly Row[], now: Seconds): [Row, ...Row[]] {
  const best = statuses.find((status) => issuances.some((row) => statusOf(row, now) === status));
  return issuances.filter((row) => statusOf(row, now) === best) as [Row, ...Row[]];
}

/** The server records its own certificates under a word in brackets, which no profile's name has. */
const ownUses: ReadonlyMap<string, string> = new Map([
  ["(https)", "HTTPS"],
  ["(key agreement)", "key agreement"],
  ["(envelope)", "sending generated keys"],
]);

export function entryFor(issuances: readonly CertificateSummary[], now: Seconds): Entry {
  const rows = leading(issuances, now);
  const [{ id, kind, profile }] = rows;
  const names = [...new Set(rows.flatMap((row): string[] => JSON.parse(row.names)))];
  return {
    id,
    kind,
    names,
    status: statusOf(rows[0], now),
    notAfter: isoTime(rows.reduce((end, row) => Math.max(end, row.not_after), 0)),
    delegation: rows.at(-1)?.delegation ?? undefined,
    ownUse: ownUses.get(profile),
  };
}

/** What `status` and the metric count as due. It is when `renew --if-due` starts on a certificate of 90 days. */
export const dueWithin: Seconds = 30 * day;

export interface Filter {
  /** Part of a name, in any case. */
  readonly name?: string;
  /** `name` must be a whole name, or the whole address in a User ID, or the whole value in a subject. */
  readonly isWhole?: boolean;
  readonly kind?: CertificateKind;
  readonly status?: Status;
  /** Still in force, and ending within this time. */
  readonly expiring?: Seconds;
  /** The same, and valid, and not renewed. */
  readonly due?: Seconds;
  /** An ID, after which the list starts. */
  readonly after?: string;
  readonly limit?: number;
}

/** Whether an entry passes all of a filter but its name. */
export function passes({ kind, status, expiring }: Filter, entry: Entry, now: Seconds): boolean {
  if ((kind ?? entry.kind) !== entry.kind || (status ?? entry.status) !== entry.status) return false;
  const isInForce = entry.status === "valid" || entry.status === "unconfirmed";
  return expiring === undefined || (isInForce && Date.parse(entry.notAfter) / 1000 <= now + expiring);
}

const fold = (text: string): string => text.normalize("NFC").toLowerCase();

/** As one of its names, the address in one, or a whole part or value of its subject. `name` is in lower case. */
export function hasWholeName({ names }: Entry, name: string): boolean {
  const isPart = (part: string): boolean => part === name || part.replace(/^\w+=/, "") === name;
  return names
    .map(fold)
    .some((text) => text === name || text.endsWith(`<${name}>`) || text.split(/(?<!\\)[,+]/).some(isPart));
}

interface Candidates {
  /** Undefined if any certificate could pass. */
  readonly among: readonly number[] | undefined;
  readonly areUnrenewed: boolean;
}

async function candidatesFor({ name, due }: Filter, database: Database, now: Seconds): Promise<Candidates> {
  const named = name ? await firstIssuancesAmong(database, mentioning(database, fold(name))) : undefined;
  if (named !== undefined || due === undefined) return { among: named, areUnrenewed: false };
  const among = await firstIssuancesAmong(database, await dueIssuances(database, now, due));
  return { among, areUnrenewed: among !== undefined };
}

/** Each with the number of its first issuance. */
async function* matchingEntries(
  ca: Ca,
  filter: Filter,
  database: Database,
  { among }: Candidates,
): AsyncGenerator<[number, Entry]> {
  const { name, isWhole, kind, expiring, after } = filter;
  const now = ca.clock();
  const [part, endsBy] = [fold(name ?? ""), expiring && now + expiring];
  const start = after === undefined ? 0 : (await findIssuances(ca, after))[0].sequence;
  const hasPart = (text: string): boolean => [text, readableName(text)].some((form) => fold(form).includes(part));
  const hasName = (entry: Entry): boolean => (isWhole ? hasWholeName(entry, part) : entry.names.some(hasPart));
  const narrowing = { after: start, kind, endsFrom: now, endsBy, among };
  for await (const issuances of certificateSummaries(database, narrowing)) {
    const entry = entryFor(issuances, now);
    if (passes(filter, entry, now) && (part === "" || hasName(entry))) yield [issuances[0]?.sequence ?? 0, entry];
  }
}

/** One query finds the renewals of this many. */
const renewalBatch = 500;

export async function* listEntries(
  ca: Ca,
  filter: Filter = {},
  database: Database = ca.store.read,
): AsyncGenerator<Entry> {
  const { due, limit } = filter;
  const expiring = due === undefined ? filter.expiring : Math.min(due, filter.expiring ?? due);
  const candidates = await candidatesFor(filter, database, ca.clock());
  let count = 0;
  for await (const batch of batchesOf(
    matchingEntries(ca, { ...filter, expiring }, database, candidates),
    Math.min(limit ?? renewalBatch, renewalBatch),
  )) {
    const sequences = batch.map(([sequence]) => sequence);
    const renewals = candidates.areUnrenewed ? undefined : await renewalsOf(database, sequences, ca.clock());
    for (const [sequence, entry] of batch) {
      const renewedBy = renewals?.get(sequence);
      if (due !== undefined && (renewedBy !== undefined || entry.status !== "valid")) continue;
      yield { ...entry, renewedBy };
      if (++count === limit) return;
    }
  }
}

/** An ID may be written as OpenSSL or GnuPG print it. */
export const plainId = (text: string): string => text.replace(/^(serial=|0x)|[\s:]/gi, "").toUpperCase();

/** Each ID among these rows, as all its issuances leave it. */
export async function entriesOf(database: Database, rows: readonly { id: string }[], now: Seconds): Promise<Entry[]> {
  const issuances = await issuancesUnder(
    database,
    rows.map(({ id }) => id),
  );
  return [...groupById(issuances).values()].map((group) => entryFor(group, now));
}

/** Every issuance under an ID. */
export async function findIssuances(ca: Ca, id: string): Promise<[CertificateRow, ...CertificateRow[]]> {
  const [first, ...rest] = await findCertificates(ca.store.read, plainId(id));
  if (first === undefined)
    fail(
      "not_found",
      `This CA has issued nothing with the serial number or fingerprint ${quote(id)}, as far as its records go. See "certbridge list".`,
    );
  return [first, ...rest];
}

/** An X.509 or attribute certificate, as CMP names one. */
export async function findBySerial(ca: Ca, issuer: Name, serial: string): Promise<CertificateRow> {
  const authority = statusIssuers(ca).find(({ certificate }) => sameName(certificate.subject, issuer));
  return (
    (await findCertificates(ca.store.read, serial)).find((row) => row.authority === authority?.id) ??
    fail(
      "not_found",
      `This CA has no certificate with the issuer ${quote(formatName(issuer))} and the serial number ${quote(serial)}.`,
    )
  );
}

/** An OpenPGP key with all that the CA has signed on it, revocations included. */
export function mergedOpenPgp([first, ...rest]: readonly [CertificateRow, ...CertificateRow[]]): Certificate {
  const whole = ({ content, amendments }: CertificateRow): Certificate =>
    parseCertificate(Buffer.concat([content, amendments ?? noBytes]));
  return mergeCertificates(whole(first), ...rest.map(whole));
}
