import { hash } from "node:crypto";
import { attempt, CertbridgeError } from "../../base/errors.js";
import { bodyOf, send } from "../../server/runtime/http.js";
import { parseStatusRequest, type StatusRequest, statusError } from "../../x509/ocsp.js";
import { verdictOf } from "../cache/dates.js";
import { kinds } from "../cache/kinds.js";
import type { Answer, Question } from "../link/exchange.js";
import { Away } from "../link/faults.js";
import { passUnlessKnown } from "./downloads.js";
import { forward, lookUp, type Visit } from "./visit.js";

// OCSP (RFC 6960 appendix A).

const [requestType, responseType] = ["application/ocsp-request", "application/ocsp-response"];

const [tryLater, internalError] = [statusError("tryLater"), statusError("internalError")];

/** An answer that is signed is longer than any error. */
function isSigned(content: Buffer): boolean {
  if (content.equals(tryLater) || content.equals(internalError)) throw new Away("The CA cannot answer OCSP now.");
  return content.length > tryLater.length;
}

/** By the certificates alone, so that GET and POST share a copy. */
const keyFor = ({ ids }: StatusRequest): string => `ocsp ${hash("sha256", Buffer.concat(ids.map(({ der }) => der)))}`;

/** Whoever sends a nonce wants a new answer, so theirs is neither kept nor taken from the cache. */
async function askAnew(visit: Visit, question: Question, key: string): Promise<Answer> {
  const answer = await forward(visit, "lookups", question);
  visit.cache.learnFrom(kinds.status, answer.content);
  const shelf = visit.cache.shelves[kinds.status.shelf];
  const copy = shelf.peek(key);
  if (copy === undefined || answer.status !== 200 || !isSigned(answer.content)) return answer;
  // The news has no word of a stolen issuer, or of a hold that has ended.
  if (attempt(() => verdictOf(copy.answer.content) === verdictOf(answer.content)) !== true) shelf.delete(key);
  return answer;
}

async function answerStatus(visit: Visit, bytes: Buffer, question: Question): Promise<void> {
  const request = attempt(() => parseStatusRequest(bytes));
  if (request instanceof CertbridgeError) return send(visit.response, responseType, statusError("malformedRequest"));
  const key = keyFor(request);
  try {
    const answer = await (request.nonce
      ? askAnew(visit, question, key)
      : lookUp(visit, { ...question, kind: kinds.status, key, isWorthKeeping: isSigned }));
    passUnlessKnown(visit, answer);
  } catch (error) {
    if (!(error instanceof CertbridgeError)) throw error;
    send(visit.response, responseType, tryLater);
  }
}

export async function answerStatusPost(visit: Visit): Promise<void> {
  const content = await bodyOf(visit.request);
  await answerStatus(visit, content, { path: "/ocsp", body: { type: requestType, content } });
}

/** Not every client escapes the slashes of base64, and some double the one before it. */
export function answerStatusGet(visit: Visit, encoded: string): Promise<void> {
  const bytes = Buffer.from(decodeURIComponent(encoded).replace(/^\/+/, ""), "base64");
  return answerStatus(visit, bytes, { path: `/ocsp/${encodeURIComponent(bytes.toString("base64"))}` });
}
