import { checkPrime, generateKeyPair, getDiffieHellman, randomBytes } from "node:crypto";
import { setImmediate as letOthersRun } from "node:timers/promises";
import { promisify } from "node:util";
import { pow } from "@noble/curves/abstract/modular.js";
import { bitLength, fromBigInt, noBytes, stripLeadingZeros, toBigInt } from "../base/bytes.js";
import { unsignedInteger } from "../der/index.js";
import { type Constraint, constraintBits, impossible, type KeySpec, meetsConstraint } from "./key-spec.js";
import { elGamalPublicValue, importClassical, type KeyPair, keyPairFrom } from "./private-key.js";
import { smallPrimes } from "./rsa-checks.js";
import { fromKeyObject, keyToSpki } from "./spki.js";

// DSA and ElGamal keys, in a new group or in one that the requester gives.

type DsaSpec = Extract<KeySpec, { type: "dsa" }>;
type ElGamalSpec = Extract<KeySpec, { type: "elgamal" }>;

/** FIPS 186-4 section 4.2: the lengths of q for each length of p, the usual one first. */
const dsaSizes: Readonly<Record<number, readonly number[]>> = { 1024: [160], 2048: [256, 224], 3072: [256] };

/** The safe primes of RFC 2409 and RFC 3526. Finding a new one takes minutes, and gains nothing. */
const safePrimes: Readonly<Record<number, string>> = {
  1024: "modp2",
  1536: "modp5",
  2048: "modp14",
  3072: "modp15",
  4096: "modp16",
};

/** A random element of the group has one of its modulus's three greatest lengths often enough to be found in this many tries. */
const maximumTries = 256;

function checkRandomLength(field: string, constraint: Constraint, bits: number): void {
  if (typeof constraint === "number" && (constraint > bits || constraint < bits - 2)) {
    impossible(field, `is a random number below the prime, so it cannot be made ${constraint} bits long`);
  }
}

/** The checks that cost nothing. Whether given numbers make a group is found out in generating. */
export function checkGroupSpec(spec: DsaSpec | ElGamalSpec, bits: number): void {
  const name = spec.type === "dsa" ? "DSA" : "ElGamal";
  const isGiven = Buffer.isBuffer(spec.p);
  checkRandomLength(`${name} public value`, spec.y, bits);
  if (spec.type === "elgamal") {
    if (!isGiven && safePrimes[bits] === undefined)
      impossible("ElGamal prime", `can have ${Object.keys(safePrimes).join(", ")} bits, not ${bits}`);
    if ((constraintBits(spec.g) ?? 2) > bits) impossible("ElGamal generator", "must be below the prime");
    return;
  }
  const orders =
    dsaSizes[bits] ?? impossible("DSA prime", `can have ${Object.keys(dsaSizes).join(", ")} bits, not ${bits}`);
  const orderBits = constraintBits(spec.q);
  if (orderBits !== undefined && !orders.includes(orderBits))
    impossible("DSA group order", `must have ${orders.join(" or ")} bits for this prime`);
  if (Buffer.isBuffer(spec.q) !== isGiven) impossible("DSA group order", "and the prime must be given together");
  if (Buffer.isBuffer(spec.g) && !isGiven)
    impossible("DSA generator", "can be given only with the prime and the group order");
  checkRandomLength("DSA generator", spec.g, bits);
}

async function checkIsPrime(field: string, value: Buffer): Promise<void> {
  const isPrime = await new Promise((resolve, reject) =>
    checkPrime(value, (error, result) => (error ? reject(error) : resolve(result))),
  );
  if (!isPrime) impossible(field, "is not prime");
}

/** Uniform from 1 to `bound` - 1, to within 2^-64 (FIPS 186-4 appendix B.1.1). */
function randomBelow(bound: bigint): Buffer {
  return fromBigInt((toBigInt(randomBytes(fromBigInt(bound).length + 8)) % (bound - 1n)) + 1n);
}

