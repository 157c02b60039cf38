import { createHmac, timingSafeEqual } from "node:crypto";
import { fail } from "../base/errors.js";
import { type HashName, hashes, hmacHashes } from "../crypto/hashes.js";
import type { AlgorithmIdentifier } from "../crypto/spki.js";

// What all of CMP's message authentication codes have in common.

/** A key derived from a secret, good for every message that uses the same parameters. */
export interface MacKey {
  readonly algorithm: AlgorithmIdentifier;
  compute(data: Buffer): Buffer;
}

/** `name` is that of `node:crypto`, and `size` is in bytes. */
export interface MacHash {
  readonly name: string;
  readonly size: number;
}

const nistHashes = "2.16.840.1.101.3.4.2";

const sha3 = [224, 256, 384, 512].map((bits): MacHash => ({ name: `sha3-${bits}`, size: bits / 8 }));
const named = (name: HashName): MacHash => ({ name, size: hashes[name].size });

/** SHA-1 is here under every profile: no MAC depends on collision resistance, and OpenSSL uses it by default. */
const olderHashes = ["sha1", "sha224", "sha256", "sha384", "sha512"] as const;

const oneWayFunctions = new Map<string, MacHash>([
  ...olderHashes.map((name) => [hashes[name].oid, named(name)] as const),
  ...sha3.map((hash, index) => [`${nistHashes}.${7 + index}`, hash] as const),
]);

const hmacs = new Map<string, MacHash>([
  ...[...hmacHashes].map(([oid, name]) => [oid, named(name)] as const),
  ...sha3.map((hash, index) => [`${nistHashes}.${13 + index}`, hash] as const),
]);

export function oneWayFunction({ algorithm }: AlgorithmIdentifier): MacHash {
  return (
    oneWayFunctions.get(algorithm) ??
    fail("unsupported_algorithm", `The MAC's one-way function ${algorithm} is not supported. Use SHA-256.`)
  );
}

export function hmacHash({ algorithm }: AlgorithmIdentifier): MacHash {
  return (
    hmacs.get(algorithm) ??
    fail("unsupported_algorithm", `The MAC algorithm ${algorithm} is not supported. Use HMAC-SHA256.`)
  );
}

export function hmacKey(algorithm: AlgorithmIdentifier, { name }: MacHash, key: Buffer): MacKey {
  return { algorithm, compute: (data) => createHmac(name, key).update(data).digest() };
}

export function macMatches(key: MacKey, data: Buffer, mac: Buffer): boolean {
  const expected = key.compute(data);
  return expected.length === mac.length && timingSafeEqual(expected, mac);
}
