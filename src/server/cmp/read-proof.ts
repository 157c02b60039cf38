import { fail, within } from "../../base/errors.js";
import type { Proof } from "../../ca/policy/keys.js";
import { type CertReqMsg, encrCert, type PoposkInput } from "../../cmp/crmf.js";
import { macMatches } from "../../cmp/mac.js";
import { deriveMacKey, macName } from "../../cmp/password-mac.js";
import { schemeFromIdentifier } from "../../crypto/signature.js";
import { keyFromSpki } from "../../crypto/spki.js";
import { generalNamesOf } from "../../x509/certificate.js";
import { directoryName, sameGeneralName } from "../../x509/general-name.js";
import { attributeTypes, nameFrom } from "../../x509/name.js";
import { type CheckedMessage, refuseUnlessTolerated } from "./checked-message.js";

/** A poposkInput covers nothing of the request, so it must name its requester or anyone could reuse it (RFC 4211 section 4.1). */
function isRequesters(
  { ca, requester: { credential, signer } }: CheckedMessage,
  { authInfo, publicKey }: PoposkInput,
): boolean {
  if (authInfo.kind === "publicKeyMAC") {
    const { algId, value } = authInfo.value;
    if (credential === undefined || !macName(algId)) return false;
    return macMatches(
      deriveMacKey(ca.vault.openSecret(credential.id, credential.sealed_secret), algId),
      publicKey.der,
      value,
    );
  }
  const names = credential ? [directoryName(nameFrom([{ type: attributeTypes.CN, text: credential.reference }]))] : [];
  if (signer !== undefined) names.push(...generalNamesOf(signer));
  return names.some((name) => sameGeneralName(name, authInfo.value));
}

/** `alternatives` are other encodings that the proof may cover (RFC 4212 section 3). */
export function readProof(
  checked: CheckedMessage,
  { popo, certReq }: CertReqMsg,
  alternatives: readonly Buffer[] = [],
): Proof | undefined {
  if (popo === undefined) return undefined;
  if (popo.kind === "raVerified") {
    if (checked.requester.role === "ra") return { kind: "vouched" };
    fail(
      "not_an_authority",
      "Only a registration authority may claim raVerified. Sign the request with the key to be certified.",
    );
  }
  if (popo.kind !== "signature") {
    if (popo.value.kind === "subsequentMessage" && popo.value.value === encrCert) return { kind: "indirect" };
    fail("bad_proof", "The proof of possession must be a signature, or encrCert for a key that cannot sign.");
  }
  const { poposkInput, algorithmIdentifier, signature } = popo.value;
  return within(
    "The proof of possession cannot be used",
    (): Proof => {
      const scheme = schemeFromIdentifier(algorithmIdentifier);
      if (poposkInput === undefined)
        return { kind: "signature", scheme, signature, messages: [certReq.der, ...alternatives] };
      refuseUnlessTolerated(checked, "poposk_input", "bad_proof", "it must sign the certReq, not a poposkInput.");
      if (!isRequesters(checked, poposkInput.value))
        fail("bad_proof", "its poposkInput has neither your name nor a MAC under your secret.");
      return {
        kind: "signature",
        scheme,
        signature,
        messages: [poposkInput.der],
        namedKey: keyFromSpki(poposkInput.value.publicKey.value),
      };
    },
    "bad_proof",
  );
}
