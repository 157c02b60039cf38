import type { RequestListener } from "node:http";
import type { Logger } from "pino";
import { CertbridgeError, fail } from "../base/errors.js";
import type { ListenAddress } from "../base/network.js";
import { type Clock, systemClock } from "../base/time.js";
import { addressesIn, clientAddress } from "../server/runtime/addresses.js";
import { sendError } from "../server/runtime/http.js";
import { createPlainServer, drain, listenOnBoth, type Urls } from "../server/runtime/listener.js";
import { prefixOf, redirectBarePrefix, routedTarget } from "../server/runtime/paths.js";
import { Throttle, warnIn } from "../server/runtime/throttle.js";
import { createSecureServer, readTlsIdentity } from "../server/runtime/tls.js";
import { keepUp } from "../server/runtime/upkeep.js";
import { Cache } from "./cache/cache.js";
import type { CacheSizes } from "./cache/shelves.js";
import { GatewayMetrics } from "./doors/metrics.js";
import type { Gateway, Visit } from "./doors/visit.js";
import { Crowd } from "./link/crowd.js";
import { Misconfigured } from "./link/faults.js";
import { Link, type LinkOptions } from "./link/link.js";
import { findRoute } from "./routes.js";
import { upkeepOf } from "./upkeep.js";

// The front end of RFC 4212 section 5.3. It faces the network, and has neither the CA's keys nor its store.

export interface GatewayOptions extends LinkOptions, CacheSizes {
  readonly listen: ListenAddress;
  readonly https?: { readonly listen: ListenAddress; readonly certificate: string; readonly key: string };
  readonly trustedProxies: readonly string[];
  readonly metricsFrom: readonly string[];
  /** From one address in a minute. 0 is no limit. */
  readonly maxFailures: number;
  readonly metrics?: GatewayMetrics;
  readonly clock?: Clock;
}

export interface RunningGateway extends Urls {
  /** Finishes the requests in flight. */
  close(): Promise<void>;
}

function assemble(options: GatewayOptions, log: Logger): Gateway {
  const { metrics = new GatewayMetrics(), clock = systemClock } = options;
  const [link, crowd] = [new Link(options), new Crowd()];
  const cache = new Cache(link, options, clock, () => metrics.standIns.inc());
  metrics.watch(link, crowd, cache.shelves);
  const throttle = new Throttle(options.maxFailures, clock, warnIn(log));
  const [isProxy, mayReadMetrics] = [addressesIn(options.trustedProxies), addressesIn(options.metricsFrom)];
  return { link, crowd, cache, throttle, log, metrics, isProxy, mayReadMetrics };
}

async function answer(visit: Visit): Promise<void> {
  const { request, response, metrics } = visit;
  const [route, parts = []] = findRoute(request.method ?? "", request.url ?? "") ?? [];
  metrics.time(response, () => route?.name ?? "other");
  if (route === undefined)
    fail(
      "not_found",
      "Nothing is at this address. The page at / shows what this CA has, and CMP is at /.well-known/cmp.",
    );
  await route.door(visit, ...parts);
}

function listenerFor(gateway: Gateway, prefix: string): RequestListener {
  return (request, response) => {
    const address = clientAddress(request, gateway.isProxy);
    // The client has gone already. Without its address, the CA would count what it sent against the gateway's.
    if (address === "") return void response.destroy();
    if (redirectBarePrefix(request, response, prefix)) return;
    request.url = routedTarget(request.url ?? "", prefix);
    answer({ ...gateway, request, response, address }).catch((error: unknown) =>
      sendError(response, gateway.log, error),
    );
  };
}

async function open(gateway: Gateway, options: GatewayOptions): Promise<RunningGateway> {
  const { upstream, listen, https, clock = systemClock } = options;
  const { link, log, isProxy } = gateway;
  const fault = await link.probe();
  if (fault instanceof Misconfigured) throw new CertbridgeError("bad_configuration", fault.reason);

  const handle = listenerFor(gateway, prefixOf(upstream.href));
  const plain = createPlainServer(handle);
  const secure =
    https && (await createSecureServer(() => readTlsIdentity("--https", https.certificate, https.key), handle));
  const servers = secure ? [plain, secure.server] : [plain];
  const guard = { log, clock, isSpared: isProxy };
  const urls = await listenOnBoth([plain, listen], secure && [secure.server, https.listen], guard);

  const stop = new AbortController();
  const upkeep = keepUp([...upkeepOf(gateway), ...(secure ? [secure.task] : [])], gateway, stop.signal);
  async function close(): Promise<void> {
    stop.abort();
    await Promise.all(servers.map(drain));
    link.close();
    await upkeep;
  }
  return { ...urls, close };
}

/** It starts while the CA is away, but not with one that refuses it or is not the one that was meant. */
export function startGateway(options: GatewayOptions, log: Logger): Promise<RunningGateway> {
  const gateway = assemble(options, log);
  return open(gateway, options).catch((error: unknown) => {
    gateway.link.close();
    throw error;
  });
}
