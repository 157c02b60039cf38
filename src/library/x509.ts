import { asBuffer } from "../base/bytes.js";
import { fail } from "../base/errors.js";
import type { X509Wish } from "../client/requests/x509.js";
import { proofWith } from "../client/requests/x509.js";
import { CertRequest, controlTypes } from "../cmp/crmf.js";
import { generatePrivateKey } from "../crypto/generation.js";
import type { KeySpec } from "../crypto/key-spec.js";
import type { PrivateKey } from "../crypto/private-key.js";
import { specFromAlgorithm } from "../crypto/spki.js";
import { decode, integer } from "../der/index.js";
import { subjectAltName } from "../x509/extensions.js";
import { readPrivateKey } from "../x509/files.js";
import { emptyName } from "../x509/name.js";
import type { Input } from "./input.js";
import { bytesOf } from "./input.js";
import type { Template } from "./templates.js";

// The request that an X.509 template and the caller's key amount to.

function readX509Template(bytes: Buffer): Pick<X509Wish, "subject" | "altNames"> & { generate?: KeySpec } {
  const { certTemplate, controls = [] } = decode(CertRequest, bytes, "The template").value;
  const { subject = emptyName, extensions = [], publicKey } = certTemplate;
  const family = publicKey && specFromAlgorithm(publicKey.algorithm, "strict");
  const bits = controls.find(({ type }) => type === controlTypes.rsaKeyLen)?.value;
  return {
    subject,
    altNames: subjectAltName.find(extensions, "strict") ?? [],
    generate: family?.type === "rsa" && bits ? { ...family, n: decode(integer, bits, "rsaKeyLen") } : family,
  };
}

/** `madeHere` is the new key, if neither the caller nor the CA supplies one. */
export async function x509WishFor(
  { bytes, validitySeconds: lifetime }: Template,
  secretKey: Input | undefined,
  passphrase: string | undefined,
): Promise<{ wish: X509Wish; madeHere?: PrivateKey }> {
  const { generate, ...names } = readX509Template(asBuffer(bytes));
  if (generate !== undefined && secretKey !== undefined)
    fail("usage", "The template asks the CA for a key, so leave the option `secretKey` out.");
  if (generate !== undefined) return { wish: { ...names, lifetime, generate } };
  const key = await (secretKey === undefined
    ? generatePrivateKey("p256")
    : readPrivateKey(bytesOf(secretKey), passphrase));
  return { wish: { ...names, lifetime, ...proofWith(key) }, madeHere: secretKey === undefined ? key : undefined };
}
