import { createPrivateKey, createPublicKey, type KeyObject } from "node:crypto";
import { invert } from "@noble/curves/abstract/modular.js";
import { fromBigInt, padStart, toBigInt } from "../base/bytes.js";
import { fail } from "../base/errors.js";
import * as der from "../der/index.js";
import { isPostQuantum, postQuantumKeys, postQuantumTypes } from "./post-quantum/algorithms.js";
import { PostQuantumKey, readPostQuantumField, writePostQuantumField } from "./post-quantum/secret-key.js";
import { curves, type PublicKey } from "./public-key.js";
import { AlgorithmIdentifier, fromKeyObject, keyToSpki, SubjectPublicKeyInfo, sameKey } from "./spki.js";

export type PrivateKey = KeyObject | PostQuantumKey;

/** The numbers of a key pair, whichever format carried them. */
export interface KeyPair {
  readonly publicKey: PublicKey;
  /** RSA's private exponent, the private value of the other numeric keys, or the bytes of an RFC 8410 or post-quantum key. */
  readonly secret: Buffer;
  /** RSA's two. */
  readonly primes?: readonly [Buffer, Buffer];
}

/** RFC 5958 section 2. Version 0, without the public key, is PKCS#8. */
export const OneAsymmetricKey = der.sequence({
  version: der.integer,
  privateKeyAlgorithm: AlgorithmIdentifier,
  privateKey: der.octetString,
  attributes: der.optional(der.implicit(0, der.setOf(der.any))),
  publicKey: der.optional(der.implicit(1, der.byteBitString)),
});
export type OneAsymmetricKey = der.Infer<typeof OneAsymmetricKey>;

const number = der.unsignedInteger;

/** RFC 8017 appendix A.1.2. */
const RsaPrivateKey = der.sequence({
  version: der.integer,
  n: number,
  e: number,
  d: number,
  p: number,
  q: number,
  dP: number,
  dQ: number,
  qInv: number,
});

/** RFC 5915 section 3. */
const EcPrivateKey = der.sequence({
  version: der.integer,
  privateKey: der.octetString,
  parameters: der.optional(der.explicit(0, der.any)),
  publicKey: der.optional(der.explicit(1, der.byteBitString)),
});

export function importClassical({
  privateKeyAlgorithm,
  privateKey,
}: Pick<OneAsymmetricKey, "privateKeyAlgorithm" | "privateKey">): KeyObject {
  try {
    return createPrivateKey({
      key: OneAsymmetricKey.write({ version: 0, privateKeyAlgorithm, privateKey }),
      format: "der",
      type: "pkcs8",
    });
  } catch {
    return fail("malformed_input", "the private key's numbers are not those of a key.");
  }
}

/** Undefined for a key of any other algorithm. */
export function importPostQuantum({
  privateKeyAlgorithm,
  privateKey,
  publicKey,
}: OneAsymmetricKey): PostQuantumKey | undefined {
  const type = postQuantumTypes.find((each) => postQuantumKeys[each].oid === privateKeyAlgorithm.algorithm);
  if (type === undefined) return undefined;
  if (privateKeyAlgorithm.parameters !== undefined)
    fail("malformed_input", `an ${postQuantumKeys[type].title} key must have no parameters.`);
  const key = readPostQuantumField(type, privateKey);
  return publicKey?.equals(key.publicKey.bytes) === false ? mismatch() : key;
}

export function importPkcs8(key: OneAsymmetricKey): PrivateKey {
  return importPostQuantum(key) ?? importClassical(key);
}

/** For what only a classical key can do. */
export function classical(key: PrivateKey): KeyObject {
  return key instanceof PostQuantumKey
    ? fail("unsupported_algorithm", `An ${key.publicKey.type} key cannot do this.`)
    : key;
}

/** In DER, unencrypted. */
export function exportPkcs8(key: PrivateKey): Buffer {
  if (!(key instanceof PostQuantumKey)) return key.export({ type: "pkcs8", format: "der" });
  return OneAsymmetricKey.write({ ...toOneAsymmetricKey(keyPairFrom(key)), version: 0, publicKey: undefined });
}

