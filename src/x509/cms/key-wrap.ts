import { createCipheriv, createDecipheriv } from "node:crypto";
import type { AlgorithmIdentifier } from "../../crypto/spki.js";

// AES-256 key wrap (RFC 3394).

export const aes256Wrap: AlgorithmIdentifier = { algorithm: "2.16.840.1.101.3.4.1.45" };

const initialValue = Buffer.alloc(8, 0xa6);

export function wrapKey(wrappingKey: Buffer, key: Buffer): Buffer {
  const cipher = createCipheriv("id-aes256-wrap", wrappingKey, initialValue);
  return Buffer.concat([cipher.update(key), cipher.final()]);
}

export function unwrapKey(wrappingKey: Buffer, wrapped: Buffer): Buffer {
  const decipher = createDecipheriv("id-aes256-wrap", wrappingKey, initialValue);
  return Buffer.concat([decipher.update(wrapped), decipher.final()]);
}
