import { AsyncLocalStorage } from "node:async_hooks";
import { fail } from "../../base/errors.js";

// Runs verifications one at a time. Those who ask for them take turns, so nobody waits for all of another's.

export interface Asker {
  /** Such as a network address. */
  readonly name: string;
  readonly maximumWaiting: number;
}

/** A request waits with one signature at a time. At 20 ms each, the last in line has its turn in five seconds. */
const maximumWaiting = 256;

/** For what the CA has stored, such as a key that is looked up. It leaves half of the room to others. */
const caItself: Asker = { name: "", maximumWaiting: maximumWaiting / 2 };

const askers = new AsyncLocalStorage<Asker>();
let requestsInProgress = 0;

/** Whatever `work` has verified in the background counts against `asker`. */
export async function onBehalfOf<T>(asker: Asker, work: () => Promise<T>): Promise<T> {
  requestsInProgress++;
  try {
    return await askers.run(asker, work);
  } finally {
    // Before Node.js 24, a storage that is enabled slows every promise of the process.
    if (--requestsInProgress === 0) askers.disable();
  }
}

type Job = () => Promise<void>;

export class FairQueue {
  /** By asker, in the order of their turns. A job stays in its line until it has ended. */
  private readonly lines = new Map<string, Job[]>();
  private waiting = 0;

  async run<T>(work: () => Promise<T>): Promise<T> {
    const asker = askers.getStore() ?? caItself;
    const line = this.lines.get(asker.name) ?? [];
    if (this.waiting >= maximumWaiting || line.length >= asker.maximumWaiting)
      fail("unavailable", "The CA is verifying too many post-quantum signatures. Try again in a minute.");
    return new Promise<T>((resolve, reject) => {
      line.push(() => work().then(resolve, reject));
      this.lines.set(asker.name, line);
      if (++this.waiting === 1) void this.drain();
    });
  }

  /** A map's iterator also visits what is added meanwhile, so a line that is put back comes round again. */
  private async drain(): Promise<void> {
    for (const [name, line] of this.lines) {
      await line[0]?.();
      line.shift();
      this.waiting--;
      this.lines.delete(name);
      if (line.length > 0) this.lines.set(name, line);
    }
  }
}