export function keyPairFrom(object: PrivateKey): KeyPair {
  if (object instanceof PostQuantumKey) return { publicKey: object.publicKey, secret: object.secret };
  const publicKey = fromKeyObject(object);
  const { privateKey } = der.decode(
    OneAsymmetricKey,
    object.export({ type: "pkcs8", format: "der" }),
    "PrivateKeyInfo",
  );
  const read = <T>(codec: der.Codec<T>): T => der.decode(codec, privateKey, "privateKey");
  if (publicKey.type === "rsa") {
    const { d, p, q } = read(RsaPrivateKey);
    return { publicKey, secret: d, primes: [p, q] };
  }
  return {
    publicKey,
    secret:
      publicKey.type === "ec"
        ? read(EcPrivateKey).privateKey
        : read(publicKey.type === "dsa" ? number : der.octetString),
  };
}

function mismatch(): never {
  return fail("malformed_input", "the secret key does not belong to its public key.");
}

function privateKeyField({ publicKey, secret, primes }: KeyPair): Buffer {
  switch (publicKey.type) {
    case "rsa": {
      const [p = 0n, q = 0n] = primes?.map(toBigInt) ?? [];
      const d = toBigInt(secret);
      const inverts = (prime: bigint): boolean => prime > 2n && (d * toBigInt(publicKey.e)) % (prime - 1n) === 1n;
      if (p === q || p * q !== toBigInt(publicKey.n) || !inverts(p) || !inverts(q)) mismatch();
      const [dP, dQ, qInv] = [fromBigInt(d % (p - 1n)), fromBigInt(d % (q - 1n)), fromBigInt(invert(q, p))];
      return RsaPrivateKey.write({
        version: 0,
        ...publicKey,
        d: secret,
        p: fromBigInt(p),
        q: fromBigInt(q),
        dP,
        dQ,
        qInv,
      });
    }
    case "ec":
      return EcPrivateKey.write({ version: 1, privateKey: padStart(secret, curves[publicKey.curve].size) });
    case "dsa":
    case "elgamal":
      return number.write(secret);
    default:
      return isPostQuantum(publicKey.type)
        ? writePostQuantumField(publicKey.type, secret)
        : der.octetString.write(secret);
  }
}

export function toOneAsymmetricKey(pair: KeyPair): OneAsymmetricKey {
  const { algorithm, subjectPublicKey } = keyToSpki(pair.publicKey);
  return { version: 1, privateKeyAlgorithm: algorithm, privateKey: privateKeyField(pair), publicKey: subjectPublicKey };
}

/** The ElGamal public value for a secret, which OpenSSL computes in constant time as a Diffie-Hellman key's. */
export function elGamalPublicValue(p: Buffer, g: Buffer, secret: Buffer): Buffer {
  const parameters = der.sequenceOf(number).write([p, g]);
  const object = importClassical({
    privateKeyAlgorithm: { algorithm: "1.2.840.113549.1.3.1", parameters },
    privateKey: number.write(secret),
  });
  const spki = der.decode(
    SubjectPublicKeyInfo,
    createPublicKey(object).export({ type: "spki", format: "der" }),
    "SubjectPublicKeyInfo",
  );
  return der.decode(number, spki.subjectPublicKey, "subjectPublicKey");
}

/** RFC 5915 asks for the public point beside the secret, and some programs import no key without it. */
function withPublicPoint(key: OneAsymmetricKey): OneAsymmetricKey {
  const fields = der.decode(EcPrivateKey, key.privateKey, "privateKey");
  return { ...key, privateKey: EcPrivateKey.write({ ...fields, publicKey: key.publicKey }) };
}

/** Signing with a secret under a public key that someone swapped can reveal it, so the two are checked first. */
export function toPrivateKeyObject(pair: KeyPair): PrivateKey {
  const key = toOneAsymmetricKey(pair);
  // Without the point, OpenSSL works it out from the secret.
  const object = importPkcs8(key);
  if (!sameKey(fromKeyObject(object), pair.publicKey)) mismatch();
  return pair.publicKey.type === "ec" ? importPkcs8(withPublicPoint(key)) : object;
}

export function checkKeyPair(pair: KeyPair): void {
  const { publicKey, secret } = pair;
  if (publicKey.type !== "elgamal") toPrivateKeyObject(pair);
  else if (!elGamalPublicValue(publicKey.p, publicKey.g, secret).equals(publicKey.y)) mismatch();
}
