import { type IncomingMessage, request } from "node:http";
import type { Socket } from "node:net";
import { connect } from "node:tls";
import { CertbridgeError, fail } from "../../../base/errors.js";
import { type Identifier, identifierFor, isWildcard } from "./identifiers.js";
import { type Attempt, reach } from "./network.js";

// http-01 (RFC 8555 section 8.3). No refusal repeats anything that the host sent.

const maximumRedirects = 5;

/** A key authorization has 87. */
const maximumBytes = 1024;

interface Target {
  readonly identifier: Identifier;
  readonly isHttps: boolean;
  readonly path: string;
}

function urlOf({ settings }: Attempt, { identifier: { value }, isHttps, path }: Target): URL {
  const [host, port] = [value.includes(":") ? `[${value}]` : value, isHttps ? settings.tls_port : settings.http_port];
  return new URL(`${isHttps ? "https" : "http"}://${host}:${port}${path}`);
}

async function fetchFrom(attempt: Attempt, target: Target): Promise<IncomingMessage> {
  const { identifier, isHttps, path } = target;
  const plain = await reach(attempt, identifier, isHttps ? attempt.settings.tls_port : attempt.settings.http_port);
  const servername = identifier.type === "dns" ? identifier.value : undefined;
  // The host is asking for its certificate, and may have no good one yet.
  const createConnection = (): Socket =>
    isHttps ? connect({ socket: plain, servername, rejectUnauthorized: false }) : plain;
  const headers = { Host: urlOf(attempt, target).host, Accept: "*/*", "User-Agent": "certbridge" };
  return new Promise((resolve, reject) => {
    request({ createConnection, path, headers }, resolve).on("error", reject).end();
  });
}

/** Only to a name that the account may have, and only on the two ports. */
async function redirected(attempt: Attempt, from: Target, location: string): Promise<Target> {
  const refuse = (where: string): never =>
    fail("challenge_failed", `${attempt.identifier.value} redirects ${where}, which the CA does not follow.`);
  const base = urlOf(attempt, from).href;
  const url = URL.canParse(location, base) ? new URL(location, base) : refuse("to what is no URL");
  const isHttps = url.protocol === "https:";
  const port = isHttps ? attempt.settings.tls_port : attempt.settings.http_port;
  if ((!isHttps && url.protocol !== "http:") || (url.port !== "" && Number(url.port) !== port))
    refuse("to another protocol or port");
  const identifier = identifierFor(url.hostname.replace(/^\[|\]$/g, ""));
  const elsewhere = "to a host that the account may not have";
  if (identifier === undefined || isWildcard(identifier)) return refuse(elsewhere);
  await attempt
    .checkAllowed(identifier)
    .catch((error: unknown) => (error instanceof CertbridgeError ? refuse(elsewhere) : Promise.reject(error)));
  return { identifier, isHttps, path: url.pathname + url.search };
}

/** Undefined if it is too long. */
async function textOf(response: IncomingMessage): Promise<string | undefined> {
  let text = "";
  for await (const chunk of response as AsyncIterable<Buffer>) {
    text += chunk.toString("latin1");
    if (text.length > maximumBytes) return undefined;
  }
  return text.trimEnd();
}

export async function validateHttp(attempt: Attempt): Promise<void> {
  const { identifier, token, keyAuthorization } = attempt;
  let target: Target = { identifier, isHttps: false, path: `/.well-known/acme-challenge/${token}` };
  const first = urlOf(attempt, target).href;
  const broken = (error: unknown): never => {
    // After a redirect, the name in such an error would be one that the host has sent.
    if (error instanceof CertbridgeError && target.identifier === identifier) throw error;
    return fail("challenge_unreachable", `${first} led to no whole answer in HTTP.`);
  };
  for (let redirects = 0; redirects <= maximumRedirects; redirects++) {
    const response = await fetchFrom(attempt, target).catch(broken);
    const { statusCode = 0, headers } = response;
    if ([301, 302, 303, 307, 308].includes(statusCode) && headers.location !== undefined) {
      response.destroy();
      target = await redirected(attempt, target, headers.location);
    } else if (statusCode !== 200) fail("challenge_failed", `${first} was not answered with status 200.`);
    else if ((await textOf(response).catch(broken)) === keyAuthorization) return;
    else fail("challenge_failed", `${first} does not have the key authorization.`);
  }
  fail("challenge_failed", `${first} redirects more than ${maximumRedirects} times.`);
}
