import type { IncomingMessage, ServerResponse } from "node:http";
import type { UnlockedCa } from "../../ca/ca.js";
import { mediaType } from "../../cmp/message.js";
import { onBehalfOf } from "../../crypto/post-quantum/fair-queue.js";
import type { Service } from "../node/service.js";
import { admit, failureMilliseconds, readCmpRequest } from "../runtime/cmp-requests.js";
import { send } from "../runtime/http.js";
import { turnAway } from "../runtime/throttle.js";
import { type AnswerLog, type Facts, respond } from "./responder.js";

// CMP over HTTP (RFC 9811). It bypasses Express, which would cost as much as an enrolment's signatures.

/** The size of an ML-DSA-65 signature. A shorter message has none that would wait in a queue. */
const smallestQueuedSignature = 3309;

/** It is the one answer that is given without authentication and is no refusal. */
function gaveCiphertext({ requester, reply, code, nested }: Facts): boolean {
  return requester === undefined && reply === "genp" && code === undefined && !nested;
}

export async function answerCmp(
  ca: UnlockedCa,
  service: Service,
  request: IncomingMessage,
  response: ServerResponse,
): Promise<void> {
  const { body, profile } = await readCmpRequest(request, response);
  const { log, metrics, throttle } = service;
  const address = service.addressOf(request);
  const isTurnedAway = admit(throttle, address, body);

  const start = performance.now();
  let hasFailed = false;
  const note =
    (level: keyof AnswerLog) =>
    (facts: Facts, message: string): void => {
      const isCiphertext = gaveCiphertext(facts);
      if (isCiphertext) throttle.chargeCiphertext(address, facts.sender ?? "");
      const isFailure = facts.requester === undefined && !isCiphertext && !facts.nested && facts.code !== "unavailable";
      // A lapsed certificate has proved whose it is. So its retries need not cost its neighbours anything.
      const failure = { address, who: facts.sender, isOwn: isTurnedAway || facts.isProved };
      if (isFailure) throttle.charge(failure, Math.ceil((performance.now() - start) / failureMilliseconds));
      hasFailed ||= isFailure && !facts.isProved;
      if (isTurnedAway && hasFailed) return;
      log[level]({ address, ...facts }, message);
      metrics.messages.inc({ request: facts.request ?? "unreadable", result: facts.code ?? "ok" });
    };
  const answer = (): Promise<Buffer> => respond(ca, { info: note("info"), error: note("error") }, body, profile);
  const mayQueue = body.length >= smallestQueuedSignature;
  const reply = await (mayQueue ? onBehalfOf(throttle.askerAt(address), answer) : answer());
  if (isTurnedAway && hasFailed) turnAway();
  send(response, mediaType, reply);
}
