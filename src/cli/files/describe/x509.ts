import { hex } from "../../../base/bytes.js";
import { attempt, CertbridgeError } from "../../../base/errors.js";
import { digest } from "../../../crypto/hashes.js";
import { describeKey } from "../../../crypto/public-key.js";
import { schemeFromIdentifier } from "../../../crypto/signature.js";
import { type AlgorithmIdentifier, keyFromSpki, keyHash, type SubjectPublicKeyInfo } from "../../../crypto/spki.js";
import { describeHolderField, describeTarget, parseAttributeCertificate } from "../../../x509/attribute-certificate.js";
import { isSignedBy, parseCertificate } from "../../../x509/certificate.js";
import { allEntries, parseCrl } from "../../../x509/crl.js";
import {
  basicConstraints,
  type Extension,
  extendedKeyUsage,
  keyPurposes,
  keyUsage,
  subjectAltName,
} from "../../../x509/extensions.js";
import { formatGeneralName } from "../../../x509/general-name.js";
import { formatName } from "../../../x509/name.js";
import { privilegesIn } from "../../../x509/privileges.js";
import { parseCertificationRequest } from "../../../x509/request.js";
import { type Description, time } from "./description.js";
import { describeNameConstraints } from "./name-constraints.js";

export function describeAlgorithm(identifier: AlgorithmIdentifier): string {
  const scheme = attempt(() => schemeFromIdentifier(identifier));
  if (scheme instanceof CertbridgeError) return identifier.algorithm;
  const family = scheme.key === "ec" ? "ecdsa" : scheme.key;
  const name = "pssSaltLength" in scheme ? "rsa-pss" : family;
  return scheme.hash === undefined ? name : `${name} with ${scheme.hash}`;
}

export function describeSpki(spki: SubjectPublicKeyInfo): Description {
  const key = attempt(() => keyFromSpki(spki, "lenient"));
  return key instanceof CertbridgeError
    ? { key: spki.algorithm.algorithm }
    : { key: describeKey(key), keyHash: keyHash(key) };
}

const explained = [subjectAltName, keyUsage, extendedKeyUsage, basicConstraints].map(({ oid }) => oid);

export function describeExtensions(extensions: readonly Extension[] = []): Description {
  const constraints = basicConstraints.find(extensions, "lenient");
  const purposeName = (oid: string): string =>
    Object.entries(keyPurposes).find(([, known]) => known === oid)?.[0] ?? oid;
  return {
    alternativeNames: subjectAltName.find(extensions, "lenient")?.map(formatGeneralName),
    ca: constraints?.cA,
    pathLength: constraints?.pathLenConstraint,
    keyUsage: keyUsage.find(extensions, "lenient"),
    keyPurposes: extendedKeyUsage.find(extensions, "lenient")?.map(purposeName),
    nameConstraints: describeNameConstraints(extensions),
    otherExtensions: extensions
      .filter(({ extnID }) => !explained.includes(extnID))
      .map(({ extnID, critical }) => (critical ? `${extnID} (critical)` : extnID)),
  };
}

export function describeCertificate(bytes: Buffer): Description {
  const { serial, subject, issuer, notBefore, notAfter, publicKey, extensions, signed } = parseCertificate(bytes);
  return {
    type: "X.509 certificate",
    id: serial,
    subject: formatName(subject),
    issuer: formatName(issuer),
    notBefore: time(notBefore),
    notAfter: time(notAfter),
    key: describeKey(publicKey),
    keyHash: keyHash(publicKey),
    ...describeExtensions(extensions),
    signature: describeAlgorithm(signed.signatureAlgorithm),
    sha256: hex(digest("sha256", bytes)),
  };
}

export function describeAttributeCertificate(bytes: Buffer): Description {
  const { serial, holder, issuer, notBefore, notAfter, attributes, targets, extensions, signed } =
    parseAttributeCertificate(bytes);
  return {
    type: "attribute certificate",
    id: serial,
    holder: describeHolderField(holder),
    issuer: formatName(issuer),
    notBefore: time(notBefore),
    notAfter: time(notAfter),
    attributes: privilegesIn(attributes),
    targets: targets?.map(describeTarget),
    ...describeExtensions(extensions),
    signature: describeAlgorithm(signed.signatureAlgorithm),
  };
}

export function describeCrl(bytes: Buffer): Description {
  const crl = parseCrl(bytes);
  const { issuer, number, thisUpdate, nextUpdate, signed } = crl;
  return {
    type: "CRL",
    issuer: formatName(issuer),
    number: number?.toString(),
    thisUpdate: time(thisUpdate),
    nextUpdate: time(nextUpdate),
    signature: describeAlgorithm(signed.signatureAlgorithm),
    revoked: allEntries(crl).map((entry) => ({
      id: entry.serial,
      issuer: entry.issuer && formatName(entry.issuer),
      time: time(entry.time),
      reason: entry.reason,
    })),
  };
}

/** Attributes other than the extensions are left out: one may be a challenge password. */
export function describeCertificationRequest(bytes: Buffer): Description {
  const request = parseCertificationRequest(bytes);
  const key = attempt(() => keyFromSpki(request.publicKey, "lenient"));
  return {
    type: "PKCS#10 request",
    subject: formatName(request.subject),
    ...describeSpki(request.publicKey),
    ...describeExtensions(request.extensions),
    signature: describeAlgorithm(request.signed.signatureAlgorithm),
    signatureValid: !(key instanceof CertbridgeError) && isSignedBy(request, key),
  };
}
