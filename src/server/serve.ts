import type { Logger } from "pino";
import type { ListenAddress } from "../base/network.js";
import type { Ca } from "../ca/ca.js";
import { Custody } from "../ca/keys/custody.js";
import type { Vault } from "../ca/keys/vault.js";
import { unlockWith } from "../ca/opening/open.js";
import { Metrics } from "./node/metrics.js";
import { sharesFor } from "./node/shares.js";
import type { Urls } from "./runtime/listener.js";
import { createLog } from "./runtime/log.js";
import { collectGarbageSooner, exit, stopSignal } from "./runtime/process.js";
import { type RunningServer, startServer } from "./server.js";
import { killingMilliseconds, startWorkers } from "./workers.js";

// Runs a node until it is told to stop: in this process, or in one for each core.

export interface ServeOptions {
  readonly listen?: ListenAddress;
  readonly https?: ListenAddress;
  readonly workers?: number;
}

export async function serve(
  ca: Ca,
  vault: Vault,
  options: ServeOptions,
  onListening: (urls: Urls, log: Logger) => Promise<void>,
): Promise<never> {
  const { folder, config } = ca;
  const { listen = config.server.listen, https = config.server.https?.listen } = options;
  const shares = sharesFor(config, options.workers);
  const isAlone = shares.workers === 1;
  collectGarbageSooner();
  const log = createLog();
  // Even where workers will sign, so that a wrong key or PIN stops the start.
  const unlocked = await unlockWith(ca, vault, new Custody(ca, vault, isAlone ? shares.sessions : 1));
  const stopped = isAlone ? stopSignal(log) : stopSignal(log, killingMilliseconds + 500);

  async function startOthers(): Promise<RunningServer> {
    unlocked.custody.close();
    await ca.store.close();
    return startWorkers({ folder, masterKey: vault.exportKey().toString("base64"), listen, https, shares }, log);
  }
  const { close, ...urls } = await (isAlone
    ? startServer(unlocked, listen, log, { https, metrics: new Metrics().addProcessMetrics() })
    : startOthers());
  await onListening(urls, log);
  await stopped;
  await close();
  await ca.store.close();
  return exit(0);
}
