import { once } from "node:events";
import type { Server, ServerOptions } from "node:http";
import type { AddressInfo } from "node:net";
import { fail, messageOf, systemCode } from "../../base/errors.js";
import type { ListenAddress } from "../../base/network.js";

/** A megabyte in a minute is slower than any modem still in use. */
export const slowClientLimits: ServerOptions = {
  requestTimeout: 60_000,
  headersTimeout: 20_000,
  connectionsCheckingInterval: 5_000,
};

/** Of one worker, on each port. With a megabyte each, they bound its memory. */
const maximumConnections = 2000;

const shutdownMilliseconds = 10_000;

/** Gives the URL. */
async function listenOn(server: Server, scheme: "http" | "https", { host, port }: ListenAddress): Promise<string> {
  server.maxConnections = maximumConnections;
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

type Listener = readonly [Server, ListenAddress];

/** If the second cannot listen, the first is closed again. */
export async function listenOnBoth([plain, address]: Listener, secure: Listener | undefined): Promise<Urls> {
  const url = await listenOn(plain, "http", address);
  try {
    return { url, httpsUrl: secure && (await listenOn(secure[0], "https", secure[1])) };
  } catch (error) {
    await drain(plain);
    throw error;
  }
}
