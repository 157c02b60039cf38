import type { Request } from "express";
import { attempt, fail } from "../../base/errors.js";
import type { UnlockedCa } from "../../ca/ca.js";
import { onBehalfOf } from "../../crypto/post-quantum/fair-queue.js";
import { type UploadResult, upload, uploadRevocations } from "../../directory/upload.js";
import type { Packet } from "../../openpgp/packet.js";
import type { Service } from "../node/service.js";
import { turnAway } from "../runtime/throttle.js";
import { maximumThrottledBytes } from "../runtime/uploads.js";

// Takes an upload over HTTP, from the keyserver's route or the page's form, and says what came of it.

const outcomes: Readonly<Record<UploadResult["outcome"], string>> = {
  updated: "updated",
  unchanged: "nothing new that can be published",
  full: "it has grown too large, so only revocations were taken",
  unknown: "not certified by this CA, so not kept",
};

export function describeUpload({ id, outcome, refusals, unchecked, forged }: UploadResult): string {
  const leftOut = forged.map((problem) => ` A signature was left out because ${problem}.`);
  const more = unchecked.map((keyId) => ` A revocation by ${keyId} cannot be checked: send that key along with it.`);
  return `${id}: ${outcomes[outcome]}.${refusals.map((text) => ` Not taken: ${text}`).join("")}${[...more, ...leftOut].join("")}`;
}

/** GnuPG shows only the status, so anything genuine that was left out must not be a success. */
export function statusFor(results: readonly UploadResult[]): number {
  if (results.some(({ outcome }) => outcome === "full")) return 413;
  return results.some(({ refusals }) => refusals.length > 0) ? 422 : 200;
}

/** From an address that is turned away, only a revocation that is news gets an answer. */
async function uploadThrottled(ca: UnlockedCa, request: Request, read: () => Packet[]): Promise<UploadResult[]> {
  const packets = request.body.length > maximumThrottledBytes ? undefined : attempt(read);
  const results = Array.isArray(packets) ? await uploadRevocations(ca, packets) : [];
  return results.some(({ outcome }) => outcome === "updated") ? results : turnAway();
}

export async function takeUpload(
  ca: UnlockedCa,
  { throttle, addressOf }: Service,
  request: Request,
  read: () => Packet[],
): Promise<UploadResult[]> {
  const address = addressOf(request);
  const results = await onBehalfOf(throttle.askerAt(address), () =>
    throttle.isOver(address) ? uploadThrottled(ca, request, read) : upload(ca, read()),
  );
  if (results.every(({ outcome }) => outcome === "unknown"))
    fail("not_certified", "This keyserver takes only updates to keys that its CA has certified. Enrol the key first.");
  return results;
}
