import { noBytes } from "../base/bytes.js";
import { attempt, CertbridgeError, fail } from "../base/errors.js";
import { schemeHash } from "../crypto/signature.js";
import { hashByName, keyFlags } from "../openpgp/algorithms.js";
import { type Packet, packetTypes } from "../openpgp/packet.js";
import {
  parseSignature,
  type Signature,
  signatureIn,
  signatureTypes,
  writeSignature,
  writeSignedPart,
} from "../openpgp/signature.js";
import { readNotation, type Subpacket, subpacket, subpacketTypes, timeSubpacket } from "../openpgp/subpackets.js";
import { writeMpi } from "../openpgp/wire.js";
import { type Certificate, parseCertificate, signatureScheme } from "../x509/certificate.js";
import type { KeyUsage } from "../x509/extensions.js";
import type { Dialect } from "./user-id.js";

// Section numbers are those of "OpenPGP Signatures Incorporating X.509 Certificates".

export const certificateSubpacket = 100;
const x509Marker = 1;
const majorVersion = 1;
const currentMinorVersion = 4;
const reservedAlgorithm = 100;
const completeTrust = 120;

export const lastOpenPgpTime = 0xffffffff;

/** The hashed area has a two-byte length, and the other subpackets take up to 31 bytes of it. */
const maximumCertificateLength = 0xffff - 31;

export function usageFlags(usages: readonly KeyUsage[], dialect: Dialect): number {
  const has = (...names: KeyUsage[]): boolean => names.some((name) => usages.includes(name));
  const encrypt = keyFlags.encryptCommunications | (dialect === "pgp" ? keyFlags.encryptStorage : keyFlags.split);
  return (
    (has("keyCertSign", "cRLSign") ? keyFlags.certify : 0) |
    (has("digitalSignature", "nonRepudiation") ? keyFlags.sign : 0) |
    (has("keyEncipherment", "dataEncipherment", "keyAgreement") ? encrypt : 0)
  );
}

function flagsFor(usages: readonly KeyUsage[], dialect: Dialect): Buffer {
  const flags = usageFlags(usages, dialect);
  return dialect === "pgp" ? Buffer.of(flags) : Buffer.of(flags, 0, 0, 0);
}

/** Such a certificate converts, since RFC 2440 has an ID for MD2, but nothing here can verify it. */
const md2WithRsa = { oid: "1.2.840.113549.1.1.2", hashId: 5 } as const;

export function hashIdFor(certificate: Certificate): number {
  if (certificate.signed.signatureAlgorithm.algorithm === md2WithRsa.oid) return md2WithRsa.hashId;
  // ML-DSA names no hash, and gets SHA-512 as Ed25519 does.
  const name = schemeHash(signatureScheme(certificate));
  // OpenPGP has no ID for Ed448's SHAKE256, so it gets that of the SHA-3 hash of the same size.
  const hash = hashByName(name === "shake256" ? "sha3-512" : name);
  return hash?.id ?? fail("not_convertible", `it is signed with ${name}, for which OpenPGP has no ID.`);
}

/** The body of the signature packet for a certificate (section 2.3). */
export function signatureFor(certificate: Certificate, dialect: Dialect, minorVersion = currentMinorVersion): Buffer {
  const { notBefore, notAfter, isCa, pathLength, keyUsage, der } = certificate;
  if (notBefore < 0 || notBefore > lastOpenPgpTime)
    fail("not_convertible", "it starts outside the years 1970 to 2106 that OpenPGP can express.");
  if (notAfter <= notBefore) fail("not_convertible", "it does not end after it starts.");
  if (der.length > maximumCertificateLength) fail("not_convertible", "it is too large for a version 4 signature.");

  const hashed = [
    timeSubpacket(subpacketTypes.creationTime, notBefore),
    timeSubpacket(subpacketTypes.expirationTime, Math.min(notAfter - notBefore, lastOpenPgpTime)),
  ];
  if (isCa)
    hashed.push(
      subpacket(
        subpacketTypes.trust,
        Buffer.of(pathLength === undefined ? 255 : (pathLength + 1) % 256, completeTrust),
      ),
    );
  if (keyUsage !== undefined) hashed.push(subpacket(subpacketTypes.keyFlags, flagsFor(keyUsage, dialect)));
  hashed.push(subpacket(certificateSubpacket, Buffer.concat([Buffer.of(x509Marker, majorVersion, minorVersion), der])));

  const signedPart = writeSignedPart({
    version: 4,
    type: signatureTypes.genericCertification,
    algorithm: minorVersion < 4 ? 0 : reservedAlgorithm,
    hashId: hashIdFor(certificate),
    hashed,
  });
  return writeSignature({
    version: 4,
    signedPart,
    digestPrefix: Buffer.alloc(2),
    salt: noBytes,
    value: writeMpi(Buffer.of(1)),
  });
}

function holdsCertificate({ type, data }: Subpacket): boolean {
  return type === certificateSubpacket && data[0] === x509Marker;
}

/**
 * Either mark is enough, the reserved algorithm or the subpacket. If both were needed, damage to one would turn
 * an invalid signature into one that is passed over, and the rest of its keyring would verify.
 */
export function isX509Signature(packet: Packet): boolean {
  if (packet.type !== packetTypes.signature) return false;
  const algorithm = packet.body[2];
  return (
    algorithm === reservedAlgorithm || algorithm === 0 || (signatureIn(packet)?.hashed.some(holdsCertificate) ?? false)
  );
}

export interface EmbeddedCertificate {
  readonly certificate: Certificate;
  readonly minorVersion: number;
}

/** Section 2.3.1. */
export function embeddedCertificate(body: Buffer): EmbeddedCertificate {
  const data =
    parseSignature(body).hashed.find(holdsCertificate)?.data ?? fail("malformed_openpgp", "it has no X.509 subpacket.");
  const [, major, minorVersion = 0] = data;
  if (major !== majorVersion || minorVersion > currentMinorVersion) {
    fail("malformed_openpgp", `its X.509 subpacket is of the unknown version ${major}.${minorVersion}.`);
  }
  return { certificate: parseCertificate(data.subarray(3)), minorVersion };
}

/** PGP keeps the X.509 certificate of a subkey in a notation on its binding signature. */
export function subkeyCertificateIn({ hashed }: Signature): Buffer | undefined {
  const notations = hashed
    .filter(({ type }) => type === subpacketTypes.notation)
    .map(({ data }) => attempt(() => readNotation(data)));
  return notations.flatMap((notation) =>
    notation instanceof CertbridgeError || notation.name !== "x509certificate@pgp.com" ? [] : notation.value,
  )[0];
}
