import { attempt, CertbridgeError, fail } from "../base/errors.js";
import { digest } from "../crypto/hashes.js";
import type { PublicKey } from "../crypto/public-key.js";
import {
  defaultScheme,
  inWhichHalf,
  type Scheme,
  schemeFromIdentifier,
  schemeIdentifier,
  verifySignature,
} from "../crypto/signature.js";
import { type Signer, schemeOf, signsWholeMessages } from "../crypto/signer.js";
import type { AlgorithmIdentifier } from "../crypto/spki.js";
import { writeElement } from "../der/index.js";
import { type Key, publicKeyOf } from "../openpgp/key.js";
import type { SigningKey } from "../openpgp/signing.js";
import { allowsUsage, type Certificate, parseCertificate } from "../x509/certificate.js";
import { directoryName } from "../x509/general-name.js";
import { emptyName, type Name, sameName } from "../x509/name.js";
import { dhBasedMac } from "./agreement-mac.js";
import { kemBasedMac } from "./kem-mac.js";
import { type MacKey, macMatches } from "./mac.js";
import { type CmpCertificate, PkiBody, PkiHeader, PkiMessage, x509Choice } from "./message.js";
import { macName } from "./password-mac.js";

// Protects CMP messages with a MAC or a signature, and checks that protection.

/** A way to protect messages, with the header fields and certificates that go with it. */
export interface Protector {
  readonly sender: Name;
  readonly senderKID: Buffer | undefined;
  readonly algorithm: AlgorithmIdentifier;
  readonly certificates: readonly CmpCertificate[];
  protect(data: Buffer): Promise<Buffer>;
}

export function macProtector(key: MacKey, sender: Name, reference: Buffer | undefined): Protector {
  return {
    sender,
    senderKID: reference,
    algorithm: key.algorithm,
    certificates: [],
    protect: async (data) => key.compute(data),
  };
}

export function agreementProtector(key: MacKey, certificate: Certificate, chain: readonly Certificate[]): Protector {
  return {
    ...macProtector(key, certificate.subject, certificate.keyIdentifier),
    certificates: [certificate, ...chain].map(x509Choice),
  };
}

export function signatureProtector(signer: Signer, certificate: Certificate, chain: readonly Certificate[]): Protector {
  const scheme = schemeOf(signer);
  return {
    sender: certificate.subject,
    senderKID: certificate.keyIdentifier,
    algorithm: schemeIdentifier(scheme),
    certificates: [certificate, ...chain].map(x509Choice),
    protect: (data) => signer.sign(scheme, data),
  };
}

/**
 * Ed25519 over a SHA-512 digest, which is how OpenPGP itself uses it, for keys in gpg-agent or on a card. No standard
 * names this for CMP, so the OID is our own, from a UUID.
 */
export const ed25519OverDigest = "2.25.37550131480563511782668078004362412413";

/** What OpenPGP hashes ends in a trailer that this text cannot be, so neither kind of signature can pass for the other. */
function digestToSign(data: Buffer): Buffer {
  return digest("sha512", Buffer.concat([data, Buffer.from("certbridge CMP protection")]));
}

/** An OpenPGP key has no distinguished name, so its fingerprint alone names it. */
export function openPgpProtector({ key, signer }: SigningKey, certificate: Buffer): Protector {
  const scheme = defaultScheme(signer.publicKey);
  const isWhole = signsWholeMessages(signer);
  return {
    sender: emptyName,
    senderKID: key.fingerprint,
    algorithm: isWhole ? schemeIdentifier(scheme) : { algorithm: ed25519OverDigest, parameters: undefined },
    certificates: [{ kind: "openPGPCert", value: certificate }],
    protect: (data) => signer.sign(scheme, isWhole ? data : digestToSign(data)),
  };
}

/** Built from the bytes as they were received or will be sent, never from decoded values. */
function protectedPart({ header, body }: Pick<PkiMessage, "header" | "body">): Buffer {
  return writeElement(0x30, [header.der, body.der]);
}

export async function protectMessage(
  protector: Protector,
  fields: Omit<PkiHeader, "sender" | "senderKID" | "protectionAlg">,
  content: PkiBody,
  chain: readonly Certificate[] = [],
): Promise<Buffer> {
  const { sender, senderKID, algorithm, certificates } = protector;
  const header = PkiHeader.of({ ...fields, sender: directoryName(sender), senderKID, protectionAlg: algorithm });
  const body = PkiBody.of(content);
  const further = chain.filter(({ der }) => !certificates.some(({ value }) => value.equals(der)));
  const extraCerts = [...certificates, ...further.map(x509Choice)];
  const protection = await protector.protect(protectedPart({ header, body }));
  return PkiMessage.write({ header, body, protection, extraCerts: extraCerts.length > 0 ? extraCerts : undefined });
}

export function unprotectedMessage(
  fields: Omit<PkiHeader, "sender">,
  sender: Name,
  content: PkiBody,
  extraCerts?: readonly CmpCertificate[],
): Buffer {
  return PkiMessage.write({
    header: PkiHeader.of({ ...fields, sender: directoryName(sender) }),
    body: PkiBody.of(content),
    extraCerts,
  });
}

