import { fstatSync, write } from "node:fs";
import { setImmediate, setTimeout as sleep } from "node:timers/promises";
import { promisify } from "node:util";
import { systemCode } from "../../base/errors.js";

// Writes lines without ever keeping the server waiting. When its reader stalls or its disk is full, lines are dropped
// and counted.

const maximumWaitingBytes = 1024 * 1024;

/** Up to this size, a write to a pipe is never mixed with another process's. */
const pipeBytes = 4096;

const retryMilliseconds = 20;

const writeTo = promisify(write);

export class LogWriter {
  dropped = 0;
  /** Called when writing works again, with the number of lines that were dropped meanwhile. */
  onResumed: (dropped: number) => void = () => undefined;
  private readonly descriptor: number;
  private readonly chunkBytes: number;
  private waiting: string[] = [];
  private waitingBytes = 0;
  private reported = 0;
  private isInsideLine = false;
  private draining: Promise<void> | undefined;

  constructor(descriptor: number) {
    this.descriptor = descriptor;
    this.chunkBytes = fstatSync(descriptor).isFile() ? maximumWaitingBytes : pipeBytes;
  }

  write(line: string): void {
    if (this.waitingBytes > maximumWaitingBytes) this.dropped++;
    else if (line !== "") {
      this.waiting.push(line);
      this.waitingBytes += line.length;
      this.draining ??= this.drain();
    }
  }

  /** False if some lines are still unwritten after this time. */
  flush(milliseconds: number): Promise<boolean> {
    return new Promise((resolve) => {
      // Between its tries, nothing else keeps the process from ending.
      const timer = setTimeout(resolve, milliseconds, false);
      void Promise.resolve(this.draining).then(() => {
        clearTimeout(timer);
        resolve(true);
      });
    });
  }

  private nextLines(): string[] {
    let [count, bytes] = [0, 0];
    for (const { length } of this.waiting) {
      if (count > 0 && bytes + length > this.chunkBytes) break;
      [count, bytes] = [count + 1, bytes + length];
    }
    this.waitingBytes -= bytes;
    return this.waiting.splice(0, count);
  }

  private async writeAll(text: string): Promise<void> {
    for (let rest = Buffer.from(text); rest.length > 0; ) {
      try {
        const { bytesWritten } = await writeTo(this.descriptor, rest);
        rest = rest.subarray(bytesWritten);
        this.isInsideLine = rest.length > 0;
      } catch (error) {
        if (systemCode(error) !== "EAGAIN") throw error;
        await sleep(retryMilliseconds, undefined, { ref: false });
      }
    }
  }

  private async drain(): Promise<void> {
    await setImmediate();
    while (this.waiting.length > 0) {
      const lines = this.nextLines();
      try {
        await this.writeAll((this.isInsideLine ? "\n" : "") + lines.join(""));
        this.reportDropped();
      } catch {
        this.dropped += lines.length;
      }
    }
    this.draining = undefined;
  }

  private reportDropped(): void {
    if (this.dropped === this.reported || this.waitingBytes > maximumWaitingBytes / 2) return;
    const count = this.dropped - this.reported;
    this.reported = this.dropped;
    this.onResumed(count);
  }
}
