import { hex } from "../base/bytes.js";
import { attempt, CertbridgeError } from "../base/errors.js";
import { quote } from "../base/text.js";
import type { Certificate as OpenPgpCertificate } from "../openpgp/certificate.js";
import { type Key, parseKey } from "../openpgp/key.js";
import { type Packet, packetTypes } from "../openpgp/packet.js";
import type { Certificate } from "../x509/certificate.js";
import { checkInOpenPgp, keyDifference } from "./key.js";
import { type EmbeddedCertificate, embeddedCertificate, isX509Signature, signatureFor } from "./signature.js";
import { signatureDifferences } from "./signature-difference.js";
import { type Dialect, dialects, userIdFor } from "./user-id.js";

// The first step of section 1.2 of "OpenPGP Signatures Incorporating X.509 Certificates": convert the embedded
// certificate again, and compare.

/** Where the packets first differ from those that the certificate gives. */
export interface Mismatch {
  readonly packet: "key" | "userId" | "signature";
  /** In words, such as `RSA modulus` or `key flags`. */
  readonly field: string;
}

type Comparison =
  | { readonly dialect: Dialect; readonly mismatch?: undefined; readonly problem?: undefined }
  | { readonly dialect?: undefined; readonly mismatch: Mismatch; readonly problem: string };

export type Rebuilt = Comparison & {
  readonly fingerprint: string;
  readonly userId: string;
  readonly certificate: Certificate | undefined;
};

function differs(packet: "key" | "signature", field: string): Comparison {
  return { mismatch: { packet, field }, problem: `the ${packet} packet differs from the certificate in its ${field}` };
}

function unreadable(packet: "key" | "signature", field: string, { message }: CertbridgeError): Comparison {
  return { mismatch: { packet, field }, problem: `the ${packet} packet cannot be read: ${message.replace(/\.$/, "")}` };
}

function compare(
  key: Key,
  owner: Packet,
  signature: Packet,
  { certificate, minorVersion }: EmbeddedCertificate,
): Comparison {
  if (owner.type !== packetTypes.userId)
    return { mismatch: { packet: "userId", field: "type" }, problem: "the signature does not follow a User ID" };
  const refusal = attempt(() => checkInOpenPgp(certificate.publicKey));
  if (refusal instanceof CertbridgeError)
    return {
      mismatch: { packet: "key", field: "algorithm" },
      problem: `the certificate cannot be converted: ${refusal.message.replace(/\.$/, "")}`,
    };
  const keyField = keyDifference(key, certificate.publicKey);
  if (keyField !== undefined) return differs("key", keyField);

  const expected = (dialect: Dialect): Buffer => signatureFor(certificate, dialect, minorVersion);
  const fitting = dialects.filter((dialect) => expected(dialect).equals(signature.body));
  const [first] = fitting;
  if (first === undefined) {
    const tried = dialects.map((dialect) => signatureDifferences(expected(dialect), signature.body));
    // The dialects differ only in the key flags, so the one that those fit is the one that it was written in.
    const nearest = tried.find((fields) => !fields.includes("key flags")) ?? tried[0];
    return differs("signature", nearest?.[0] ?? "encoding");
  }
  const dialect = fitting.find((each) => owner.body.equals(Buffer.from(userIdFor(certificate, each))));
  if (dialect !== undefined) return { dialect };
  return {
    mismatch: { packet: "userId", field: "text" },
    problem: `the User ID should be ${quote(userIdFor(certificate, first))}`,
  };
}

function rebuild(key: Key | CertbridgeError, owner: Packet, signature: Packet): Rebuilt {
  const embedded = attempt(() => embeddedCertificate(signature.body));
  const place = {
    fingerprint: key instanceof CertbridgeError ? "" : hex(key.fingerprint),
    // Each signature repeats it in the report, so one far longer than any certificate of this size gives is cut.
    userId: owner.type === packetTypes.userId ? owner.body.toString("utf8", 0, 256 + 4 * signature.body.length) : "",
    certificate: embedded instanceof CertbridgeError ? undefined : embedded.certificate,
  };
  if (key instanceof CertbridgeError) return { ...place, ...unreadable("key", "encoding", key) };
  const result =
    embedded instanceof CertbridgeError ? embedded : attempt(() => compare(key, owner, signature, embedded));
  return { ...place, ...(result instanceof CertbridgeError ? unreadable("signature", "certificate", result) : result) };
}

/** One result for each X.509 signature of a key. */
export function rebuildSignatures({ primary, components }: OpenPgpCertificate): Rebuilt[] {
  const key = attempt(() => parseKey(primary.packet.body));
  return [primary, ...components].flatMap(({ packet, followers }) =>
    followers.filter(isX509Signature).map((signature) => rebuild(key, packet, signature)),
  );
}
