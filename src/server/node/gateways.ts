import { X509Certificate } from "node:crypto";
import type { IncomingMessage } from "node:http";
import type { Server } from "node:https";
import type { Socket } from "node:net";
import type { TLSSocket, TlsOptions } from "node:tls";
import type { Logger } from "pino";
import { fail } from "../../base/errors.js";
import type { Clock } from "../../base/time.js";
import { type AddressTest, peerAddress } from "../runtime/addresses.js";
import { pinOf } from "../runtime/pins.js";
import { onceAMinute } from "../runtime/warnings.js";

// A CA that listens to its gateways alone. A gateway is known by its key, which no certificate vouches for.

/** TLS 1.3 has no renegotiation, so a peer cannot change its key once that has been checked. */
export const mutualTls: TlsOptions = { requestCert: true, rejectUnauthorized: false, minVersion: "TLSv1.3" };

const admitted = new WeakSet<Socket>();

export const isFromGateway = ({ socket }: IncomingMessage): boolean => admitted.has(socket);

/** Node.js cannot send a TLS alert at this point, and a closed connection would look like a CA that is away. */
function refusal(): string {
  const error = { code: "forbidden", message: "The setting server.gateways does not have your TLS key." };
  const body = `${JSON.stringify({ error })}\n`;
  const headers = ["Content-Type: application/json", `Content-Length: ${body.length}`, "Connection: close"];
  return ["HTTP/1.1 403 Forbidden", ...headers, "", body].join("\r\n");
}

/** Time for a refused peer to read why. */
const lingerMilliseconds = 2000;

function refuse(socket: TLSSocket): void {
  const timer = setTimeout(() => socket.destroy(), lingerMilliseconds);
  socket.on("error", () => socket.destroy()).once("close", () => clearTimeout(timer));
  socket.resume().end(refusal());
}

function pinOfPeer(socket: TLSSocket): string | undefined {
  try {
    return pinOf(new X509Certificate(socket.getPeerCertificate().raw).publicKey);
  } catch {
    // It sent no certificate, or one with a key that Node.js cannot export.
    return undefined;
  }
}

/** Nothing that another peer sends reaches the HTTP parser. It gives a test for the addresses that gateways have come from. */
export function admitOnly(pins: readonly string[], server: Server, log: Logger, clock: Clock): AddressTest {
  const readers = server.listeners("secureConnection");
  const warn = onceAMinute(log, clock, "A TLS peer is not in server.gateways, and is refused.");
  const addresses = new Set<string>();
  server.removeAllListeners("secureConnection").on("secureConnection", (socket: TLSSocket) => {
    const fingerprint = pinOfPeer(socket);
    if (fingerprint !== undefined && pins.includes(fingerprint)) {
      admitted.add(socket);
      addresses.add(peerAddress(socket));
      for (const read of readers) read.call(server, socket);
      return;
    }
    warn({ address: socket.remoteAddress, fingerprint });
    refuse(socket);
  });
  return (address) => addresses.has(address);
}

/** The plain listener is left for the operator's monitoring. */
export function checkMonitoring({ method, url }: IncomingMessage, mayReadMetrics: boolean): void {
  const isMonitoring = (method === "GET" || method === "HEAD") && /^\/(healthz|metrics)(\?|$)/.test(url ?? "");
  if (!isMonitoring || !mayReadMetrics)
    fail("forbidden", "This CA listens only to its gateways, over HTTPS. Send the request to one of those.");
}
