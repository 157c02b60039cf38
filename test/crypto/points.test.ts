import { createPublicKey, diffieHellman, ECDH, generateKeyPairSync } from "node:crypto";
import { ED25519_TORSION_SUBGROUP, ed25519 } from "@noble/curves/ed25519.js";
import fc from "fast-check";
import { expect, it } from "vitest";
import { fromBigInt, padStart, toBigInt } from "../../src/base/bytes.js";
import { succeeds } from "../../src/base/errors.js";
import { classifyEd25519, isSmallX25519 } from "../../src/crypto/curve25519-checks.js";
import { ecKey } from "../../src/crypto/public-key.js";
import { flipped } from "../support/scratch.js";

// Our own quick tests of points, held against the libraries that they spare.

const orElse = (work, fallback) => {
  try {
    return work();
  } catch {
    return fallback;
  }
};
const p = 2n ** 255n - 19n;
const littleEndian = (value) => Buffer.from(padStart(fromBigInt(value), 32)).reverse();
const anyBytes = fc.uint8Array({ minLength: 32, maxLength: 32 }).map((bytes) => Buffer.from(bytes));
const edges = [0n, 1n, 2n, 3n, p - 2n, p - 1n, p, p + 1n, p + 3n, 2n ** 255n - 1n].map(littleEndian);
const torsion = ED25519_TORSION_SUBGROUP.map((text) => Buffer.from(text, "hex"));

it("classifies Ed25519 points as noble does", () => {
  const agrees = (bytes) =>
    expect(classifyEd25519(bytes)).toBe(
      orElse(() => (ed25519.Point.fromBytes(bytes).isSmallOrder() ? "small" : "sound"), "no point"),
    );
  fc.assert(fc.property(anyBytes, (bytes) => void agrees(bytes)));
  for (const bytes of [...edges, ...torsion]) agrees(bytes);
  for (const bytes of torsion) expect(classifyEd25519(flipped(bytes, 31, 0x80))).toBe("small");
});

it("finds the X25519 points that OpenSSL refuses, however they are spelt", () => {
  const { privateKey } = generateKeyPairSync("x25519");
  const isRefused = (bytes) =>
    orElse(
      () =>
        !diffieHellman({
          privateKey,
          publicKey: createPublicKey({
            format: "jwk",
            key: { kty: "OKP", crv: "X25519", x: bytes.toString("base64url") },
          }),
        }),
      true,
    );
  const ofOrderEight = torsion.flatMap((bytes) => orElse(() => [Buffer.from(ed25519.utils.toMontgomery(bytes))], []));
  const special = [...edges, ...ofOrderEight].flatMap((bytes) => [bytes, flipped(bytes, 31, 0x80)]);
  expect(new Set(special.filter(isRefused).map((bytes) => bytes.toString("hex"))).size).toBeGreaterThanOrEqual(12);
  fc.assert(
    fc.property(fc.oneof(anyBytes, fc.constantFrom(...special)), (bytes) => isSmallX25519(bytes) === isRefused(bytes)),
  );
  expect(special.map(isSmallX25519)).toEqual(special.map(isRefused));
});

it("takes the P-256 points that OpenSSL takes", () => {
  const expand = (x) => orElse(() => ECDH.convertKey(Buffer.concat([Buffer.of(2), x]), "prime256v1"), undefined);
  const isTaken = (point) => succeeds(() => ecKey("p256", point));
  fc.assert(
    fc.property(anyBytes, fc.integer({ min: 1, max: 64 }), (x, index) => {
      const point = expand(x);
      return point === undefined || (isTaken(point) && !isTaken(flipped(point, index)));
    }),
  );
  const small = expand(padStart(Buffer.of(5), 32));
  const unreduced = fromBigInt(toBigInt(small.subarray(1, 33)) + 2n ** 256n - 2n ** 224n + 2n ** 192n + 2n ** 96n - 1n);
  expect([isTaken(small), isTaken(Buffer.concat([Buffer.of(4), unreduced, small.subarray(33)]))]).toEqual([
    true,
    false,
  ]);
});
