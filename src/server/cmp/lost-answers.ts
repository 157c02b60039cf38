import { CertbridgeError, fail } from "../../base/errors.js";
import { issuedEarlier } from "../../ca/issuance/issue.js";
import { freshNonce, type RequestKind, statuses } from "../../cmp/message.js";
import { findCertificateAt } from "../../store/certificates.js";
import { findTransaction, type TransactionRow } from "../../store/transactions.js";
import type { CheckedMessage, Reply } from "./checked-message.js";
import { type Answering, certificateReply, errorReply, statusReply } from "./replies.js";
import { abandon, closeForGood } from "./transactions.js";

// An answer can get lost between the database and the server, or between the server and the requester. Either way the
// requester polls, and then gets its certificate, or is told for certain that it has none and has spent nothing.

interface Repeatable {
  readonly kind: RequestKind;
  readonly takesEnvelope?: boolean;
  readonly hasKey?: boolean;
  readonly changes?: readonly string[];
}

/** Every issuance stores this, so it leaves out what is usual. */
export function describeReply({ kind, takesEnvelope, hasKey, changes }: Repeatable): string {
  return JSON.stringify({
    kind,
    takesEnvelope: takesEnvelope || undefined,
    hasKey: hasKey || undefined,
    changes: changes?.length ? changes : undefined,
  });
}

export function repeatableIn({ reply }: TransactionRow): Repeatable {
  return JSON.parse(reply ?? "{}");
}

/** A request that was held expects the usual nonce. After an issuance, that would say that the certificate arrived. */
export function undecidedReply({ profile }: CheckedMessage, answering: Answering, error: CertbridgeError): Reply {
  return {
    ...statusReply(answering, { status: statuses.waiting, statusString: [error.message] }),
    senderNonce: profile.approval === "automatic" ? freshNonce() : undefined,
    refusal: error,
  };
}

/** Its request may still be on its way to a commit, which must not succeed once the requester has been told otherwise. */
export async function closeIfUnknown({ ca, requester, transactionId }: CheckedMessage): Promise<Reply | undefined> {
  if ((await findTransaction(ca.store.read, transactionId)) !== undefined) return undefined;
  const error = new CertbridgeError(
    "unexpected_message",
    "No request is waiting in this transaction. Start a new one.",
  );
  await closeForGood(ca, requester, transactionId, error);
  const row = await findTransaction(ca.store.read, transactionId);
  const hasArrived = row !== undefined && (row.state !== "closed" || row.certificate !== null);
  return hasArrived ? undefined : { ...errorReply(error), isOnRecord: true };
}

/** Whether the requester shows by its nonce that it never saw the answer with its certificate. */
export function hasMissedAnswer({ message }: CheckedMessage, { reply, nonce }: TransactionRow): boolean {
  const { recipNonce } = message.header.value;
  return reply !== null && nonce !== null && recipNonce !== undefined && !recipNonce.equals(nonce);
}

export async function repeatAnswer(checked: CheckedMessage, row: TransactionRow): Promise<Reply> {
  const { ca } = checked;
  const { kind, takesEnvelope = false, hasKey, changes = [] } = repeatableIn(row);
  const issued = await findCertificateAt(ca.store.read, row.certificate ?? 0);
  if (issued === undefined || issued.state === "revoked" || issued.not_after < ca.clock())
    fail("unexpected_message", "The transaction has ended, and its certificate is no longer valid. Start a new one.");
  if (hasKey && row.state !== "unconfirmed")
    fail("not_the_owner", `The generated key is gone, since the CA keeps none. Have its operator revoke ${issued.id}.`);
  if (hasKey) {
    await abandon(ca, row, "its generated key never arrived");
    fail("unexpected_message", "The generated key is gone, so its certificate was revoked. Start a new transaction.");
  }
  const answering = { kind, certReqId: BigInt(row.request_id ?? 0), takesEnvelope, confirmBy: row.deadline ?? 0 };
  const reply = await certificateReply(checked, answering, issuedEarlier(issued, changes));
  return { ...reply, senderNonce: row.nonce ?? undefined };
}
