import { z } from "zod";
import { attempt, fail, publicError } from "../../base/errors.js";
import {
  acmeRoot,
  checkCameByHttps,
  fitted,
  joseType,
  jsonIn,
  parseJws,
  readJws,
  sendProblem,
} from "../../server/runtime/acme-requests.js";
import { peerAddress } from "../../server/runtime/addresses.js";
import { parseCertificate } from "../../x509/certificate.js";
import { sameName } from "../../x509/name.js";
import type { Question } from "../link/exchange.js";
import { forward, pass, type Visit } from "./visit.js";

// Passes ACME through. Each request is signed for its URL and its nonce, so the gateway can neither change nor repeat one.

async function bodyFor({ request, throttle, address }: Visit, path: string): Promise<Question["body"]> {
  if (path !== "revoke-cert") throttle.check(address);
  try {
    const { bytes, encoded } = await readJws(request);
    if (encoded.payload !== "") jsonIn(Buffer.from(encoded.payload, "base64url"), "The payload");
    return { type: joseType, content: bytes };
  } catch (error) {
    throttle.charge({ address, who: "ACME requests" }, 1);
    throw error;
  }
}

function noteRevoked({ cache }: Visit, request: Buffer): void {
  const { payload } = parseJws(jsonIn(request, "The request"), "The JWS").encoded;
  const asked = fitted(z.object({ certificate: z.string() }), jsonIn(Buffer.from(payload, "base64url"), "It"), "It");
  const { serial, issuer } = parseCertificate(Buffer.from(asked.certificate, "base64url"));
  cache.news.add({ about: "certificate", id: serial, isIssuer: (name) => sameName(name, issuer) });
}

export async function passAcme(visit: Visit, path: string): Promise<void> {
  const { request, response, isProxy, log } = visit;
  try {
    checkCameByHttps(request, isProxy(peerAddress(request.socket)));
    if (!["GET", "HEAD", "POST"].includes(request.method ?? "")) fail("wrong_method", "ACME takes GET, HEAD and POST.");
    const body = request.method === "POST" ? await bodyFor(visit, path) : undefined;
    const question = {
      path: `${acmeRoot}/${path}`,
      body,
      host: request.headers.host,
      isAcme: true,
      isOnce: body !== undefined,
    };
    const answer = await forward(visit, "acme", question);
    if (body && path === "revoke-cert" && answer.status === 200) attempt(() => noteRevoked(visit, body.content));
    // The CA was asked with GET, for which a nonce has another status.
    pass(visit, request.method === "HEAD" && answer.status === 204 ? { ...answer, status: 200 } : answer);
  } catch (thrown) {
    const error = publicError(thrown);
    if (error.cause !== undefined) log.error({ code: error.code, err: error.cause }, error.message);
    sendProblem(response, error);
  }
}
