import { hex } from "../../base/bytes.js";
import { isoTime, type Seconds } from "../../base/time.js";
import { systemActor } from "../../ca/audit/log.js";
import type { Ca } from "../../ca/ca.js";
import { holderNamesOn, originsOn } from "../../ca/holders/record.js";
import { credentialPrefix } from "../../ca/holders/requester.js";
import { recordDigest } from "../../ca/issuance/record.js";
import { gravity } from "../../ca/revocation/status.js";
import { digest } from "../../crypto/hashes.js";
import type { AuditRow } from "../../store/audit.js";
import {
  type CertificateRow,
  groupById,
  type Issuance,
  issuancesUnder,
  replacementsOf,
} from "../../store/certificates.js";
import { unindexed } from "../../store/holders.js";
import { chunksOf } from "../../store/lists.js";
import type { Database } from "../../store/schema.js";
import { rowsOf } from "../../store/tables.js";
import { isRestated } from "./served.js";

// Holds the table of certificates against the log. Both have the issuances in the same order.

export type Report = (problem: string) => void;

/** Entries of database format 1 have neither `record` nor `issuance`. */
export interface Details {
  readonly id: string;
  readonly names?: readonly string[];
  readonly notAfter?: string;
  readonly profile?: string;
  readonly record?: string;
  readonly issuance?: number;
  readonly reason?: string;
  readonly note?: string;
  /** Of a confirmation: the certificate that lost its powers by it. */
  readonly replaces?: string;
}

interface StatusEntry {
  readonly issuance: number | undefined;
  /** Null for a release. */
  readonly reason: string | null;
  readonly time: Seconds;
}

export function fitsEntry(row: CertificateRow, { actor }: AuditRow, details: Details): boolean {
  if (hex(digest("sha256", row.content)) !== row.content_hash) return false;
  if (details.record !== undefined) return recordDigest(row) === details.record;
  return (
    row.requester === actor &&
    row.names === JSON.stringify(details.names) &&
    isoTime(row.not_after) === details.notAfter &&
    row.profile === (details.profile ?? row.profile)
  );
}

/** Why the log has an ID's issuances revoked, each by its number or, where an old entry does not say, by none. */
function reasonsIn(entries: readonly StatusEntry[]): { byNumber: Map<number, string | null>; unnumbered: string[] } {
  const byNumber = new Map<number, string | null>();
  const unnumbered: string[] = [];
  for (const { issuance, reason } of entries) {
    // An old entry is taken to be about the issuance that it could change, if there is one.
    const canChange = (earlier: string): boolean => gravity(earlier) < gravity(reason) || earlier === "certificateHold";
    const isFirst = issuance === undefined || !byNumber.has(issuance);
    const index = isFirst ? unnumbered.findIndex((each) => canChange(each) && each !== reason) : -1;
    if (index >= 0) unnumbered.splice(index, 1);
    if (issuance !== undefined) byNumber.set(issuance, reason);
    else if (reason !== null) unnumbered.push(reason);
  }
  return { byNumber, unnumbered };
}

const reasonOf = (row: Issuance): string | null =>
  row.state === "revoked" && row.revoked !== null ? row.revocation_reason : null;

function statusProblem(id: string, rows: readonly Issuance[], entries: readonly StatusEntry[]): string | undefined {
  const { byNumber, unnumbered } = reasonsIn(entries);
  const others = rows.filter(({ sequence }) => !byNumber.has(sequence)).flatMap((row) => reasonOf(row) ?? []);
  const differs = rows.some((row) => byNumber.has(row.sequence) && byNumber.get(row.sequence) !== reasonOf(row));
  const isLost = (reason: string): boolean =>
    others.filter((each) => gravity(each) >= gravity(reason)).length <
    unnumbered.filter((each) => gravity(each) >= gravity(reason)).length;
  // A verifier takes a certificate for good until the date of its revocation.
  const latest = entries.reduce((time, each) => Math.max(time, each.time), 0);
  const isPostdated = rows.some(({ revoked }) => (revoked ?? 0) > latest);
  return differs || isPostdated || unnumbered.some(isLost)
    ? `The status of ${id} is not the one that the log gives it.`
    : undefined;
}

async function checkIndex(database: Database, page: readonly CertificateRow[], report: Report): Promise<void> {
  const pairs = (values: (row: CertificateRow) => string[]): [string, number][] =>
    page.flatMap((row) => values(row).map((value): [string, number] => [value, row.sequence]));
  const missing = await unindexed(database, pairs(holderNamesOn), pairs(originsOn));
  for (const { id } of page.filter(({ sequence }) => missing.includes(sequence)))
    report(`${id} is missing from the index of holders, so an offboarding would not find it.`);
}

