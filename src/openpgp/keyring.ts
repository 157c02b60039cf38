import { attempt, CertbridgeError } from "../base/errors.js";
import { type Certificate, mergeCertificates, packetIdentity, primaryKeyOf } from "./certificate.js";
import type { Key } from "./key.js";

/** Each key once, with all its copies united, in the order of their first. */
export function uniteCopies(keyring: readonly Certificate[]): Certificate[] {
  const copies = new Map<string, [Certificate, ...Certificate[]]>();
  for (const certificate of keyring) {
    const identity = packetIdentity(certificate.primary.packet);
    const known = copies.get(identity);
    if (known === undefined) copies.set(identity, [certificate]);
    else known.push(certificate);
  }
  return [...copies.values()]
    .map(([first, ...rest]) => ({
      primary: {
        packet: first.primary.packet,
        followers: [first, ...rest].flatMap(({ primary }) => primary.followers),
      },
      components: [first, ...rest].flatMap(({ components }) => components),
    }))
    .map((certificate) => mergeCertificates(certificate));
}

export function readablePrimaryKey(certificate: Certificate): Key | undefined {
  const key = attempt(() => primaryKeyOf(certificate));
  return key instanceof CertbridgeError ? undefined : key;
}

/** Finds the keys that can verify, by key ID. Anyone can make a version 3 key with any ID, so those are left out. */
export function keyFinder(keys: readonly Key[]): (keyId: Buffer) => readonly Key[] {
  const byId = new Map<string, Key[]>();
  for (const key of keys.filter(({ material, version }) => version !== 3 && !(material instanceof CertbridgeError)))
    byId.set(key.keyId.toString("hex"), [...(byId.get(key.keyId.toString("hex")) ?? []), key]);
  return (keyId) => byId.get(keyId.toString("hex")) ?? [];
}
