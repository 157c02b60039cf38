import type { IncomingMessage, OutgoingHttpHeaders, ServerResponse } from "node:http";
import { z } from "zod";
import { type CertbridgeError, errorTable, fail } from "../../base/errors.js";
import { bodyOf, send } from "./http.js";

// What the CA and a gateway both know of ACME's requests and problem documents (RFC 8555 section 6).

export const acmeRoot = "/acme";

export const isAcme = ({ url = "" }: IncomingMessage): boolean => url.startsWith(`${acmeRoot}/`);

export const joseType = "application/jose+json";

/** An order for a hundred long names, or its CSR with an ML-DSA key, is half of this. */
const maximumBytes = 128 * 1024;

export const base64url = z.string().regex(/^[\w-]*$/, "it must be base64url, without padding");

/** Only the flattened form, with one signature and no unprotected header. */
export const jwsSchema = z.strictObject({ protected: base64url, payload: base64url, signature: base64url });

const headerSchema = z.object({
  alg: z.string(),
  url: z.string(),
  nonce: base64url.optional(),
  kid: z.string().optional(),
  jwk: z.record(z.string(), z.unknown()).optional(),
  crit: z.undefined("no extension is supported").optional(),
  b64: z.undefined("the payload must be encoded").optional(),
});

/** Nothing in it is authenticated yet. */
export interface Jws {
  readonly encoded: z.output<typeof jwsSchema>;
  readonly header: z.output<typeof headerSchema>;
}

/** `place` starts a sentence. */
export function fitted<T>(schema: z.ZodType<T>, value: unknown, place: string): T {
  const result = schema.safeParse(value, { jitless: true });
  if (result.success) return result.data;
  const { path = [], message = "" } = result.error.issues[0] ?? {};
  return fail(
    "malformed_input",
    `${place} is malformed${path.length > 0 ? ` at ${path.join(".")}` : ""}: ${message.slice(0, 200)}.`,
  );
}

export function jsonIn(bytes: Buffer, place: string): unknown {
  try {
    return JSON.parse(new TextDecoder("utf-8", { fatal: true }).decode(bytes));
  } catch {
    return fail("malformed_input", `${place} is not JSON.`);
  }
}

export function parseJws(value: unknown, place: string): Jws {
  const encoded = fitted(jwsSchema, value, place);
  const inHeader = `${place}'s protected header`;
  const header = fitted(headerSchema, jsonIn(Buffer.from(encoded.protected, "base64url"), inHeader), inHeader);
  if ((header.jwk === undefined) === (header.kid === undefined))
    fail("malformed_input", `${inHeader} must have either jwk or kid.`);
  return { encoded, header };
}

export async function readJws(request: IncomingMessage): Promise<Jws & { readonly bytes: Buffer }> {
  if (request.headers["content-type"]?.split(";")[0]?.trim().toLowerCase() !== joseType)
    fail("wrong_media_type", `The Content-Type must be ${joseType}.`);
  const bytes = await bodyOf(request, maximumBytes);
  return { ...parseJws(jsonIn(bytes, "The request"), "The JWS"), bytes };
}

export const signatureAlgorithms = ["ES256", "ES384", "ES512", "EdDSA", "Ed25519", "RS256", "RS384", "RS512"];

export interface Problem {
  readonly type: string;
  readonly detail: string;
  readonly status: number;
}

export function problemOf({ code, message }: Pick<CertbridgeError, "code" | "message">): Problem {
  const { problem, httpStatus } = errorTable[code];
  // The RFC gives this one its own status.
  const status = problem === "alreadyRevoked" ? 400 : httpStatus;
  const more = problem === "badSignatureAlgorithm" ? { algorithms: signatureAlgorithms } : {};
  return { type: `urn:ietf:params:acme:error:${problem}`, detail: message, status, ...more };
}

export function sendProblem(response: ServerResponse, error: CertbridgeError, headers: OutgoingHttpHeaders = {}): void {
  const problem = problemOf(error);
  const wait = [429, 503].includes(problem.status)
    ? { "Retry-After": error.code === "limit_reached" ? "3600" : "60" }
    : {};
  send(response, "application/problem+json", `${JSON.stringify(problem)}\n`, problem.status, { ...wait, ...headers });
}

/** `isForwarded` says whether the peer's word on that counts. */
export function checkCameByHttps({ socket, headers }: IncomingMessage, isForwarded: boolean): void {
  const said = isForwarded ? headers["x-forwarded-proto"] : undefined;
  if (said === undefined ? !("encrypted" in socket) : said !== "https")
    fail(
      "wrong_protection",
      "ACME needs HTTPS. Use the CA's HTTPS address. A proxy in front must be a trusted one, and send X-Forwarded-Proto.",
    );
}
