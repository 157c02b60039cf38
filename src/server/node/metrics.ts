import { Gauge } from "prom-client";
import type { Ca } from "../../ca/ca.js";
import { ServerMetrics } from "../runtime/metrics.js";

const dueMetric = "certbridge_certificates_due";
const recountMilliseconds = 300_000;

/** The Prometheus metrics of one of the CA's processes. */
export class Metrics extends ServerMetrics {
  readonly databaseUp = new Gauge({
    name: "certbridge_database_up",
    help: "1 if the database answered within the last seconds",
    aggregator: "min",
    registers: [this.registry],
  });

  private readonly expiry = new Gauge({
    name: "certbridge_authority_expiry_timestamp_seconds",
    help: "When each of the CA's certificates in use ends",
    labelNames: ["role"],
    aggregator: "min",
    registers: [this.registry],
  });

  constructor() {
    super("certbridge");
  }

  /** `count` reads every valid certificate, so it runs only when the metrics are read, and seldom. */
  countDueWith(count: () => Promise<number>): void {
    let countedAt = Number.NEGATIVE_INFINITY;
    this.registry.removeSingleMetric(dueMetric);
    new Gauge({
      name: dueMetric,
      help: "Valid certificates that end within 30 days, and have not been renewed",
      aggregator: "max",
      registers: [this.registry],
      async collect() {
        if (performance.now() - countedAt < recountMilliseconds) return;
        countedAt = performance.now();
        // The last count stands, since the other metrics matter most while the database is away.
        await count().then(
          (due) => this.set(due),
          () => undefined,
        );
      },
    });
  }

  describe({ root, issuing, cmpSigner, attribute, openPgp }: Ca): void {
    for (const { role, notAfter } of [root, issuing, cmpSigner, attribute, openPgp[4], openPgp[6]])
      this.expiry.set({ role }, notAfter);
  }
}
