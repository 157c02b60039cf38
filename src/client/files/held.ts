import { existsSync } from "node:fs";
import { isOpenPgp } from "../../base/blocks.js";
import { CertbridgeError, fail, within } from "../../base/errors.js";
import { systemClock } from "../../base/time.js";
import type { PrivateKey } from "../../crypto/private-key.js";
import type { Certificate as OpenPgpCertificate } from "../../openpgp/certificate.js";
import { primaryKeyOf } from "../../openpgp/certificate.js";
import { postQuantumTitle } from "../../openpgp/post-quantum.js";
import { signingKey } from "../../openpgp/self-signing.js";
import type { SigningKey } from "../../openpgp/signing.js";
import type { AttributeCertificate } from "../../x509/attribute-certificate.js";
import { x509Blocks } from "../../x509/blocks.js";
import type { Certificate } from "../../x509/certificate.js";
import {
  certificatesIn,
  endCertificate,
  readAttributeBundle,
  readPrivateKey,
  unlockedBlocks,
} from "../../x509/files.js";
import { certificateIdentity, type Identity } from "../cmp/session.js";
import { openPgpIdentity } from "../requests/openpgp-identity.js";
import type { ForUser } from "../user.js";
import { inputName, readInput } from "./input.js";
import {
  agentSigningKey,
  type OpenPgpKeyFile,
  parseOpenPgpKeyFile,
  readOpenPgpKeyFile,
  unlockPrimaryKey,
} from "./openpgp.js";
import { readLocked } from "./x509.js";

// Reads a certificate that the user holds, of any kind, and finds its private key.

/** A file with a certificate that its user holds, of whichever kind. */
export type Held = { readonly path: string; readonly content: Buffer } & (
  | { readonly kind: "x509"; readonly certificate: Certificate; readonly certificates: readonly Certificate[] }
  | { readonly kind: "attribute"; readonly certificate: AttributeCertificate }
  | { readonly kind: "openpgp"; readonly file: OpenPgpKeyFile }
);

export type HeldAs<Kind extends Held["kind"]> = Extract<Held, { kind: Kind }>;

export interface HeldOptions extends ForUser {
  readonly key?: string;
}

export async function readHeld(path: string, options: ForUser): Promise<Held> {
  const content = await readInput(options, path, (bytes) => bytes);
  const other = within(`Cannot use ${inputName(path)}`, (): Held | undefined => {
    const [certificate, second] = readAttributeBundle(content)?.attributeCertificates ?? [];
    if (second !== undefined) fail("malformed_input", "it holds several attribute certificates. Give one.");
    if (certificate !== undefined) return { kind: "attribute", path, content, certificate };
    const blocks = x509Blocks(content);
    if (!blocks.some(isOpenPgp)) return undefined;
    if (blocks.some((block) => block.label !== undefined && !isOpenPgp(block)))
      fail("malformed_input", "it holds both X.509 and OpenPGP data. Give one.");
    return { kind: "openpgp", path, content, file: parseOpenPgpKeyFile(content, path) };
  });
  if (other !== undefined) return other;
  const certificates = await readLocked(
    path,
    options,
    async (bytes, passphrase) => certificatesIn(await unlockedBlocks(bytes, passphrase)),
    content,
  );
  const certificate = endCertificate(certificates);
  if (certificates.some((each) => !each.isCa && !each.der.equals(certificate.der)))
    fail("malformed_input", `${inputName(path)} holds the certificates of several subjects. Give one, with its chain.`);
  return { kind: "x509", path, content, certificate, certificates };
}

/** --key, else the file itself if it has the key, else NAME.key beside NAME.pem. */
export function keyFileFor({ path, content }: HeldAs<"x509">, { key }: HeldOptions): string {
  if (key !== undefined) return key;
  if (x509Blocks(content).some(({ label = "" }) => /PRIVATE KEY|^PKCS12$/.test(label))) return path;
  const beside = `${path.replace(/\.(pem|crt|cer|der)$/i, "")}.key`;
  return path !== "-" && existsSync(beside)
    ? beside
    : fail("usage", `Give the private key of ${inputName(path)} with --key.`);
}

export function readHeldKey(held: HeldAs<"x509">, options: HeldOptions): Promise<PrivateKey> {
  const file = keyFileFor(held, options);
  return readLocked(file, options, readPrivateKey, file === held.path ? held.content : undefined);
}

async function signerInAgent(certificate: OpenPgpCertificate, { user }: ForUser, advice: string): Promise<SigningKey> {
  if (!user.hasAgent) fail("usage", advice);
  return agentSigningKey(primaryKeyOf(certificate), "sign a request to the CA").catch((error: unknown) =>
    error instanceof CertbridgeError ? fail("usage", `${advice} ${error.message}`) : Promise.reject(error),
  );
}

/** The certificate speaks for itself. */
export async function holderIdentity(held: Held, options: HeldOptions): Promise<Identity> {
  if (held.kind === "x509") return certificateIdentity(await readHeldKey(held, options), held.certificates);
  if (held.kind === "attribute")
    fail(
      "usage",
      "An attribute certificate has no key. Authenticate with --cert and --cert-key, or with --ref and --secret-file.",
    );
  const { certificate, secretPackets, name } = held.file;
  if (options.key === undefined && secretPackets.length === 0) {
    const isForGnuPg = postQuantumTitle(primaryKeyOf(certificate).algorithm) === undefined;
    if (!isForGnuPg)
      fail("usage", `Give the secret key of ${name} with --key. It is the file that was saved when the key was made.`);
    const advice = `Give the secret key of ${name} with --key. "gpg --export-secret-keys" writes it.`;
    return openPgpIdentity(await signerInAgent(certificate, options, advice), certificate, systemClock());
  }
  const { secret } = await unlockPrimaryKey(
    options.key === undefined ? held.file : await readOpenPgpKeyFile(options, options.key),
    options,
  );
  if (!secret.key.body.equals(certificate.primary.packet.body))
    fail("usage", `The secret key does not belong to ${name}.`);
  return openPgpIdentity(signingKey(secret), certificate, systemClock());
}
