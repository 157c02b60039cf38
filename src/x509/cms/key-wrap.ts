import { createCipheriv, createDecipheriv } from "node:crypto";
import type { AlgorithmIdentifier } from "../../crypto/spki.js";

// AES key wrap (RFC 3394).

export const aes256Wrap: AlgorithmIdentifier = { algorithm: "2.16.840.1.101.3.4.1.45" };

export const aes128Wrap: AlgorithmIdentifier = { algorithm: "2.16.840.1.101.3.4.1.5" };

export const wrappingKeyLengths: ReadonlyMap<string, number> = new Map([
  [aes128Wrap.algorithm, 16],
  [aes256Wrap.algorithm, 32],
]);

const cipherFor = (wrappingKey: Buffer): string => `id-aes${8 * wrappingKey.length}-wrap`;

const initialValue = Buffer.alloc(8, 0xa6);

export function wrapKey(wrappingKey: Buffer, key: Buffer): Buffer {
  const cipher = createCipheriv(cipherFor(wrappingKey), wrappingKey, initialValue);
  return Buffer.concat([cipher.update(key), cipher.final()]);
}

export function unwrapKey(wrappingKey: Buffer, wrapped: Buffer): Buffer {
  const decipher = createDecipheriv(cipherFor(wrappingKey), wrappingKey, initialValue);
  return Buffer.concat([decipher.update(wrapped), decipher.final()]);
}
