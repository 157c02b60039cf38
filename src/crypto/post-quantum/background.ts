import { once } from "node:events";
import { Worker } from "node:worker_threads";
import { fail } from "../../base/errors.js";
import type { PostQuantumType } from "./algorithms.js";
import type { Check, SingleType } from "./engine.js";
import { isNative, verifyOnPool } from "./native.js";
import { exportOf } from "./noble.js";
import { remainingCheck } from "./operations.js";

// Verifies post-quantum signatures on another thread, one at a time.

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

let thread: Worker | undefined;

async function verifyOnThread({ type, publicKey, data, signature }: Check<SingleType>): Promise<boolean> {
  // A view would be sent with all of the buffer behind it.
  const copies = {
    publicKey: new Uint8Array(publicKey),
    data: new Uint8Array(data),
    signature: new Uint8Array(signature),
  };
  const message = { ...exportOf(type), ...copies };
  thread ??= new Worker(verifyingThread, { eval: true, execArgv: [] });
  const worker = thread;
  worker.ref();
  try {
    worker.postMessage(message);
    const [isValid] = await once(worker, "message");
    return isValid;
  } catch (error) {
    thread = undefined;
    throw error;
  } finally {
    // An idle thread must not keep the process alive.
    worker.unref();
  }
}

async function verifyNow(check: Check<PostQuantumType>): Promise<boolean> {
  const rest = remainingCheck(check);
  if (rest === undefined) return false;
  return isNative(rest.type) ? verifyOnPool(rest) : verifyOnThread(rest);
}

/** A request waits with one signature at a time. At 20 ms each, the last in line has its turn in five seconds. */
const maximumWaiting = 256;

let waiting = 0;
let last: Promise<unknown> = Promise.resolve();

export async function verifyInBackground(check: Check<PostQuantumType>): Promise<boolean> {
  if (waiting >= maximumWaiting)
    fail("unavailable", "The CA is verifying too many post-quantum signatures. Try again in a minute.");
  waiting++;
  const verdict = last.then(() => verifyNow(check)).finally(() => waiting--);
  last = verdict.catch(() => undefined);
  return verdict;
}
