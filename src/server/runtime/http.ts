import type { IncomingMessage, OutgoingHttpHeaders, ServerResponse } from "node:http";
import type { RequestHandler } from "express";
import type { Logger } from "pino";
import { CertbridgeError, errorTable, fail, publicError } from "../../base/errors.js";

/** An OpenPGP key with a large photo and years of self-signatures is a tenth of this. */
const usualBodySize = 1024 * 1024;

export async function bodyOf(request: IncomingMessage, maximumBodySize = usualBodySize): Promise<Buffer> {
  const tooLarge = (): CertbridgeError =>
    new CertbridgeError("too_large", `The request is larger than ${maximumBodySize} bytes.`);
  if ((request.headers["content-encoding"] ?? "identity").toLowerCase() !== "identity")
    fail("wrong_media_type", "Send the request without a Content-Encoding.");
  if (Number(request.headers["content-length"]) > maximumBodySize) throw tooLarge();
  return new Promise((resolve, reject) => {
    const chunks: Buffer[] = [];
    let size = 0;
    request.on("data", (chunk: Buffer) => {
      size += chunk.length;
      if (size <= maximumBodySize) chunks.push(chunk);
      else reject(tooLarge());
    });
    request.on("end", () => resolve(Buffer.concat(chunks)));
    request.on("error", () => reject(new CertbridgeError("malformed_input", "The HTTP request was cut short.")));
  });
}

export const readBody: RequestHandler = async (request, _response, next) => {
  request.body = await bodyOf(request);
  next();
};

/** With a length and the media type as given: OpenSSL 3.0 reads neither chunks nor a charset. */
export function send(
  response: ServerResponse,
  type: string,
  content: Buffer | string,
  status = 200,
  headers: OutgoingHttpHeaders = {},
): void {
  response
    .writeHead(status, {
      "Content-Type": type,
      "Content-Length": Buffer.byteLength(content),
      "X-Content-Type-Options": "nosniff",
      "Cache-Control": "no-cache",
      ...headers,
    })
    .end(content);
}

/** Express marks a client's mistakes with a status. */
function asOwnError(error: unknown): CertbridgeError {
  const isClients =
    error instanceof URIError || (error instanceof Error && "status" in error && Number(error.status) < 500);
  return isClients ? new CertbridgeError("malformed_input", "The HTTP request cannot be read.") : publicError(error);
}

export function sendError(response: ServerResponse, log: Logger, thrown: unknown): void {
  const { code, message, cause } = asOwnError(thrown);
  if (cause !== undefined) log.error({ code, err: cause }, message);
  if (code === "too_many_failures") response.setHeader("Retry-After", "60");
  send(response, "application/json", `${JSON.stringify({ error: { code, message } })}\n`, errorTable[code].httpStatus);
}

/** For what is public, so that mail programs in a browser can read it. */
export const anyOrigin: RequestHandler = (_request, response, next) => {
  response.set("Access-Control-Allow-Origin", "*");
  next();
};

export function queryOf({ url = "" }: IncomingMessage): URLSearchParams {
  return new URLSearchParams(url.includes("?") ? url.slice(url.indexOf("?") + 1) : "");
}

export function formField(form: Buffer, name: string): string | undefined {
  return new URLSearchParams(form.toString()).get(name) ?? undefined;
}
