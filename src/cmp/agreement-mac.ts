import { hash } from "node:crypto";
import { attempt, CertbridgeError, fail } from "../base/errors.js";
import { type HashName, hashes, hmacWithSha256 } from "../crypto/hashes.js";
import { AlgorithmIdentifier } from "../crypto/spki.js";
import * as der from "../der/index.js";
import type { Certificate } from "../x509/certificate.js";
import { IssuerAndSerialNumber } from "../x509/cms/key-recipients.js";
import type { Name } from "../x509/name.js";
import { hmacHash, hmacKey, type MacKey, oneWayFunction } from "./mac.js";

// MACs under a secret that two keys have agreed, for keys that cannot sign.

export const dhBasedMac = "1.2.840.113533.7.66.30";

/** RFC 9810 section 5.1.3.2. */
const DhbmParameter = der.sequence({ owf: AlgorithmIdentifier, mac: AlgorithmIdentifier });

export const usualAgreementMac: AlgorithmIdentifier = {
  algorithm: dhBasedMac,
  parameters: DhbmParameter.write({ owf: { algorithm: hashes.sha256.oid }, mac: { algorithm: hmacWithSha256 } }),
};

/** DHBasedMac. */
export function agreedMacKey(secret: Buffer, algorithm: AlgorithmIdentifier): MacKey {
  const parameters = algorithm.parameters ?? fail("malformed_der", "The MAC algorithm has no parameters.");
  const { owf, mac } = der.decode(DhbmParameter, parameters, "DHBMParameter");
  return hmacKey(algorithm, hmacHash(mac), hash(oneWayFunction(owf).name, secret, "buffer"));
}

const pkixAlgorithms = "1.3.6.1.5.5.7.6";
const sha2 = ["sha224", "sha256", "sha384", "sha512"] as const;

/** The static proofs of RFC 6955. Those for finite fields compute the same, and clients use them on curves too. */
const staticProofs = new Map<string, HashName>([
  [`${pkixAlgorithms}.3`, "sha1"],
  ...[15, 25].flatMap((first) => sha2.map((name, index) => [`${pkixAlgorithms}.${first + index}`, name] as const)),
]);

const DhSigStatic = der.sequence({ issuerAndSerial: der.optional(IssuerAndSerialNumber), hashValue: der.octetString });

/**
 * Undefined unless the algorithm is a static proof. Its key is the hash of the secret between two names. Programs differ
 * on whether those are the subject and issuer of the CA's certificate, or the requester and the CA, so it gives both.
 */
export function staticProofKeys(
  secret: Buffer,
  algorithm: AlgorithmIdentifier,
  own: Certificate,
  requester: Name,
): MacKey[] | undefined {
  const name = staticProofs.get(algorithm.algorithm);
  if (name === undefined) return undefined;
  const keyBetween = (leading: Name, trailing: Name): MacKey => {
    const key = hash(name, Buffer.concat([leading.der, secret, trailing.der]), "buffer");
    return hmacKey(algorithm, { name, size: hashes[name].size }, key);
  };
  return [keyBetween(own.subject, own.issuer), keyBetween(requester, own.subject)];
}

/** The MAC in a static proof's value, which some programs send bare. */
export function staticProofMac(value: Buffer): Buffer {
  const wrapped = attempt(() => der.decode(DhSigStatic, value, "DhSigStatic"));
  return wrapped instanceof CertbridgeError ? value : wrapped.hashValue;
}
