import crypto, { createPrivateKey, createPublicKey, type KeyObject, sign, verify } from "node:crypto";
import { promisify } from "node:util";
import { memoOf } from "../../base/memo.js";
import * as der from "../../der/index.js";
import { halves, isLattice, isMlKem, isSlhDsa, lattices, slhDsa } from "./algorithms.js";
import type { Check, Engine, SingleType } from "./engine.js";
import { writeLatticeSecret } from "./secret-forms.js";

// The algorithms in Node.js's own OpenSSL, which has the post-quantum ones from Node.js 24.

/** The types of Node.js 20 lack these. */
const kem = crypto as unknown as {
  encapsulate(key: KeyObject): { sharedKey: Buffer; ciphertext: Buffer };
  decapsulate(key: KeyObject, ciphertext: Buffer): Buffer;
};

const singles = { ...lattices, ...slhDsa, ...halves };

const Algorithm = der.sequence({ oid: der.objectIdentifier });
const PublicKeyInfo = der.sequence({ algorithm: Algorithm, bytes: der.byteBitString });
const PrivateKeyInfo = der.sequence({ version: der.integer, algorithm: Algorithm, field: der.octetString });

function importPublic(type: SingleType, bytes: Buffer): KeyObject {
  return createPublicKey({
    key: PublicKeyInfo.write({ algorithm: singles[type], bytes }),
    format: "der",
    type: "spki",
  });
}

/** A CA checks each of its own signatures, always with the same key. */
const importedAs = memoOf((_: Buffer) => new Map<SingleType, KeyObject>());

function publicObject(type: SingleType, bytes: Buffer): KeyObject {
  const known = importedAs(bytes);
  const key = known.get(type) ?? importPublic(type, bytes);
  known.set(type, key);
  return key;
}

/** `field` is the privateKey of PKCS#8. */
export function importField(type: SingleType, field: Buffer): KeyObject {
  const key = PrivateKeyInfo.write({ version: 0, algorithm: singles[type], field });
  return createPrivateKey({ key, format: "der", type: "pkcs8" });
}

function fieldFor(type: SingleType, secret: Buffer): Buffer {
  if (isLattice(type)) return writeLatticeSecret(type, secret);
  return isSlhDsa(type) ? secret : der.octetString.write(secret);
}

const known = new Map<SingleType, boolean>();

function probe(type: SingleType): boolean {
  if (isMlKem(type) && typeof kem.encapsulate !== "function") return false;
  try {
    // Node.js 22 can have an OpenSSL that reads such a key, and still no name for it.
    return importPublic(type, Buffer.alloc(singles[type].size)).asymmetricKeyType !== undefined;
  } catch {
    return false;
  }
}

export function isNative(type: SingleType): boolean {
  const answer = known.get(type) ?? probe(type);
  known.set(type, answer);
  return answer;
}

/** On Node.js's thread pool. */
export async function verifyOnPool({ type, publicKey, data, signature }: Check<SingleType>): Promise<boolean> {
  try {
    return await promisify(verify)(undefined, data, publicObject(type, publicKey), signature);
  } catch {
    // OpenSSL throws on bytes that are no key or no signature.
    return false;
  }
}

export const native: Engine = {
  open(type, secret) {
    const key = importField(type, fieldFor(type, secret));
    const info = createPublicKey(key).export({ type: "spki", format: "der" });
    return {
      publicKey: der.decode(PublicKeyInfo, info, "SubjectPublicKeyInfo").bytes,
      // An SLH-DSA signature takes about a second, so it is made on another thread.
      sign: async (data) => (isSlhDsa(type) ? promisify(sign)(undefined, data, key) : sign(undefined, data, key)),
      decapsulate: (ciphertext) => kem.decapsulate(key, ciphertext),
    };
  },
  verify: (type, publicKey, data, signature) => verify(undefined, data, publicObject(type, publicKey), signature),
  encapsulate(type, publicKey) {
    const { sharedKey, ciphertext } = kem.encapsulate(importPublic(type, publicKey));
    return { ciphertext, secret: sharedKey };
  },
};
