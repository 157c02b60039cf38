import { hash } from "node:crypto";
import { noBytes } from "../../base/bytes.js";
import { CertbridgeError } from "../../base/errors.js";
import { day, type Seconds } from "../../base/time.js";
import type { Ca } from "../../ca/ca.js";
import { tolerates } from "../../ca/config/profile.js";
import { isUsable } from "../../ca/holders/credentials.js";
import { claimNonce, deleteNonces, noncesBefore } from "../../store/nonces.js";
import { sweep } from "../../store/sweep.js";
import { findTransaction } from "../../store/transactions.js";
import { type CheckedMessage, isLaterMessage, refuseUnlessTolerated } from "./checked-message.js";

// Under a strict profile, each senderNonce is used once (RFC 9483 section 3.1).

/** Longer than a request usually waits for an operator. A transactionID is refused for ever anyway. */
export const nonceMemory: Seconds = 30 * day;

/** Anyone on the way can send a message again, so its refusal must not end the transaction. */
export class Replay extends CertbridgeError {
  constructor() {
    super("bad_sender_nonce", "This very message has come before. Send it again with a fresh senderNonce.");
  }
}

const digestOf = (...parts: Buffer[]): string => hash("sha256", Buffer.concat(parts)).slice(0, 32);

/** Whether the usual checks will answer a message that has come before, with nothing to lose. */
async function isSettled({ ca, message, transactionId }: CheckedMessage): Promise<boolean> {
  const row = await findTransaction(ca.store.read, transactionId);
  return row !== undefined && (row.state === "closed" || !isLaterMessage(message));
}

export async function checkFreshNonce(checked: CheckedMessage): Promise<void> {
  const { ca, profile, message, requester } = checked;
  if (tolerates(profile, "reused_nonce")) return;
  const seen = ca.clock();
  // Such a request is refused anyway, and must not fill the table.
  if (requester.credential && !isUsable(requester.credential, seen) && !isLaterMessage(message)) return;
  const { header, body } = message;
  const { senderNonce = noBytes, recipNonce } = header.value;
  const row = { nonce: digestOf(senderNonce), message: digestOf(header.der, body.der), seen };
  const earlier = await ca.store.write((writer) => claimNonce(writer, row));
  if (earlier?.message === row.message) {
    if (!(await isSettled(checked))) throw new Replay();
  } else if (earlier !== undefined || recipNonce?.equals(senderNonce)) {
    refuseUnlessTolerated(checked, "reused_nonce", "bad_sender_nonce", "The senderNonce has been used before.");
  }
}

export function forgetOldNonces({ store, clock }: Ca): Promise<void> {
  return sweep(store, (database, limit) => noncesBefore(database, clock() - nonceMemory, limit), deleteNonces);
}
