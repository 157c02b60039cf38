import { once } from "node:events";
import { createServer, type RequestListener, type Server, type ServerOptions } from "node:http";
import type { AddressInfo, Socket } from "node:net";
import type { Logger } from "pino";
import { fail, messageOf, systemCode } from "../../base/errors.js";
import type { ListenAddress } from "../../base/network.js";
import type { Clock } from "../../base/time.js";
import { type AddressTest, peerAddress } from "./addresses.js";
import { Connections } from "./connections.js";
import { CountedResponse, inTurn, maximumPipelined, onCutOff } from "./pipelining.js";
import { onceAMinute } from "./warnings.js";

/** A megabyte in a minute is slower than any modem still in use. */
export const clientLimits: ServerOptions = {
  requestTimeout: 60_000,
  headersTimeout: 20_000,
  // Well above the time for which a gateway keeps an idle connection, so that a busy moment at either end loses no message.
  keepAliveTimeout: 15_000,
  connectionsCheckingInterval: 5_000,
  ServerResponse: CountedResponse,
};

export const createPlainServer = (handle: RequestListener): Server => createServer(clientLimits, inTurn(handle));

/** Longer than any wait for an answer. It ends a client that has stopped reading, and so holds on to a large CRL. */
const silenceMilliseconds = 240_000;

export interface Guard {
  readonly log: Logger;
  readonly clock: Clock;
  /** Proxies and gateways, whose connections never make room for another's. */
  readonly isSpared: AddressTest;
}

function guardConnections(server: Server, { log, clock, isSpared }: Guard): void {
  const warnOfFull = onceAMinute(log, clock, "All connections are in use, so the address that holds most loses one.");
  const warnOfPipelining = onceAMinute(
    log,
    clock,
    `A connection with over ${maximumPipelined} unanswered requests is closed.`,
  );
  const connections = new Connections(isSpared);
  server.setTimeout(silenceMilliseconds);
  server.on("connection", (socket: Socket) => {
    const dropped = connections.admit(socket);
    if (dropped !== undefined) warnOfFull(dropped);
  });
  onCutOff(server, (socket) => warnOfPipelining({ address: peerAddress(socket) }));
}

const shutdownMilliseconds = 10_000;

type Listener = readonly [Server, ListenAddress];

/** Gives the URL. */
async function listenOn([server, { host, port }]: Listener, scheme: "http" | "https", guard: Guard): Promise<string> {
  guardConnections(server, guard);
  try {
    await once(server.listen(port, host), "listening");
  } catch (error) {
    const cause = systemCode(error) === "EADDRINUSE" ? "another program is listening there" : messageOf(error);
    fail(
      "unavailable",
      `Cannot listen on ${host}:${port}: ${cause}. Choose another address with ${scheme === "http" ? "--listen" : "--https"}.`,
    );
  }
  const bound = server.address() as AddressInfo;
  return `${scheme}://${bound.address.includes(":") ? `[${bound.address}]` : bound.address}:${bound.port}`;
}

/** Takes no more connections, and lets the requests in flight finish. */
export async function drain(server: Server): Promise<void> {
  if (!server.listening) return;
  // A client that never pauses would otherwise keep its connection busy.
  server.prependListener("request", (_request, response) => response.setHeader("Connection", "close"));
  const idle = setInterval(() => server.closeIdleConnections(), 50);
  const deadline = setTimeout(() => server.closeAllConnections(), shutdownMilliseconds);
  await once(server.close(), "close");
  clearInterval(idle);
  clearTimeout(deadline);
}

export interface Urls {
  readonly url: string;
  readonly httpsUrl?: string;
}

/** If the second cannot listen, the first is closed again. */
export async function listenOnBoth(plain: Listener, secure: Listener | undefined, guard: Guard): Promise<Urls> {
  const url = await listenOn(plain, "http", guard);
  try {
    return { url, httpsUrl: secure && (await listenOn(secure, "https", guard)) };
  } catch (error) {
    await drain(plain[0]);
    throw error;
  }
}
