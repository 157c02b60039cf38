import { createPrivateKey, type KeyObject } from "node:crypto";
import { type Block, checkNoLooseBase64, intact, isOpenPgp, pem, wrongKind } from "../base/blocks.js";
import { attempt, CertbridgeError, fail, succeeds, within } from "../base/errors.js";
import { exportPkcs8, importPostQuantum, OneAsymmetricKey, type PrivateKey } from "../crypto/private-key.js";
import { decode } from "../der/index.js";
import {
  type AttributeCertificate,
  attributeCertificateLabel,
  parseAttributeCertificate,
} from "./attribute-certificate.js";
import { EncryptedPrivateKeyInfo, labels, x509Blocks } from "./blocks.js";
import { type Certificate, parseCertificate } from "./certificate.js";
import { type Crl, parseCrl } from "./crl.js";
import { sameName } from "./name.js";
import { decryptWith } from "./password-ciphers.js";
import type { CertificationRequest } from "./request.js";
import { parseCertificationRequest } from "./request.js";

// Reads certificates, CRLs and keys from a file in any of the usual forms.

/** Takes the fault of one item, so that the others can go on. */
export type Skip = (fault: CertbridgeError) => void;

/** Without `skip`, or if none is good, the first fault fails all. */
export function keepGood<T>(results: readonly (T | CertbridgeError)[], skip: Skip | undefined): T[] {
  const good = results.filter((result): result is T => !(result instanceof CertbridgeError));
  for (const fault of results.filter((result) => result instanceof CertbridgeError)) {
    if (skip === undefined || good.length === 0) throw fault;
    skip(fault);
  }
  return good;
}

export function mayBeCertificate({ label, bytes }: Block): boolean {
  return label === undefined ? bytes[0] === 0x30 : /^((X509 |TRUSTED )?CERTIFICATE|PKCS7)$/.test(label);
}

function certificateIn(block: Block): Certificate {
  if (block.label === "TRUSTED CERTIFICATE")
    fail(
      "malformed_input",
      "it has OpenSSL's trust settings, which are not read. `openssl x509` writes it without them.",
    );
  return parseCertificate(intact(block).bytes);
}

/** Other blocks beside them, such as a key, are passed over.  */
export function certificatesIn(blocks: readonly Block[], skip?: Skip): Certificate[] {
  const found = blocks.filter(mayBeCertificate);
  if (found.length === 0) wrongKind(blocks[0], "an X.509 certificate");
  const results = found.map((block, index) =>
    attempt(() => within(`certificate ${index + 1}`, () => certificateIn(block))),
  );
  return keepGood(results, skip);
}

/** The certificates in a PEM, DER, base64 or PKCS#7 file. */
export function readCertificates(input: Buffer): Certificate[] {
  return certificatesIn(x509Blocks(input));
}

/** The certificate that a chain is about. PKCS#7 has no order, so it is the first that issued none of the others. */
export function endCertificate(chain: readonly Certificate[]): Certificate {
  const isIssuer = (certificate: Certificate): boolean =>
    certificate.isCa && chain.some((other) => other !== certificate && sameName(other.issuer, certificate.subject));
  return chain.find((each) => !isIssuer(each)) ?? chain[0] ?? fail("malformed_input", "it holds no certificate.");
}

export function readEndCertificate(input: Buffer): Certificate {
  return endCertificate(readCertificates(input));
}

/** Whatever its label says, unless it is plainly something else. */
function mayBeCrl({ label, bytes, damage }: Block): boolean {
  if (damage !== undefined || label?.endsWith("CRL") || succeeds(() => parseCrl(bytes))) return true;
  return label === undefined && bytes[0] === 0x30 && !succeeds(() => parseCertificate(bytes));
}

/** A damaged CRL is never passed over: what it lists would count as good. */
export function readCrls(input: Buffer): Crl[] {
  checkNoLooseBase64(input);
  const blocks = x509Blocks(input);
  const found = blocks.filter(mayBeCrl);
  if (found.length === 0) wrongKind(blocks[0], "a CRL");
  return found.map((block, index) => within(`CRL ${index + 1}`, () => parseCrl(intact(block).bytes)));
}

const keyLabels = ["PRIVATE KEY", "ENCRYPTED PRIVATE KEY", "RSA PRIVATE KEY", "EC PRIVATE KEY", "DSA PRIVATE KEY"];

/** Undefined unless it is unencrypted PKCS#8 with a post-quantum key. */
function postQuantumIn(bytes: Buffer): PrivateKey | undefined {
  const key = attempt(() => decode(OneAsymmetricKey, bytes, "PrivateKeyInfo", "lenient"));
  return key instanceof CertbridgeError ? undefined : importPostQuantum(key);
}

