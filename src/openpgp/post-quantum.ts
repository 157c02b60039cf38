import { type HashName, hashes } from "../crypto/hashes.js";
import {
  type CompositeType,
  composites,
  postQuantumKeys,
  type SlhDsaType,
  slhDsa,
} from "../crypto/post-quantum/algorithms.js";
import { algorithms, encryptionFlags, possibleFlags, signingFlags } from "./algorithms.js";

// The rules that RFC 9980 adds for its algorithms. Each function passes any other algorithm.

type OpenPgpType = CompositeType | SlhDsaType;

const typesByAlgorithm = new Map(
  (Object.keys({ ...composites, ...slhDsa }) as OpenPgpType[]).map((type) => [algorithms[type] as number, type]),
);

export const postQuantumType = (algorithm: number): OpenPgpType | undefined => typesByAlgorithm.get(algorithm);

export function postQuantumTitle(algorithm: number): string | undefined {
  const type = postQuantumType(algorithm);
  return type && postQuantumKeys[type].title;
}

/** In bytes (tables 6 to 8). */
export const postQuantumSignatureSizes: Readonly<Record<number, number>> = {
  [algorithms["mldsa65-ed25519"]]: 64 + 3309,
  [algorithms["mldsa87-ed448"]]: 114 + 4627,
  [algorithms.slhdsa128s]: 7856,
  [algorithms.slhdsa128f]: 17088,
  [algorithms.slhdsa256s]: 29792,
};

/** Section 3.5. Since a signature has the version of its key, this settles that too. */
export function keyVersionProblem(version: number, algorithm: number): string | undefined {
  const title = postQuantumTitle(algorithm);
  const isException = version === 4 && algorithm === algorithms["mlkem768-x25519"];
  if (title === undefined || version >= 6 || isException) return undefined;
  return `an ${title} key must be of version 6, not ${version}`;
}

/** Classical keys with such flags are in circulation, and programs pass over the flags. These have no such past. */
export function keyFlagsProblem(algorithm: number, flags = 0): string | undefined {
  const title = postQuantumTitle(algorithm);
  const impossible = flags & (signingFlags | encryptionFlags) & ~possibleFlags(algorithm);
  if (title === undefined || impossible === 0) return undefined;
  const use = impossible & encryptionFlags ? "encrypt" : "sign, certify or authenticate";
  return `the key flags let it ${use}, which an ${title} key cannot`;
}

/** In bytes (section 9.4). */
export const postQuantumDigestSize = 32;

export const isTooWeak = "is too weak a hash";

/** Sections 5.3.1 and 6.2.1 make no exception, not even for a revocation. */
export function signatureHashProblem(algorithm: number, hash: HashName): string | undefined {
  const title = postQuantumTitle(algorithm);
  if (title === undefined || hashes[hash].size >= postQuantumDigestSize) return undefined;
  return `for ${title}, which needs 256 bits, ${hash} ${isTooWeak}`;
}

/** Section 7.2. It holds under a classical primary key too. */
export function bindingHashProblem(subkeyAlgorithm: number, hash: HashName): string | undefined {
  const title = postQuantumTitle(subkeyAlgorithm);
  if (title === undefined || !["md5", "sha1", "ripemd160"].includes(hash)) return undefined;
  return `for binding an ${title} subkey, ${hash} ${isTooWeak}`;
}
