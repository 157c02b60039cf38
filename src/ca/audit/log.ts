import { hash } from "node:crypto";
import { isoTime, type Seconds } from "../../base/time.js";
import { type AuditHead, type AuditRow, auditHead, insertAuditRows } from "../../store/audit.js";
import type { NewEntry } from "../../store/changes.js";
import type { Database } from "../../store/schema.js";
import { rowsOf } from "../../store/tables.js";

// The audit log. Each entry's hash covers the one before it.

export type Action =
  | "ca.create"
  | "ca.rollover"
  | "ca.crl"
  | "ca.passphrase"
  | "ca.backup"
  | "ca.restore"
  | "ca.move"
  | "ca.archive"
  | "ca.retry-pin"
  | "credential.add"
  | "credential.remove"
  | "account.add"
  | "account.rekey"
  | "account.end"
  | "trust.add"
  | "trust.crl"
  | "trust.remove"
  | "certificate.issue"
  | "certificate.adopt"
  | "certificate.confirm"
  | "certificate.revoke"
  | "certificate.release"
  | "key.block"
  | "key.unblock"
  | "key.update"
  | "key.delegate"
  | "holder.offboard"
  | "holder.readmit"
  | "request.refuse"
  | "request.hold"
  | "request.approve"
  | "request.reject"
  | "request.end";

/** The actor for what the CA does by itself. Others are `operator:NAME` or a requester's label. */
export const systemActor = "system";

/** What stands before the first entry. */
export const emptyLog: AuditHead = { sequence: 0, hash: "0".repeat(64) };

/** store/postgres-group.ts works the same hash out in SQL. */
export function entryHash(
  previous: string,
  { sequence, time, actor, action, details }: Omit<AuditRow, "hash">,
): string {
  return hash("sha256", JSON.stringify([previous, sequence, time, actor, action, details]));
}

export function newEntry(time: Seconds, actor: string, action: Action, details: object): NewEntry {
  return { time, actor, action, details: JSON.stringify(details) };
}

export async function appendEntries(writer: Database, entries: readonly NewEntry[]): Promise<void> {
  if (entries.length === 0) return;
  let head = (await auditHead(writer)) ?? emptyLog;
  const rows: AuditRow[] = [];
  for (const each of entries) {
    const entry = { sequence: head.sequence + 1, ...each };
    const row = { ...entry, hash: entryHash(head.hash, entry) };
    rows.push(row);
    head = row;
  }
  await insertAuditRows(writer, rows);
}

/** One entry for each of `list`. */
export function auditEach(
  writer: Database,
  time: Seconds,
  actor: string,
  action: Action,
  list: readonly object[],
): Promise<void> {
  return appendEntries(
    writer,
    list.map((details) => newEntry(time, actor, action, details)),
  );
}

/** Call it in the commit that does the act, so that neither can exist without the other. */
export function audit(writer: Database, time: Seconds, actor: string, action: Action, details: object): Promise<void> {
  return auditEach(writer, time, actor, action, [details]);
}

export interface AuditEntry {
  readonly sequence: number;
  readonly time: string;
  readonly actor: string;
  readonly action: string;
  readonly details: object;
  readonly hash: string;
}

export async function* auditEntries(database: Database): AsyncGenerator<AuditEntry> {
  for await (const row of rowsOf(database, "audit"))
    yield { ...row, time: isoTime(row.time), details: JSON.parse(row.details) };
}
