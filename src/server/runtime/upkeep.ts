import { setTimeout } from "node:timers/promises";
import type { Logger } from "pino";
import { publicError } from "../../base/errors.js";
import type { ServerMetrics } from "./metrics.js";

// Runs the server's recurring tasks.

export interface Task {
  readonly name: string;
  readonly seconds: number;
  run(): Promise<void>;
}

interface Observers {
  readonly log: Logger;
  readonly metrics: ServerMetrics;
}

/** Runs a task once. A failure is logged when it starts and when it ends, and not at each try between. */
export function watched({ name, run }: Task, { log, metrics }: Observers): () => Promise<void> {
  let failure: string | undefined;
  return async () => {
    try {
      await run();
      if (failure !== undefined) log.info({ task: name }, "It works again.");
      failure = undefined;
    } catch (error) {
      const { code, message, cause } = publicError(error);
      metrics.upkeepFailures.inc({ task: name });
      if (failure !== message) log.error({ task: name, code, err: cause }, message);
      failure = message;
    }
  };
}

/** Repeats each task until `signal`, and resolves once the last has ended. Every node runs them all. */
export async function keepUp(tasks: readonly Task[], observers: Observers, signal: AbortSignal): Promise<void> {
  await Promise.all(
    tasks.map(async (task) => {
      const run = watched(task, observers);
      while (!signal.aborted) {
        await run();
        await setTimeout(task.seconds * 1000, undefined, { signal }).catch(() => undefined);
      }
    }),
  );
}
