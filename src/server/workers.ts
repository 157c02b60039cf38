import cluster, { type Worker } from "node:cluster";
import { once } from "node:events";
import { fileURLToPath } from "node:url";
import type { Logger } from "pino";
import { CertbridgeError, type ErrorCode } from "../base/errors.js";
import type { ListenAddress } from "../base/network.js";
import type { Shares } from "./node/shares.js";
import { type Snapshot, Totals } from "./node/totals.js";
import type { Urls } from "./runtime/listener.js";
import { stoppingMilliseconds } from "./runtime/process.js";
import type { RunningServer } from "./server.js";

// Starts a server process for each core, and replaces one that stops.

/** Sent over the private channel to each worker: arguments and the environment can be read by other processes. */
export interface WorkerOrder {
  readonly folder: string;
  readonly masterKey: string;
  readonly listen: ListenAddress;
  readonly https: ListenAddress | undefined;
  readonly shares: Shares;
}

export interface Answers {
  readonly order: WorkerOrder;
  readonly metrics: string;
}

export type WorkerReport =
  | { readonly kind: "question"; readonly topic: keyof Answers }
  | { readonly kind: "snapshot"; readonly snapshot: Snapshot }
  | ({ readonly kind: "listening" } & Urls)
  | { readonly kind: "failed"; readonly code: ErrorCode; readonly message: string };

const restartMilliseconds = 1_000;

/** The primary's question for a worker's metrics. */
export const snapshotQuestion = "snapshot";

/** One that takes longer counts with what it said last. */
const snapshotMilliseconds = 3_000;

function askForSnapshot(worker: Worker): Promise<void> {
  return new Promise((resolve) => {
    const timer = setTimeout(() => listener({ kind: "snapshot", snapshot: [] }), snapshotMilliseconds);
    function listener({ kind }: WorkerReport): void {
      if (kind !== "snapshot") return;
      clearTimeout(timer);
      worker.off("message", listener);
      resolve();
    }
    worker.on("message", listener).send({ [snapshotQuestion]: true }, () => undefined);
  });
}

/** Time for a worker that gives up to say so. */
export const killingMilliseconds: number = stoppingMilliseconds + 1000;

/** Runs the server in several processes on one port, and replaces any that dies. */
export async function startWorkers(order: WorkerOrder, log: Logger): Promise<RunningServer> {
  // Each worker accepts for itself. By default this process would hand connections out in turn, and one that went to a
  // worker as it stopped would stay open and unanswered.
  cluster.schedulingPolicy = cluster.SCHED_NONE;
  cluster.setupPrimary({ exec: fileURLToPath(new URL("worker.js", import.meta.url)), args: [] });
  const running = new Set<Worker>();
  let state: "starting" | "serving" | "closing" = "starting";

  const serving = new Set<Worker>();
  const totals = new Totals();

  async function answer(worker: Worker, topic: keyof Answers): Promise<void> {
    if (topic === "metrics") await Promise.all([...serving].map(askForSnapshot));
    worker.send({ [topic]: topic === "order" ? order : await totals.text() }, () => undefined);
  }

  function start(): Promise<Urls> {
    const worker = cluster.fork({ CERTBRIDGE_PASSPHRASE: "" });
    running.add(worker);
    return new Promise((resolve, reject) => {
      worker.on("error", reject).on("message", (report: WorkerReport) => {
        if (report.kind === "question") void answer(worker, report.topic);
        if (report.kind === "snapshot" && running.has(worker)) totals.update(worker.id, report.snapshot);
        if (report.kind === "failed") reject(new CertbridgeError(report.code, report.message));
        if (report.kind !== "listening") return;
        serving.add(worker);
        resolve({ url: report.url, httpsUrl: report.httpsUrl });
      });
      worker.on("exit", (status, signal) => {
        running.delete(worker);
        serving.delete(worker);
        totals.retire(worker.id);
        reject(new CertbridgeError("unavailable", "A worker stopped while it was starting."));
        if (state !== "serving") return;
        log.error({ worker: worker.process.pid, status, signal }, "A worker stopped, and is being replaced");
        setTimeout(() => {
          if (state !== "serving") return;
          start().then(
            () => log.info("The new worker is serving"),
            (error: unknown) => log.error({ err: error }, "Cannot start a worker"),
          );
        }, restartMilliseconds);
      });
    });
  }

  async function close(): Promise<void> {
    state = "closing";
    const exits = [...running].map((worker) => once(worker.process, "exit"));
    const signalAll = (signal: NodeJS.Signals): void => {
      for (const worker of running) worker.process.kill(signal);
    };
    signalAll("SIGTERM");
    const timer = setTimeout(signalAll, killingMilliseconds, "SIGKILL");
    await Promise.all(exits);
    clearTimeout(timer);
  }

  try {
    const [urls = { url: "" }] = await Promise.all(Array.from({ length: order.shares.workers }, start));
    state = "serving";
    return { ...urls, close };
  } catch (error) {
    await close();
    throw error;
  }
}
