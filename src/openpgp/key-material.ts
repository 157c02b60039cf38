import { hex } from "../base/bytes.js";
import { fail } from "../base/errors.js";
import type { KeySpec } from "../crypto/key-spec.js";
import { isLattice, lattices } from "../crypto/post-quantum/algorithms.js";
import {
  curveNames,
  curves,
  ecKey,
  octetKey,
  octetKeyTypes,
  type PublicKey,
  type RawKeyType,
  rawKeys,
} from "../crypto/public-key.js";
import { objectIdentifier, onlyElement } from "../der/index.js";
import { algorithms } from "./algorithms.js";
import { postQuantumType } from "./post-quantum.js";
import { malformed, Reader, writeCounted, writeMpi } from "./wire.js";

// The numbers inside a key packet, for each algorithm.

function oidOctets(oid: string): Buffer {
  return onlyElement(objectIdentifier.write(oid), "strict").content;
}

/** RFC 9580 section 9.2. */
const legacyCurves = {
  ed25519: oidOctets("1.3.6.1.4.1.11591.15.1"),
  x25519: oidOctets("1.3.6.1.4.1.3029.1.5.1"),
} as const;
const curvesByOctets = new Map(curveNames.map((name) => [hex(oidOctets(curves[name].oid)), name]));
const nativePointPrefix = 0x40;

/** The algorithm-specific fields of a key packet (RFC 9580 section 5.5.5), before any judgement of their values. */
export interface KeyFields {
  readonly curve?: Buffer;
  /** The MPIs in order, or the one fixed-length string. */
  readonly values: readonly Buffer[];
  readonly kdfParameters?: Buffer;
}

const rsaFields = ["RSA modulus", "RSA exponent"];

const mpiFields: Readonly<Record<number, readonly string[]>> = {
  [algorithms.rsa]: rsaFields,
  [algorithms.rsaEncryptOnly]: rsaFields,
  [algorithms.rsaSignOnly]: rsaFields,
  [algorithms.dsa]: ["DSA prime", "DSA group order", "DSA generator", "DSA public value"],
  [algorithms.elgamal]: ["ElGamal prime", "ElGamal generator", "ElGamal public value"],
  [algorithms.ecdh]: ["point"],
  [algorithms.ecdsa]: ["point"],
  [algorithms.eddsaLegacy]: ["point"],
};

export function fieldNames(algorithm: number): readonly string[] {
  return mpiFields[algorithm] ?? ["public key"];
}

/** The kind of key, if the algorithm keeps it as a fixed number of bytes. */
export function nativeType(algorithm: number): RawKeyType | undefined {
  return octetKeyTypes.find((type) => algorithms[type] === algorithm) ?? postQuantumType(algorithm);
}

/** Reads the fields, and leaves what follows them. With `exact`, each MPI must state its true length. */
export function takeKeyFields(algorithm: number, reader: Reader, exact: boolean): KeyFields {
  const native = nativeType(algorithm);
  if (native !== undefined) return { values: [reader.bytes(rawKeys[native].size, "public key")] };
  const names =
    mpiFields[algorithm] ?? fail("unsupported_algorithm", `public-key algorithm ${algorithm} is not supported.`);
  const curve = names[0] === "point" ? reader.counted(1, "curve OID") : undefined;
  const values = names.map((name) => reader.mpi(name, exact));
  const kdfParameters = algorithm === algorithms.ecdh ? reader.counted(1, "KDF parameters") : undefined;
  if (kdfParameters !== undefined && (kdfParameters.length !== 3 || kdfParameters[0] !== 1))
    malformed("the KDF parameters are of an unknown form");
  return { curve, values, kdfParameters };
}

function checkPostQuantumLength(algorithm: number, { length }: Buffer): void {
  const type = postQuantumType(algorithm);
  if (type !== undefined && length !== rawKeys[type].size)
    malformed(`an ${rawKeys[type].title} key has ${rawKeys[type].size} bytes, not ${length}`);
}

export function readKeyFields(algorithm: number, bytes: Buffer, exact: boolean): KeyFields {
  checkPostQuantumLength(algorithm, bytes);
  const reader = new Reader(bytes);
  const fields = takeKeyFields(algorithm, reader, exact);
  reader.end("key material");
  return fields;
}

