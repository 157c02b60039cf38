import { generateKeyPair, type KeyObject } from "node:crypto";
import { promisify } from "node:util";
import { toBigInt } from "../base/bytes.js";
import { checkGroupSpec, generateDsa, generateElGamal } from "./group-generation.js";
import {
  type Constraint,
  constraintBits,
  impossible,
  type KeySpec,
  type KeyType,
  namedSpecs,
  specBits,
} from "./key-spec.js";
import { isPostQuantum, isSlhDsa, type PostQuantumType } from "./post-quantum/algorithms.js";
import { generatePostQuantum } from "./post-quantum/secret-key.js";
import type { PrivateKey } from "./private-key.js";
import { type KeyPair, keyPairFrom } from "./private-key.js";
import { curves } from "./public-key.js";

// OpenSSL does the slow work on Node.js's thread pool, so the event loop stays free.

const generate = promisify(generateKeyPair);

export function defaultBits(spec: KeySpec): number {
  return spec.type === "rsa" ? 3072 : 2048;
}

function rsaExponent(constraint: Constraint = 17): number {
  // 17 bits is FIPS 186-5's least, and 32 the most that Node.js takes.
  const bits = constraintBits(constraint) ?? 0;
  if (Buffer.isBuffer(constraint) && toBigInt(constraint) % 2n === 0n) impossible("RSA exponent", "is even");
  if (bits < 17 || bits > 32) impossible("RSA exponent", `must have 17 to 32 bits, not ${bits}`);
  return Buffer.isBuffer(constraint) ? Number(toBigInt(constraint)) : 2 ** (bits - 1) + 1;
}

/** Refuses, without doing any work, a key that cannot be generated. */
export function checkSpec(spec: KeySpec): void {
  const bits = specBits(spec) ?? defaultBits(spec);
  if (spec.type === "dsa" || spec.type === "elgamal") checkGroupSpec(spec, bits);
  if (isSlhDsa(spec.type)) impossible("algorithm", "is SLH-DSA, for which you must send a key of your own");
  if (spec.type !== "rsa") return;
  rsaExponent(spec.e);
  if (bits % 2 !== 0) impossible("RSA modulus", "must have an even number of bits");
}

type OpenSslSpec = Exclude<KeySpec, { type: "dsa" | "elgamal" | PostQuantumType }>;

export async function generateKeyObject(spec: OpenSslSpec): Promise<KeyObject> {
  if (spec.type === "rsa")
    return (await generate("rsa", { modulusLength: spec.n ?? defaultBits(spec), publicExponent: rsaExponent(spec.e) }))
      .privateKey;
  if (spec.type === "ec") return (await generate("ec", { namedCurve: curves[spec.curve].openssl })).privateKey;
  // The four take the same arguments, but Node.js declares each by itself.
  return (await generate(spec.type as "ed25519", undefined)).privateKey;
}

const isPostQuantumSpec = (spec: KeySpec): spec is { type: PostQuantumType } => isPostQuantum(spec.type);

async function generateAny(spec: OpenSslSpec | { type: PostQuantumType }): Promise<PrivateKey> {
  return isPostQuantumSpec(spec) ? generatePostQuantum(spec.type) : generateKeyObject(spec);
}

export function generatePrivateKey(type: KeyType): Promise<PrivateKey> {
  return generateAny(namedSpecs[type]);
}

export async function generateKey(spec: KeySpec): Promise<KeyPair> {
  checkSpec(spec);
  const bits = specBits(spec) ?? defaultBits(spec);
  if (spec.type === "dsa") return generateDsa(spec, bits);
  return spec.type === "elgamal" ? generateElGamal(spec, bits) : keyPairFrom(await generateAny(spec));
}
