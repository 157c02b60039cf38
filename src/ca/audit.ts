import { isoTime, type Seconds } from "../base/time.js";
import { auditRows, insertAuditRow } from "../store/audit.js";
import type { Database } from "../store/schema.js";

export type Action =
  | "ca.create"
  | "credential.add"
  | "credential.remove"
  | "trust.add"
  | "trust.crl"
  | "trust.remove"
  | "certificate.issue"
  | "certificate.confirm"
  | "certificate.revoke"
  | "certificate.release"
  | "key.block"
  | "key.update"
  | "key.delegate"
  | "request.refuse"
  | "request.hold"
  | "request.approve"
  | "request.reject"
  | "request.end";

/** The actor for what the CA does by itself. Others are `operator:NAME` or a requester's label. */
export const systemActor = "system";

/** Call it in the transaction that does the act, so that neither can exist without the other. */
export function audit(
  transaction: Database,
  time: Seconds,
  actor: string,
  action: Action,
  details: object,
): Promise<void> {
  return insertAuditRow(transaction, { time, actor, action, details: JSON.stringify(details) });
}

export interface AuditEntry {
  readonly sequence: number;
  readonly time: string;
  readonly actor: string;
  readonly action: string;
  readonly details: object;
}

export async function* auditEntries(database: Database): AsyncGenerator<AuditEntry> {
  for await (const row of auditRows(database))
    yield { ...row, time: isoTime(row.time), details: JSON.parse(row.details) };
}
