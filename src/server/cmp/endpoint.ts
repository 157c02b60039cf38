import type { IncomingMessage, ServerResponse } from "node:http";
import { fail } from "../../base/errors.js";
import type { UnlockedCa } from "../../ca/ca.js";
import { mediaType } from "../../cmp/message.js";
import { bodyOf, send } from "../http.js";
import type { Service } from "../service.js";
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
  throttle.check(address);

  const start = performance.now();
  const note =
    (level: keyof AnswerLog) =>
    (facts: Facts, message: string): void => {
      log[level]({ address, ...facts }, message);
      metrics.messages.inc({ request: facts.request ?? "unreadable", result: facts.code ?? "ok" });
      if (facts.requester === undefined && !facts.nested && facts.code !== "unavailable")
        throttle.charge(address, Math.ceil((performance.now() - start) / failureMilliseconds));
    };
  send(
    response,
    mediaType,
    await respond(ca, { info: note("info"), error: note("error") }, body, profile && decodeURIComponent(profile)),
  );
}
