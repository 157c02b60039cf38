import { fail } from "../base/errors.js";
import { type PkiMessage, salvageHeader } from "./message.js";

// The shapes that nested messages may have (RFC 9483 section 5.2.2).

/** Each is a whole request's work, and all must be answered before the authority's client gives up. */
export const maximumBatch = 100;

/** A local authority, a regional one and a central one. */
export const maximumApprovers = 3;

/** The one message that a nested message approves. It is told from a batch by its transactionID. */
export function approvedMessage({ header, body: { value: body } }: PkiMessage): Buffer | undefined {
  const [only, second] = body.kind === "nested" ? body.value : [];
  const id = only && !second ? salvageHeader(only)?.transactionID : undefined;
  return id && header.value.transactionID?.equals(id) ? only : undefined;
}

/** `approvers` is how many wrappers are around this one. */
export function checkWrapperFits(approvers: number): void {
  if (approvers >= maximumApprovers) fail("too_large", `A message may be wrapped at most ${maximumApprovers} times.`);
}

export function checkBatchFits(messages: readonly Buffer[], isInsideAnother: boolean): void {
  if (isInsideAnother) fail("unsupported_request", "A batch cannot stand inside another nested message.");
  if (messages.length > maximumBatch) fail("too_large", `A batch may have at most ${maximumBatch} messages.`);
}
