import { fail } from "../../base/errors.js";
import {
  type CompositeType,
  composites,
  halves,
  isComposite,
  isPostQuantum,
  type MlKemType,
  type PostQuantumType,
  splitComposite,
} from "./algorithms.js";
import type { Check, Encapsulation, Engine, SingleType } from "./engine.js";
import { isNative, native } from "./native.js";
import { noble } from "./noble.js";
import { unpack } from "./packing.js";

// What is done with a post-quantum public key.

export function engineFor(type: SingleType): Engine {
  return isNative(type) ? native : noble;
}

/** Whether this Node.js leaves the algorithm to a library that is neither audited nor constant-time. */
export function runsInJavaScript(type: string): boolean {
  return isPostQuantum(type) && !isNative(isComposite(type) ? composites[type].lattice : type);
}

function verifySingle(type: SingleType, publicKey: Buffer, data: Buffer, signature: Buffer): boolean {
  try {
    return engineFor(type).verify(type, publicKey, data, signature);
  } catch {
    // Both libraries throw on bytes that are no key or no signature.
    return false;
  }
}

export function verifiesClassicalHalf(
  type: CompositeType,
  publicKey: Buffer,
  data: Buffer,
  signature: Buffer,
): boolean {
  const { half } = composites[type];
  return verifySingle(half, splitComposite(type, publicKey)[0], data, signature.subarray(0, 2 * halves[half].size));
}

/** The post-quantum part of a verification. Undefined if a composite has failed already, in its classical half. */
export function remainingCheck({
  type,
  publicKey,
  data,
  signature,
}: Check<PostQuantumType>): Check<SingleType> | undefined {
  if (!isComposite(type)) return { type, publicKey, data, signature };
  if (!verifiesClassicalHalf(type, publicKey, data, signature)) return undefined;
  const { half, lattice } = composites[type];
  const [, latticeKey] = splitComposite(type, publicKey);
  return { type: lattice, publicKey: latticeKey, data, signature: signature.subarray(2 * halves[half].size) };
}

/** Both halves of a composite signature must verify. */
export function verifyPostQuantum(type: PostQuantumType, publicKey: Buffer, data: Buffer, signature: Buffer): boolean {
  const rest = remainingCheck({ type, publicKey, data, signature });
  return rest !== undefined && verifySingle(rest.type, rest.publicKey, data, rest.signature);
}

const mlKemModulus = 3329;

/** FIPS 203 section 7.2. The last 32 bytes are a seed, and the rest are coefficients. */
export function passesModulusCheck(publicKey: Buffer): boolean {
  return unpack(publicKey.subarray(0, -32), 12).every((coefficient) => coefficient < mlKemModulus);
}

export function encapsulate({ type, bytes }: { readonly type: MlKemType; readonly bytes: Buffer }): Encapsulation {
  if (!passesModulusCheck(bytes))
    fail("weak_key", "Nothing can be encrypted to the key, which fails its modulus check.");
  return engineFor(type).encapsulate(type, bytes);
}
