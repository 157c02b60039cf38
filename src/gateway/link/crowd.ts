import { networkOf } from "../../server/runtime/addresses.js";
import { Busy } from "./faults.js";

/** Half of a lane's queue, so that one address cannot fill it. */
const maximumForEach = 512;

/** A request goes on waiting after its client has hung up, so the limit on connections does not bound them. */
const maximumInAll = 4096;

/** Counts the clients' requests that wait for the CA. */
export class Crowd {
  private readonly counts = new Map<string, number>();
  private total = 0;

  get size(): number {
    return this.total;
  }

  private change(network: string, amount: number): void {
    const count = (this.counts.get(network) ?? 0) + amount;
    if (count === 0) this.counts.delete(network);
    else this.counts.set(network, count);
    this.total += amount;
  }

  async join<T>(address: string, wait: () => Promise<T>): Promise<T> {
    const network = networkOf(address);
    if (this.total >= maximumInAll || (this.counts.get(network) ?? 0) >= maximumForEach) throw new Busy();
    this.change(network, 1);
    try {
      return await wait();
    } finally {
      this.change(network, -1);
    }
  }
}
