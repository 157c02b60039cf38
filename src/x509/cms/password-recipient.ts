import { createCipheriv, createDecipheriv, pbkdf2, randomBytes } from "node:crypto";
import { promisify } from "node:util";
import { fail } from "../../base/errors.js";
import { hmacWithSha256 } from "../../crypto/hashes.js";
import { AlgorithmIdentifier, nullParameters } from "../../crypto/spki.js";
import * as der from "../../der/index.js";
import { aes256Wrap, unwrapKey, wrapKey } from "./key-wrap.js";

export const aes256Cbc = "2.16.840.1.101.3.4.1.42";
export const blockSize = 16;
export const contentKeyLength = 32;

export const pbkdf2Oid = "1.2.840.113549.1.5.12";
const pwriKek = "1.2.840.113549.1.9.16.3.9";

/** RFC 8018 appendix A.2. Without a prf, it is HMAC-SHA1. */
export const Pbkdf2Parameters = der.sequence({
  salt: der.octetString,
  iterationCount: der.integer,
  keyLength: der.optional(der.integer),
  prf: der.optional(AlgorithmIdentifier),
});

/** RFC 3211 section 1.2.1. */
export const PasswordRecipientInfo = der.sequence({
  version: der.integer,
  keyDerivationAlgorithm: der.implicit(
    0,
    der.sequence({
      algorithm: der.objectIdentifier,
      parameters: Pbkdf2Parameters,
    }),
  ),
  keyEncryptionAlgorithm: der.sequence({
    algorithm: der.objectIdentifier,
    parameters: der.optional(der.sequence({ algorithm: der.objectIdentifier, iv: der.octetString })),
  }),
  encryptedKey: der.octetString,
});
type PasswordRecipientInfo = der.Infer<typeof PasswordRecipientInfo>;

/** More would add nothing: the request's MAC already lets an eavesdropper test guesses faster than this. */
const iterationCount = 100_000;
const maximumIterations = 10_000_000;

const deriveKey = (password: Buffer, salt: Buffer, count: number): Promise<Buffer> =>
  promisify(pbkdf2)(password, salt, count, 32, "sha256");

function checkValue(key: Buffer): Buffer {
  return Buffer.from(key.subarray(0, 3).map((byte) => ~byte));
}

/** RFC 9483 asks for `aes`. OpenSSL opens only `rfc3211`. */
export type PasswordWrap = "rfc3211" | "aes";

type Wrapped = Pick<PasswordRecipientInfo, "keyEncryptionAlgorithm" | "encryptedKey">;

/** RFC 3211 section 2.3.1. */
function wrapTwice(key: Buffer, contentKey: Buffer): Wrapped {
  const iv = randomBytes(blockSize);
  const formatted = Buffer.concat([Buffer.of(contentKey.length), checkValue(contentKey), contentKey]);
  const padded = Buffer.concat([formatted, randomBytes(-formatted.length & (blockSize - 1))]);
  // One cipher for both passes, since the second goes on from the last block of the first.
  const cipher = createCipheriv("aes-256-cbc", key, iv).setAutoPadding(false);
  return {
    keyEncryptionAlgorithm: { algorithm: pwriKek, parameters: { algorithm: aes256Cbc, iv } },
    encryptedKey: cipher.update(cipher.update(padded)),
  };
}

/** RFC 3211 section 2.3.2. */
function unwrapTwice(key: Buffer, firstIv: Buffer, encryptedKey: Buffer): Buffer {
  const decrypt = (iv: Buffer, data: Buffer): Buffer =>
    createDecipheriv("aes-256-cbc", key, iv).setAutoPadding(false).update(data);
  const lastBlock = decrypt(encryptedKey.subarray(-2 * blockSize, -blockSize), encryptedKey.subarray(-blockSize));
  const formatted = decrypt(firstIv, decrypt(lastBlock, encryptedKey));
  const contentKey = formatted.subarray(4, 4 + contentKeyLength);
  if (formatted[0] !== contentKeyLength || !formatted.subarray(1, 4).equals(checkValue(contentKey)))
    throw new Error("Wrong password");
  return contentKey;
}

export async function wrapWithPassword(
  contentKey: Buffer,
  password: Buffer,
  wrap: PasswordWrap,
): Promise<PasswordRecipientInfo> {
  const salt = randomBytes(16);
  const key = await deriveKey(password, salt, iterationCount);
  const wrapped: Wrapped =
    wrap === "aes"
      ? { keyEncryptionAlgorithm: { algorithm: aes256Wrap.algorithm }, encryptedKey: wrapKey(key, contentKey) }
      : wrapTwice(key, contentKey);
  const prf = { algorithm: hmacWithSha256, parameters: nullParameters };
  const parameters = { salt, iterationCount, keyLength: wrap === "aes" ? key.length : undefined, prf };
  return { version: 0, keyDerivationAlgorithm: { algorithm: pbkdf2Oid, parameters }, ...wrapped };
}

export async function unwrapWithPassword(info: PasswordRecipientInfo, password: Buffer): Promise<Buffer> {
  const { keyDerivationAlgorithm: derivation, keyEncryptionAlgorithm: wrap, encryptedKey } = info;
  const { salt, iterationCount: count, prf } = derivation.parameters;
  const isKnownDerivation = derivation.algorithm === pbkdf2Oid && prf?.algorithm === hmacWithSha256;
  const isKnownWrap = wrap.parameters
    ? wrap.algorithm === pwriKek && wrap.parameters.algorithm === aes256Cbc
    : wrap.algorithm === aes256Wrap.algorithm;
  if (!isKnownDerivation || !isKnownWrap || count < 1 || count > maximumIterations)
    fail("unsupported_algorithm", "a password recipient must use PBKDF2 with SHA-256, and AES-256.");
  const key = await deriveKey(password, salt, count);
  return wrap.parameters ? unwrapTwice(key, wrap.parameters.iv, encryptedKey) : unwrapKey(key, encryptedKey);
}
