import { noBytes } from "../../base/bytes.js";
import { attempt, CertbridgeError, fail, succeeds, within } from "../../base/errors.js";
import { asksForCiphertext } from "../../cmp/kem-mac.js";
import type { PkiMessage } from "../../cmp/message.js";
import { iterationsOf, macName } from "../../cmp/password-mac.js";
import { checkSignedWith, findSigner, protectionOf, protectionScheme, x509Certificates } from "../../cmp/protection.js";
import { isOpenPgpOnly } from "../../crypto/post-quantum/algorithms.js";
import { modulusBits, type PublicKey } from "../../crypto/public-key.js";
import { AlgorithmIdentifier } from "../../crypto/spki.js";
import { decode, sequence } from "../../der/index.js";
import { parseKey, publicKeyOf } from "../../openpgp/key.js";
import { packetTypes, readFirstPacket } from "../../openpgp/packet.js";
import { pbkdf2Oid } from "../../x509/cms/password-recipient.js";
import { sameName } from "../../x509/name.js";

// What can be said of a message's protection without a secret, and without knowing whom the CA trusts.

/** The most that a CA's setting can allow. */
const maximumIterations = 10_000_000;

const Pbmac1Parameters = sequence({ keyDerivationFunc: AlgorithmIdentifier, messageAuthScheme: AlgorithmIdentifier });

/** Whether we know the form that its parameters must have. */
function isKnownDerivation(algorithm: AlgorithmIdentifier): boolean {
  if (macName(algorithm) !== "PBMAC1") return true;
  const { keyDerivationFunc } = decode(Pbmac1Parameters, algorithm.parameters ?? noBytes, "PBMAC1-params");
  return keyDerivationFunc.algorithm === pbkdf2Oid;
}

function checkPasswordMac(algorithm: AlgorithmIdentifier): void {
  const iterations = attempt(() => iterationsOf(algorithm));
  if (iterations instanceof CertbridgeError) {
    if (isKnownDerivation(algorithm)) throw iterations;
  } else if (iterations < 1 || iterations > maximumIterations) {
    fail("unsupported_algorithm", `The MAC has ${iterations} iterations, which no CA allows. Use 10000.`);
  }
}

function primaryKeyIn(certificate: Buffer): PublicKey {
  const first = readFirstPacket(certificate);
  if (first.type !== packetTypes.publicKey) fail("malformed_openpgp", "it does not start with a public key.");
  return publicKeyOf(parseKey(first.body));
}

/** Undefined where the CA may have the signer's certificate on record: from the transaction, or as a trusted party's. */
function enclosedKey({ header, extraCerts = [] }: PkiMessage): PublicKey | undefined {
  const [first] = extraCerts;
  if (first?.kind === "openPGPCert")
    return within(
      "The OpenPGP certificate in extraCerts cannot be used",
      () => primaryKeyIn(first.value),
      "signer_not_trusted",
    );
  const { sender } = header.value;
  const candidates = x509Certificates(extraCerts);
  const hasSenders =
    sender.kind === "directoryName" && candidates.some(({ subject }) => sameName(subject, sender.value));
  return hasSenders ? findSigner(header.value, candidates)?.publicKey : undefined;
}

/** A stranger chooses the key. With a slower one, the CA verifies only once it has found that it trusts the signer. */
function isAffordable(key: PublicKey): boolean {
  return !isOpenPgpOnly(key.type) && (modulusBits(key) ?? 0) <= (key.type === "rsa" ? 8192 : 3072);
}

/** A signature that verifies shows only that the message is whole. Any other algorithm is the CA's to judge. */
export function checkProtection(message: PkiMessage): void {
  if (asksForCiphertext(message)) return;
  const { algorithm } = protectionOf(message);
  if (["PasswordBasedMac", "PBMAC1"].includes(macName(algorithm) ?? "")) checkPasswordMac(algorithm);
  if (!succeeds(() => protectionScheme(algorithm))) return;
  const key = enclosedKey(message);
  if (key !== undefined && isAffordable(key)) checkSignedWith(message, key);
}
