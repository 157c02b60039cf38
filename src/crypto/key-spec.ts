import { bitLength } from "../base/bytes.js";
import { fail } from "../base/errors.js";
import { quote } from "../base/text.js";
import { isLattice, isMlKem, isOpenPgpOnly, type PostQuantumType } from "./post-quantum/algorithms.js";
import { type CurveName, curveNames, type KeyKind, keyKind, type OctetKeyType, type PublicKey } from "./public-key.js";

// A key's kind and size, without its numbers.

/** What is asked of one number of a new key: nothing, a length in bits, or a value. */
export type Constraint = undefined | number | Buffer;

/** A key that is yet to be generated. */
export type KeySpec =
  | { readonly type: "rsa"; readonly n?: number; readonly e?: Constraint }
  | {
      readonly type: "dsa";
      readonly p?: Constraint;
      readonly q?: Constraint;
      readonly g?: Constraint;
      readonly y?: number;
    }
  | { readonly type: "elgamal"; readonly p?: Constraint; readonly g?: Constraint; readonly y?: number }
  | { readonly type: "ec"; readonly curve: CurveName }
  | { readonly type: OctetKeyType }
  | { readonly type: PostQuantumType };

/** The keys that can be asked for by name. */
export const namedSpecs = {
  p256: { type: "ec", curve: "p256" },
  p384: { type: "ec", curve: "p384" },
  p521: { type: "ec", curve: "p521" },
  rsa2048: { type: "rsa", n: 2048 },
  rsa3072: { type: "rsa", n: 3072 },
  rsa4096: { type: "rsa", n: 4096 },
  ed25519: { type: "ed25519" },
  ed448: { type: "ed448" },
  mldsa44: { type: "mldsa44" },
  mldsa65: { type: "mldsa65" },
  mldsa87: { type: "mldsa87" },
  mlkem512: { type: "mlkem512" },
  mlkem768: { type: "mlkem768" },
  mlkem1024: { type: "mlkem1024" },
  "mldsa65-ed25519": { type: "mldsa65-ed25519" },
  "mldsa87-ed448": { type: "mldsa87-ed448" },
} as const satisfies Record<string, KeySpec>;

/**
 * A kind of key that can be asked for by name.
 *
 * @example
 * ```ts
 * const generate: KeyType = "ed25519";
 * ```
 */
export type KeyType = keyof typeof namedSpecs;

export const keyTypes = Object.keys(namedSpecs) as KeyType[];

export const x509KeyTypes: readonly KeyType[] = keyTypes.filter((type) => !isOpenPgpOnly(type));

/** For the keys of an X.509 CA. */
export const x509SigningTypes: readonly KeyType[] = x509KeyTypes.filter((type) => !isMlKem(type));

/** For a primary key. OpenPGP has ML-DSA and ML-KEM only in composites. */
export const openPgpKeyTypes: readonly KeyType[] = keyTypes.filter((type) => !isLattice(type));

const withoutPunctuation = (text: string): string => text.toLowerCase().replace(/[-_:+ ]/g, "");

/** Takes the spellings that other tools use too: `P-256`, `nistp256`, `RSA-3072`, `rsa`, `ML-DSA-65`. */
export function parseKeyType(text: string, allowed: readonly KeyType[] = keyTypes): KeyType {
  const name = withoutPunctuation(text)
    .replace(/^(ecdsa|ec|nist)(?=p)/, "")
    .replace(/^rsa$/, "rsa3072");
  const type = keyTypes.find((each) => withoutPunctuation(each) === name);
  if (type !== undefined && allowed.includes(type)) return type;
  const problem = type === undefined ? "is not a key type" : "cannot be used here";
  return fail("usage", `${quote(text)} ${problem}. Use ${allowed.join(", ")}.`);
}

/** The key of the same family and strength that can encrypt. */
export function encryptionSpec(spec: KeySpec): KeySpec {
  if (spec.type === "ed25519") return { type: "x25519" };
  if (spec.type === "mldsa65-ed25519") return { type: "mlkem768-x25519" };
  if (spec.type === "mldsa87-ed448") return { type: "mlkem1024-x448" };
  return spec.type === "ed448" ? { type: "x448" } : spec;
}

/** Asks for another key of the same kind and size. */
export function specOf(key: PublicKey): KeySpec {
  if (key.type === "rsa") return { type: "rsa", n: bitLength(key.n) };
  if (key.type === "dsa" || key.type === "elgamal") return { type: key.type, p: bitLength(key.p) };
  return key.type === "ec" ? { type: "ec", curve: key.curve } : { type: key.type };
}

export function specForKind(kind: KeyKind): KeySpec {
  const curve = curveNames.find((name) => name === kind);
  return curve === undefined ? ({ type: kind } as KeySpec) : { type: "ec", curve };
}

export function specKind(spec: KeySpec): KeyKind {
  return spec.type === "ec" ? spec.curve : spec.type;
}

export function constraintBits(constraint: Constraint): number | undefined {
  return Buffer.isBuffer(constraint) ? bitLength(constraint) : constraint;
}

/** Whether the key has a modulus, whose size the requester may choose and whose generation is slow. */
export function hasModulus(spec: KeySpec): spec is Extract<KeySpec, { type: "rsa" | "dsa" | "elgamal" }> {
  return spec.type === "rsa" || spec.type === "dsa" || spec.type === "elgamal";
}

export function specBits(spec: KeySpec): number | undefined {
  return hasModulus(spec) ? constraintBits(spec.type === "rsa" ? spec.n : spec.p) : undefined;
}

export function describeSpec(spec: KeySpec): string {
  return `a new ${specKind(spec)}${specBits(spec) ?? ""} key`;
}

export function meetsConstraint(value: Buffer, constraint: Constraint): boolean {
  return Buffer.isBuffer(constraint)
    ? value.equals(constraint)
    : constraint === undefined || bitLength(value) === constraint;
}

export function meetsSpec(key: PublicKey, spec: KeySpec): boolean {
  const constraints: Readonly<Record<string, unknown>> = spec;
  return (
    keyKind(key) === specKind(spec) &&
    Object.entries(key).every(
      ([name, value]) => !Buffer.isBuffer(value) || meetsConstraint(value, constraints[name] as Constraint),
    )
  );
}

/** Refuses a constraint that no key can meet, or that we cannot. */
export function impossible(field: string, reason: string): never {
  return fail("bad_template", `the ${field} ${reason}.`);
}
