import type { IncomingMessage, ServerResponse } from "node:http";
import { attempt, CertbridgeError, fail } from "../../base/errors.js";
import type { UnlockedCa } from "../../ca/ca.js";
import { decodeMessage, mediaType } from "../../cmp/message.js";
import { claimedSender, isCheapRevocation } from "../../cmp/sender.js";
import { bodyOf, send } from "../runtime/http.js";
import type { Service } from "../runtime/service.js";
import { type Throttle, turnAway } from "../runtime/throttle.js";
import { type AnswerLog, type Facts, respond } from "./responder.js";

// CMP over HTTP (RFC 9811). It bypasses Express, which would cost as much as an enrolment's signatures.

export const cmpRoute = "/.well-known/cmp";

/** A proxy's client puts the host in front. */
const cmpPath = /^(?:https?:\/\/[^/]*)?\/\.well-known\/cmp(?:\/p\/([^/?]+))?(?:\/[^/?]+)?\/?(?:\?|$)/i;

/** A failure counts once, or once for each of these that it took. */
const failureMilliseconds = 50;

export function isCmp({ url = "" }: IncomingMessage): boolean {
  return cmpPath.test(url);
}

/** Far more than a revocation with its sender's chain. Larger messages are not even decoded for a failing address. */
const maximumThrottledBytes = 64 * 1024;

/** Returns whether the sender is turned away, and passes only because it brings a revocation. */
function admit(throttle: Throttle, address: string, body: Buffer): boolean {
  if (!throttle.isWatched(address)) return false;
  const message = body.length > maximumThrottledBytes ? undefined : attempt(() => decodeMessage(body));
  if (message === undefined || message instanceof CertbridgeError) return throttle.isOver(address) && turnAway();
  const sender = claimedSender(message);
  const hasFailedItself = sender !== undefined && throttle.isOver(address, sender.label);
  if (!hasFailedItself && !throttle.isOver(address)) return false;
  // Anyone can fail in a certificate's name, and a signature cannot be guessed. A secret can, so those failures count.
  const mayGuess = sender?.publicKey === undefined && hasFailedItself;
  return (isCheapRevocation(message) && !mayGuess) || turnAway();
}

export async function answerCmp(
  ca: UnlockedCa,
  service: Service,
  request: IncomingMessage,
  response: ServerResponse,
): Promise<void> {
  if (request.method !== "POST") {
    response.setHeader("Allow", "POST");
    fail("wrong_method", "This is the CMP endpoint. It takes POST only.");
  }
  if (request.headers["content-type"]?.split(";")[0]?.trim().toLowerCase() !== mediaType)
    fail("wrong_media_type", `Send CMP messages with the Content-Type ${mediaType}.`);
  const profile = cmpPath.exec(request.url ?? "")?.[1];
  const body = await bodyOf(request);
  const { log, metrics, throttle } = service;
  const address = service.addressOf(request);
  const isTurnedAway = admit(throttle, address, body);

  const start = performance.now();
  let hasFailed = false;
  const note =
    (level: keyof AnswerLog) =>
    (facts: Facts, message: string): void => {
      const isFailure = facts.requester === undefined && !facts.nested && facts.code !== "unavailable";
      // A lapsed certificate has proved whose it is. So its retries need not cost its neighbours anything.
      const failure = { address, who: facts.sender, isOwn: isTurnedAway || facts.isProved };
      if (isFailure) throttle.charge(failure, Math.ceil((performance.now() - start) / failureMilliseconds));
      hasFailed ||= isFailure && !facts.isProved;
      if (isTurnedAway && hasFailed) return;
      log[level]({ address, ...facts }, message);
      metrics.messages.inc({ request: facts.request ?? "unreadable", result: facts.code ?? "ok" });
    };
  const reply = await respond(
    ca,
    { info: note("info"), error: note("error") },
    body,
    profile && decodeURIComponent(profile),
  );
  if (isTurnedAway && hasFailed) turnAway();
  send(response, mediaType, reply);
}
