import type { Logger } from "pino";
import { fail } from "../../base/errors.js";
import { type Clock, minute } from "../../base/time.js";
import type { Asker } from "../../crypto/post-quantum/fair-queue.js";
import { networkOf } from "./addresses.js";

// Turns away an address that keeps failing.

/** A few megabytes. Past it, a minute's new counts are not kept. */
const maximumCounts = 100_000;

/** For the log. A flood has many more, all made up. */
const maximumNames = 5;

/** In a minute, for one certificate at one address. A renewal takes two, and a revocation one. */
const maximumCiphertexts = 20;

/** Of the 256 places in a queue of post-quantum signatures, for one address. */
const waitingSignatures = { usual: 64, turnedAway: 4 };

export interface Failure {
  readonly address: string;
  /** The credential or certificate that the request named. */
  readonly who?: string;
  /** It counts against `who` at this address, and not against the address, which others may share. */
  readonly isOwn?: boolean;
}

interface Count {
  amount: number;
  readonly names: Set<string>;
}

/** Told once in a minute for each address or sender that reaches the limit. */
export type OnLimit = (facts: { address: string; who: string[]; turnedAway: "address" | "sender" }) => void;

export function warnIn(log: Logger): OnLimit {
  return (facts) =>
    log.warn(
      { code: "too_many_failures", ...facts },
      "Its requests are turned away for the rest of this minute, but for revocations.",
    );
}

export function turnAway(): never {
  return fail(
    "too_many_failures",
    "Too many requests from your address have failed to authenticate. Try again in a minute.",
  );
}

/** Counts, for each minute, the work that an address has caused without proving who it is. */
export class Throttle {
  private readonly counts = new Map<string, Count>();
  private readonly limit: number;
  private readonly clock: Clock;
  private readonly onLimit: OnLimit | undefined;
  private window = 0;

  /** A `limit` of 0 is none. */
  constructor(limit: number, clock: Clock, onLimit?: OnLimit) {
    this.limit = limit;
    this.clock = clock;
    this.onLimit = onLimit;
  }

  private current(): Map<string, Count> {
    const window = Math.floor(this.clock() / minute);
    if (window !== this.window) this.counts.clear();
    this.window = window;
    return this.counts;
  }

  private static keyFor(address: string, who?: string): string {
    return who === undefined ? networkOf(address) : `${networkOf(address)} ${who}`;
  }

  /** Whether anything at this address has failed in this minute, so that it is worth finding out who is asking. */
  isWatched(address: string): boolean {
    return this.counts.size > 0 && this.current().has(Throttle.keyFor(address));
  }

  /** For the whole address or, with `who`, for that sender's own failures. */
  isOver(address: string, who?: string): boolean {
    if (this.counts.size === 0) return false;
    const count = this.current().get(Throttle.keyFor(address, who));
    // A sender that cannot be counted could otherwise guess without limit.
    return count === undefined
      ? who !== undefined && this.counts.size >= maximumCounts && this.isOver(address)
      : count.amount >= this.limit;
  }

  check(address: string): void {
    if (this.isOver(address)) turnAway();
  }

  /** The address's share of the queues of post-quantum signatures. */
  askerAt(address: string): Asker {
    const maximumWaiting = this.isOver(address) ? waitingSignatures.turnedAway : waitingSignatures.usual;
    return { name: Throttle.keyFor(address), maximumWaiting };
  }

  private static ciphertextKey(address: string, who: string): string {
    return Throttle.keyFor(address, `ciphertexts for ${who}`);
  }

  /** No failure uses these up, not even one in the certificate's own name. */
  hasCiphertextsLeft(address: string, who: string): boolean {
    const counts = this.current();
    const count = counts.get(Throttle.ciphertextKey(address, who));
    if (count !== undefined) return count.amount < maximumCiphertexts;
    return counts.size < maximumCounts || !this.isOver(address);
  }

  /** One that is over its certificate's budget, or that there is no room to count, is a failure of the address. */
  chargeCiphertext(address: string, who: string): void {
    if (this.limit === 0) return;
    const counts = this.current();
    const key = Throttle.ciphertextKey(address, who);
    const count = counts.get(key) ?? { amount: 0, names: new Set() };
    const hasRoom = counts.has(key) || counts.size < maximumCounts;
    if (hasRoom) counts.set(key, count);
    count.amount++;
    const isWithinBudget = hasRoom && count.amount <= maximumCiphertexts;
    this.add(Throttle.keyFor(address), isWithinBudget ? 0 : 1, { address, who });
  }

  private add(key: string, amount: number, { address, who, isOwn }: Failure): void {
    const counts = this.current();
    const count = counts.get(key) ?? { amount: 0, names: new Set() };
    if (counts.has(key) || counts.size < maximumCounts) counts.set(key, count);
    if (amount === 0) return;
    if (who !== undefined && count.names.size < maximumNames) count.names.add(who);
    const reachesLimit = count.amount < this.limit && count.amount + amount >= this.limit;
    count.amount += amount;
    if (reachesLimit) this.onLimit?.({ address, who: [...count.names], turnedAway: isOwn ? "sender" : "address" });
  }

  charge(failure: Failure, amount: number): void {
    const { address, who, isOwn } = failure;
    if (this.limit === 0 || amount <= 0) return;
    this.add(Throttle.keyFor(address), isOwn ? 0 : amount, failure);
    if (isOwn) this.add(Throttle.keyFor(address, who), amount, failure);
  }
}
