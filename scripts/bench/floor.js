// Only the cryptography that one enrolment cannot do without, on every core.

import { createHmac, createPublicKey, generateKeyPairSync, hash, randomBytes, sign, verify } from "node:crypto";
import { once } from "node:events";
import { availableParallelism } from "node:os";
import { isMainThread, parentPort, Worker, workerData } from "node:worker_threads";
import { built } from "../cli.js";

/** @typedef {"mac" | "signature" | "mldsa65"} Work The last has a MAC too. */

/** @param {Buffer} data */
function withP256(data) {
  const { publicKey, privateKey } = generateKeyPairSync("ec", { namedCurve: "P-256" });
  const [jwk, signature] = [publicKey.export({ format: "jwk" }), sign("sha256", data, privateKey)];
  return () => {
    verify("sha256", data, createPublicKey({ key: jwk, format: "jwk" }), signature);
    sign("sha256", data, privateKey);
  };
}

/** With the implementation that certbridge takes on this Node.js. @param {Buffer} data */
async function withMlDsa(data) {
  const { generatePostQuantum } = await built("crypto/post-quantum/secret-key");
  const { verifyPostQuantum } = await built("crypto/post-quantum/operations");
  const key = generatePostQuantum("mldsa65");
  const signature = await key.sign(data);
  return () => {
    verifyPostQuantum("mldsa65", Buffer.from(key.publicKey.bytes), data, signature);
    return key.sign(data);
  };
}

/** @param {Work} work */
async function rateOfOneCore(work) {
  const data = randomBytes(500);
  const verifyAndSign = work === "mldsa65" ? await withMlDsa(data) : withP256(data);
  const start = performance.now();
  let count = 0;
  for (; performance.now() < start + 3000; count++) {
    // The proof of possession, and the certificate.
    await verifyAndSign();
    if (work === "signature") {
      verifyAndSign();
      continue;
    }
    let key = data.subarray(0, 56);
    for (let round = 0; round < 500; round++) key = hash("sha256", key, "buffer");
    for (const _ of ["request", "reply"]) createHmac("sha256", key).update(data).digest();
  }
  return count / 3;
}

/** @param {Work} work */
export async function floor(work) {
  const threads = Array.from(
    { length: availableParallelism() },
    () => new Worker(new URL(import.meta.url), { workerData: work }),
  );
  const rates = await Promise.all(threads.map((thread) => once(thread, "message")));
  return { "per second": Math.round(rates.reduce((sum, [rate]) => sum + rate, 0)) };
}

if (!isMainThread) parentPort?.postMessage(await rateOfOneCore(workerData));
