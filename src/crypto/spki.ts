import { createPublicKey, type JsonWebKey, type KeyObject } from "node:crypto";
import { hex } from "../base/bytes.js";
import { fail } from "../base/errors.js";
import { compositeIdentity } from "../base/key-identity.js";
import { memoOf } from "../base/memo.js";
import * as der from "../der/index.js";
import { digest } from "./hashes.js";
import type { Constraint, KeySpec } from "./key-spec.js";
import {
  type CompositeType,
  composites,
  isComposite,
  isOpenPgpOnly,
  isPostQuantum,
  postQuantumKeys,
  splitComposite,
} from "./post-quantum/algorithms.js";
import { PostQuantumKey } from "./post-quantum/secret-key.js";
import {
  curveByOid,
  curves,
  ecKey,
  octetKey,
  octetKeys,
  type PublicKey,
  type RawKeyType,
  rawKeys,
} from "./public-key.js";

// Public keys in X.509's SubjectPublicKeyInfo, and the hashes that identify them.

export const AlgorithmIdentifier = der.sequence({ algorithm: der.objectIdentifier, parameters: der.optional(der.any) });
export type AlgorithmIdentifier = der.Infer<typeof AlgorithmIdentifier>;

export const SubjectPublicKeyInfo = der.sequence({
  algorithm: AlgorithmIdentifier,
  subjectPublicKey: der.byteBitString,
});
export type SubjectPublicKeyInfo = der.Infer<typeof SubjectPublicKeyInfo>;

export const nullParameters: Buffer = der.nothing.write(null);

const number = der.unsignedInteger;
const RsaPublicKey = der.sequence({ n: number, e: number });
const DsaParameters = der.sequence({ p: number, q: number, g: number });
const ElGamalParameters = der.sequence({ p: number, g: number });

const oids = {
  rsa: "1.2.840.113549.1.1.1",
  dsa: "1.2.840.10040.4.1",
  elgamal: "1.3.14.7.2.1.1",
  ec: "1.2.840.10045.2.1",
} as const;

const rawKeyTypes = new Map(Object.entries(rawKeys).map(([type, { oid }]) => [oid as string, type as RawKeyType]));

/** The kind of key that an algorithm identifier names, with the group if it gives one. */
export function specFromAlgorithm({ algorithm, parameters }: AlgorithmIdentifier, mode: der.Mode = "strict"): KeySpec {
  const read = <T>(codec: der.Codec<T>): T | undefined =>
    parameters && der.decode(codec, parameters, "key parameters", mode);
  switch (algorithm) {
    case oids.rsa:
      return { type: "rsa" };
    case oids.dsa:
      return { type: "dsa", ...read(DsaParameters) };
    case oids.elgamal:
      return { type: "elgamal", ...read(ElGamalParameters) };
    case oids.ec: {
      if (parameters?.[0] !== 6) fail("unsupported_algorithm", "the key does not name its curve. Use a named curve.");
      const oid = read(der.objectIdentifier) ?? "";
      return {
        type: "ec",
        curve: curveByOid(oid) ?? fail("unsupported_algorithm", `the curve ${oid} is not supported.`),
      };
    }
  }
  const type =
    rawKeyTypes.get(algorithm) ?? fail("unsupported_algorithm", `the key algorithm ${algorithm} is not supported.`);
  if (isPostQuantum(type) && parameters !== undefined)
    fail("malformed_der", `an ${postQuantumKeys[type].title} key must have no parameters.`);
  return { type };
}

/** For X.509, which gets none of the keys that certbridge knows only in OpenPGP. */
export function keyFromSpki(info: SubjectPublicKeyInfo, mode: der.Mode = "strict"): PublicKey {
  const key = anyKeyFromSpki(info, mode);
  checkFitsX509(key.type);
  return key;
}

export function checkFitsX509(type: PublicKey["type"]): void {
  if (isPostQuantum(type) && isOpenPgpOnly(type))
    fail("unsupported_algorithm", `${postQuantumKeys[type].title} keys are supported only in OpenPGP.`);
}

export function anyKeyFromSpki(
  { algorithm, subjectPublicKey }: SubjectPublicKeyInfo,
  mode: der.Mode = "strict",
): PublicKey {
  const spec = specFromAlgorithm(algorithm, mode);
  const read = <T>(codec: der.Codec<T>): T => der.decode(codec, subjectPublicKey, "subjectPublicKey", mode);
  const given = (value: Constraint): Buffer =>
    Buffer.isBuffer(value) ? value : fail("unsupported_algorithm", "the key has no parameters.");
  switch (spec.type) {
    case "rsa":
      return { type: "rsa", ...read(RsaPublicKey) };
    case "dsa":
      return { type: "dsa", p: given(spec.p), q: given(spec.q), g: given(spec.g), y: read(number) };
    case "elgamal":
      return { type: "elgamal", p: given(spec.p), g: given(spec.g), y: read(number) };
    case "ec":
      return ecKey(spec.curve, subjectPublicKey);
    default:
      return octetKey(spec.type, subjectPublicKey);
  }
}

