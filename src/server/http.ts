import express, { type Request, type RequestHandler, type Response } from "express";

/** An OpenPGP key with a large photo and years of self-signatures is a tenth of this. */
export const maximumBodySize = 1024 * 1024;

export const readBody: RequestHandler = express.raw({ type: () => true, limit: maximumBodySize, inflate: false });

/** With a length and the media type as given: OpenSSL 3.0 reads neither chunks nor a charset. */
export function send(response: Response, type: string, content: Buffer | string, status = 200): void {
  const headers = {
    "Content-Type": type,
    "Content-Length": Buffer.byteLength(content),
    "X-Content-Type-Options": "nosniff",
  };
  response.writeHead(status, { ...headers, "Cache-Control": "no-cache" }).end(content);
}

/** For what is public, so that mail programs in a browser can read it. */
export const anyOrigin: RequestHandler = (_request, response, next) => {
  response.set("Access-Control-Allow-Origin", "*");
  next();
};

export function queryOf({ url }: Request): URLSearchParams {
  return new URLSearchParams(url.includes("?") ? url.slice(url.indexOf("?") + 1) : "");
}

/** A field of a form that `readBody` has read. */
export function formField({ body }: Request, name: string): string | undefined {
  return new URLSearchParams(Buffer.isBuffer(body) ? body.toString() : "").get(name) ?? undefined;
}
