import type { IncomingMessage, ServerResponse } from "node:http";
import { attempt, CertbridgeError, fail } from "../../base/errors.js";
import { asksForCiphertext } from "../../cmp/kem-mac.js";
import { decodeMessage, mediaType } from "../../cmp/message.js";
import { claimedSender, isCheapRevocation } from "../../cmp/sender.js";
import { bodyOf } from "./http.js";
import { type Throttle, turnAway } from "./throttle.js";

// Takes a CMP message out of its HTTP request (RFC 9811), and decides whether its sender is still heard.

export const cmpRoute = "/.well-known/cmp";

/** A proxy's client puts the host in front. */
export const cmpPath = /^(?:https?:\/\/[^/]*)?\/\.well-known\/cmp(?:\/p\/([^/?]+))?(?:\/[^/?]+)?\/?(?:\?|$)/i;

/** A failure counts once, or once for each of these that it took. */
export const failureMilliseconds = 50;

export function isCmp({ url = "" }: IncomingMessage): boolean {
  return cmpPath.test(url);
}

/** Far more than a revocation with its sender's chain. Larger messages are not even decoded for a failing address. */
const maximumThrottledBytes = 64 * 1024;

function refuseCiphertext(): never {
  return fail(
    "too_many_failures",
    "Your address has asked for too many KEM ciphertexts for this certificate. Try again in a minute.",
  );
}

/** Returns whether the sender is turned away, and passes only because it brings a revocation or prepares one. */
export function admit(throttle: Throttle, address: string, body: Buffer): boolean {
  if (!throttle.isWatched(address)) return false;
  const message = body.length > maximumThrottledBytes ? undefined : attempt(() => decodeMessage(body));
  if (message === undefined || message instanceof CertbridgeError) return throttle.isOver(address) && turnAway();
  const sender = claimedSender(message);
  const hasFailedItself = sender !== undefined && throttle.isOver(address, sender.label);
  const isTurnedAway = hasFailedItself || throttle.isOver(address);
  // An ML-KEM key can report its theft only after this request, which therefore has a budget of its own.
  if (sender !== undefined && asksForCiphertext(message))
    return throttle.hasCiphertextsLeft(address, sender.label) ? isTurnedAway : refuseCiphertext();
  if (!isTurnedAway) return false;
  // Anyone can fail in a certificate's name, and a signature cannot be guessed. A secret can, so those failures count.
  const mayGuess = sender?.publicKey === undefined && hasFailedItself;
  return (isCheapRevocation(message) && !mayGuess) || turnAway();
}

export interface CmpRequest {
  readonly body: Buffer;
  /** The one that the URL names. */
  readonly profile: string | undefined;
}

export async function readCmpRequest(request: IncomingMessage, response: ServerResponse): Promise<CmpRequest> {
  if (request.method !== "POST") {
    response.setHeader("Allow", "POST");
    fail("wrong_method", "This is the CMP endpoint. It takes POST only.");
  }
  if (request.headers["content-type"]?.split(";")[0]?.trim().toLowerCase() !== mediaType)
    fail("wrong_media_type", `Send CMP messages with the Content-Type ${mediaType}.`);
  const profile = cmpPath.exec(request.url ?? "")?.[1];
  return { body: await bodyOf(request), profile: profile && decodeURIComponent(profile) };
}
