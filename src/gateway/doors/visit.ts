import type { IncomingMessage, ServerResponse } from "node:http";
import type { Logger } from "pino";
import type { AddressTest } from "../../server/runtime/addresses.js";
import { send } from "../../server/runtime/http.js";
import type { Throttle } from "../../server/runtime/throttle.js";
import type { Cache, Wanted } from "../cache/cache.js";
import type { Crowd } from "../link/crowd.js";
import type { Answer, Question } from "../link/exchange.js";
import type { Lane, Link } from "../link/link.js";
import type { GatewayMetrics } from "./metrics.js";

/** What a gateway keeps for as long as it runs. */
export interface Gateway {
  readonly link: Link;
  readonly crowd: Crowd;
  readonly cache: Cache;
  readonly throttle: Throttle;
  readonly log: Logger;
  readonly metrics: GatewayMetrics;
  readonly isProxy: AddressTest;
  readonly mayReadMetrics: AddressTest;
}

/** One request of a client's. */
export interface Visit extends Gateway {
  readonly request: IncomingMessage;
  readonly response: ServerResponse;
  readonly address: string;
}

/** Past the cache. */
export function forward({ crowd, link, address }: Visit, lane: Lane, question: Question): Promise<Answer> {
  return crowd.join(address, () => link.ask(lane, { ...question, address }));
}

export function lookUp({ crowd, cache, address }: Visit, wanted: Wanted): Promise<Answer> {
  return crowd.join(address, () => cache.get({ ...wanted, address }));
}

export function pass({ response }: Visit, { status, headers, content }: Answer): void {
  send(response, headers["Content-Type"] ?? "application/octet-stream", content, status, headers);
}
