import { fail } from "../base/errors.js";
import { isMlKem, type MlKemType, mlKem } from "./post-quantum/algorithms.js";
import { PostQuantumKey } from "./post-quantum/secret-key.js";
import type { PrivateKey } from "./private-key.js";
import type { PublicKey } from "./public-key.js";
import type { AlgorithmIdentifier } from "./spki.js";

// ML-KEM by itself, as X.509 has it.

export { encapsulate } from "./post-quantum/operations.js";

export interface KemKey {
  readonly type: MlKemType;
  readonly bytes: Buffer;
}

export const isKemKey = (key: PublicKey): key is PublicKey & KemKey => isMlKem(key.type);

/** `kem` is the algorithm that the sender names. */
export function decapsulate(key: PrivateKey, kem: AlgorithmIdentifier, ciphertext: Buffer): Buffer {
  const fits = (type: string): boolean => isMlKem(type) && mlKem[type].oid === kem.algorithm;
  if (!(key instanceof PostQuantumKey) || !fits(key.publicKey.type) || kem.parameters !== undefined)
    fail("bad_protection", "the ciphertext is for another kind of key.");
  return key.decapsulate(ciphertext);
}
