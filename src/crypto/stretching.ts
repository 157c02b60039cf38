import { createHash, pbkdf2, pbkdf2Sync } from "node:crypto";
import { once } from "node:events";
import { promisify } from "node:util";
import { Worker } from "node:worker_threads";
import { sha1 } from "@noble/hashes/legacy.js";
import { sha224, sha256, sha384, sha512 } from "@noble/hashes/sha2.js";
import { asBuffer } from "../base/bytes.js";

// The two ways in which CMP turns a password into a key, each on this thread or on another.

/** `hash` is a name of `node:crypto`. */
export type Stretching = { readonly hash: string; readonly salt: Buffer; readonly iterations: number } & (
  | { readonly kind: "iterated" }
  | { readonly kind: "pbkdf2"; readonly keyLength: number }
);

type OneWayFunction = (data: Uint8Array) => Uint8Array;

/** On inputs this short, these are faster than a call into OpenSSL for each round. */
const fastFunctions: Readonly<Record<string, OneWayFunction>> = { sha1, sha224, sha256, sha384, sha512 };

export function stretch(secret: Buffer, how: Stretching): Buffer {
  const { hash, salt, iterations } = how;
  if (how.kind === "pbkdf2") return pbkdf2Sync(secret, salt, iterations, how.keyLength, hash);
  const oneWay = fastFunctions[hash] ?? ((data) => createHash(hash).update(data).digest());
  let key: Uint8Array = Buffer.concat([secret, salt]);
  for (let round = 0; round < iterations; round++) key = oneWay(key);
  return asBuffer(key);
}

/** Node.js has no background call for an iterated hash. As text, this runs from the library and from the bundle alike. */
const iteratingThread = `
  const { parentPort, workerData: { hash, start, iterations } } = require("node:worker_threads");
  const crypto = require("node:crypto");
  let key = start;
  for (let round = 0; round < iterations; round++) key = crypto.hash(hash, key, "buffer");
  parentPort.postMessage(new Uint8Array(key));`;

export async function stretchInBackground(secret: Buffer, how: Stretching): Promise<Buffer> {
  const { hash, salt, iterations } = how;
  if (how.kind === "pbkdf2") return promisify(pbkdf2)(secret, salt, iterations, how.keyLength, hash);
  const workerData = { hash, iterations, start: new Uint8Array(Buffer.concat([secret, salt])) };
  const [key] = await once(new Worker(iteratingThread, { eval: true, execArgv: [], workerData }), "message");
  return asBuffer(key);
}
