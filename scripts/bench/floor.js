// Only the cryptography that one enrolment cannot do without, through node:crypto, on every core.

import { createHmac, createPublicKey, generateKeyPairSync, hash, randomBytes, sign, verify } from "node:crypto";
import { once } from "node:events";
import { availableParallelism } from "node:os";
import { isMainThread, parentPort, Worker, workerData } from "node:worker_threads";

/** @param {"mac" | "signature"} protection */
function rateOfOneCore(protection) {
  const { publicKey, privateKey } = generateKeyPairSync("ec", { namedCurve: "P-256" });
  const [data, jwk] = [randomBytes(500), publicKey.export({ format: "jwk" })];
  const signature = sign("sha256", data, privateKey);
  const check = () => verify("sha256", data, createPublicKey({ key: jwk, format: "jwk" }), signature);
  const start = performance.now();
  let count = 0;
  for (; performance.now() < start + 3000; count++) {
    // The proof of possession, and the certificate.
    check();
    sign("sha256", data, privateKey);
    if (protection === "signature") {
      check();
      sign("sha256", data, privateKey);
      continue;
    }
    let key = data.subarray(0, 56);
    for (let round = 0; round < 500; round++) key = hash("sha256", key, "buffer");
    for (const _ of ["request", "reply"]) createHmac("sha256", key).update(data).digest();
  }
  return count / 3;
}

/** @param {"mac" | "signature"} protection */
export async function floor(protection) {
  const threads = Array.from(
    { length: availableParallelism() },
    () => new Worker(new URL(import.meta.url), { workerData: protection }),
  );
  const rates = await Promise.all(threads.map((thread) => once(thread, "message")));
  return { "per second": Math.round(rates.reduce((sum, [rate]) => sum + rate, 0)) };
}

if (!isMainThread) parentPort?.postMessage(rateOfOneCore(workerData));