/** The identifier that asks for a key of this kind. A group is left to the CA. */
export function algorithmForSpec(spec: KeySpec): AlgorithmIdentifier {
  if (spec.type === "ec") return { algorithm: oids.ec, parameters: der.objectIdentifier.write(curves[spec.curve].oid) };
  if (spec.type === "rsa") return { algorithm: oids.rsa, parameters: nullParameters };
  return { algorithm: spec.type === "dsa" || spec.type === "elgamal" ? oids[spec.type] : rawKeys[spec.type].oid };
}

/** The one encoding that we write for a key. Nothing but the key's numbers gets from a request into it. */
export function keyToSpki(key: PublicKey): SubjectPublicKeyInfo {
  switch (key.type) {
    case "rsa":
      return { algorithm: algorithmForSpec({ type: "rsa" }), subjectPublicKey: RsaPublicKey.write(key) };
    case "dsa":
      return {
        algorithm: { algorithm: oids.dsa, parameters: DsaParameters.write(key) },
        subjectPublicKey: number.write(key.y),
      };
    case "elgamal":
      return {
        algorithm: { algorithm: oids.elgamal, parameters: ElGamalParameters.write(key) },
        subjectPublicKey: number.write(key.y),
      };
    default:
      return { algorithm: algorithmForSpec(key), subjectPublicKey: key.type === "ec" ? key.point : key.bytes };
  }
}

const encodeKey = memoOf((key: PublicKey): Buffer => SubjectPublicKeyInfo.write(keyToSpki(key)));

export function sameKey(left: PublicKey, right: PublicKey): boolean {
  return encodeKey(left).equals(encodeKey(right));
}

/** Names key material across formats: an X.509 certificate and an OpenPGP key with the same numbers share it. */
export const keyHash: (key: PublicKey) => string = memoOf((key) => hex(digest("sha256", encodeKey(key))));

function halvesOf(type: CompositeType, bytes: Buffer): PublicKey[] {
  const [{ half, lattice }, [halfBytes, latticeBytes]] = [composites[type], splitComposite(type, bytes)];
  return [
    { type: half, bytes: halfBytes },
    { type: lattice, bytes: latticeBytes },
  ];
}

const usualExponent = Buffer.of(1, 0, 1);

/**
 * Equal for keys that fall together. Whoever has the secret of an RSA modulus has it for every exponent, so each counts
 * as the key with 65537. A composite has those of its halves. For all other keys, this is `keyHash`.
 */
export function keyIdentity(key: PublicKey): string {
  if ("bytes" in key && isComposite(key.type)) return compositeIdentity(halvesOf(key.type, key.bytes).map(keyHash));
  return key.type === "rsa" && !key.e.equals(usualExponent) ? keyHash({ ...key, e: usualExponent }) : keyHash(key);
}

export function fromKeyObject(key: KeyObject | PostQuantumKey): PublicKey {
  if (key instanceof PostQuantumKey) return key.publicKey;
  const encoded = (key.type === "private" ? createPublicKey(key) : key).export({ type: "spki", format: "der" });
  return keyFromSpki(der.decode(SubjectPublicKeyInfo, encoded, "SubjectPublicKeyInfo"));
}

function toJwk(key: PublicKey): JsonWebKey | undefined {
  const text = (bytes: Buffer): string => bytes.toString("base64url");
  if (key.type === "rsa") return { kty: "RSA", n: text(key.n), e: text(key.e) };
  if ("bytes" in key && !isPostQuantum(key.type))
    return { kty: "OKP", crv: octetKeys[key.type].jwk, x: text(key.bytes) };
  if (key.type !== "ec") return undefined;
  const { jwk, size } = curves[key.curve];
  return (
    jwk && { kty: "EC", crv: jwk, x: text(key.point.subarray(1, 1 + size)), y: text(key.point.subarray(1 + size)) }
  );
}

export const toKeyObject: (key: PublicKey) => KeyObject = memoOf((key) => {
  // OpenSSL 3 imports a JWK several times faster than DER.
  const jwk = toJwk(key);
  return createPublicKey(jwk ? { key: jwk, format: "jwk" } : { key: encodeKey(key), format: "der", type: "spki" });
});
