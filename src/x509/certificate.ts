import { pem } from "../base/blocks.js";
import { fromBigInt, hex } from "../base/bytes.js";
import { attempt, CertbridgeError, fail } from "../base/errors.js";
import { quote } from "../base/text.js";
import type { Seconds } from "../base/time.js";
import { digest } from "../crypto/hashes.js";
import { isMlDsa } from "../crypto/post-quantum/algorithms.js";
import type { PublicKey } from "../crypto/public-key.js";
import { type Scheme, schemeFromIdentifier, verifySignature } from "../crypto/signature.js";
import { AlgorithmIdentifier, keyFromSpki, SubjectPublicKeyInfo } from "../crypto/spki.js";
import * as der from "../der/index.js";
import {
  basicConstraints,
  type Extension,
  Extensions,
  extendedKeyUsage,
  type KeyUsage,
  keyUsage,
  subjectAltName,
  subjectKeyIdentifier,
} from "./extensions.js";
import { directoryName, formatGeneralName, type GeneralName } from "./general-name.js";
import { Name, sameName } from "./name.js";
import { Time } from "./time.js";

/** RFC 5280 section 4.1. */
export const TbsCertificate = der.sequence({
  version: der.withDefault(der.explicit(0, der.integer), 0),
  serialNumber: der.bigInteger,
  signature: AlgorithmIdentifier,
  issuer: Name,
  validity: der.sequence({ notBefore: Time, notAfter: Time }),
  subject: Name,
  subjectPublicKeyInfo: SubjectPublicKeyInfo,
  issuerUniqueID: der.optional(der.implicit(1, der.contents(3))),
  subjectUniqueID: der.optional(der.implicit(2, der.contents(3))),
  extensions: der.optional(der.explicit(3, Extensions)),
});

/** The envelope that certificates and CRLs share. */
export const Signed = der.sequence({
  toBeSigned: der.opaqueSequence,
  signatureAlgorithm: AlgorithmIdentifier,
  signatureValue: der.byteBitString,
});

/** A certificate that parses. Whether it is valid is a question for `findPath`. */
export interface Certificate {
  readonly der: Buffer;
  readonly signed: der.Infer<typeof Signed>;
  /** 1 to 3. */
  readonly version: number;
  /** Upper-case hexadecimal, as OpenSSL prints it. */
  readonly serial: string;
  readonly issuer: Name;
  readonly subject: Name;
  readonly notBefore: Seconds;
  readonly notAfter: Seconds;
  readonly publicKey: PublicKey;
  readonly extensions: readonly Extension[];
  readonly altNames: readonly GeneralName[];
  readonly isCa: boolean;
  readonly pathLength: number | undefined;
  readonly keyUsage: readonly KeyUsage[] | undefined;
  readonly keyPurposes: readonly string[] | undefined;
  readonly keyIdentifier: Buffer | undefined;
}

/** Only the inner one is signed, so the outer one must not differ (RFC 5280 section 4.1.1.2). */
export function checkSameAlgorithm(inner: AlgorithmIdentifier, { signatureAlgorithm }: der.Infer<typeof Signed>): void {
  if (!AlgorithmIdentifier.write(inner).equals(AlgorithmIdentifier.write(signatureAlgorithm))) {
    fail("malformed_der", "It names two different signature algorithms.");
  }
}

export function formatSerial(serial: bigint): string {
  return serial < 0n ? `-${formatSerial(-serial)}` : hex(fromBigInt(serial)) || "00";
}

export function parseSerial(text: string): bigint {
  return text.startsWith("-") ? -parseSerial(text.slice(1)) : BigInt(`0x${text}`);
}

/** The SHA-256 of the whole certificate, as `openssl x509 -fingerprint -sha256` gives it without colons. */
export function fingerprintOf({ der: bytes }: Pick<Certificate, "der">): string {
  return hex(digest("sha256", bytes));
}

export function parseCertificate(bytes: Buffer, mode: der.Mode = "lenient"): Certificate {
  const signed = der.decode(Signed, bytes, "Certificate", mode);
  const tbs = der.decode(TbsCertificate, signed.toBeSigned, "Certificate.tbsCertificate", mode);
  checkSameAlgorithm(tbs.signature, signed);
  const { serialNumber, issuer, subject, validity, extensions = [] } = tbs;
  const constraints = basicConstraints.find(extensions, mode);
  if ((constraints?.pathLenConstraint ?? 0) < 0) fail("malformed_der", "The certificate's path length is negative.");
  return {
    der: bytes,
    signed,
    version: tbs.version + 1,
    serial: formatSerial(serialNumber),
    issuer,
    subject,
    ...validity,
    publicKey: keyFromSpki(tbs.subjectPublicKeyInfo, mode),
    extensions,
    altNames: subjectAltName.find(extensions, mode) ?? [],
    isCa: constraints?.cA ?? false,
    pathLength: constraints?.pathLenConstraint,
    keyUsage: keyUsage.find(extensions, mode),
    keyPurposes: extendedKeyUsage.find(extensions, mode),
    keyIdentifier: subjectKeyIdentifier.find(extensions, mode),
  };
}

export function signatureScheme(certificate: Pick<Certificate, "signed">): Scheme {
  return schemeFromIdentifier(certificate.signed.signatureAlgorithm);
}

export function isSignedBy(certificate: Pick<Certificate, "signed">, key: PublicKey): boolean {
  const scheme = attempt(() => signatureScheme(certificate));
  const { toBeSigned, signatureValue } = certificate.signed;
  return !(scheme instanceof CertbridgeError) && verifySignature(key, scheme, toBeSigned, signatureValue);
}

export function hasCheckableSignature(certificate: Pick<Certificate, "signed">): boolean {
  return !(attempt(() => signatureScheme(certificate)) instanceof CertbridgeError);
}

export function isSignedWithMlDsa(certificate: Pick<Certificate, "signed">): boolean {
  return hasCheckableSignature(certificate) && isMlDsa(signatureScheme(certificate).key);
}

export function isSelfIssued({ subject, issuer }: Pick<Certificate, "subject" | "issuer">): boolean {
  return sameName(subject, issuer);
}

export function allowsUsage(certificate: Certificate, usage: KeyUsage): boolean {
  return certificate.keyUsage?.includes(usage) ?? true;
}

/** The subject, unless it is empty, and the alternative names. */
export function generalNamesOf({ subject, altNames }: Pick<Certificate, "subject" | "altNames">): GeneralName[] {
  return [...(subject.value.length > 0 ? [directoryName(subject)] : []), ...altNames];
}

export function namesOf(certificate: Pick<Certificate, "subject" | "altNames">): string[] {
  return generalNamesOf(certificate).map(formatGeneralName);
}

/** How a message names it. */
export function certificateLabel(certificate: Certificate): string {
  return quote(namesOf(certificate)[0] ?? certificate.serial);
}

export function certificatesPem(certificates: readonly { readonly der: Buffer }[]): string {
  return certificates.map((certificate) => pem("CERTIFICATE", certificate.der)).join("");
}
