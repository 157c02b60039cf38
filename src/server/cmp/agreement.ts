import { fail } from "../../base/errors.js";
import type { UnlockedCa } from "../../ca/ca.js";
import { agreementKeysInUse } from "../../ca/issuance/agreement-keys.js";
import type { OwnKey } from "../../ca/issuance/own-keys.js";
import { agreedMacKey, dhBasedMac, staticProofKeys, staticProofMac } from "../../cmp/agreement-mac.js";
import type { CertRequest, PkMacValue } from "../../cmp/crmf.js";
import { type MacKey, macMatches } from "../../cmp/mac.js";
import type { PkiMessage } from "../../cmp/message.js";
import { macName } from "../../cmp/password-mac.js";
import { checkNamesCertificate, hasValidMac, protectionOf } from "../../cmp/protection.js";
import { type AgreementKey, agreedSecret, agreementCurve, canAgree } from "../../crypto/agreement.js";
import { keyFromSpki } from "../../crypto/spki.js";
import { allowsUsage, type Certificate } from "../../x509/certificate.js";
import { emptyName } from "../../x509/name.js";
import { deriveInTurn } from "./mac-keys.js";

// Checks the MACs of keys that cannot sign, each under a secret that it has agreed with a key of the CA's.

function whereToFind(key: AgreementKey): string {
  return `The CA's certificate for that is at /agreement/${agreementCurve(key)}.pem.`;
}

/** The key of a message's DHBasedMac, and the CA's side of it. The certificate must be known to be ours. */
export async function checkAgreedMac(
  ca: UnlockedCa,
  message: PkiMessage,
  certificate: Certificate,
): Promise<{ readonly macKey: MacKey; readonly own: OwnKey }> {
  const [{ recipKID }, { publicKey }] = [message.header.value, certificate];
  checkNamesCertificate(message.header.value, certificate);
  if (!canAgree(publicKey) || !allowsUsage(certificate, "keyAgreement"))
    fail("signer_not_trusted", "The certificate that protects the message lacks the keyAgreement key usage.");
  // Whoever can have the key agree a secret, as by sending it mail, must not gain the power of its signature.
  if (allowsUsage(certificate, "digitalSignature"))
    fail("wrong_protection", "The certificate can sign, so it must sign its messages.");
  for (const own of await agreementKeysInUse(ca, agreementCurve(publicKey))) {
    if (recipKID !== undefined && !own.certificate.keyIdentifier?.equals(recipKID)) continue;
    const macKey = agreedMacKey(agreedSecret(own.key, publicKey), protectionOf(message).algorithm);
    if (hasValidMac(message, macKey)) return { macKey, own };
  }
  return fail("bad_protection", `The message's DHBasedMac does not verify. ${whereToFind(publicKey)}`);
}

async function provesWith(
  ca: UnlockedCa,
  own: OwnKey,
  key: AgreementKey,
  certReq: CertRequest,
  { algId, value }: PkMacValue,
): Promise<boolean> {
  const secret = agreedSecret(own.key, key);
  if (algId.algorithm === dhBasedMac) return macMatches(agreedMacKey(secret, algId), certReq.der, value);
  if (macName(algId)) return macMatches(await deriveInTurn(ca, secret, algId), certReq.der, value);
  const keys =
    staticProofKeys(secret, algId, own.certificate, certReq.value.certTemplate.subject ?? emptyName) ??
    fail("unsupported_algorithm", `The agreeMAC's algorithm ${algId.algorithm} is not supported. Use DHBasedMac.`);
  return keys.some((each) => macMatches(each, certReq.der, staticProofMac(value)));
}

/** The proof of possession agreeMAC (RFC 4211 section 4.3). */
export async function checkAgreeMac(ca: UnlockedCa, certReq: CertRequest, proof: PkMacValue): Promise<void> {
  const { publicKey } = certReq.value.certTemplate;
  const key = publicKey?.subjectPublicKey.length ? keyFromSpki(publicKey) : undefined;
  if (key === undefined || !canAgree(key))
    fail("bad_proof", "An agreeMAC needs a key for key agreement in the certTemplate: EC, X25519 or X448.");
  for (const own of await agreementKeysInUse(ca, agreementCurve(key)))
    if (await provesWith(ca, own, key, certReq, proof)) return;
  fail("bad_proof", `The agreeMAC does not verify. ${whereToFind(key)}`);
}
