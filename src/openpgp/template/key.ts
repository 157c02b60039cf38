import { bitLength } from "../../base/bytes.js";
import { attempt, CertbridgeError } from "../../base/errors.js";
import type { Seconds } from "../../base/time.js";
import { type Constraint, encryptionSpec, impossible, type KeySpec } from "../../crypto/key-spec.js";
import { isPostQuantum } from "../../crypto/post-quantum/algorithms.js";
import { curves, rawKeys } from "../../crypto/public-key.js";
import { hasForeignVersion, readKeyHeader, writeKeyBody } from "../key.js";
import { keyFamily, nativeType, readKeyFields, usualAlgorithm, writeKeyFields } from "../key-material.js";
import { malformed } from "../wire.js";
import { allOnes, anyValue, isAllOnes, statedTime } from "./any.js";

/** A key packet that asks for a key to be generated (RFC 4212 section 2.2.3). */
export interface KeyTemplate {
  readonly version: 4 | 6;
  readonly created?: Seconds;
  readonly algorithm: number;
  readonly spec: KeySpec;
  readonly kdfParameters?: Buffer;
}

function constraint(value: Buffer = anyValue): Constraint {
  if (value.equals(anyValue)) return undefined;
  return isAllOnes(value) ? bitLength(value) : value;
}

function lengthOnly(field: string, value: Buffer | undefined): number | undefined {
  const read = constraint(value);
  return Buffer.isBuffer(read)
    ? impossible(field, "comes out of the generation, so it can be given a length but not a value")
    : read;
}

function specFrom(family: KeySpec, values: readonly Buffer[]): KeySpec {
  const [first, second, third, fourth] = values;
  switch (family.type) {
    case "rsa":
      return { type: "rsa", n: lengthOnly("RSA modulus", first), e: constraint(second) };
    case "dsa":
      return {
        type: "dsa",
        p: constraint(first),
        q: constraint(second),
        g: constraint(third),
        y: lengthOnly("DSA public value", fourth),
      };
    case "elgamal":
      return {
        type: "elgamal",
        p: constraint(first),
        g: constraint(second),
        y: lengthOnly("ElGamal public value", third),
      };
  }
  // The curve fixes the length of the point, which is taken with its prefix byte or without.
  const size = family.type === "ec" ? 2 * curves[family.curve].size : rawKeys[family.type].size;
  if (![1, size, size + 1].includes(first?.length ?? 1))
    impossible("point", `has ${size + 1} bytes on this curve, not ${first?.length}`);
  return family;
}

/** Undefined for a real key, and for one whose version or algorithm is unknown. */
export function readKeyTemplate(body: Buffer): KeyTemplate | undefined {
  if (hasForeignVersion(body)) return undefined;
  const { version, created, algorithm, materialBytes } = readKeyHeader(body);
  const fields = attempt(() => readKeyFields(algorithm, materialBytes, false));
  if (fields instanceof CertbridgeError) {
    if (fields.code === "unsupported_algorithm") return undefined;
    throw fields;
  }
  const { curve, values, kdfParameters } = fields;
  if (!values.some(isAllOnes)) return undefined;
  if (version === 3) malformed("the version of a Key Template must be 4 or 6");
  return {
    version,
    created: statedTime(created),
    algorithm,
    spec: specFrom(keyFamily(version, algorithm, curve), values),
    kdfParameters,
  };
}

export function writeKeyTemplate({ version, created = 0, algorithm, spec }: KeyTemplate): Buffer {
  const write = (value: Constraint): Buffer => (typeof value === "number" ? allOnes(value) : (value ?? anyValue));
  const native = nativeType(algorithm);
  let values: Constraint[] = [native && rawKeys[native].size * 8];
  if (spec.type === "rsa") values = [spec.n, spec.e];
  if (spec.type === "dsa") values = [spec.p, spec.q, spec.g, spec.y];
  if (spec.type === "elgamal") values = [spec.p, spec.g, spec.y];
  return writeKeyBody(version, created, algorithm, writeKeyFields(algorithm, spec, values.map(write)));
}

/** Version 4, which GnuPG reads, unless the key cannot have it. */
export function usualVersion({ type }: KeySpec): 4 | 6 {
  return isPostQuantum(type) ? 6 : 4;
}

/** The template for a key of a family that can sign, or for that family's key for encryption. */
export function keyTemplateFor(version: 4 | 6, family: KeySpec, forEncryption: boolean): KeyTemplate {
  const spec = forEncryption ? encryptionSpec(family) : family;
  return { version, algorithm: usualAlgorithm(version, spec, forEncryption), spec };
}
