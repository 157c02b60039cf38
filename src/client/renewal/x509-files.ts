import { existsSync } from "node:fs";
import { realpath, rm } from "node:fs/promises";
import { join, parse } from "node:path";
import { fail } from "../../base/errors.js";
import { createFile, readBytes, replaceFile } from "../../base/files.js";
import type { PrivateKey } from "../../crypto/private-key.js";
import { canEncrypt, keyKind } from "../../crypto/public-key.js";
import { fromKeyObject, sameKey } from "../../crypto/spki.js";
import { allowsUsage, type Certificate, certificatesPem } from "../../x509/certificate.js";
import { readPrivateKey } from "../../x509/files.js";
import { sameName } from "../../x509/name.js";
import { type HeldAs, keyFileFor } from "../files/held.js";
import { checkUnchanged } from "../files/lock.js";
import { checkReplaceable } from "../files/outputs.js";
import type { Pkcs12Form } from "../files/pkcs12.js";
import { encodePkcs12, pkcs12FormOf } from "../files/pkcs12.js";
import { checkLockable, encodePrivateKey } from "../files/private-key.js";
import { rewriterFor } from "../files/rewrite.js";
import { readKeyFile, readLocked } from "../files/x509.js";
import type { X509Result } from "../requests/x509.js";
import type { RenewOptions, Replaced } from "./plan.js";

// Puts a renewed X.509 certificate, and any new key, into the files of the old one.

/** Two files cannot change in one step, so a new key waits here from before the first changes until after the second. */
const waitingKey = (keyFile: string): string => `${keyFile}.certbridge-next`;

export async function finishInterrupted(held: HeldAs<"x509">, options: RenewOptions): Promise<void> {
  const keyFile = keyFileFor(held, options);
  const waiting = waitingKey(keyFile);
  if (!existsSync(waiting) || !sameKey(fromKeyObject(await readKeyFile(waiting, options)), held.certificate.publicKey))
    return;
  await replaceFile(keyFile, await readBytes(waiting));
  await rm(waiting, { force: true });
  options.user.note(`An earlier renewal was interrupted. Its key is now in ${keyFile}: reload what uses it.`);
}

/** A file that had the certificate alone, or with its root, stays so. */
function likeBefore(
  before: readonly Certificate[],
  certificate: Certificate,
  chain: readonly Certificate[],
): Certificate[] {
  const roots = before.filter(({ subject, issuer, isCa }) => isCa && sameName(subject, issuer));
  return [certificate, ...(before.length > 1 ? chain : []), ...roots];
}

/** It is settled before the CA is asked, so that a file which cannot be written costs nothing. */
export interface Saver {
  /** The one that a new key will be locked with. */
  readonly passphrase?: string;
  save(key: PrivateKey, result: X509Result): Promise<Replaced>;
}

/** A certificate without a key usage allows every one. */
function couldDecrypt(certificate: Certificate): boolean {
  const usages = ["keyEncipherment", "dataEncipherment", "keyAgreement"] as const;
  return canEncrypt(keyKind(certificate.publicKey)) && usages.some((usage) => allowsUsage(certificate, usage));
}

/** `alice.key` becomes `alice.old-4F2A9C1D.key`. */
function retiredName(path: string, { serial }: Certificate): string {
  const { dir, name, ext } = parse(path);
  return join(dir, `${name}.old-${serial.slice(0, 8)}${ext}`);
}

/** An interrupted run may have made the copy already. */
async function keepCopy(path: string, content: Buffer, certificate: Certificate): Promise<string> {
  const copy = retiredName(path, certificate);
  if (!existsSync(copy) || !(await readBytes(copy)).equals(content)) await createFile(copy, content);
  return copy;
}

/** Old mail opens only with the old key, and mail programs find that by its certificate, so both are kept. */
async function retire(
  { path, content, certificate }: HeldAs<"x509">,
  keyFile?: { path: string; content: Buffer },
): Promise<Replaced> {
  if (!couldDecrypt(certificate)) return {};
  const ofCertificate = await keepCopy(path, content, certificate);
  return { oldKeyFile: keyFile ? await keepCopy(keyFile.path, keyFile.content, certificate) : ofCertificate };
}

