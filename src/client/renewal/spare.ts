import { existsSync } from "node:fs";
import { rm } from "node:fs/promises";
import { join, parse } from "node:path";
import { createFile, readBytes } from "../../base/files.js";
import type { PrivateKey } from "../../crypto/private-key.js";
import { fromKeyObject, sameKey } from "../../crypto/spki.js";
import { type Certificate, certificatesPem } from "../../x509/certificate.js";
import { readCertificates, readPrivateKey } from "../../x509/files.js";
import { Refusal } from "../cmp/session.js";
import type { HeldAs } from "../files/held.js";
import { checkUnchanged } from "../files/lock.js";
import { encodePrivateKey } from "../files/private-key.js";

// The old files change only once the CA has the confirmation, which may be the end of the old certificate. Until then, the
// new one and any new key are in a file beside them, which outlives a crash.

export interface Spare {
  readonly certificate: Certificate;
  readonly chain: readonly Certificate[];
  /** Only if it is new. */
  readonly key: PrivateKey | undefined;
}

export function spareName({ path }: HeldAs<"x509">, serial: string): string {
  const { dir, name } = parse(path);
  return join(dir, `${name}.new-${serial.slice(0, 8)}.pem`);
}

export async function saveSpare(held: HeldAs<"x509">, spare: Spare, passphrase: string | undefined): Promise<void> {
  const { certificate, chain, key } = spare;
  await checkUnchanged(held.path, held.content);
  const path = spareName(held, certificate.serial);
  await rm(path, { force: true });
  await createFile(path, (key ? encodePrivateKey(key, passphrase).pem : "") + certificatesPem([certificate, ...chain]));
}

/** Only the CA knows whether an earlier run's confirmation arrived. It says so when it refuses the old certificate. */
export async function confirmedSpare(
  held: HeldAs<"x509">,
  refusal: unknown,
  passphrase: string | undefined,
): Promise<Spare | undefined> {
  if (!(refusal instanceof Refusal) || refusal.hasCaveat) return undefined;
  const serial = /Use its renewal, ([0-9A-F]+)\./.exec(refusal.message)?.[1];
  if (serial === undefined || !existsSync(spareName(held, serial))) return undefined;
  const content = await readBytes(spareName(held, serial));
  const [certificate, ...chain] = readCertificates(content);
  if (certificate?.serial !== serial) return undefined;
  const key = content.includes("PRIVATE KEY") ? await readPrivateKey(content, passphrase) : undefined;
  const isWhole = sameKey(certificate.publicKey, key ? fromKeyObject(key) : held.certificate.publicKey);
  return isWhole ? { certificate, chain, key } : undefined;
}
