import { diffieHellman, generateKeyPairSync, type KeyObject } from "node:crypto";
import { pow } from "@noble/curves/abstract/modular.js";
import { ed448 } from "@noble/curves/ed448.js";
import { bitLength, toBigInt } from "../base/bytes.js";
import { classifyEd25519, isSmallX25519 } from "./curve25519-checks.js";
import {
  composites,
  isComposite,
  isMlKem,
  lattices,
  type PostQuantumType,
  splitComposite,
} from "./post-quantum/algorithms.js";
import { passesModulusCheck } from "./post-quantum/operations.js";
import type { PublicKey } from "./public-key.js";
import { hasClosePrimes, hasRocaForm, smallPrimes } from "./rsa-checks.js";
import { toKeyObject } from "./spki.js";

// Finds the defects that make a public key unsafe under any policy.

/**
 * Says what makes a key unsafe whatever its size, if anything. The work grows with the size, so bound that first.
 * An EC point needs no check here: a `PublicKey` holds only points on the curve, and our curves have prime order.
 */
export function findKeyDefect(key: PublicKey): string | undefined {
  switch (key.type) {
    case "rsa":
      return rsaDefect(toBigInt(key.n), toBigInt(key.e));
    case "dsa":
      if (![160, 224, 256].includes(bitLength(key.q))) return "its group order is not 160, 224 or 256 bits long";
      return groupDefect(toBigInt(key.p), [toBigInt(key.g), toBigInt(key.y)], toBigInt(key.q));
    case "elgamal":
      return groupDefect(toBigInt(key.p), [toBigInt(key.g), toBigInt(key.y)]);
    case "ed25519":
      return edwardsDefects[classifyEd25519(key.bytes)];
    case "ed448":
      return edwardsDefects[classifyEd448(key.bytes)];
    case "x25519":
    case "x448":
      return (key.type === "x25519" ? isSmallX25519(key.bytes) : isSmallX448(key))
        ? "it is a point of small order, so anyone can read what is encrypted to it"
        : undefined;
    case "ec":
      return undefined;
    default:
      return postQuantumDefect(key.type, key.bytes);
  }
}

/** Any bytes of the right length are an ML-DSA or SLH-DSA key. */
function postQuantumDefect(type: PostQuantumType, bytes: Buffer): string | undefined {
  if (isMlKem(type))
    return passesModulusCheck(bytes) ? undefined : `it fails the modulus check of ${lattices[type].title}`;
  if (!isComposite(type)) return undefined;
  const [{ half, lattice }, [halfBytes, latticeBytes]] = [composites[type], splitComposite(type, bytes)];
  const defect = findKeyDefect({ type: half, bytes: halfBytes });
  return defect === undefined ? postQuantumDefect(lattice, latticeBytes) : `in its ${half} half, ${defect}`;
}

function smallFactor(value: bigint): bigint | undefined {
  return smallPrimes.find((prime) => value % prime === 0n);
}

function rsaDefect(n: bigint, e: bigint): string | undefined {
  // The upper bound is that of FIPS 186-5 section 5.4. Its lower one is a profile's to set.
  if (e % 2n === 0n || e < 3n || e >= 2n ** 256n) return "its exponent is not an odd number from 3 to 2^256";
  const factor = smallFactor(n);
  if (factor !== undefined) return `its modulus is divisible by ${factor}`;
  if (hasClosePrimes(n)) return "its primes are so close that anyone can find them";
  return hasRocaForm(n) ? "it comes from a chip with the ROCA flaw (CVE-2017-15361)" : undefined;
}

function groupDefect(p: bigint, elements: readonly bigint[], order?: bigint): string | undefined {
  if (smallFactor(p) !== undefined) return "its modulus is not prime";
  if (elements.some((element) => element < 2n || element > p - 2n))
    return "its generator or public value is out of range";
  if (order !== undefined && elements.some((element) => pow(element, order, p) !== 1n)) {
    return "its generator or public value is not in the group";
  }
  return undefined;
}

const edwardsDefects = {
  sound: undefined,
  small: "it is a point of small order, for which anyone can sign",
  "no point": "it is not a point on the curve",
};

function classifyEd448(bytes: Buffer): keyof typeof edwardsDefects {
  try {
    return ed448.Point.fromBytes(bytes).isSmallOrder() ? "small" : "sound";
  } catch {
    return "no point";
  }
}

let probe: KeyObject | undefined;

function isSmallX448(key: PublicKey): boolean {
  probe ??= generateKeyPairSync("x448").privateKey;
  try {
    // OpenSSL refuses the all-zero result that a point of small order gives with every private key.
    diffieHellman({ privateKey: probe, publicKey: toKeyObject(key) });
    return false;
  } catch {
    return true;
  }
}