/** The kind of key that an algorithm and a curve name, with no constraint on its numbers. */
export function keyFamily(version: number, algorithm: number, oid: Buffer | undefined): KeySpec {
  if (oid === undefined) {
    if (algorithm === algorithms.dsa) return { type: "dsa" };
    return { type: nativeType(algorithm) ?? (algorithm === algorithms.elgamal ? "elgamal" : "rsa") };
  }
  const legacyType = algorithm === algorithms.ecdh ? "x25519" : "ed25519";
  if (algorithm !== algorithms.ecdsa && oid.equals(legacyCurves[legacyType])) {
    return version === 6 ? malformed("a version 6 key cannot use the legacy form of Curve25519") : { type: legacyType };
  }
  const curve = algorithm === algorithms.eddsaLegacy ? undefined : curvesByOctets.get(hex(oid));
  return {
    type: "ec",
    curve: curve ?? fail("unsupported_algorithm", `the curve with the OID octets ${hex(oid)} is not supported.`),
  };
}

export function readKeyMaterial(version: number, algorithm: number, bytes: Buffer): PublicKey {
  const { curve, values } = readKeyFields(algorithm, bytes, version === 6);
  const value = (index: number): Buffer => values[index] ?? malformed("the key material is incomplete");
  const family = keyFamily(version, algorithm, curve);
  switch (family.type) {
    case "rsa":
      return { type: "rsa", n: value(0), e: value(1) };
    case "dsa":
      return { type: "dsa", p: value(0), q: value(1), g: value(2), y: value(3) };
    case "elgamal":
      return { type: "elgamal", p: value(0), g: value(1), y: value(2) };
    case "ec":
      return value(0)[0] === 4 ? ecKey(family.curve, value(0)) : malformed("the point is not in uncompressed form");
  }
  if (curve === undefined) return octetKey(family.type, value(0));
  return value(0)[0] === nativePointPrefix
    ? octetKey(family.type, value(0).subarray(1))
    : malformed("the point does not start with 0x40");
}

/** In version 4, Curve25519 keys take their legacy form, which is the only one that GnuPG reads. */
export function usualAlgorithm(version: 4 | 6, { type }: Pick<PublicKey, "type">, forEncryption: boolean): number {
  if (type === "ec") return forEncryption ? algorithms.ecdh : algorithms.ecdsa;
  if (isLattice(type))
    fail("unsupported_algorithm", `OpenPGP has ${lattices[type].title} only as half of a composite key.`);
  if (version === 4 && type === "ed25519") return algorithms.eddsaLegacy;
  return version === 4 && type === "x25519" ? algorithms.ecdh : algorithms[type];
}

/** The hash and key wrap that RFC 9580 section 11.5.1 pairs with a curve. */
export function kdfParametersFor(family: KeySpec): Buffer {
  const size = family.type === "ec" ? curves[family.curve].size : 32;
  if (size <= 32) return Buffer.of(1, 8, 7);
  return size <= 48 ? Buffer.of(1, 9, 8) : Buffer.of(1, 10, 9);
}

export function writeKeyFields(algorithm: number, family: KeySpec, values: readonly Buffer[]): Buffer {
  if (nativeType(algorithm) !== undefined) return Buffer.concat(values);
  const parts = values.map(writeMpi);
  if (family.type === "ec") parts.unshift(writeCounted(1, oidOctets(curves[family.curve].oid)));
  if (family.type === "ed25519" || family.type === "x25519") parts.unshift(writeCounted(1, legacyCurves[family.type]));
  if (algorithm === algorithms.ecdh) parts.push(writeCounted(1, kdfParametersFor(family)));
  return Buffer.concat(parts);
}

export function writeKeyMaterial(algorithm: number, key: PublicKey): Buffer {
  switch (key.type) {
    case "rsa":
      return writeKeyFields(algorithm, { type: "rsa" }, [key.n, key.e]);
    case "dsa":
      return writeKeyFields(algorithm, { type: "dsa" }, [key.p, key.q, key.g, key.y]);
    case "elgamal":
      return writeKeyFields(algorithm, { type: "elgamal" }, [key.p, key.g, key.y]);
    case "ec":
      return writeKeyFields(algorithm, key, [key.point]);
    default:
      return writeKeyFields(algorithm, key, [
        nativeType(algorithm) ? key.bytes : Buffer.concat([Buffer.of(nativePointPrefix), key.bytes]),
      ]);
  }
}
