import type { IncomingMessage, ServerResponse } from "node:http";
import { errorTable, publicError } from "../../base/errors.js";
import type { UnlockedCa } from "../../ca/ca.js";
import { ocspPath } from "../../ca/config/addresses.js";
import { answerStatusRequest, type StatusReply } from "../../ca/revocation/ocsp.js";
import { statusError } from "../../x509/ocsp.js";
import type { Service } from "../node/service.js";
import { sendCacheable } from "../runtime/caching.js";
import { bodyOf, send } from "../runtime/http.js";

// OCSP over HTTP (RFC 6960 appendix A).

const type = "application/ocsp-response";

function failureReply({ log }: Service, thrown: unknown): StatusReply {
  const { code, cause } = publicError(thrown);
  log.error({ code, err: cause ?? thrown }, "An OCSP request could not be answered.");
  const isPassing = errorTable[code].failInfo === "systemUnavail";
  return { content: statusError(isPassing ? "tryLater" : "internalError") };
}

export async function sendStatus(
  ca: UnlockedCa,
  service: Service,
  [request, response]: [IncomingMessage, ServerResponse],
  question: Buffer,
): Promise<void> {
  const { content, version, date } = await answerStatusRequest(ca, question).catch((error: unknown) =>
    failureReply(service, error),
  );
  if (request.method === "POST" || version === undefined) send(response, type, content);
  else sendCacheable(request, response, { type, content, version, date }, ca.clock());
}

/** The usual form bypasses Express, which would cost more than the answer's signature. */
export const isPlainOcsp = ({ method, url }: IncomingMessage): boolean => method === "POST" && url === ocspPath;

export async function answerPost(
  ca: UnlockedCa,
  service: Service,
  request: IncomingMessage,
  response: ServerResponse,
): Promise<void> {
  await sendStatus(ca, service, [request, response], await bodyOf(request));
}
