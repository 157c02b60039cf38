import type { Subject } from "../../ca/issuance/authorising/subject.js";
import { type CertReqMsg, encrCert, type PopoPrivKey } from "../../cmp/crmf.js";
import { canSign, keyKind } from "../../crypto/public-key.js";
import { keyFromSpki } from "../../crypto/spki.js";
import { subjectAltName } from "../../x509/extensions.js";
import { isTidyRequest, parseCertificationRequest } from "../../x509/request.js";
import { type CheckedMessage, refuseUnlessTolerated } from "./checked-message.js";

// The rules for a certificate request that only a strict profile enforces.

/** RFC 9810 appendix D.6. */
function missingFromCrossRequest({ message, requester }: CheckedMessage, { certReq, popo }: CertReqMsg): string[] {
  const { version, signingAlg, subject, validity, issuer, publicKey } = certReq.value.certTemplate;
  const fields = {
    "a signature as its protection": requester.signer,
    messageTime: message.header.value.messageTime,
    version,
    signingAlg,
    subject,
    notBefore: validity?.notBefore,
    notAfter: validity?.notAfter,
    issuer,
    publicKey,
    "a signature as its proof of possession": popo?.kind === "signature" ? popo : undefined,
  };
  return Object.entries(fields).flatMap(([name, value]) => (value === undefined ? name : []));
}

function provesIndirectly({ certReq, popo }: CertReqMsg): boolean {
  const { publicKey } = certReq.value.certTemplate;
  if (popo === undefined || popo.kind === "signature" || popo.kind === "raVerified") return false;
  return publicKey !== undefined && publicKey.subjectPublicKey.length > 0 && canSign(keyKind(keyFromSpki(publicKey)));
}

function otherProofIn({ popo }: CertReqMsg): PopoPrivKey | undefined {
  return popo?.kind === "keyAgreement" || popo?.kind === "keyEncipherment" ? popo.value : undefined;
}

export function checkStrictRequest(checked: CheckedMessage, kind: string, request: CertReqMsg): void {
  if (!checked.profile.strict) return;
  const { role } = checked.requester;
  if (kind === "cr" && (role === "device" || role === "vouched"))
    refuseUnlessTolerated(
      checked,
      "outside_cr",
      "not_the_owner",
      "A cr must be signed with a certificate from this CA. Send an ir.",
    );
  const missing = kind === "ccr" ? missingFromCrossRequest(checked, request) : [];
  if (missing.length > 0)
    refuseUnlessTolerated(checked, "partial_ccr", "bad_template", `The ccr must have ${missing.join(", ")}.`);
  if (provesIndirectly(request))
    refuseUnlessTolerated(
      checked,
      "indirect_proof",
      "bad_proof",
      "A key that can sign must prove its possession by signing.",
    );
  const proof = otherProofIn(request);
  // A key that can sign has been judged by the rule above.
  if (proof?.kind === "subsequentMessage" && proof.value === encrCert && !provesIndirectly(request))
    refuseUnlessTolerated(
      checked,
      "encrypted_certificate",
      "bad_proof",
      "A key that cannot sign cannot be proved by an encrypted certificate. Ask the CA's operator for another profile.",
    );
  if (proof?.kind === "agreeMAC" && checked.message.header.value.pvno < 3)
    refuseUnlessTolerated(checked, "any_proof_version", "unsupported_version", "An agreeMAC needs CMP version 3.");
}

export function checkStrictPkcs10(checked: CheckedMessage, bytes: Buffer): void {
  if (!checked.profile.strict) return;
  if (!isTidyRequest(bytes))
    refuseUnlessTolerated(
      checked,
      "any_pkcs10",
      "malformed_der",
      "The PKCS#10 request must be DER, as RFC 2986 has it.",
    );
  if (parseCertificationRequest(bytes).version !== 0)
    refuseUnlessTolerated(checked, "any_pkcs10", "bad_template", "The version of the PKCS#10 request must be 0.");
}

export function checkStrictNames(checked: CheckedMessage, request: Subject): void {
  if (!checked.profile.strict || request.kind !== "x509" || request.subject.value.length > 0) return;
  if (!request.extensions.some(({ extnID }) => extnID === subjectAltName.oid))
    refuseUnlessTolerated(
      checked,
      "missing_names",
      "bad_template",
      "The request must have a subject or a subjectAltName.",
    );
}
