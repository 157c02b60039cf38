import { AlgorithmIdentifier, SubjectPublicKeyInfo } from "../crypto/spki.js";
import * as der from "../der/index.js";
import { type Certificate, parseSerial } from "../x509/certificate.js";
import { Extensions } from "../x509/extensions.js";
import { directoryName, GeneralName } from "../x509/general-name.js";
import { AttributeTypeAndValue, Name } from "../x509/name.js";
import { Time } from "../x509/time.js";

// RFC 4211 appendix B. Its tags are implicit, except around a CHOICE such as Name or Time.

const { explicit, implicit, optional, sequence } = der;

export const Controls = der.sequenceOf(AttributeTypeAndValue, 1);
export type Control = der.Infer<typeof Controls>[number];

export const controlTypes = {
  pkiPublicationInfo: "1.3.6.1.5.5.7.5.1.3",
  pkiArchiveOptions: "1.3.6.1.5.5.7.5.1.4",
  oldCertID: "1.3.6.1.5.5.7.5.1.5",
  algId: "1.3.6.1.5.5.7.5.1.11",
  rsaKeyLen: "1.3.6.1.5.5.7.5.1.12",
} as const;

export const CertId = sequence({ issuer: GeneralName, serialNumber: der.bigInteger });

export function oldCertIdControl({ issuer, serial }: Pick<Certificate, "issuer" | "serial">): Control {
  return {
    type: controlTypes.oldCertID,
    value: CertId.write({ issuer: directoryName(issuer), serialNumber: parseSerial(serial) }),
  };
}

export const PkiPublicationInfo = sequence({ action: der.integer, pubInfos: optional(der.anySequence) });
export const publicationActions = { dontPublish: 0, pleasePublish: 1 } as const;

export const CertTemplate = sequence({
  version: optional(implicit(0, der.integer)),
  serialNumber: optional(implicit(1, der.bigInteger)),
  signingAlg: optional(implicit(2, AlgorithmIdentifier)),
  issuer: optional(explicit(3, Name)),
  validity: optional(
    implicit(4, sequence({ notBefore: optional(explicit(0, Time)), notAfter: optional(explicit(1, Time)) })),
  ),
  subject: optional(explicit(5, Name)),
  publicKey: optional(implicit(6, SubjectPublicKeyInfo)),
  issuerUID: optional(implicit(7, der.contents(3))),
  subjectUID: optional(implicit(8, der.contents(3))),
  extensions: optional(implicit(9, Extensions)),
});
export type CertTemplate = der.Infer<typeof CertTemplate>;

export const CertRequest = der.kept(
  sequence({ certReqId: der.bigInteger, certTemplate: CertTemplate, controls: optional(Controls) }),
);
export type CertRequest = der.Infer<typeof CertRequest>;

const PkMacValue = sequence({ algId: AlgorithmIdentifier, value: der.byteBitString });
export type PkMacValue = der.Infer<typeof PkMacValue>;

export const PoposkInput = der.kept(
  sequence({
    authInfo: der.choice({
      sender: explicit(0, GeneralName),
      publicKeyMAC: PkMacValue,
    }),
    publicKey: der.kept(SubjectPublicKeyInfo),
  }),
);
export type PoposkInput = der.Infer<typeof PoposkInput>["value"];

const PopoPrivKey = der.choice({
  thisMessage: implicit(0, der.contents(3)),
  subsequentMessage: implicit(1, der.integer),
  dhMAC: implicit(2, der.contents(3)),
  agreeMAC: implicit(3, PkMacValue),
  encryptedKey: implicit(4, der.anySequence),
});
export type PopoPrivKey = der.Infer<typeof PopoPrivKey>;

/** The subsequentMessage that asks for the certificate to be encrypted. */
export const encrCert = 0;

/** The one that asks for a challenge. */
export const challengeResp = 1;

const PopoSigningKey = sequence({
  poposkInput: optional(implicit(0, PoposkInput)),
  algorithmIdentifier: AlgorithmIdentifier,
  signature: der.byteBitString,
});
export type PopoSigningKey = der.Infer<typeof PopoSigningKey>;

const ProofOfPossession = der.choice({
  raVerified: implicit(0, der.nothing),
  signature: implicit(1, PopoSigningKey),
  keyEncipherment: explicit(2, PopoPrivKey),
  keyAgreement: explicit(3, PopoPrivKey),
});

export const CertReqMsg = sequence({
  certReq: CertRequest,
  popo: optional(ProofOfPossession),
  regInfo: optional(Controls),
});
export type CertReqMsg = der.Infer<typeof CertReqMsg>;

export const CertReqMessages = der.sequenceOf(CertReqMsg, 1);

// RFC 4212 section 2.

export const altCertTemplateControl = "1.3.6.1.5.5.7.5.1.7";
export const attributeTemplateType = `${altCertTemplateControl}.1`;
export const openPgpTemplateType = `${altCertTemplateControl}.2`;

export const AltCertTemplate = AttributeTypeAndValue;

export const OpenPgpCertTemplateExtended = sequence({ nativeTemplate: der.octetString, controls: optional(Controls) });

export function alternativeRequest(type: string, template: Buffer, more: readonly Control[] = []): CertRequest {
  const value = AltCertTemplate.write({ type, value: template });
  return CertRequest.of({
    certReqId: 0n,
    certTemplate: {},
    controls: [{ type: altCertTemplateControl, value }, ...more],
  });
}

export function openPgpRequest(nativeTemplate: Buffer, controls?: readonly Control[]): CertRequest {
  return alternativeRequest(openPgpTemplateType, OpenPgpCertTemplateExtended.write({ nativeTemplate, controls }));
}
