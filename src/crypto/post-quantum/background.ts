import { once } from "node:events";
import { Worker } from "node:worker_threads";
import { isSlhDsa, type PostQuantumType } from "./algorithms.js";
import type { Check, SingleType } from "./engine.js";
import { FairQueue } from "./fair-queue.js";
import { isNative, verifyOnPool } from "./native.js";
import { exportOf } from "./noble.js";
import { remainingCheck } from "./operations.js";

// Verifies post-quantum signatures on other threads. SLH-DSA is slow, so it has a queue and a thread of its own.

/** As text, this runs from the library and from the bundle alike. */
const verifyingThread = `
  const { parentPort } = require("node:worker_threads");
  parentPort.on("message", ({ file, name, publicKey, data, signature }) => {
    const algorithm = require(file)[name];
    let isValid = false;
    try {
      isValid = algorithm.verify(signature, data, publicKey);
    } catch {}
    parentPort.postMessage(isValid);
  });`;

interface Lane {
  readonly queue: FairQueue;
  thread?: Worker;
}

const mlDsaLane: Lane = { queue: new FairQueue() };
const slhDsaLane: Lane = { queue: new FairQueue() };

async function verifyOnThread(lane: Lane, { type, publicKey, data, signature }: Check<SingleType>): Promise<boolean> {
  // A view would be sent with all of the buffer behind it.
  const copies = {
    publicKey: new Uint8Array(publicKey),
    data: new Uint8Array(data),
    signature: new Uint8Array(signature),
  };
  const message = { ...exportOf(type), ...copies };
  lane.thread ??= new Worker(verifyingThread, { eval: true, execArgv: [] });
  const worker = lane.thread;
  worker.ref();
  try {
    worker.postMessage(message);
    const [isValid] = await once(worker, "message");
    return isValid;
  } catch (error) {
    lane.thread = undefined;
    throw error;
  } finally {
    // An idle thread must not keep the process alive.
    worker.unref();
  }
}

export async function verifyInBackground(check: Check<PostQuantumType>): Promise<boolean> {
  // A composite that fails in its classical half takes nobody's place in the queue.
  const rest = remainingCheck(check);
  if (rest === undefined) return false;
  const lane = isSlhDsa(rest.type) ? slhDsaLane : mlDsaLane;
  return lane.queue.run(() => (isNative(rest.type) ? verifyOnPool(rest) : verifyOnThread(lane, rest)));
}
