import type { CertbridgeError } from "../../base/errors.js";
import { fail } from "../../base/errors.js";
import { isoTime } from "../../base/time.js";
import { appendEntries, newEntry, systemActor } from "../../ca/audit/log.js";
import type { Ca, UnlockedCa } from "../../ca/ca.js";
import { tolerates } from "../../ca/config/profile.js";
import { claimQuietly, enterRefusal } from "../../ca/holders/refusals.js";
import { approverLabels, credentialPrefix, profileOf, type Requester } from "../../ca/holders/requester.js";
import { advance, endHeldRequest } from "../../ca/issuance/held-requests.js";
import { succeed } from "../../ca/issuance/succession.js";
import { revokeIssuances } from "../../ca/revocation/status.js";
import { writeSigning } from "../../ca/signing-ahead.js";
import type { PkiMessage } from "../../cmp/message.js";
import { type CertificateRow, certificateAt, findCertificateAt, markConfirmed } from "../../store/certificates.js";
import type { NewEntry, NewTransaction } from "../../store/changes.js";
import { refundCredential } from "../../store/credentials.js";
import type { Database } from "../../store/schema.js";
import {
  findTransaction,
  insertTransaction,
  overdueTransactions,
  type TransactionRow,
} from "../../store/transactions.js";
import { echoesNonce } from "./header.js";

// CMP transactions: their IDs are used once, and one stays open while it waits for a confirmation or an operator.

export const closed = {
  state: "closed",
  deadline: null,
  nonce: null,
  request: null,
  summary: null,
  claim: null,
  sender: null,
  reply: null,
  renews: null,
  challenge: null,
} as const;

function refuseReplay(): never {
  return fail(
    "transaction_in_use",
    "This transactionID has been used before. Send the request again in a new transaction.",
  );
}

/** The early form of the check that `begin` settles. */
export async function checkUnused(ca: Ca, id: string): Promise<void> {
  if ((await findTransaction(ca.store.read, id)) !== undefined) refuseReplay();
}

export type Step = Pick<TransactionRow, "state"> & Partial<TransactionRow>;

type Party = Pick<Requester, "id" | "label">;

export function newTransaction(ca: Ca, requester: Party, id: string, step: Step): NewTransaction {
  return { id, requester_id: requester.id, requester: requester.label, created: ca.clock(), ...step };
}

function record(ca: Ca, writer: Database, requester: Party, id: string, step: Step): Promise<boolean> {
  return insertTransaction(writer, newTransaction(ca, requester, id, step));
}

/** Uses up a transaction ID. Here, the database settles any race. */
export async function begin(
  ca: Ca,
  writer: Database,
  requester: Party,
  id: string,
  step: Step = closed,
): Promise<void> {
  if (!(await record(ca, writer, requester, id, step))) refuseReplay();
}

/** The transaction that a later message belongs to. Someone else's is as unknown as one that never was. */
export async function ownTransaction(ca: Ca, requester: Requester, id: string): Promise<TransactionRow> {
  const row = await findTransaction(ca.store.read, id);
  if (row !== undefined && (requester.role === "credential") !== row.requester_id.startsWith(credentialPrefix)) {
    fail(
      "wrong_protection",
      "Protect every message of a transaction as its first one was: with the same secret or the same certificate.",
    );
  }
  if (row?.requester_id !== requester.id)
    fail("unexpected_message", "You have no transaction with this transactionID.  Start with a request.");
  if (row.deadline !== null && row.deadline < ca.clock()) {
    fail("unexpected_message", `The transaction ran out at ${isoTime(row.deadline)}. Start a new one.`);
  }
  return row;
}

