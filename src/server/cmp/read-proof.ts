import { CertbridgeError, fail } from "../../base/errors.js";
import type { Proof } from "../../ca/policy/keys.js";
import {
  type CertReqMsg,
  type CertRequest,
  challengeResp,
  encrCert,
  type PopoPrivKey,
  type PopoSigningKey,
  type PoposkInput,
} from "../../cmp/crmf.js";
import { macMatches } from "../../cmp/mac.js";
import { macName } from "../../cmp/password-mac.js";
import { schemeFromIdentifier } from "../../crypto/signature.js";
import { keyFromSpki } from "../../crypto/spki.js";
import { generalNamesOf } from "../../x509/certificate.js";
import { directoryName, sameGeneralName } from "../../x509/general-name.js";
import { attributeTypes, nameFrom } from "../../x509/name.js";
import { checkAgreeMac } from "./agreement.js";
import { type CheckedMessage, refuseUnlessTolerated } from "./checked-message.js";
import { deriveInTurn } from "./mac-keys.js";

/** A poposkInput covers nothing of the request, so it must name its requester or anyone could reuse it (RFC 4211 section 4.1). */
async function isRequesters(
  { ca, requester: { credential, signer } }: CheckedMessage,
  { authInfo, publicKey }: PoposkInput,
): Promise<boolean> {
  if (authInfo.kind === "publicKeyMAC") {
    const { algId, value } = authInfo.value;
    if (credential === undefined || !macName(algId)) return false;
    const secret = ca.vault.openSecret(credential.id, credential.sealed_secret);
    return macMatches(await deriveInTurn(ca, secret, algId), publicKey.der, value);
  }
  const names = credential ? [directoryName(nameFrom([{ type: attributeTypes.CN, text: credential.reference }]))] : [];
  if (signer !== undefined) names.push(...generalNamesOf(signer));
  return names.some((name) => sameGeneralName(name, authInfo.value));
}

async function readSignature(
  checked: CheckedMessage,
  { poposkInput, algorithmIdentifier, signature }: PopoSigningKey,
  messages: readonly Buffer[],
): Promise<Proof> {
  const scheme = schemeFromIdentifier(algorithmIdentifier);
  if (poposkInput === undefined) return { kind: "signature", scheme, signature, messages };
  refuseUnlessTolerated(checked, "poposk_input", "bad_proof", "it must sign the certReq, not a poposkInput.");
  if (!(await isRequesters(checked, poposkInput.value)))
    fail("bad_proof", "its poposkInput has neither your name nor a MAC under your secret.");
  const namedKey = keyFromSpki(poposkInput.value.publicKey.value);
  return { kind: "signature", scheme, signature, messages: [poposkInput.der], namedKey };
}

/** For a key that decrypts or agrees. */
async function readOtherProof(
  { ca }: CheckedMessage,
  certReq: CertRequest,
  { kind, value }: PopoPrivKey,
): Promise<Proof> {
  if (kind === "subsequentMessage" && value === encrCert) return { kind: "indirect" };
  if (kind === "subsequentMessage" && value === challengeResp) return { kind: "challenge" };
  if (kind !== "agreeMAC")
    fail(
      "bad_proof",
      "The proof of possession must be a signature or, for a key that cannot sign, encrCert, challengeResp or agreeMAC.",
    );
  await checkAgreeMac(ca, certReq, value);
  return { kind: "shown" };
}

/** A busy CA is no fault of the proof's. */
function asBadProof(error: unknown): never {
  if (!(error instanceof CertbridgeError) || error.code === "unavailable") throw error;
  return fail("bad_proof", `The proof of possession cannot be used: ${error.message}`);
}

/** `alternatives` are other encodings that the proof may cover (RFC 4212 section 3). */
export async function readProof(
  checked: CheckedMessage,
  { popo, certReq }: CertReqMsg,
  alternatives: readonly Buffer[] = [],
): Promise<Proof | undefined> {
  if (popo === undefined) return undefined;
  if (popo.kind === "signature")
    return readSignature(checked, popo.value, [certReq.der, ...alternatives]).catch(asBadProof);
  if (popo.kind !== "raVerified") return readOtherProof(checked, certReq, popo.value);
  if (checked.requester.role === "ra") return { kind: "vouched" };
  return fail(
    "not_an_authority",
    "Only a registration authority may claim raVerified. Sign the request with the key to be certified.",
  );
}