/** A mark without an entry proves nothing, since the entry is archived with the renewal, which may end first. */
async function checkSuccessors(database: Database, logged: ReadonlyMap<string, string>, report: Report): Promise<void> {
  for (const ids of chunksOf([...logged.keys()]))
    for (const { id, replaced_by } of await replacementsOf(database, ids))
      if (replaced_by !== logged.get(id))
        report(`${id} was replaced by ${logged.get(id)}, and its record does not say so.`);
}

export interface IssuanceCheck {
  see(entry: AuditRow, details: Details): Promise<void>;
  /** Returns the fewest uses that each credential can have had, by its ID. */
  finish(): Promise<Map<string, number>>;
}

const pageSize = 500;

export function checkIssuances(ca: Ca, database: Database, report: Report): IssuanceCheck {
  const rows = rowsOf(database, "certificates") as AsyncGenerator<CertificateRow>;
  let next: CertificateRow | undefined;
  const page: CertificateRow[] = [];
  const statuses = new Map<string, StatusEntry[]>();
  const revokedInTable = new Set<string>();
  /** The renewals that the log has, by the ID of the certificate that each replaced. */
  const successors = new Map<string, string>();
  const uses = new Map<string, number>();
  /** Those that were rejected or never confirmed, and so gave their use back. */
  const refunded = new Set<number | string>();
  const count = ({ requester_id: id }: Issuance, change: number): void => {
    if (id.startsWith(credentialPrefix)) uses.set(id, (uses.get(id) ?? 0) + change);
  };

  async function seeIssuance(entry: AuditRow, details: Details): Promise<void> {
    next ??= (await rows.next()).value;
    if (next?.id !== details.id) {
      const isStored = (await issuancesUnder(database, [details.id])).some(
        ({ sequence }) => next && sequence > next.sequence,
      );
      if (next === undefined || !isStored) return report(`${details.id} was issued, and its record is gone.`);
      report(`${next.id} is on record, and the log does not have its issuance.`);
      next = undefined;
      return seeIssuance(entry, details);
    }
    const row = next;
    next = undefined;
    if (!fitsEntry(row, entry, details)) report(`The record of ${row.id} is not as entry ${entry.sequence} has it.`);
    if (row.state === "revoked" || row.revoked !== null) revokedInTable.add(row.id);
    if (entry.actor === row.requester) count(row, 1);
    if (page.push(row) === pageSize) await checkIndex(database, page.splice(0), report);
  }

  function seeStatus({ action, actor, time }: AuditRow, { id, issuance, reason = "", note }: Details): void {
    const entries = statuses.get(id) ?? [];
    statuses.set(id, entries);
    entries.push({ issuance, time, reason: action === "certificate.revoke" ? reason : null });
    const endedItsTransaction = note !== undefined && (actor === systemActor || actor.startsWith(credentialPrefix));
    if (endedItsTransaction) refunded.add(issuance ?? id);
  }

  return {
    async see(entry, details) {
      if (["certificate.issue", "certificate.adopt", "key.delegate"].includes(entry.action))
        await seeIssuance(entry, details);
      else if (["certificate.revoke", "certificate.release"].includes(entry.action)) seeStatus(entry, details);
      else if (entry.action === "certificate.confirm" && details.replaces !== undefined)
        successors.set(details.replaces, details.id);
    },
    async finish() {
      await checkIndex(database, page, report);
      for (let row = next ?? (await rows.next()).value; row !== undefined; row = (await rows.next()).value)
        report(`${row.id} is on record, and the log does not have its issuance.`);
      for (const id of revokedInTable) if (!statuses.has(id)) report(`${id} is revoked, and the log does not say so.`);
      await checkSuccessors(database, successors, report);
      for (const ids of chunksOf([...statuses.keys()])) {
        for (const [id, issuances] of groupById(await issuancesUnder(database, ids))) {
          const problem = statusProblem(id, issuances, statuses.get(id) ?? []);
          if (problem !== undefined) report(problem);
          if (issuances[0]?.kind === "openpgp" && !(await isRestated(ca, database, id)))
            report(`The signatures that revoke ${id} in OpenPGP are gone.`);
          for (const row of issuances) if (refunded.has(row.sequence) || refunded.has(id)) count(row, -1);
        }
      }
      return uses;
    },
  };
}
