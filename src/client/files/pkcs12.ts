import type { PrivateKey } from "../../crypto/private-key.js";
import { labels, x509Blocks } from "../../x509/blocks.js";
import { namesOf } from "../../x509/certificate.js";
import { attributeTypes, sameName, textsOf } from "../../x509/name.js";
import type { X509Result } from "../requests/x509.js";
import type { ForUser } from "../user.js";
import { readLocked } from "./x509.js";

// A new certificate with its key and its whole chain, as the one file that mail programs and browsers import.

export interface Pkcs12Form {
  readonly passphrase: string;
  readonly isLegacy: boolean;
  readonly friendlyName?: string;
}

export async function encodePkcs12(
  key: PrivateKey,
  { certificate, chain, roots }: X509Result,
  form: Pkcs12Form,
): Promise<Buffer> {
  const { writePkcs12 } = await import("../../x509/pkcs12-writer.js");
  const top = chain.at(-1) ?? certificate;
  const certificates = [
    certificate,
    ...chain,
    ...roots.filter(({ subject }) => sameName(subject, top.issuer)).slice(0, 1),
  ];
  const friendlyName =
    form.friendlyName ??
    textsOf(certificate.subject, attributeTypes.CN)[0] ??
    namesOf(certificate)[0] ??
    certificate.serial;
  return writePkcs12({ key, certificates, friendlyName }, form.passphrase, form.isLegacy);
}

/** What a renewal must keep for the file's users to go on opening it. Undefined if it is not PKCS#12. */
export async function pkcs12FormOf(content: Buffer, path: string, options: ForUser): Promise<Pkcs12Form | undefined> {
  const block = x509Blocks(content).find(({ label }) => label === labels.pkcs12);
  if (block === undefined) return undefined;
  const [{ openPkcs12 }, { usesLegacyCipher }] = [
    await import("../../x509/pkcs12.js"),
    await import("../../x509/password-ciphers.js"),
  ];
  const open = async (_: Buffer, passphrase = ""): Promise<Pkcs12Form> => ({
    passphrase,
    isLegacy: usesLegacyCipher(block.bytes),
    friendlyName: openPkcs12(block.bytes, passphrase).find((bag) => bag.friendlyName)?.friendlyName,
  });
  return readLocked(path, options, open, content);
}