/** The protection that a message claims to have. */
export interface Protection {
  /** A `mac` is under a shared secret, and an `agreement` is a MAC by a certified key that cannot sign. */
  readonly kind: "mac" | "agreement" | "signature";
  readonly algorithm: AlgorithmIdentifier;
  readonly value: Buffer;
}

export function protectionOf({ header, protection }: PkiMessage): Protection {
  const algorithm = header.value.protectionAlg;
  if (algorithm === undefined || protection === undefined) {
    fail("bad_protection", "The message is not protected. Protect it with a shared secret or a certificate.");
  }
  if ([dhBasedMac, kemBasedMac].includes(algorithm.algorithm))
    return { kind: "agreement", algorithm, value: protection };
  return { kind: macName(algorithm) ? "mac" : "signature", algorithm, value: protection };
}

export function hasValidMac(message: PkiMessage, key: MacKey): boolean {
  return macMatches(key, protectedPart(message), protectionOf(message).value);
}

/** A sender's chain, with room to spare. Only these are parsed, since anyone can add more. */
const maximumCertificates = 16;

/** The X.509 certificates in a list that can be read. */
export function x509Certificates(list: readonly CmpCertificate[] = []): Certificate[] {
  return list.slice(0, maximumCertificates).flatMap(({ kind, value }) => {
    const certificate = kind === "x509v3PKCert" ? attempt(() => parseCertificate(value)) : undefined;
    return certificate === undefined || certificate instanceof CertbridgeError ? [] : certificate;
  });
}

/** It should come first, but RFC 9483 section 3.3 asks receivers to cope with any order. */
export function findSigner(
  { senderKID, sender }: PkiHeader,
  candidates: readonly Certificate[],
): Certificate | undefined {
  const named = candidates.filter(({ subject }) => sender.kind === "directoryName" && sameName(sender.value, subject));
  const isIdentified = ({ keyIdentifier }: Certificate): boolean =>
    Boolean(senderKID && keyIdentifier?.equals(senderKID));
  // Where the two fields point at different certificates, the fault is the sender's name.
  const unidentifiable = named.find(({ keyIdentifier }) => keyIdentifier === undefined);
  return named.find(isIdentified) ?? unidentifiable ?? candidates.find(isIdentified) ?? named[0] ?? candidates[0];
}

/** For a MAC by a certified key. */
export function checkNamesCertificate({ sender, senderKID }: PkiHeader, certificate: Certificate): void {
  if (sender.kind !== "directoryName" || !sameName(sender.value, certificate.subject))
    fail("bad_protection", "The sender is not the subject of the certificate that protects the message.");
  if (senderKID !== undefined && !certificate.keyIdentifier?.equals(senderKID))
    fail("bad_protection", "The senderKID is not the key identifier of the certificate that protects the message.");
}

export function protectionScheme(algorithm: AlgorithmIdentifier): Scheme {
  return algorithm.algorithm === ed25519OverDigest ? { key: "ed25519" } : schemeFromIdentifier(algorithm);
}

/** That the key signed it, whatever may be said of the key. */
export function checkSignedWith(message: PkiMessage, key: PublicKey, keyIdentifier?: Buffer): Scheme {
  const { algorithm, value } = protectionOf(message);
  const { senderKID } = message.header.value;
  const scheme = protectionScheme(algorithm);
  const signed =
    algorithm.algorithm === ed25519OverDigest ? digestToSign(protectedPart(message)) : protectedPart(message);
  if (senderKID !== undefined && keyIdentifier?.equals(senderKID) === false) {
    fail("bad_protection", "The senderKID is not the key identifier of the certificate that protects the message.");
  }
  if (!verifySignature(key, scheme, signed, value)) {
    fail(
      "bad_protection",
      `The signature on the message does not verify${inWhichHalf(key, signed, value)}. Check that the key belongs to the certificate.`,
    );
  }
  return scheme;
}

/** The checks of RFC 9483 section 3.5 that tie a message to a certificate. Trusting that is the caller's decision. */
export function checkSignature(message: PkiMessage, certificate: Certificate): Scheme {
  const { sender } = message.header.value;
  if (sender.kind !== "directoryName" || !sameName(sender.value, certificate.subject)) {
    fail("bad_protection", "The sender is not the subject of the certificate that protects the message.");
  }
  if (protectionOf(message).algorithm.algorithm === ed25519OverDigest)
    fail("unsupported_algorithm", "Only an OpenPGP key may sign a digest in the place of the message.");
  const scheme = checkSignedWith(message, certificate.publicKey, certificate.keyIdentifier);
  if (!allowsUsage(certificate, "digitalSignature")) {
    fail("signer_not_trusted", "The certificate that protects the message lacks the digitalSignature key usage.");
  }
  return scheme;
}

export function checkOpenPgpSignature(message: PkiMessage, primary: Key): Scheme {
  return checkSignedWith(message, publicKeyOf(primary), primary.fingerprint);
}
