import { invert } from "@noble/curves/abstract/modular.js";
import { fromBigInt, padStart, toBigInt } from "../../base/bytes.js";
import { compositeSecretSize, isComposite, isSlhDsa } from "../../crypto/post-quantum/algorithms.js";
import { checkKeyPair, type KeyPair } from "../../crypto/private-key.js";
import { type RawKeyType, rawKeys } from "../../crypto/public-key.js";
import { type Key, publicKeyOf } from "../key.js";
import { nativeType } from "../key-material.js";
import type { SecretKey } from "../self-signing.js";
import { Reader, writeMpi } from "../wire.js";

// The secret algorithm-specific fields of RFC 9580 section 5.5.5.

/** A composite has its classical secret and then a seed (RFC 9980 sections 4.3.2.2, 5.3.2.2 and 6.2.2.2). */
function secretSize(type: RawKeyType): number {
  if (isComposite(type)) return compositeSecretSize(type);
  return isSlhDsa(type) ? 2 * rawKeys[type].size : rawKeys[type].size;
}

/** Refuses a secret that does not belong to the public key. */
export function readSecretMaterial(key: Key, bytes: Buffer): KeyPair {
  const publicKey = publicKeyOf(key);
  const reader = new Reader(bytes);
  const mpi = (): Buffer => reader.mpi("secret key", key.version === 6);
  const native = nativeType(key.algorithm);
  let pair: KeyPair = { publicKey, secret: native ? reader.bytes(secretSize(native), "secret key") : mpi() };
  if (publicKey.type === "rsa") {
    pair = { ...pair, primes: [mpi(), mpi()] };
    mpi();
  } else if (native === undefined && "bytes" in publicKey) {
    const secret = Buffer.from(padStart(pair.secret, 32));
    pair = { publicKey, secret: publicKey.type === "x25519" ? secret.reverse() : secret };
  }
  reader.end("secret key");
  checkKeyPair(pair);
  return pair;
}

export function writeSecretMaterial({ key, pair: { publicKey, secret, primes } }: SecretKey): Buffer {
  if (nativeType(key.algorithm) !== undefined) return secret;
  if (primes !== undefined) {
    const [p = 0n, q = 0n] = primes.map(toBigInt).sort((left, right) => (left < right ? -1 : 1));
    return Buffer.concat([secret, ...[p, q, invert(p, q)].map(fromBigInt)].map(writeMpi));
  }
  if (publicKey.type !== "x25519") return writeMpi(secret);
  // The legacy form is the clamped scalar, as a big-endian number (section 5.5.5.6.1.1).
  const scalar = toBigInt(Buffer.from(secret).reverse());
  return writeMpi(fromBigInt((scalar & ((1n << 255n) - 8n)) | (1n << 254n)));
}
