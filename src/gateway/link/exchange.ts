import { type Agent, request as httpRequest, type IncomingMessage } from "node:http";
import { request as httpsRequest } from "node:https";
import { isIP } from "node:net";
import { systemCode } from "../../base/errors.js";
import { prefixOf } from "../../server/runtime/paths.js";
import { Away } from "./faults.js";

// One HTTP request to the CA. It is built from a question, and never copied from a client's, so no other header gets in.

export interface Question {
  /** With its query, and without the prefix. */
  readonly path: string;
  /** With one, the request is a POST. */
  readonly body?: { readonly type: string; readonly content: Buffer };
  /** The client's address. */
  readonly address?: string;
  /** Its client has come by HTTPS, and needs more of the answer's headers. */
  readonly isAcme?: boolean;
  /** For ACME and the Web Key Directory, where it is part of what is asked. */
  readonly host?: string;
  /** The ETag of a copy that the gateway has. */
  readonly known?: string;
  /** Whether the CA may act on it, so that it must never be sent twice. */
  readonly isOnce?: boolean;
  /** For sign-on, whose answers are for one person, and are passed on whatever their status. */
  readonly personal?: { readonly cookies: string };
}

/** All that come back from the CA to a client. */
const passedHeaders = [
  "Content-Type",
  "Cache-Control",
  "ETag",
  "Expires",
  "Last-Modified",
  "Retry-After",
  "Access-Control-Allow-Origin",
  "Content-Security-Policy",
  "Referrer-Policy",
] as const;

const acmeHeaders = ["Replay-Nonce", "Location", "Link"] as const;

/** Only for a personal question, so that no copy in the cache can have one. The CA sets one cookie at a time. */
const personalHeaders = ["Set-Cookie", "Location", "Content-Disposition"] as const;

export interface Answer {
  readonly status: number;
  readonly headers: Readonly<Partial<Record<(typeof passedHeaders)[number] | "Age", string>>>;
  readonly content: Buffer;
}

/** A CRL of five million entries. */
const maximumAnswerBytes = 256 * 1024 * 1024;

function headersFor({ body, address, host, known, isAcme, personal }: Question): Record<string, string | number> {
  return {
    ...(body && { "Content-Type": body.type, "Content-Length": body.content.length }),
    ...(address && { "X-Forwarded-For": address }),
    ...(isAcme && { "X-Forwarded-Proto": "https" }),
    ...(host && { Host: host }),
    ...(personal?.cookies && { Cookie: personal.cookies }),
    ...(known && { "If-None-Match": known }),
  };
}

async function answerIn(response: IncomingMessage, { isAcme, personal }: Question): Promise<Answer> {
  const chunks: Buffer[] = [];
  let size = Number(response.headers["content-length"] ?? 0);
  const isAnnounced = size > 0;
  for await (const chunk of response as AsyncIterable<Buffer>) {
    if (!isAnnounced) size += chunk.length;
    if (size > maximumAnswerBytes) throw new Away(`The CA's answer is larger than ${maximumAnswerBytes} bytes.`);
    chunks.push(chunk);
  }
  const names = [...passedHeaders, ...(isAcme ? acmeHeaders : []), ...(personal ? personalHeaders : [])];
  const headers = names.flatMap((name) => {
    const [value] = [response.headers[name.toLowerCase()]].flat();
    return typeof value === "string" ? [[name, value]] : [];
  });
  return { status: response.statusCode ?? 0, headers: Object.fromEntries(headers), content: Buffer.concat(chunks) };
}

export interface Upstream {
  readonly url: URL;
  readonly agent: Agent;
}

function responseTo(upstream: Upstream, question: Question, signal: AbortSignal): Promise<IncomingMessage> {
  const { url, agent } = upstream;
  const options = {
    agent,
    signal,
    method: question.body ? "POST" : "GET",
    path: prefixOf(url.href) + question.path,
    headers: headersFor(question),
    // Node.js would check the CA's certificate against the Host header, which may be a client's.
    servername: isIP(url.hostname.replace(/^\[|\]$/g, "")) === 0 ? url.hostname : "",
  };
  return new Promise((resolve, reject) => {
    let isAnswered = false;
    const request = (url.protocol === "https:" ? httpsRequest : httpRequest)(url, options, (response) => {
      isAnswered = true;
      resolve(response);
    });
    request.on("error", (error) => {
      // The CA may close an idle connection just as it is used. Each further try uses up one of those that are kept.
      const wasIdle = !isAnswered && request.reusedSocket && systemCode(error) === "ECONNRESET";
      if (wasIdle && !question.isOnce && !signal.aborted) resolve(responseTo(upstream, question, signal));
      else reject(error);
    });
    request.end(question.body?.content);
  });
}

export async function exchange(upstream: Upstream, question: Question, signal: AbortSignal): Promise<Answer> {
  signal.throwIfAborted();
  return answerIn(await responseTo(upstream, question, signal), question);
}
