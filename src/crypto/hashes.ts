import { createHash, hash } from "node:crypto";

/** Names are those of `node:crypto`. `size` is in bytes. */
export const hashes = {
  md5: { oid: "1.2.840.113549.2.5", size: 16 },
  sha1: { oid: "1.3.14.3.2.26", size: 20 },
  ripemd160: { oid: "1.3.36.3.2.1", size: 20 },
  sha224: { oid: "2.16.840.1.101.3.4.2.4", size: 28 },
  sha256: { oid: "2.16.840.1.101.3.4.2.1", size: 32 },
  sha384: { oid: "2.16.840.1.101.3.4.2.2", size: 48 },
  sha512: { oid: "2.16.840.1.101.3.4.2.3", size: 64 },
  "sha3-256": { oid: "2.16.840.1.101.3.4.2.8", size: 32 },
  "sha3-384": { oid: "2.16.840.1.101.3.4.2.9", size: 48 },
  "sha3-512": { oid: "2.16.840.1.101.3.4.2.10", size: 64 },
  // 512 bits of output, as RFC 9481 section 3.3 has it for Ed448.
  shake256: { oid: "2.16.840.1.101.3.4.2.12", size: 64 },
} as const;

export type HashName = keyof typeof hashes;

export const allHashes = Object.keys(hashes) as HashName[];

/** SHA-2 and SHA-3: those with no known collisions and a margin against them. */
export const strongHashes: readonly HashName[] = [
  "sha224",
  "sha256",
  "sha384",
  "sha512",
  "sha3-256",
  "sha3-384",
  "sha3-512",
];

export const hmacWithSha256 = "1.2.840.113549.2.9";

/** The hash of each HMAC, by its OID. */
export const hmacHashes: ReadonlyMap<string, HashName> = new Map([
  ["1.3.6.1.5.5.8.1.2", "sha1"],
  ["1.2.840.113549.2.7", "sha1"],
  ["1.2.840.113549.2.8", "sha224"],
  [hmacWithSha256, "sha256"],
  ["1.2.840.113549.2.10", "sha384"],
  ["1.2.840.113549.2.11", "sha512"],
]);

export function hashByOid(oid: string): HashName | undefined {
  return allHashes.find((name) => hashes[name].oid === oid);
}

export function digest(name: HashName, data: Buffer): Buffer {
  if (name !== "shake256") return hash(name, data, "buffer");
  return createHash(name, { outputLength: hashes.shake256.size }).update(data).digest();
}
