import { hkdfSync } from "node:crypto";
import { noBytes } from "../base/bytes.js";
import { fail } from "../base/errors.js";
import type { AlgorithmIdentifier } from "./spki.js";

// HKDF by the identifiers of RFC 8619, without a salt.

const arc = "1.2.840.113549.1.9.16.3";

const hashes = new Map([
  [`${arc}.28`, "sha256"],
  [`${arc}.29`, "sha384"],
  [`${arc}.30`, "sha512"],
]);

export const hkdfWithSha256: AlgorithmIdentifier = { algorithm: `${arc}.28` };

/** The most that `node:crypto` takes. */
const maximumInfo = 1024;

export function deriveWithHkdf(kdf: AlgorithmIdentifier, secret: Buffer, info: Buffer, length: number): Buffer {
  const hash = hashes.get(kdf.algorithm);
  if (hash === undefined || kdf.parameters !== undefined)
    fail(
      "unsupported_algorithm",
      "The key derivation must be HKDF with SHA-256, SHA-384 or SHA-512, and no parameters.",
    );
  if (info.length > maximumInfo) fail("too_large", `The key derivation's context has over ${maximumInfo} bytes.`);
  return Buffer.from(hkdfSync(hash, secret, noBytes, info, length));
}
