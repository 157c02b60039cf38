import { randomBytes } from "node:crypto";

const blockSize = 4096;
let [block, used] = [Buffer.alloc(0), 0];

/** For nonces, salts and serial numbers, and never for a secret: one call to OpenSSL serves many. */
export function publicRandom(length: number): Buffer {
  if (used + length > block.length) [block, used] = [randomBytes(Math.max(blockSize, length)), 0];
  used += length;
  return block.subarray(used - length, used);
}
