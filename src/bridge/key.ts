import { bitLength } from "../base/bytes.js";
import { attempt, CertbridgeError, fail } from "../base/errors.js";
import type { Seconds } from "../base/time.js";
import { isLattice, lattices } from "../crypto/post-quantum/algorithms.js";
import type { PublicKey } from "../crypto/public-key.js";
import * as der from "../der/index.js";
import { type Key, makeKey } from "../openpgp/key.js";
import { fieldNames, readKeyFields, usualAlgorithm, writeKeyMaterial } from "../openpgp/key-material.js";
import type { Certificate } from "../x509/certificate.js";
import { type Extension, extensionType } from "../x509/extensions.js";
import { attributesOf } from "../x509/name.js";
import { Time } from "../x509/time.js";
import { lastOpenPgpTime } from "./signature.js";
import { keyCreationIn } from "./user-id.js";

// Section 2.1 of "OpenPGP Signatures Incorporating X.509 Certificates".

/** The document defines the SEQUENCE. PGP also writes the bare time. */
const pgpExtension = extensionType(
  "PGPExtension",
  "1.3.6.1.4.1.3401.8.1.1",
  der.choice({ structure: der.sequence({ version: der.withDefault(der.integer, 0), keyCreation: Time }), time: Time }),
);

export const keyCreationExtension = {
  oid: pgpExtension.oid,
  create: (keyCreation: Seconds): Extension =>
    pgpExtension.create({ kind: "structure", value: { version: 0, keyCreation } }),
  find(extensions: readonly Extension[], mode: der.Mode): Seconds | undefined {
    const found = pgpExtension.find(extensions, mode);
    return found?.kind === "structure" ? found.value.keyCreation : found?.value;
  },
};

function keyCreationTime({ subject, extensions, notBefore }: Certificate): Seconds {
  const [inSubject] = attributesOf(subject).flatMap((attribute) => keyCreationIn(attribute) ?? []);
  return inSubject ?? keyCreationExtension.find(extensions, "lenient") ?? notBefore;
}

/** Far above any real key, and low enough for four such numbers to fit a version 4 key packet. */
const maximumNumberBits = 0xffff;

function isTooLarge(publicKey: PublicKey): boolean {
  return Object.values(publicKey).some((value) => Buffer.isBuffer(value) && bitLength(value) > maximumNumberBits);
}

/** Of a chain. An ML-DSA issuer has no OpenPGP form, so it reaches relying parties in X.509. */
export function convertibleIssuers(chain: readonly Certificate[]): Certificate[] {
  return chain.filter(({ publicKey }) => !isLattice(publicKey.type));
}

export function checkInOpenPgp({ type }: Pick<PublicKey, "type">): void {
  if (isLattice(type))
    fail("not_convertible", `its key is ${lattices[type].title}, which OpenPGP has only as half of a composite key.`);
}

/** The key packet for a certificate whose key is not on the keyring yet. */
export function keyFor(certificate: Certificate): Key {
  const { publicKey, keyUsage = [] } = certificate;
  checkInOpenPgp(publicKey);
  const created = keyCreationTime(certificate);
  if (created < 0 || created > lastOpenPgpTime)
    fail("not_convertible", "its key dates from outside the years 1970 to 2106.");
  if (isTooLarge(publicKey)) fail("not_convertible", "its key is too large for OpenPGP.");
  const signs = (["digitalSignature", "nonRepudiation", "keyCertSign", "cRLSign"] as const).some((usage) =>
    keyUsage.includes(usage),
  );
  return makeKey(4, created, publicKey, usualAlgorithm(4, publicKey, keyUsage.includes("keyAgreement") && !signs));
}

/**
 * The first field of a key packet that conversion would not write for this key. A key that exists already keeps its
 * version, its times and its choice among the algorithm's numbers, so those are never one.
 */
export function keyDifference({ algorithm, materialBytes, material }: Key, publicKey: PublicKey): string | undefined {
  const actual = attempt(() => readKeyFields(algorithm, materialBytes, false));
  if (actual instanceof CertbridgeError) return actual.code === "unsupported_algorithm" ? "algorithm" : "encoding";
  if (isTooLarge(publicKey)) return "key material";
  const wanted = writeKeyMaterial(algorithm, publicKey);
  const isOtherType = !(material instanceof CertbridgeError) && material.type !== publicKey.type;
  const expected = attempt(() => readKeyFields(algorithm, wanted, false));
  if (isOtherType || expected instanceof CertbridgeError) return "algorithm";
  if (expected.curve && !actual.curve?.equals(expected.curve)) return "curve";
  const index = expected.values.findIndex((value, at) => !actual.values[at]?.equals(value));
  if (index >= 0) return fieldNames(algorithm)[index];
  if (expected.kdfParameters && !actual.kdfParameters?.equals(expected.kdfParameters)) return "KDF parameters";
  if (material instanceof CertbridgeError) return "algorithm";
  // A padded number would give the same key another fingerprint.
  return wanted.equals(materialBytes) ? undefined : "encoding";
}
