// The entry point of each process that `startWorkers` starts.

import { publicError } from "../base/errors.js";
import { systemClock } from "../base/time.js";
import { Custody } from "../ca/keys/custody.js";
import { Vault } from "../ca/keys/vault.js";
import { openCa, unlockWith } from "../ca/opening/open.js";
import { Metrics } from "./node/metrics.js";
import { createLog } from "./runtime/log.js";
import { collectGarbageSooner, exit, stopSignal } from "./runtime/process.js";
import { startServer } from "./server.js";
import { type Answers, snapshotQuestion, type WorkerReport } from "./workers.js";

function report(message: WorkerReport): Promise<void> {
  return new Promise((resolve) => process.send?.(message, undefined, {}, () => resolve()));
}

async function ask<Topic extends keyof Answers>(topic: Topic): Promise<Answers[Topic]> {
  const answer = new Promise<Answers[Topic]>((resolve) => {
    const listener = (message: Partial<Answers>): void => {
      if (!(topic in message)) return;
      process.off("message", listener);
      resolve(message[topic] as Answers[Topic]);
    };
    process.on("message", listener);
  });
  await report({ kind: "question", topic });
  return answer;
}

function answerForMetrics({ registry }: Metrics): void {
  process.on("message", async (message: object) => {
    if (snapshotQuestion in message) await report({ kind: "snapshot", snapshot: await registry.getMetricsAsJSON() });
  });
}

async function work(): Promise<never> {
  collectGarbageSooner();
  const log = createLog();
  const stopped = stopSignal(log);
  try {
    const { folder, masterKey, listen, https, shares } = await ask("order");
    const [locked, vault] = [
      await openCa(folder, systemClock, shares.connections),
      new Vault(Buffer.from(masterKey, "base64")),
    ];
    const ca = await unlockWith(locked, vault, new Custody(locked, vault, shares.sessions));
    const metrics = new Metrics().addProcessMetrics();
    answerForMetrics(metrics);
    const server = await startServer(ca, listen, log, { https, metrics, report: () => ask("metrics") });
    await report({ kind: "listening", url: server.url, httpsUrl: server.httpsUrl });
    await stopped;
    await server.close();
    await ca.store.close();
    return await exit(0);
  } catch (error) {
    const { code, message, cause } = publicError(error);
    if (cause !== undefined) log.error({ err: cause }, message);
    await report({ kind: "failed", code, message });
    return exit(1);
  }
}

void work();
