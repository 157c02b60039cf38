import { createRequire } from "node:module";
import type { KEM, Signer } from "@noble/post-quantum/utils.js";
import { asBuffer } from "../../base/bytes.js";
import { isLattice, isMlDsa, isMlKem, type LatticeType, lattices } from "./algorithms.js";
import type { Engine, OpenedKey, SingleType } from "./engine.js";
import { isConsistentMlDsa } from "./ml-dsa-check.js";

// The algorithms in JavaScript, for a Node.js that lacks them. The library is neither audited nor constant-time. Each of
// its parts is loaded when a key first needs it.

const require = createRequire(import.meta.url);

function placeOf(type: SingleType): [module: string, name: string] {
  const size = /\d+\w?$/.exec(type)?.[0];
  if (isMlDsa(type)) return ["@noble/post-quantum/ml-dsa.js", `ml_dsa${size}`];
  if (isMlKem(type)) return ["@noble/post-quantum/ml-kem.js", `ml_kem${size}`];
  return ["@noble/post-quantum/slh-dsa.js", `slh_dsa_shake_${size}`];
}

function library<T extends Signer | KEM>(type: SingleType): T {
  const [module, name] = placeOf(type);
  return require(module)[name];
}

/** For a thread that loads the algorithm by itself. */
export function exportOf(type: SingleType): { file: string; name: string } {
  const [module, name] = placeOf(type);
  return { file: require.resolve(module), name };
}

export function expandSeed(type: LatticeType, seed: Buffer): { publicKey: Buffer; secretKey: Buffer } {
  const { publicKey, secretKey } = library(type).keygen(seed);
  return { publicKey: asBuffer(publicKey), secretKey: asBuffer(secretKey) };
}

/** Decapsulating also checks the hash of the public key that is inside the secret one. */
function isConsistentMlKem(type: SingleType, secretKey: Buffer, publicKey: Buffer): boolean {
  const { cipherText, sharedSecret } = library<KEM>(type).encapsulate(publicKey);
  return asBuffer(library<KEM>(type).decapsulate(cipherText, secretKey)).equals(sharedSecret);
}

function fromExpanded(type: SingleType, secretKey: Buffer): { publicKey: Buffer; secretKey: Buffer } {
  const publicKey = asBuffer(library(type).getPublicKey(secretKey));
  const isWrong = isMlDsa(type)
    ? !isConsistentMlDsa(type, secretKey, publicKey)
    : isMlKem(type) && !isConsistentMlKem(type, secretKey, publicKey);
  if (isWrong) throw new Error("The expanded key is inconsistent");
  return { publicKey, secretKey };
}

export const noble: Engine = {
  open(type, secret): OpenedKey {
    const isSeed = isLattice(type) && secret.length === lattices[type].seed;
    const { publicKey, secretKey } = isSeed ? expandSeed(type, secret) : fromExpanded(type, secret);
    return {
      publicKey,
      sign: async (data) => asBuffer(library<Signer>(type).sign(data, secretKey)),
      decapsulate: (ciphertext) => asBuffer(library<KEM>(type).decapsulate(ciphertext, secretKey)),
    };
  },
  verify: (type, publicKey, data, signature) => library<Signer>(type).verify(signature, data, publicKey),
  encapsulate(type, publicKey) {
    const { cipherText, sharedSecret } = library<KEM>(type).encapsulate(publicKey);
    return { ciphertext: asBuffer(cipherText), secret: asBuffer(sharedSecret) };
  },
};