/** Node.js 20 cannot tell such a key from a wrong passphrase, so it is decrypted here. */
function encryptedPostQuantumIn(bytes: Buffer, passphrase: string): PrivateKey | undefined {
  const plain = attempt(() => {
    const { encryptionAlgorithm, encryptedData } = decode(EncryptedPrivateKeyInfo, bytes, "key", "lenient");
    return decryptWith(encryptionAlgorithm, encryptedData, passphrase);
  });
  return Buffer.isBuffer(plain) ? postQuantumIn(plain) : undefined;
}

function readWithOpenSsl({ label, bytes, encryption }: Block, passphrase = ""): KeyObject | undefined {
  const headers = encryption === undefined ? "" : `Proc-Type: 4,ENCRYPTED\nDEK-Info: ${encryption}\n\n`;
  for (const form of encryption === undefined ? keyLabels : [label ?? ""]) {
    try {
      // With no passphrase at all, OpenSSL may ask for one on the terminal.
      return createPrivateKey({ key: pem(form, bytes, headers), passphrase });
    } catch {
      // DER has no label to tell the forms apart, so the next one may fit.
    }
  }
  return undefined;
}

/** PKCS#8, encrypted or not, or one of the older forms. */
export function readPrivateKeyBlock(block: Block, passphrase?: string): PrivateKey {
  const { bytes, encryption } = intact(block);
  const isEncrypted =
    encryption !== undefined || succeeds(() => decode(EncryptedPrivateKeyInfo, bytes, "key", "lenient"));
  if (!isEncrypted)
    return (
      postQuantumIn(bytes) ??
      readWithOpenSsl(block) ??
      fail("malformed_input", "it holds no private key that can be read. `openssl pkey` rewrites a key as PKCS#8.")
    );
  if (passphrase === undefined) fail("wrong_passphrase", "the key is encrypted, and needs its passphrase.");
  const opened = readWithOpenSsl(block, passphrase);
  const key = opened ? (postQuantumIn(exportPkcs8(opened)) ?? opened) : encryptedPostQuantumIn(bytes, passphrase);
  return key ?? fail("wrong_passphrase", "the passphrase does not open the key.");
}

function privateKeyIn(blocks: readonly Block[], passphrase?: string): PrivateKey {
  const block = blocks.find(({ label = "" }) => keyLabels.includes(label));
  return readPrivateKeyBlock(block ?? wrongKind(blocks[0], "a private key"), passphrase);
}

/** The blocks of a file, with PKCS#12 opened. Its ciphers are loaded only for such a file. */
export async function unlockedBlocks(input: Buffer, passphrase?: string): Promise<Block[]> {
  const blocks = x509Blocks(input);
  if (!blocks.some(({ label }) => label === labels.pkcs12)) return blocks;
  const { openPkcs12 } = await import("./pkcs12.js");
  return blocks.flatMap((block) =>
    block.label === labels.pkcs12 ? openPkcs12(intact(block).bytes, passphrase ?? "") : block,
  );
}

/** The private key in a PEM, DER, base64 or PKCS#12 file. */
export async function readPrivateKey(input: Buffer, passphrase?: string): Promise<PrivateKey> {
  return privateKeyIn(await unlockedBlocks(input, passphrase), passphrase);
}

export interface AttributeBundle {
  readonly attributeCertificates: readonly AttributeCertificate[];
  /** Those that came with them, such as their authority's. */
  readonly certificates: readonly Certificate[];
}

/** Undefined if the file has no attribute certificate. */
export function readAttributeBundle(input: Buffer): AttributeBundle | undefined {
  const blocks = x509Blocks(input);
  const found = blocks.filter(({ label }) => label === attributeCertificateLabel);
  if (found.length === 0) return undefined;
  // A verdict on the one would be taken for a verdict on the other.
  if (blocks.some(isOpenPgp))
    fail("malformed_input", "it holds both an attribute certificate and OpenPGP data. Give one.");
  return {
    attributeCertificates: found.map((block, index) =>
      within(`attribute certificate ${index + 1}`, () => parseAttributeCertificate(intact(block).bytes)),
    ),
    certificates: blocks.some(mayBeCertificate) ? certificatesIn(blocks) : [],
  };
}

/** The one request among the blocks of a file. */
export function onlyRequestIn(blocks: readonly Block[]): CertificationRequest {
  const [block = wrongKind(blocks[0], "a certificate request"), second] = blocks.filter(({ label }) =>
    label?.endsWith("CERTIFICATE REQUEST"),
  );
  if (second !== undefined) fail("malformed_input", "it holds several requests. Give one.");
  return parseCertificationRequest(intact(block).bytes);
}
