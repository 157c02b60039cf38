import type { ServerResponse } from "node:http";
import { Counter, collectDefaultMetrics, Histogram, Registry } from "prom-client";
import { logWriter } from "./log.js";

/** The Prometheus metrics that every kind of server has. No label has a value that a client chooses. */
export class ServerMetrics {
  readonly registry = new Registry();
  readonly messages: Counter<"request" | "result">;
  readonly upkeepFailures: Counter<"task">;
  readonly requests: Histogram<"route" | "status">;
  private readonly prefix: string;

  constructor(prefix: string) {
    const registers = [this.registry];
    this.prefix = prefix;
    this.messages = new Counter({
      name: `${prefix}_cmp_messages_total`,
      help: "CMP messages answered, by their type, and by ok or the error code",
      labelNames: ["request", "result"],
      registers,
    });
    this.requests = new Histogram({
      name: `${prefix}_http_request_duration_seconds`,
      help: "The time from a request's arrival to its answer",
      labelNames: ["route", "status"],
      buckets: [0.002, 0.01, 0.05, 0.25, 1, 5],
      registers,
    });
    this.upkeepFailures = new Counter({
      name: `${prefix}_upkeep_failures_total`,
      help: "Failures of periodic work",
      labelNames: ["task"],
      registers,
    });
  }

  /** `routeOf` is called once the answer has been sent. */
  time(response: ServerResponse, routeOf: () => string): void {
    const start = performance.now();
    response.once("finish", () =>
      this.requests.observe({ route: routeOf(), status: response.statusCode }, (performance.now() - start) / 1000),
    );
  }

  /** The process's own. They keep observers running, so only a process that serves adds them. */
  addProcessMetrics(): this {
    collectDefaultMetrics({ register: this.registry, eventLoopMonitoringPrecision: 100 });
    new Counter({
      name: `${this.prefix}_log_lines_dropped_total`,
      help: "Lines that were dropped because the log could not be written",
      registers: [this.registry],
      collect() {
        this.reset();
        this.inc(logWriter.dropped);
      },
    });
    return this;
  }
}
