import { setImmediate } from "node:timers/promises";
import { fail } from "../../base/errors.js";
import type { Profile } from "../../ca/config/profile.js";
import type { Requester } from "../../ca/holders/requester.js";
import { type PkiHeader, salvageHeader } from "../../cmp/message.js";
import { checkBatchFits, checkWrapperFits } from "../../cmp/nesting.js";
import { type CheckedMessage, type Reply, refuseUnlessTolerated } from "./checked-message.js";
import { begin } from "./transactions.js";

// Messages that a registration authority has wrapped (RFC 9483 section 5.2.2).

/** Where a message stands: inside whose approvals, and whether inside a batch. */
export interface Nesting {
  readonly approvers: readonly Requester[];
  readonly isBatched: boolean;
}

export const outermost: Nesting = { approvers: [], isBatched: false };

function checkAuthority({ role }: Requester): void {
  if (role === "credential") fail("wrong_protection", "A nested message must be signed.");
  if (role !== "ra")
    fail("not_an_authority", "Only a registration authority may send a nested message. Send the request itself.");
}

export function checkWrapper(profile: Profile, { senderNonce }: PkiHeader, approved: Buffer): void {
  if (!senderNonce || !salvageHeader(approved)?.senderNonce?.equals(senderNonce))
    refuseUnlessTolerated(
      { profile },
      "any_wrapper_nonce",
      "bad_sender_nonce",
      "A nested message must copy the senderNonce of the message that it approves.",
    );
}

export function approvedBy(authority: Requester, { approvers, isBatched }: Nesting): Nesting {
  checkAuthority(authority);
  checkWrapperFits(approvers.length);
  return { approvers: [...approvers, authority], isBatched };
}

/** The protection of a batch approves nothing, so each message is answered as if it had come alone. */
export async function handleBatch(
  { ca, requester, transactionId }: CheckedMessage,
  messages: readonly Buffer[],
  { approvers, isBatched }: Nesting,
  answer: (bytes: Buffer, nesting: Nesting) => Promise<Buffer>,
): Promise<Reply> {
  checkAuthority(requester);
  checkBatchFits(messages, isBatched || approvers.length > 0);
  await ca.store.write((writer) => begin(ca, writer, requester, transactionId));
  const replies: Buffer[] = [];
  for (const message of messages) {
    // Nothing in an answer need wait for the event loop, and other clients must get their turn.
    await setImmediate();
    replies.push(await answer(message, { approvers: [], isBatched: true }));
  }
  return { body: { kind: "nested", value: replies } };
}
