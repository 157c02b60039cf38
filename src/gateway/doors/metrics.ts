import { Counter, Gauge } from "prom-client";
import { ServerMetrics } from "../../server/runtime/metrics.js";
import type { Shelves } from "../cache/shelves.js";
import type { Crowd } from "../link/crowd.js";
import type { Link } from "../link/link.js";

const prefix = "certbridge_gateway";

/** None has the name of one of the CA's, so that a sum over both counts nothing twice. */
export class GatewayMetrics extends ServerMetrics {
  readonly standIns = new Counter({
    name: `${prefix}_stale_answers_total`,
    help: "Answers that came from the cache because the CA was away",
    registers: [this.registry],
  });

  constructor() {
    super(prefix);
  }

  private gauge(name: string, help: string, read: (gauge: Gauge) => void, labelNames: string[] = []): void {
    const gauge: Gauge = new Gauge({
      name: `${prefix}_${name}`,
      help,
      labelNames,
      registers: [this.registry],
      collect: () => read(gauge),
    });
  }

  watch(link: Link, crowd: Crowd, shelves: Shelves): void {
    this.gauge("upstream_up", "1 if the CA answered the last probe", (gauge) => gauge.set(link.fault ? 0 : 1));
    this.gauge("waiting_requests", "Requests that wait for the CA", (gauge) => gauge.set(crowd.size));
    const readSizes = (gauge: Gauge): void => {
      for (const [shelf, { calculatedSize }] of Object.entries(shelves)) gauge.set({ shelf }, calculatedSize);
    };
    this.gauge("cache_bytes", "The size of each part of the cache", readSizes, ["shelf"]);
  }
}
