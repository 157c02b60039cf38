import { AggregatorRegistry, type Registry } from "prom-client";

// Adds up the workers' metrics. What a worker had counted stays in the sum after it has gone, so no counter ever falls.

export type Snapshot = Awaited<ReturnType<Registry["getMetricsAsJSON"]>>;

const onlyGrows = ({ type }: Snapshot[number]): boolean => ["counter", "histogram"].includes(String(type));

export class Totals {
  private readonly latest = new Map<number, Snapshot>();
  private retired: Snapshot = [];
  private retiring: Promise<void> = Promise.resolve();

  update(worker: number, snapshot: Snapshot): void {
    this.latest.set(worker, snapshot);
  }

  retire(worker: number): void {
    this.retiring = this.retiring.then(async () => {
      const counted = (this.latest.get(worker) ?? []).filter(onlyGrows);
      this.retired = await AggregatorRegistry.aggregate([this.retired, counted]).getMetricsAsJSON();
      this.latest.delete(worker);
    });
  }

  text(): Promise<string> {
    return AggregatorRegistry.aggregate([...this.latest.values(), this.retired]).metrics();
  }
}
