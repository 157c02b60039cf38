import { hash } from "node:crypto";
import type { IncomingMessage, OutgoingHttpHeaders, ServerResponse } from "node:http";
import { CertbridgeError, errorTable, fail, publicError } from "../../base/errors.js";
import { quote } from "../../base/text.js";
import type { UnlockedCa } from "../../ca/ca.js";
import { auditRefusal } from "../../ca/holders/refusals.js";
import { isFromGateway } from "../node/gateways.js";
import type { Service } from "../node/service.js";
import { acmeRoot, checkCameByHttps, readJws, sendProblem } from "../runtime/acme-requests.js";
import { send } from "../runtime/http.js";
import { listOrders, register, rekey, showOrChange } from "./accounts.js";
import { baseFor, isFromProxy } from "./address.js";
import { answerChallenge, showAuthorization } from "./authorizations.js";
import { type AccountCall, asAccount, type Call, type Reply } from "./calls.js";
import { finalize, showCertificate, showOrder } from "./finalize.js";
import { checkNonce, newNonce } from "./nonces.js";
import { createOrder } from "./orders.js";
import { showRenewalInfo } from "./renewal-info.js";
import { revoke } from "./revocation.js";
import { checkAlgorithm } from "./signatures.js";

// ACME over HTTPS (RFC 8555). It takes each request through the checks that all share, to the handler for its path.

type Handler<Caller> = (call: Caller, ...parts: string[]) => Promise<Reply>;

function byAccount(handle: Handler<AccountCall>): Handler<Call> {
  return async (call, ...parts) => handle(await asAccount(call), ...parts);
}

/** A client that asks again and again for the same thing is entered once. */
function audited(request: string, handle: Handler<AccountCall>): Handler<Call> {
  return byAccount((call, ...parts) =>
    handle(call, ...parts).catch(async (error: unknown) => {
      if (!(error instanceof CertbridgeError) || errorTable[error.code].httpStatus >= 500) throw error;
      const details = { request, account: call.account.id, code: error.code, message: error.message };
      await auditRefusal(call.ca, call.asNewcomer, hash("sha256", JSON.stringify(details)), details);
      throw error;
    }),
  );
}

function directory(base: string): Reply {
  const body = {
    newNonce: `${base}/new-nonce`,
    newAccount: `${base}/new-account`,
    newOrder: `${base}/new-order`,
    revokeCert: `${base}/revoke-cert`,
    keyChange: `${base}/key-change`,
    renewalInfo: `${base}/renewal-info`,
    meta: { externalAccountRequired: true },
  };
  return { body };
}

const id = "([0-9A-Fa-f]{2,64})";
const index = "(0|[1-9]\\d?)";

const posts: readonly [RegExp, Handler<Call>][] = Object.entries<Handler<Call>>({
  directory: byAccount(async ({ base }) => directory(base)),
  "new-nonce": byAccount(async () => ({})),
  "new-account": register,
  [`account/${id}`]: byAccount(showOrChange),
  [`account/${id}/orders`]: byAccount(listOrders),
  "key-change": byAccount(rekey),
  "new-order": audited("new-order", createOrder),
  [`order/${id}`]: byAccount(showOrder),
  [`order/${id}/finalize`]: audited("finalize", finalize),
  [`authorization/${id}/${index}`]: byAccount(showAuthorization),
  [`challenge/${id}/${index}/([a-z0-9-]+)`]: byAccount(answerChallenge),
  [`certificate/${id}`]: byAccount(showCertificate),
  "revoke-cert": revoke,
}).map(([path, handler]) => [new RegExp(`^/${path}$`), handler]);

function findPost(path: string): [Handler<Call>, parts: string[]] {
  for (const [pattern, handler] of posts) {
    const match = pattern.exec(path);
    if (match !== null) return [handler, match.slice(1)];
  }
  return fail("not_found", `Nothing is at this address. ACME starts at ${acmeRoot}/directory.`);
}

async function answerGet(ca: UnlockedCa, base: string, path: string, method: string | undefined): Promise<Reply> {
  const renewal = /^\/renewal-info\/(.*)$/.exec(path)?.[1];
  const isRead = method === "GET" || method === "HEAD";
  if (isRead && path === "/directory") return directory(base);
  if (isRead && path === "/new-nonce") return { status: method === "GET" ? 204 : 200 };
  if (isRead && renewal !== undefined) return showRenewalInfo(ca, renewal);
  findPost(path);
  return fail("wrong_method", "This resource takes only POST.");
}

async function answerPost(
  call: Pick<Call, "ca" | "base" | "proved">,
  path: string,
  request: IncomingMessage,
): Promise<Reply> {
  const [handler, parts] = findPost(path);
  const jws = await readJws(request);
  checkAlgorithm(jws);
  if (jws.header.url !== call.base + path)
    fail("wrong_url", `The JWS is for ${quote(jws.header.url)}, and was sent to ${quote(call.base + path)}.`);
  return handler({ ...call, jws, spendNonce: checkNonce(call.ca, jws.header.nonce) }, ...parts);
}

function sendReply(response: ServerResponse, { status = 200, body = "" }: Reply, headers: OutgoingHttpHeaders): void {
  if (typeof body === "string")
    send(response, body ? "application/pem-certificate-chain" : "text/plain", body, status, headers);
  else
    send(
      response,
      status < 400 ? "application/json" : "application/problem+json",
      `${JSON.stringify(body)}\n`,
      status,
      headers,
    );
}

export async function answer(
  ca: UnlockedCa,
  service: Service,
  request: IncomingMessage,
  response: ServerResponse,
): Promise<void> {
  const { log, throttle } = service;
  checkCameByHttps(request, isFromGateway(request) || isFromProxy(ca.config, request));
  const [base, path] = [baseFor(ca.config, request), (request.url ?? "").slice(acmeRoot.length)];
  const [address, isPost] = [service.addressOf(request), request.method === "POST"];
  const headersWith = (up?: string): OutgoingHttpHeaders => ({
    "Replay-Nonce": newNonce(ca),
    "Cache-Control": "no-store",
    "Access-Control-Allow-Origin": "*",
    Link: [`<${base}/directory>;rel="index"`, ...(up ? [`<${up}>;rel="up"`] : [])],
  });
  let requester: string | undefined;
  const proved = (label: string): void => {
    requester = label;
  };
  const facts = (): object => ({ address, requester, request: `acme ${/^\/([a-z-]{1,20})/.exec(path)?.[1] ?? ""}` });
  try {
    // A revocation is still taken from an address that is turned away.
    if (isPost && path !== "/revoke-cert") throttle.check(address);
    const reply = await (isPost
      ? answerPost({ ca, base, proved }, path, request)
      : answerGet(ca, base, path, request.method));
    if (isPost) log.info(facts(), "Answered");
    sendReply(response, reply, { ...headersWith(reply.up), ...reply.headers });
  } catch (thrown) {
    const error = publicError(thrown);
    const { code, message, cause } = error;
    // An honest client meets a stale nonce now and then.
    const isFailure = isPost && requester === undefined && code !== "bad_nonce" && errorTable[code].httpStatus < 500;
    if (cause !== undefined) log.error({ ...facts(), code, err: cause }, message);
    else if (isPost && !throttle.isOver(address)) log.info({ ...facts(), code }, message);
    if (isFailure) throttle.charge({ address, who: "ACME requests" }, 1);
    sendProblem(response, error, headersWith());
  }
}