/** Ends a transaction whose certificate its requester accepts. */
export async function confirm(ca: UnlockedCa, row: TransactionRow, issued: CertificateRow): Promise<void> {
  const { id, sequence } = issued;
  const entryWith = (replaces?: string): NewEntry =>
    newEntry(ca.clock(), row.requester, "certificate.confirm", { id, replaces });
  const change = { kind: "confirmation", transaction: { id: row.id }, certificate: sequence } as const;
  if (row.renews === null && (await ca.store.commitInGroup({ ...change, entry: entryWith() }))) return;
  await ca.store.write(async (writer) => {
    if ((await certificateAt(writer, sequence)).state === "revoked")
      fail("key_revoked", "The certificate has been revoked meanwhile.");
    await advance(writer, row, closed);
    await markConfirmed(writer, sequence);
    const replaces = row.renews === null ? undefined : await succeed(ca, writer, row.renews, issued);
    await appendEntries(writer, [entryWith(replaces)]);
  });
}

/** Ends a transaction short of its goal. A certificate that nobody confirmed is revoked (RFC 9483 section 4.1.1). */
async function end(ca: UnlockedCa, writer: Database, row: TransactionRow, actor: string, note: string): Promise<void> {
  if (row.state === "waiting" || row.state === "approved")
    return endHeldRequest(ca, writer, row, closed, [actor, "request.end", { note }]);
  await advance(writer, row, closed);
  // One that was revoked meanwhile may even have been archived.
  const issued = row.certificate === null ? undefined : await findCertificateAt(writer, row.certificate);
  if (issued === undefined) return;
  await revokeIssuances(ca, writer, [issued], { actor, reason: "cessationOfOperation", note });
  // What an operator revoked is not to be had again for nothing.
  if (issued.state !== "revoked") await refundCredential(writer, row.requester_id);
}

export function abandon(ca: UnlockedCa, row: TransactionRow, note: string): Promise<void> {
  return writeSigning(ca, (writer) => end(ca, writer, row, row.requester, note));
}

/** RFC 9483 section 3.6.4. Other profiles let the requester put its message right until the deadline. */
export async function endAfterRefusal(
  ca: UnlockedCa,
  requester: Requester,
  id: string,
  { header, body }: PkiMessage,
): Promise<void> {
  const profile = profileOf(ca, requester);
  if (tolerates(profile, "retry_after_refusal")) return;
  const row = await findTransaction(ca.store.read, id);
  if (row?.requester_id !== requester.id || row.state === "closed") return;
  // Someone on the way may have sent the CA an error of its own, or an old message that no nonce is remembered of.
  const mayBeCopy = body.value.kind === "error" || tolerates(profile, "reused_nonce");
  if (!mayBeCopy || echoesNonce(header.value, row)) await abandon(ca, row, "a message of its requester's was refused");
}

/** Keeps the write lock short when much is overdue, as after a long stop. */
const batchSize = 200;

export async function closeOverdue(ca: UnlockedCa): Promise<void> {
  const now = ca.clock();
  while ((await overdueTransactions(ca.store.read, now, 1)).length > 0) {
    await writeSigning(ca, async (writer) => {
      for (const row of await overdueTransactions(writer, now, batchSize))
        await end(ca, writer, row, systemActor, "the transaction ran out");
    });
  }
}

/** Uses up the ID of a refused request, so that a replay of it can neither succeed nor fill the audit log. */
export function recordRefusal(
  ca: Ca,
  requester: Requester,
  id: string,
  { code, message }: CertbridgeError,
): Promise<void> {
  const details = { transaction: id, code, message, approvedBy: approverLabels(requester) };
  return enterRefusal(ca, requester, details, (writer) => record(ca, writer, requester, id, closed));
}

/** The same, but no request can succeed under this ID afterwards, even if the audit log has had enough of the requester. */
export async function closeForGood(ca: Ca, requester: Requester, id: string, error: CertbridgeError): Promise<void> {
  await recordRefusal(ca, requester, id, error);
  if ((await findTransaction(ca.store.read, id)) !== undefined) return;
  await claimQuietly(ca, requester, (writer) => record(ca, writer, requester, id, closed));
}
