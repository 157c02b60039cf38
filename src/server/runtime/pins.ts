import { hash, type KeyObject } from "node:crypto";

/** What a CA knows a gateway by: the SHA-256 of its key's SubjectPublicKeyInfo. */
export function pinOf(publicKey: KeyObject): string {
  return hash("sha256", publicKey.export({ type: "spki", format: "der" })).toUpperCase();
}
