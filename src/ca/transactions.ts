import { fail } from "../base/errors.js";
import { isoTime } from "../base/time.js";
import { certificateAt, markConfirmed } from "../store/certificates.js";
import { refundCredential } from "../store/credentials.js";
import type { Database } from "../store/schema.js";
import {
  advanceTransaction,
  findTransaction,
  insertTransaction,
  overdueTransactions,
  type TransactionRow,
} from "../store/transactions.js";
import { type Action, audit, systemActor } from "./audit/log.js";
import type { Ca, UnlockedCa } from "./ca.js";
import { credentialPrefix, type Requester } from "./requester.js";
import { revokeIssuances } from "./revocation/status.js";

export const closed = {
  state: "closed",
  deadline: null,
  nonce: null,
  request: null,
  summary: null,
  claim: null,
  sender: null,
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

export function record(ca: Ca, transaction: Database, requester: Party, id: string, step: Step): Promise<boolean> {
  return insertTransaction(transaction, {
    id,
    requester_id: requester.id,
    requester: requester.label,
    created: ca.clock(),
    ...step,
  });
}

/** Uses up a transaction ID. Here, the database settles any race. */
export async function begin(
  ca: Ca,
  transaction: Database,
  requester: Party,
  id: string,
  step: Step = closed,
): Promise<void> {
  if (!(await record(ca, transaction, requester, id, step))) refuseReplay();
}

export async function advance(
  transaction: Database,
  seen: TransactionRow,
  change: Partial<TransactionRow>,
): Promise<void> {
  if (!(await advanceTransaction(transaction, seen, change))) {
    fail("unexpected_message", "The transaction moved on while this was being handled.");
  }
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

/** Ends a transaction whose certificate its requester accepts or, with a reason, rejects. */
export function confirm(ca: UnlockedCa, row: TransactionRow, rejection: string | undefined): Promise<void> {
  return ca.store.write(async (transaction) => {
    if (rejection !== undefined) return end(ca, transaction, row, row.requester, rejection);
    const issued = await certificateAt(transaction, row.certificate ?? 0);
    if (issued.state === "revoked") fail("key_revoked", "The certificate has been revoked meanwhile.");
    await advance(transaction, row, closed);
    await markConfirmed(transaction, issued.sequence);
    await audit(transaction, ca.clock(), row.requester, "certificate.confirm", { id: issued.id });
  });
}

/** Ends a held request with nothing issued, and gives back the use that it had reserved. */
export async function release(
  ca: Ca,
  transaction: Database,
  row: TransactionRow,
  change: Partial<TransactionRow>,
  [actor, action, details]: [string, Action, object],
): Promise<void> {
  await advance(transaction, row, change);
  await refundCredential(transaction, row.requester_id);
  await audit(transaction, ca.clock(), actor, action, { transaction: row.id, ...details });
}

/** Ends a transaction short of its goal. A certificate that nobody confirmed is revoked (RFC 9483 section 4.1.1). */
async function end(
  ca: UnlockedCa,
  transaction: Database,
  row: TransactionRow,
  actor: string,
  note: string,
): Promise<void> {
  if (row.state === "waiting" || row.state === "approved")
    return release(ca, transaction, row, closed, [actor, "request.end", { note }]);
  await advance(transaction, row, closed);
  if (row.certificate === null) return;
  const issued = await certificateAt(transaction, row.certificate);
  await revokeIssuances(ca, transaction, [issued], { actor, reason: "cessationOfOperation", note });
  // What an operator revoked is not to be had again for nothing.
  if (issued.state !== "revoked") await refundCredential(transaction, row.requester_id);
}

export function abandon(ca: UnlockedCa, row: TransactionRow, note: string): Promise<void> {
  return ca.store.write((transaction) => end(ca, transaction, row, row.requester, note));
}

/** Keeps the write lock short when much is overdue, as after a long stop. */
const batchSize = 200;

export async function closeOverdue(ca: UnlockedCa): Promise<void> {
  const now = ca.clock();
  while ((await overdueTransactions(ca.store.read, now, 1)).length > 0) {
    await ca.store.write(async (transaction) => {
      for (const row of await overdueTransactions(transaction, now, batchSize))
        await end(ca, transaction, row, systemActor, "the transaction ran out");
    });
  }
}
