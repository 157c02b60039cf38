import { checkPrimeSync, generateKeyPairSync, randomBytes } from "node:crypto";
import { expect, it } from "vitest";
import { fromBigInt, toBigInt } from "../../src/base/bytes.js";
import { findKeyDefect } from "../../src/crypto/key-checks.js";
import { ecKey } from "../../src/crypto/public-key.js";
import { smallPrimes } from "../../src/crypto/rsa-checks.js";
import { seal, unseal } from "../../src/crypto/sealing.js";
import { defaultScheme, verifySignature } from "../../src/crypto/signature.js";
import { fromKeyObject, keyToSpki, SubjectPublicKeyInfo } from "../../src/crypto/spki.js";
import { newSigner } from "../support/keys.js";
import { flipped } from "../support/scratch.js";

const generate = (type, options?) => generateKeyPairSync(type, options).publicKey;
const rsa = fromKeyObject(generate("rsa", { modulusLength: 1024 }));
const dsa = fromKeyObject(generate("dsa", { modulusLength: 1024, divisorLength: 160 }));

it.each([
  ["rsa", { modulusLength: 1024 }],
  ["dsa", { modulusLength: 1024, divisorLength: 160 }],
  ...["prime256v1", "secp384r1", "secp521r1", "brainpoolP256r1", "brainpoolP384r1", "brainpoolP512r1"].map(
    (namedCurve) => ["ec", { namedCurve }],
  ),
  ...["ed25519", "ed448", "x25519", "x448"].map((type) => [type, {}]),
])("encodes a %s key %j as OpenSSL does, and finds it sound", (type, options) => {
  const object = generate(type, options);
  const key = fromKeyObject(object);
  expect(SubjectPublicKeyInfo.write(keyToSpki(key))).toEqual(object.export({ type: "spki", format: "der" }));
  expect(findKeyDefect(key)).toBeUndefined();
});

const littleEndian = (value, size) => Buffer.concat([Buffer.of(value), Buffer.alloc(size - 1)]);

it.each([
  [{ ...rsa, e: Buffer.of(1) }, "exponent"],
  [{ ...rsa, e: Buffer.of(1, 0, 2) }, "exponent"],
  [{ ...rsa, e: Buffer.alloc(40, 0xff) }, "exponent"],
  [{ ...rsa, n: fromBigInt(toBigInt(rsa.n) * 751n) }, "divisible by 751"],
  [{ ...dsa, y: Buffer.of(1) }, "out of range"],
  [{ ...dsa, g: Buffer.of(2) }, "not in the group"],
  [{ ...dsa, q: Buffer.of(7) }, "group order"],
  [{ type: "elgamal", p: flipped(dsa.p, -1), g: dsa.g, y: dsa.y }, "not prime"],
  [{ type: "ed25519", bytes: littleEndian(1, 32) }, "small order"],
  [{ type: "ed25519", bytes: littleEndian(2, 32) }, "not a point"],
  [{ type: "ed448", bytes: littleEndian(1, 57) }, "small order"],
  [{ type: "x25519", bytes: littleEndian(1, 32) }, "small order"],
  [{ type: "x448", bytes: littleEndian(0, 56) }, "small order"],
])("finds the defect in an unsafe key (%#)", (key, defect) => {
  expect(findKeyDefect(key)).toContain(defect);
});

it("holds only points on the curve, and decompresses them", async () => {
  const { point } = (await newSigner()).publicKey;
  expect(ecKey("p256", Buffer.concat([Buffer.of(2 + (point[64] & 1)), point.subarray(1, 33)])).point).toEqual(point);
  for (const bad of [flipped(point, -1), Buffer.of(0), Buffer.alloc(0)])
    expect(() => ecKey("p256", bad)).toThrow("not a point");
});

it("verifies a signature only under the scheme of its key", async () => {
  const signer = await newSigner();
  const data = Buffer.from("data");
  const signature = await signer.sign(defaultScheme(signer.publicKey), data);
  expect(verifySignature(signer.publicKey, { key: "ec", hash: "sha256" }, data, signature)).toBe(true);
  for (const scheme of [{ key: "rsa", hash: "sha256" }, { key: "ed25519" }, { key: "ec", hash: "sha384" }]) {
    expect(verifySignature(signer.publicKey, scheme, data, signature)).toBe(false);
  }
});

it("unseals only with the same key and purpose, and no changed byte", () => {
  const key = randomBytes(32);
  const sealed = seal(key, "a", Buffer.from("secret"));
  expect(unseal(key, "a", sealed).toString()).toBe("secret");
  const others = [
    unseal(key, "b", sealed),
    unseal(randomBytes(32), "a", sealed),
    unseal(key, "a", sealed.subarray(0, 20)),
  ];
  for (const result of [...others, ...[...sealed.keys()].map((index) => unseal(key, "a", flipped(sealed, index)))])
    expect(result).toBeUndefined();
});

it("finds primes that are close, and the form of ROCA", () => {
  const nextPrime = (from, step = 2n) => {
    let candidate = from;
    while (!checkPrimeSync(candidate)) candidate += step;
    return candidate;
  };
  const defectOf = (p, q) => findKeyDefect({ ...rsa, n: fromBigInt(p * q) });
  const p = nextPrime(3n * 2n ** 510n + 1n);
  expect([p, nextPrime(p + 2n), nextPrime(p + 2n ** 260n)].map((q) => defectOf(p, q))).toEqual(
    Array(3).fill(expect.stringContaining("so close")),
  );
  expect(defectOf(p, nextPrime(p + 2n ** 400n))).toBeUndefined();

  const primorial = smallPrimes.slice(0, 71).reduce((product, prime) => product * prime);
  const [first, second] = [101n, 202n].map((power) =>
    nextPrime((65537n ** power % primorial) + (power << 30n) * primorial, primorial),
  );
  expect(defectOf(first, second)).toContain("ROCA");
});
