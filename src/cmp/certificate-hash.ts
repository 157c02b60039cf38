import { fail } from "../base/errors.js";
import { digest, type HashName, hashes } from "../crypto/hashes.js";
import { isMlDsa } from "../crypto/post-quantum/algorithms.js";
import { type Scheme, schemeFromIdentifier, schemeHash } from "../crypto/signature.js";
import type { AlgorithmIdentifier } from "../crypto/spki.js";
import { decode } from "../der/index.js";
import { hashById } from "../openpgp/algorithms.js";
import { parseCertificate, primaryKeyOf, userIdsOf } from "../openpgp/certificate.js";
import { createdAt, isCertification, mayBeIssuedBy, signatureIn } from "../openpgp/signature.js";
import { Signed } from "../x509/certificate.js";
import { CmpCertificate } from "./message.js";

/** The hash of the newest certification that is not a self-signature, and of the first where several are as new. */
function certificationHash(bytes: Buffer): HashName {
  const certificate = parseCertificate(bytes);
  const key = primaryKeyOf(certificate);
  const [newest] = userIdsOf(certificate)
    .flatMap(({ followers }) => followers.flatMap((packet) => signatureIn(packet) ?? []))
    .filter((signature) => isCertification(signature.type) && !mayBeIssuedBy(signature, key))
    .sort((left, right) => createdAt(right) - createdAt(left));
  return (
    hashById(newest?.hashId ?? 0)?.name ??
    fail("malformed_openpgp", "The certificate has no certification with a known hash.")
  );
}

function schemeOn(certificate: Buffer): Scheme {
  return schemeFromIdentifier(decode(Signed, certificate, "Certificate", "lenient").signatureAlgorithm);
}

function ownHash({ kind, value }: CmpCertificate): HashName {
  if (kind === "openPGPCert") return certificationHash(value);
  if (kind === "wtlsCert")
    fail("unsupported_request", "A WTLS certificate is carried unopened, so its hash is unknown.");
  return schemeHash(schemeOn(value));
}

/** The certHash of a certConf: over the whole CMPCertificate, by default with the hash that the CA signed with. */
export function certificateHash(certificate: CmpCertificate, hash: HashName = ownHash(certificate)): Buffer {
  return digest(hash, CmpCertificate.write(certificate));
}

/** The hashAlg for a certConf. Only ML-DSA needs one, since no RFC gives it a hash for this. */
export function hashToState(certificate: CmpCertificate): AlgorithmIdentifier | undefined {
  if (certificate.kind !== "x509v3PKCert" && certificate.kind !== "x509v2AttCert") return undefined;
  const scheme = schemeOn(certificate.value);
  return isMlDsa(scheme.key) ? { algorithm: hashes[schemeHash(scheme)].oid } : undefined;
}

/** OpenSSL 3.0 takes 256 bits of SHAKE256, where RFC 9481 asks for 512. That is `short`. */
export function matchCertificateHash(
  certHash: Buffer,
  certificate: CmpCertificate,
  hash: HashName = ownHash(certificate),
): "whole" | "short" | undefined {
  const expected = certificateHash(certificate, hash);
  if (certHash.equals(expected)) return "whole";
  return hash === "shake256" && certHash.equals(expected.subarray(0, 32)) ? "short" : undefined;
}