async function passphraseOf(keyFile: string, content: Buffer, options: RenewOptions): Promise<string | undefined> {
  const isOpen = await readPrivateKey(content).then(
    () => true,
    () => false,
  );
  const open = async (bytes: Buffer, given?: string): Promise<string | undefined> =>
    (await readPrivateKey(bytes, given)) && given;
  return isOpen ? undefined : readLocked(keyFile, options, open, content);
}

/** The new key is encrypted if the old one is. */
async function rekeyingSaver(
  held: HeldAs<"x509">,
  options: RenewOptions,
  contentFor: (result: X509Result) => Buffer,
): Promise<Saver> {
  const { path, content } = held;
  const keyFile = keyFileFor(held, options);
  if (keyFile === "-") fail("usage", "--rekey replaces the key's file, so the key cannot come from standard input.");
  await checkReplaceable(keyFile);
  const isOneFile = (await realpath(keyFile)) === (await realpath(path));
  if (!isOneFile && content.includes("PRIVATE KEY"))
    fail("usage", `${path} has a copy of the key, which --rekey would leave behind. Leave --key out.`);
  const old = isOneFile ? content : await readBytes(keyFile);
  const rewrite = rewriterFor(keyFile, old, "(?:[A-Z]+ )?PRIVATE KEY");
  const passphrase = await passphraseOf(keyFile, old, options);

  async function save(key: PrivateKey, result: X509Result): Promise<Replaced> {
    const encodings = encodePrivateKey(key, passphrase);
    await checkUnchanged(keyFile, old);
    const replaced = await retire(held, isOneFile ? undefined : { path: keyFile, content: old });
    if (isOneFile) return replaceFile(path, rewrite(contentFor(result), encodings)).then(() => replaced);
    const [waiting, next] = [waitingKey(keyFile), rewrite(old, encodings)];
    await rm(waiting, { force: true });
    await createFile(waiting, next);
    await replaceFile(path, contentFor(result));
    await replaceFile(keyFile, next);
    await rm(waiting, { force: true });
    return replaced;
  }
  return { passphrase, save };
}

function pkcs12Saver(held: HeldAs<"x509">, options: RenewOptions, form: Pkcs12Form): Saver {
  if (options.key !== undefined) fail("usage", `${held.path} has its own key. Leave --key out.`);
  return {
    passphrase: form.passphrase || undefined,
    async save(key, result) {
      const content = await encodePkcs12(key, result, { ...form, isLegacy: options.p12Legacy ?? form.isLegacy });
      const replaced = options.rekey ? await retire(held) : {};
      await replaceFile(held.path, content);
      return replaced;
    },
  };
}

export async function inPlaceSaver(held: HeldAs<"x509">, options: RenewOptions): Promise<Saver> {
  const { path, content, certificates } = held;
  const form = await pkcs12FormOf(content, path, options);
  if (form !== undefined) return pkcs12Saver(held, options, form);
  const rewrite = rewriterFor(path, content, "CERTIFICATE");
  const contentFor = ({ certificate, chain }: X509Result): Buffer =>
    rewrite(content, { pem: certificatesPem(likeBefore(certificates, certificate, chain)), der: certificate.der });
  if (options.rekey) return rekeyingSaver(held, options, contentFor);
  return { save: (_, result) => replaceFile(path, contentFor(result)).then(() => ({})) };
}

/** The old files stay as they are. */
export async function newPkcs12Saver(
  path: string,
  { user, p12Legacy: isLegacy = false }: RenewOptions,
): Promise<Saver> {
  const passphrase = await user.getPassphrase(path, "new");
  checkLockable(passphrase);
  return {
    passphrase,
    async save(key, result) {
      await createFile(path, await encodePkcs12(key, result, { passphrase, isLegacy }));
      return {};
    },
  };
}
