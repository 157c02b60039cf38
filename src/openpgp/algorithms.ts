import type { HashName } from "../crypto/hashes.js";

/** RFC 9580 section 9.1, and RFC 9980 section 2.1. */
export const algorithms = {
  rsa: 1,
  rsaEncryptOnly: 2,
  rsaSignOnly: 3,
  elgamal: 16,
  dsa: 17,
  ecdh: 18,
  ecdsa: 19,
  eddsaLegacy: 22,
  x25519: 25,
  x448: 26,
  ed25519: 27,
  ed448: 28,
  "mldsa65-ed25519": 30,
  "mldsa87-ed448": 31,
  slhdsa128s: 32,
  slhdsa128f: 33,
  slhdsa256s: 34,
  "mlkem768-x25519": 35,
  "mlkem1024-x448": 36,
} as const;

export interface OpenPgpHash {
  readonly id: number;
  readonly name: HashName;
  /** The length of a version 6 signature's salt. Hashes without one cannot be used in version 6. */
  readonly saltLength?: number;
}

/** RFC 9580 section 9.5. */
const openPgpHashes: readonly OpenPgpHash[] = [
  { id: 1, name: "md5" },
  { id: 2, name: "sha1" },
  { id: 3, name: "ripemd160" },
  { id: 8, name: "sha256", saltLength: 16 },
  { id: 9, name: "sha384", saltLength: 24 },
  { id: 10, name: "sha512", saltLength: 32 },
  { id: 11, name: "sha224", saltLength: 16 },
  { id: 12, name: "sha3-256", saltLength: 16 },
  { id: 14, name: "sha3-512", saltLength: 32 },
];

export function hashById(id: number): OpenPgpHash | undefined {
  return openPgpHashes.find((hash) => hash.id === id);
}

export function hashByName(name: HashName): OpenPgpHash | undefined {
  return openPgpHashes.find((hash) => hash.name === name);
}

/** RFC 9580 section 5.2.3.29. */
export const keyFlags = {
  certify: 0x01,
  sign: 0x02,
  encryptCommunications: 0x04,
  encryptStorage: 0x08,
  split: 0x10,
  authenticate: 0x20,
  group: 0x80,
} as const;

export const signingFlags = keyFlags.certify | keyFlags.sign | keyFlags.authenticate;
export const encryptionFlags = keyFlags.encryptCommunications | keyFlags.encryptStorage;

const encryptingOnly: readonly number[] = [
  algorithms.rsaEncryptOnly,
  algorithms.elgamal,
  algorithms.ecdh,
  algorithms.x25519,
  algorithms.x448,
  algorithms["mlkem768-x25519"],
  algorithms["mlkem1024-x448"],
];

/** The uses that a key of this algorithm is capable of. */
export function possibleFlags(algorithm: number): number {
  if (algorithm === algorithms.rsa) return signingFlags | encryptionFlags;
  return encryptingOnly.includes(algorithm) ? encryptionFlags : signingFlags;
}

/** Encryption if the algorithm can, and otherwise signing. */
export function usualSubkeyFlags(algorithm: number): number {
  return possibleFlags(algorithm) & encryptionFlags || keyFlags.sign;
}
