import { attempt, CertbridgeError, fail, within } from "../../base/errors.js";
import { readAttCertTemplate } from "../../cmp/attribute-template.js";
import {
  AltCertTemplate,
  altCertTemplateControl,
  attributeTemplateType,
  CertId,
  type CertReqMsg,
  type Control,
  controlTypes,
  OpenPgpCertTemplateExtended,
  openPgpTemplateType,
  PkiPublicationInfo,
} from "../../cmp/crmf.js";
import type { RequestKind } from "../../cmp/message.js";
import { keyFromSpki, type SubjectPublicKeyInfo } from "../../crypto/spki.js";
import { decode, type Mode } from "../../der/index.js";
import { primaryKeyOf } from "../../openpgp/certificate.js";
import { readPackets } from "../../openpgp/packet.js";
import { certificateIn, readTemplate } from "../../openpgp/template/read.js";
import { parseCertificationRequest } from "../../x509/request.js";

// Opens what a certificate request holds, with the readers that the CA will use. What the CA passes over is left closed.

/** As the CA has it. */
const maximumPackets = 10_000;

/** An empty key asks for one to be generated. Whether an algorithm is offered is for the CA to say. */
function checkKey(publicKey: SubjectPublicKeyInfo | undefined, mode: Mode): void {
  if (!publicKey?.subjectPublicKey.length) return;
  const key = attempt(() => within("The key cannot be used", () => keyFromSpki(publicKey, mode)));
  if (key instanceof CertbridgeError && key.code === "malformed_der") throw key;
}

function checkOpenPgpTemplate(bytes: Buffer): void {
  const packets = readPackets(bytes);
  if (packets.length > maximumPackets)
    fail("too_large", `it has over ${maximumPackets} packets. Export it with --export-options export-minimal.`);
  const certificate = certificateIn(readTemplate(packets));
  if (certificate !== undefined) primaryKeyOf(certificate);
}

/** Gives the controls that stand inside it. */
function checkAlternative(bytes: Buffer): readonly Control[] {
  const { type, value } = decode(AltCertTemplate, bytes, "AltCertTemplate");
  if (type === attributeTemplateType) readAttCertTemplate(value);
  if (type !== openPgpTemplateType) return [];
  const { nativeTemplate, controls = [] } = decode(OpenPgpCertTemplateExtended, value, "OpenPGPCertTemplateExtended");
  within("The OpenPGP template cannot be used", () => checkOpenPgpTemplate(nativeTemplate));
  return controls;
}

const valuesOf = (controls: readonly Control[], wanted: string): Buffer[] =>
  controls.flatMap(({ type, value }) => (type === wanted ? [value] : []));

export function checkCertRequest(kind: RequestKind, { certReq }: CertReqMsg): void {
  const { certTemplate, controls = [] } = certReq.value;
  checkKey(certTemplate.publicKey, "strict");
  const inner = valuesOf(controls, altCertTemplateControl).flatMap(checkAlternative);
  for (const value of valuesOf([...controls, ...inner], controlTypes.pkiPublicationInfo))
    decode(PkiPublicationInfo, value, "PKIPublicationInfo");
  if (kind === "kur")
    for (const value of valuesOf(controls, controlTypes.oldCertID)) decode(CertId, value, "OldCertId");
}

export function checkPkcs10(bytes: Buffer): void {
  checkKey(parseCertificationRequest(bytes).publicKey, "lenient");
}
