import { existsSync, readFileSync } from "node:fs";
import { request as httpRequest, type IncomingMessage } from "node:http";
import { request as httpsRequest, type RequestOptions } from "node:https";
import { rootCertificates } from "node:tls";
import { CertbridgeError, fail, messageOf, systemCode } from "../../base/errors.js";
import { mediaType } from "../../cmp/message.js";
import { type Certificate, certificatesPem } from "../../x509/certificate.js";
import { remedyForDistrust } from "./https-trust.js";

// CMP over HTTP and HTTPS.

/** Carries one message to the CA, and brings its answer back. */
export type Transport = (request: Buffer) => Promise<Buffer>;

/** A CA's CMP endpoint, and its roots if they are known. */
export interface Server {
  readonly url: URL;
  readonly trusted: readonly Certificate[];
}

/** HTTPS may have a certificate from the CA itself, or from any root that Node.js trusts. */
export function tlsOptions({ url, trusted }: Server): RequestOptions {
  if (url.protocol !== "https:" || trusted.length === 0) return {};
  // A list takes the place of Node.js's own, and of this file.
  const extra = process.env.NODE_EXTRA_CA_CERTS;
  return {
    ca: [...rootCertificates, certificatesPem(trusted), ...(extra && existsSync(extra) ? [readFileSync(extra)] : [])],
  };
}

/** Twice the largest request that our server takes. */
const maximumReplySize = 2 * 1024 * 1024;
const timeoutMilliseconds = 120_000;

const wellKnownPath = "/.well-known/cmp";

/** A URL without a path gets the well-known one (RFC 9811 section 3.4). */
export function cmpUrl(server: string): URL {
  const url = URL.canParse(server) ? new URL(server) : undefined;
  if (url === undefined || !/^https?:$/.test(url.protocol))
    fail("usage", "The server must be an http or https URL, such as http://127.0.0.1:8290.");
  if (url.pathname === "/") url.pathname = wellKnownPath;
  return url;
}

async function readBody(response: IncomingMessage): Promise<Buffer> {
  const chunks: Buffer[] = [];
  let size = 0;
  for await (const chunk of response as AsyncIterable<Buffer>) {
    size += chunk.length;
    if (size > maximumReplySize) fail("bad_reply", `The reply is larger than ${maximumReplySize} bytes.`);
    chunks.push(chunk);
  }
  return Buffer.concat(chunks);
}

const remedies: Readonly<Record<number, string>> = {
  413: "The request is too large.",
  429: "Too many requests from this address have failed. Try again in a minute.",
  503: "The CA cannot work at present. Try again later.",
};

/** The request went out, so the CA may have acted on it. */
export class LostAnswer extends CertbridgeError {
  constructor(message: string) {
    super("unreachable", message);
  }
}

/** What a proxy says when the server behind it has broken off, or is slow. */
const gatewayFailures = [502, 504];

/** Redirects are not followed. `lack` says what is wrong with a response that is not worth reading. */
export async function fetchFrom(
  url: URL,
  request: RequestOptions,
  body: Buffer | undefined,
  lack: (response: IncomingMessage) => string | undefined,
): Promise<Buffer> {
  const options = { ...request, agent: false, signal: AbortSignal.timeout(timeoutMilliseconds) };
  const isSecure = url.protocol === "https:";
  let isConnected = false;
  try {
    const response = await new Promise<IncomingMessage>((resolve, reject) => {
      (isSecure ? httpsRequest : httpRequest)(url, options, resolve)
        .on("socket", (socket) => socket.once(isSecure ? "secureConnect" : "connect", () => (isConnected = true)))
        .on("error", reject)
        .end(body);
    });
    const lacking = lack(response);
    if (lacking === undefined) return await readBody(response);
    response.destroy();
    const status = response.statusCode ?? 0;
    const remedy = remedies[status] ?? "Check --server.";
    const message = `${url.origin}${url.pathname} answered with HTTP status ${status} and ${lacking}. ${remedy}`;
    if (gatewayFailures.includes(status)) throw new LostAnswer(message);
    return fail(status >= 500 ? "unreachable" : "bad_reply", message);
  } catch (error) {
    if (error instanceof CertbridgeError) throw error;
    if (/CERT|VERIFY/.test(systemCode(error) ?? "")) {
      const remedy = await remedyForDistrust(url, 'Give its root with --trust, or once with "certbridge bootstrap".');
      fail("unreachable", `The HTTPS certificate of ${url.origin} is not trusted: ${messageOf(error)}. ${remedy}`);
    }
    const cause =
      systemCode(error) === "EPROTO"
        ? "it does not speak TLS, so try http://"
        : messageOf(error instanceof AggregateError ? error.errors[0] : error);
    const message = `Cannot reach the CA at ${url.origin}: ${cause}. Check --server, and that the CA is running.`;
    // What answers with something other than HTTP is no CA.
    if (isConnected && !systemCode(error)?.startsWith("HPE_")) throw new LostAnswer(message);
    return fail("unreachable", message);
  }
}

/** A path may be another CA's CMP endpoint, or the prefix under which ours is served. The first is tried first. */
export function httpTransport(server: Server): Transport {
  let endpoint = server.url;
  return async (body) => {
    const headers = { "Content-Type": mediaType, "Content-Length": body.length };
    let isElsewhere = false;
    const post = (url: URL): Promise<Buffer> =>
      fetchFrom(url, { ...tlsOptions(server), method: "POST", headers }, body, ({ headers: got, statusCode = 0 }) => {
        // A CMP message counts whatever the status is (RFC 9811 section 3.1).
        if (got["content-type"]?.split(";")[0]?.trim().toLowerCase() === mediaType) return undefined;
        isElsewhere = statusCode < 500 && remedies[statusCode] === undefined;
        return "no CMP message";
      });
    try {
      return await post(endpoint);
    } catch (error) {
      if (!isElsewhere || endpoint.pathname.includes(wellKnownPath)) throw error;
      const below = besideCmp(endpoint, wellKnownPath);
      const reply = await post(below).catch(() => Promise.reject(error));
      endpoint = below;
      return reply;
    }
  };
}

/** Another route of the CA whose CMP endpoint this is. */
export function besideCmp(server: URL, path: string): URL {
  const url = new URL(server);
  url.pathname = server.pathname.replace(/\/\.well-known\/cmp.*$|\/$/, "") + path;
  return url;
}

/** Nothing vouches for what comes back, not even HTTPS, whose root may be the one that is sought. Check its fingerprint. */
export function fetchUntrustedRoot(server: URL): Promise<Buffer> {
  const url = besideCmp(server, "/root.pem");
  return fetchFrom(url, { rejectUnauthorized: false }, undefined, ({ statusCode }) =>
    statusCode === 200 ? undefined : "no root",
  );
}
