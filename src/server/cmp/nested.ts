import { setImmediate } from "node:timers/promises";
import { fail } from "../../base/errors.js";
import type { Profile } from "../../ca/config/profile.js";
import type { Requester } from "../../ca/holders/requester.js";
import { type PkiHeader, type PkiMessage, salvageHeader } from "../../cmp/message.js";
import { type CheckedMessage, type Reply, refuseUnlessTolerated } from "./checked-message.js";
import { begin } from "./transactions.js";

// Messages that a registration authority has wrapped (RFC 9483 section 5.2.2).

/** Each is a whole request's work, and all must be answered before the authority's client gives up. */
export const maximumBatch = 100;

/** A local authority, a regional one and a central one. */
const maximumApprovers = 3;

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

/** The one message that a nested message approves. It is told from a batch by its transactionID. */
export function approvedMessage({ header, body: { value: body } }: PkiMessage): Buffer | undefined {
  const [only, second] = body.kind === "nested" ? body.value : [];
  const id = only && !second ? salvageHeader(only)?.transactionID : undefined;
  return id && header.value.transactionID?.equals(id) ? only : undefined;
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
  if (approvers.length >= maximumApprovers)
    fail("too_large", `A message may be wrapped at most ${maximumApprovers} times.`);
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
  if (isBatched || approvers.length > 0)
    fail("unsupported_request", "A batch cannot stand inside another nested message.");
  if (messages.length > maximumBatch) fail("too_large", `A batch may have at most ${maximumBatch} messages.`);
  await ca.store.write((writer) => begin(ca, writer, requester, transactionId));
  const replies: Buffer[] = [];
  for (const message of messages) {
    // Nothing in an answer need wait for the event loop, and other clients must get their turn.
    await setImmediate();
    replies.push(await answer(message, { approvers: [], isBatched: true }));
  }
  return { body: { kind: "nested", value: replies } };
}
