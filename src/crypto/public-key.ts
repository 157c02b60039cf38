import { ECDH } from "node:crypto";
import { bitLength, toBigInt } from "../base/bytes.js";
import { fail } from "../base/errors.js";
import {
  isPostQuantum,
  type PostQuantumType,
  postQuantumKeys,
  postQuantumTypes,
  signsPostQuantum,
} from "./post-quantum/algorithms.js";

/** The curves for ECDSA and ECDH. `size` is the length of a coordinate in bytes. */
export const curves = {
  p256: { oid: "1.2.840.10045.3.1.7", size: 32, openssl: "prime256v1", jwk: "P-256" },
  p384: { oid: "1.3.132.0.34", size: 48, openssl: "secp384r1", jwk: "P-384" },
  p521: { oid: "1.3.132.0.35", size: 66, openssl: "secp521r1", jwk: "P-521" },
  brainpoolP256r1: { oid: "1.3.36.3.3.2.8.1.1.7", size: 32, openssl: "brainpoolP256r1", jwk: undefined },
  brainpoolP384r1: { oid: "1.3.36.3.3.2.8.1.1.11", size: 48, openssl: "brainpoolP384r1", jwk: undefined },
  brainpoolP512r1: { oid: "1.3.36.3.3.2.8.1.1.13", size: 64, openssl: "brainpoolP512r1", jwk: undefined },
} as const;

/** The algorithms whose public key is a fixed number of bytes (RFC 8410). */
export const octetKeys = {
  ed25519: { oid: "1.3.101.112", size: 32, jwk: "Ed25519" },
  ed448: { oid: "1.3.101.113", size: 57, jwk: "Ed448" },
  x25519: { oid: "1.3.101.110", size: 32, jwk: "X25519" },
  x448: { oid: "1.3.101.111", size: 56, jwk: "X448" },
} as const;

/** Those, and the post-quantum ones. */
export const rawKeys = { ...octetKeys, ...postQuantumKeys } as const;

export type RawKeyType = keyof typeof rawKeys;
export type CurveName = keyof typeof curves;
export type OctetKeyType = keyof typeof octetKeys;

export const curveNames = Object.keys(curves) as CurveName[];
export const octetKeyTypes = Object.keys(octetKeys) as OctetKeyType[];

/** The numbers of a key, whichever format carried it. Integers have no leading zeros; points are uncompressed. */
export type PublicKey =
  | { readonly type: "rsa"; readonly n: Buffer; readonly e: Buffer }
  | { readonly type: "dsa"; readonly p: Buffer; readonly q: Buffer; readonly g: Buffer; readonly y: Buffer }
  | { readonly type: "elgamal"; readonly p: Buffer; readonly g: Buffer; readonly y: Buffer }
  | { readonly type: "ec"; readonly curve: CurveName; readonly point: Buffer }
  | { readonly type: OctetKeyType; readonly bytes: Buffer }
  | { readonly type: PostQuantumType; readonly bytes: Buffer };

/** A kind of key as profiles name it. */
export type KeyKind = "rsa" | "dsa" | "elgamal" | CurveName | RawKeyType;

export const keyKinds: readonly KeyKind[] = [
  "rsa",
  ...curveNames,
  ...octetKeyTypes,
  ...postQuantumTypes,
  "dsa",
  "elgamal",
];

export function keyKind(key: PublicKey): KeyKind {
  return key.type === "ec" ? key.curve : key.type;
}

export function canSign(kind: KeyKind): boolean {
  return isPostQuantum(kind) ? signsPostQuantum(kind) : kind !== "x25519" && kind !== "x448" && kind !== "elgamal";
}

/** Or agree a key. */
export function canEncrypt(kind: KeyKind): boolean {
  return !(["dsa", "ed25519", "ed448"].includes(kind) || signsPostQuantum(kind));
}

/** The size of the modulus, for the algorithms where the requester chooses it. */
export function modulusBits(key: PublicKey): number | undefined {
  if (key.type === "rsa") return bitLength(key.n);
  return key.type === "dsa" || key.type === "elgamal" ? bitLength(key.p) : undefined;
}

export function describeKey(key: PublicKey): string {
  return `${keyKind(key)}${modulusBits(key) ?? ""}`;
}

export function curveByOid(oid: string): CurveName | undefined {
  return curveNames.find((name) => curves[name].oid === oid);
}

/** SEC 2 section 2.4.2. */
const p256 = {
  p: 2n ** 256n - 2n ** 224n + 2n ** 192n + 2n ** 96n - 1n,
  b: 0x5ac635d8aa3a93e7b3ebbd55769886bc651d06b0cc53b0f63bce3c3e27d2604bn,
};

/** For the commonest form of key, which OpenSSL takes ten times as long to check. */
function isOnP256(encoded: Buffer): boolean {
  if (encoded.length !== 65 || encoded[0] !== 4) return false;
  const [x, y] = [toBigInt(encoded.subarray(1, 33)), toBigInt(encoded.subarray(33))];
  return x < p256.p && y < p256.p && (x * (x * x - 3n) + p256.b - y * y) % p256.p === 0n;
}

/** Makes an EC key from a point in SEC 1 form, which must be on the curve. */
export function ecKey(curve: CurveName, encoded: Buffer): PublicKey {
  if (curve === "p256" && isOnP256(encoded)) return { type: "ec", curve, point: encoded };
  let point: Buffer | undefined;
  try {
    if ([2, 3, 4].includes(encoded[0] ?? 0)) {
      point = ECDH.convertKey(encoded, curves[curve].openssl, undefined, undefined, "uncompressed") as Buffer;
    }
  } catch {
    // OpenSSL's only complaint here is the one below.
  }
  return { type: "ec", curve, point: point ?? fail("weak_key", `the public key is not a point on ${curve}.`) };
}

export function octetKey(type: RawKeyType, bytes: Buffer): PublicKey {
  const { size } = rawKeys[type];
  if (bytes.length !== size) fail("weak_key", `an ${type} key has ${size} bytes, not ${bytes.length}.`);
  return { type, bytes };
}

/** Above 3072 bits, OpenSSL takes no exponent of more than 64. No real key has one. */
export function canTransportKeys(key: PublicKey): boolean {
  return key.type === "rsa" && (key.n.length <= 384 || key.e.length <= 8);
}