async function search<T>(field: string, next: (round: number) => T | undefined): Promise<T> {
  for (let round = 0; round < maximumTries; round++) {
    const found = next(round);
    if (found !== undefined) return found;
    await letOthersRun();
  }
  return impossible(field, "was not found with the length asked for. Leave it unconstrained");
}

async function dsaGroup(spec: DsaSpec, bits: number): Promise<{ p: Buffer; q: Buffer; g?: Buffer }> {
  if (Buffer.isBuffer(spec.p) && Buffer.isBuffer(spec.q)) {
    await checkIsPrime("DSA prime", spec.p);
    await checkIsPrime("DSA group order", spec.q);
    if ((toBigInt(spec.p) - 1n) % toBigInt(spec.q) !== 0n)
      impossible("DSA group order", "does not divide the prime less one");
    return { p: spec.p, q: spec.q };
  }
  const divisorLength = constraintBits(spec.q) ?? dsaSizes[bits]?.[0] ?? 256;
  const key = fromKeyObject(
    (await promisify(generateKeyPair)("dsa", { modulusLength: bits, divisorLength })).publicKey,
  );
  if (key.type !== "dsa") throw new TypeError("OpenSSL made another kind of key");
  return key;
}

export async function generateDsa(spec: DsaSpec, bits: number): Promise<KeyPair> {
  const group = await dsaGroup(spec, bits);
  const [p, q] = [toBigInt(group.p), toBigInt(group.q)];
  let g = Buffer.isBuffer(spec.g) ? spec.g : group.g;
  if (g === undefined || !meetsConstraint(g, spec.g)) {
    // FIPS 186-4 appendix A.2.1 finds one. Its powers are generators too, since q is prime.
    const first = await search("DSA generator", (round) =>
      [pow(BigInt(round + 2), (p - 1n) / q, p)].find((value) => value !== 1n),
    );
    g = await search("DSA generator", (round) =>
      [fromBigInt(pow(first, BigInt(round + 1), p))].find((value) => meetsConstraint(value, spec.g)),
    );
  }
  if (toBigInt(g) < 2n || toBigInt(g) >= p || pow(toBigInt(g), q, p) !== 1n)
    impossible("DSA generator", "does not generate the group");

  const privateKeyAlgorithm = keyToSpki({ type: "dsa", ...group, g, y: noBytes }).algorithm;
  return search("DSA public value", () => {
    const pair = keyPairFrom(
      importClassical({ privateKeyAlgorithm, privateKey: unsignedInteger.write(randomBelow(q)) }),
    );
    return pair.publicKey.type === "dsa" && meetsConstraint(pair.publicKey.y, spec.y) ? pair : undefined;
  });
}

/** Without the factors of p - 1 the order of g is unknown, but one made only of small primes can be ruled out. */
function checkElGamalGroup(p: bigint, g: bigint): void {
  if (g < 2n || g > p - 2n) impossible("ElGamal generator", "must be from 2 to the prime less two");
  let rough = p - 1n;
  for (const prime of smallPrimes) while (rough % prime === 0n) rough /= prime;
  if (bitLength(fromBigInt(rough)) < 160) impossible("ElGamal prime", "has a group made of small subgroups");
  if (pow(g, (p - 1n) / rough, p) === 1n) impossible("ElGamal generator", "generates only a small subgroup");
}

export async function generateElGamal(spec: ElGamalSpec, bits: number): Promise<KeyPair> {
  if (Buffer.isBuffer(spec.p)) await checkIsPrime("ElGamal prime", spec.p);
  const p = Buffer.isBuffer(spec.p) ? spec.p : stripLeadingZeros(getDiffieHellman(safePrimes[bits] ?? "").getPrime());
  const g = Buffer.isBuffer(spec.g) ? spec.g : fromBigInt(1n << BigInt((spec.g ?? 2) - 1));
  checkElGamalGroup(toBigInt(p), toBigInt(g));
  return search("ElGamal public value", () => {
    const secret = randomBelow(toBigInt(p) - 1n);
    const y = elGamalPublicValue(p, g, secret);
    return meetsConstraint(y, spec.y) ? { publicKey: { type: "elgamal", p, g, y }, secret } : undefined;
  });
}
