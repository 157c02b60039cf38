import { fail, within } from "../../base/errors.js";
import { tolerates } from "../../ca/config/profile.js";
import type { Wishes } from "../../ca/issuance/authorising/steps.js";
import type { Subject } from "../../ca/issuance/authorising/subject.js";
import type { X509Request } from "../../ca/issuance/authorising/x509.js";
import { proofIn } from "../../ca/policy/keys.js";
import { readAttCertTemplate } from "../../cmp/attribute-template.js";
import {
  AltCertTemplate,
  altCertTemplateControl,
  attributeTemplateType,
  type CertReqMsg,
  type Control,
  controlTypes,
  OpenPgpCertTemplateExtended,
  openPgpTemplateType,
} from "../../cmp/crmf.js";
import type { KeySpec } from "../../crypto/key-spec.js";
import { schemeIdentifier } from "../../crypto/signature.js";
import { type Signer, schemeOf } from "../../crypto/signer.js";
import {
  type AlgorithmIdentifier,
  keyFromSpki,
  type SubjectPublicKeyInfo,
  specFromAlgorithm,
} from "../../crypto/spki.js";
import { decode, integer, type Mode } from "../../der/index.js";
import { issuerNamesOf, version2 } from "../../x509/attribute-certificate.js";
import { emptyName, type Name, sameName } from "../../x509/name.js";
import { parseCertificationRequest } from "../../x509/request.js";
import { type CheckedMessage, refuseUnlessTolerated } from "./checked-message.js";
import { readControls } from "./read-controls.js";
import { readProof } from "./read-proof.js";

/** An algorithm with an empty key is a wish for the key to be generated (RFC 9483 section 4.1.6). */
function wishedKey(publicKey: SubjectPublicKeyInfo | undefined, controls: readonly Control[]): KeySpec | undefined {
  const spec = publicKey && specFromAlgorithm(publicKey.algorithm);
  const length = controls.find(({ type }) => type === controlTypes.rsaKeyLen);
  return length !== undefined && (spec === undefined || spec.type === "rsa")
    ? { type: "rsa", n: decode(integer, length.value, "rsaKeyLen") }
    : spec;
}

function readKey(
  publicKey: SubjectPublicKeyInfo | undefined,
  controls: readonly Control[],
  mode: Mode = "strict",
): X509Request["key"] {
  return within("The key cannot be used", () =>
    publicKey?.subjectPublicKey.length
      ? { publicKey: keyFromSpki(publicKey, mode) }
      : { generate: wishedKey(publicKey, controls) },
  );
}

/** RFC 9483 section 4.1.4. Its signature is the proof of possession, unless it has no key yet. */
export function readPkcs10(bytes: Buffer): Subject & Wishes {
  const request = parseCertificationRequest(bytes);
  const { version, subject, publicKey, extensions } = request;
  // There is only version 0. Some programs write the 1 of its name, or the 2 of a certificate.
  if (![0, 1, 2].includes(version)) fail("bad_template", "The version of the PKCS#10 request must be 0.");
  const key = readKey(publicKey, [], "lenient");
  const proof = "publicKey" in key ? proofIn(request) : undefined;
  return {
    kind: "x509",
    subject,
    key,
    proof,
    issuer: undefined,
    validity: {},
    extensions,
    ignoredFields: [],
    ...readControls([]),
  };
}

/** Unless told otherwise, OpenSSL asks for the issuer of the certificate that it signs with, whoever that is. */
function readIssuer({ requester: { signer }, profile }: CheckedMessage, issuer: Name | undefined): Name | undefined {
  const isCopied = issuer !== undefined && signer !== undefined && sameName(issuer, signer.issuer);
  return isCopied && tolerates(profile, "signers_issuer") ? undefined : issuer;
}

function signsWith({ signer }: { readonly signer: Signer }, asked: AlgorithmIdentifier | undefined): boolean {
  return asked?.algorithm === schemeIdentifier(schemeOf(signer)).algorithm;
}

async function readX509Request(checked: CheckedMessage, request: CertReqMsg): Promise<Subject & Wishes> {
  const { certTemplate: template, controls = [] } = request.certReq.value;
  const { version = 2, publicKey, subject = emptyName, issuer, validity = {}, extensions = [] } = template;
  if (version !== 2) fail("bad_template", "Only version 3 certificates are issued. Leave the template's version out.");
  if (template.subject === undefined)
    refuseUnlessTolerated(
      checked,
      "missing_subject",
      "bad_template",
      "The template must have a subject, if only an empty one.",
    );
  const key = readKey(publicKey, controls);
  return {
    kind: "x509",
    subject,
    key,
    proof: await readProof(checked, request),
    issuer: readIssuer(checked, issuer),
    validity,
    extensions,
    ignoredFields: (["serialNumber", "signingAlg", "issuerUID", "subjectUID"] as const).filter(
      (field) => field in template && !(field === "signingAlg" && signsWith(checked.ca.issuing, template.signingAlg)),
    ),
    ...readControls(controls, "generate" in key && key.generate?.type === "rsa" ? [controlTypes.rsaKeyLen] : []),
  };
}

/** An attribute certificate has no key, so a proof of possession has nothing to prove. */
function readAttributeRequest({ ca }: CheckedMessage, bytes: Buffer, controls: readonly Control[]): Subject & Wishes {
  const template = readAttCertTemplate(bytes);
  const {
    version = version2,
    holder,
    issuer,
    signature,
    attrCertValidityPeriod: period,
    attributes = [],
    extensions = [],
  } = template;
  if (version !== version2)
    fail("bad_template", "The version of the AttCertTemplate must be v2, which is written as 1.");
  if (period !== undefined && Object.keys(period).length === 0)
    fail("bad_template", "The attrCertValidityPeriod must have at least one of its two times.");
  return {
    kind: "attribute",
    holder,
    issuerNames: issuerNamesOf(issuer) ?? [],
    validity: { notBefore: period?.notBeforeTime, notAfter: period?.notAfterTime },
    attributes,
    extensions,
    ignoredFields: (["signature", "serialNumber", "issuerUniqueID"] as const).filter(
      (field) => field in template && !(field === "signature" && signsWith(ca.attribute, signature)),
    ),
    ...readControls(controls),
  };
}

/** Turns a CRMF request into the CA's own terms. */
export async function readRequest(checked: CheckedMessage, request: CertReqMsg): Promise<Subject & Wishes> {
  const { certTemplate, controls = [] } = request.certReq.value;
  const control = controls.find(({ type }) => type === altCertTemplateControl);
  if (control === undefined) return readX509Request(checked, request);
  if (Object.keys(certTemplate).length > 0) {
    fail(
      "bad_template",
      `Beside an altCertTemplate control the certTemplate must be empty. Leave out ${Object.keys(certTemplate).join(", ")}.`,
    );
  }
  const others = controls.filter((each) => each !== control);
  const { type, value } = decode(AltCertTemplate, control.value, "AltCertTemplate");
  if (type === attributeTemplateType) return readAttributeRequest(checked, value, others);
  if (type !== openPgpTemplateType) {
    fail(
      "bad_template",
      `The template type ${type} is not supported. Use ${openPgpTemplateType} for OpenPGP, or ${attributeTemplateType} for an attribute certificate.`,
    );
  }
  const { nativeTemplate, controls: inner = [] } = decode(
    OpenPgpCertTemplateExtended,
    value,
    "OpenPGPCertTemplateExtended",
  );
  return {
    kind: "openpgp",
    template: nativeTemplate,
    proof: await readProof(checked, request, [control.value]),
    ...readControls([...others, ...inner]),
  };
}
