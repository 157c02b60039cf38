import { fail } from "../base/errors.js";
import { type Clock, minute } from "../base/time.js";
import { networkOf } from "./addresses.js";

/** A few megabytes. Past it, a minute's new addresses go uncounted. */
const maximumAddresses = 100_000;

/** Counts, for each minute, the work that an address has caused without proving who it is. */
export class Throttle {
  private readonly counts = new Map<string, number>();
  private readonly limit: number;
  private readonly clock: Clock;
  private window = 0;

  /** A `limit` of 0 is none. */
  constructor(limit: number, clock: Clock) {
    this.limit = limit;
    this.clock = clock;
  }

  private countFor(network: string): number {
    const window = Math.floor(this.clock() / minute);
    if (window !== this.window) this.counts.clear();
    this.window = window;
    return this.counts.get(network) ?? 0;
  }

  check(address: string): void {
    if (this.counts.size > 0 && this.countFor(networkOf(address)) >= this.limit)
      fail(
        "too_many_failures",
        "Too many requests from your address have failed to authenticate. Try again in a minute.",
      );
  }

  charge(address: string, amount: number): void {
    const network = networkOf(address);
    const count = this.countFor(network);
    if (this.limit > 0 && amount > 0 && (count > 0 || this.counts.size < maximumAddresses))
      this.counts.set(network, count + amount);
  }
}
