import type { IncomingMessage } from "node:http";
import type { Logger } from "pino";
import type { Throttle } from "../runtime/throttle.js";
import type { Metrics } from "./metrics.js";

/** What a server keeps for as long as it runs, whichever keys the CA has. */
export interface Service {
  readonly log: Logger;
  readonly metrics: Metrics;
  readonly throttle: Throttle;
  /** False while it cannot follow a rollover. */
  hasCurrentKeys: boolean;
  addressOf(request: IncomingMessage): string;
  /** The metrics of all this node's workers, as Prometheus reads them. */
  report(): Promise<string>;
}
