import { toBigInt } from "../base/bytes.js";
import { fail } from "../base/errors.js";
import { memoOf } from "../base/memo.js";
import type { Seconds } from "../base/time.js";
import { digest } from "../crypto/hashes.js";
import type { PublicKey } from "../crypto/public-key.js";
import { publicRandom } from "../crypto/random.js";
import { schemeIdentifier, verifySignature } from "../crypto/signature.js";
import { type Signer, schemeOf } from "../crypto/signer.js";
import { type AlgorithmIdentifier, keyToSpki } from "../crypto/spki.js";
import { type Certificate, parseCertificate, Signed, TbsCertificate } from "./certificate.js";
import { authorityKeyIdentifier, type Extension, subjectKeyIdentifier } from "./extensions.js";
import type { Name } from "./name.js";

export interface Issuer {
  readonly name: Name;
  readonly signer: Signer;
  /** As its certificate has it, which another CA may have written. */
  readonly keyIdentifier?: Buffer;
}

export interface CertificateFields {
  /** From `randomSerial`, where an extension depends on it. */
  readonly serial?: bigint;
  readonly subject: Name;
  readonly publicKey: PublicKey;
  readonly notBefore: Seconds;
  readonly notAfter: Seconds;
  /** All but the two key identifiers, which every certificate gets. */
  readonly extensions: readonly Extension[];
  /** For a CA whose certificates already name its key in another way. */
  readonly keyIdentifier?: Buffer;
}

/** RFC 7093 section 2, method 1. */
function keyIdentifier(key: PublicKey): Buffer {
  return digest("sha256", keyToSpki(key).subjectPublicKey).subarray(0, 20);
}

const extensionFor = memoOf((keyIdentifier: Buffer) => authorityKeyIdentifier.create({ keyIdentifier }));

export function issuerKeyExtension(issuer: Issuer): Extension {
  return extensionFor(issuer.keyIdentifier ?? keyIdentifier(issuer.signer.publicKey));
}

/** 126 random bits, positive, and always 32 hexadecimal digits. */
export function randomSerial(): bigint {
  return (toBigInt(publicRandom(16)) >> 2n) | (1n << 126n);
}

/** Signs what `build` encodes, and wraps it as a certificate or a CRL is wrapped. */
export async function signStructure(
  signer: Signer,
  build: (algorithm: AlgorithmIdentifier) => Buffer,
): Promise<Buffer> {
  const scheme = schemeOf(signer);
  const signatureAlgorithm = schemeIdentifier(scheme);
  const toBeSigned = build(signatureAlgorithm);
  const signatureValue = await signer.sign(scheme, toBeSigned);
  // One faulty RSA or EdDSA signature can give the private key away, so none is released unchecked.
  if (!verifySignature(signer.publicKey, scheme, toBeSigned, signatureValue)) {
    fail("internal", "The signer made a signature that does not verify.");
  }
  return Signed.write({ toBeSigned, signatureAlgorithm, signatureValue });
}

export async function signCertificate(fields: CertificateFields, issuer: Issuer): Promise<Certificate> {
  const { subject, publicKey, notBefore, notAfter } = fields;
  const bytes = await signStructure(issuer.signer, (signature) =>
    TbsCertificate.write({
      version: 2,
      serialNumber: fields.serial ?? randomSerial(),
      signature,
      issuer: issuer.name,
      validity: { notBefore, notAfter },
      subject,
      subjectPublicKeyInfo: keyToSpki(publicKey),
      extensions: [
        ...fields.extensions,
        subjectKeyIdentifier.create(fields.keyIdentifier ?? keyIdentifier(publicKey)),
        issuerKeyExtension(issuer),
      ],
    }),
  );
  return parseCertificate(bytes, "strict");
}
