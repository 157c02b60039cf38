import { failureNames } from "../base/errors.js";
import { publicRandom } from "../crypto/random.js";
import { AlgorithmIdentifier } from "../crypto/spki.js";
import * as der from "../der/index.js";
import { Extensions } from "../x509/extensions.js";
import { GeneralName } from "../x509/general-name.js";
import { CertId, CertReqMessages, CertTemplate } from "./crmf.js";

// RFC 9810 appendix F. Its tags are explicit.

const { explicit, optional, sequence, sequenceOf } = der;

export const mediaType = "application/pkixcmp";

/** With the choices of RFC 4212 section 4.1. X.509 certificates are other people's, so they are read later, leniently. */
export const CmpCertificate = der.choice({
  x509v3PKCert: der.opaqueSequence,
  x509v2AttCert: explicit(0, der.opaqueSequence),
  wtlsCert: explicit(1, der.any),
  openPGPCert: explicit(2, der.octetString),
});
export type CmpCertificate = der.Infer<typeof CmpCertificate>;

export const CmpCertificates = sequenceOf(CmpCertificate, 1);

export function x509Choice({ der: value }: { readonly der: Buffer }): CmpCertificate {
  return { kind: "x509v3PKCert", value };
}

const FreeText = sequenceOf(der.utf8String, 1);

const InfoTypeAndValue = sequence({ infoType: der.objectIdentifier, infoValue: optional(der.any) });
export type InfoTypeAndValue = der.Infer<typeof InfoTypeAndValue>;

export const infoTypes = {
  caProtEncCert: "1.3.6.1.5.5.7.4.1",
  signKeyPairTypes: "1.3.6.1.5.5.7.4.2",
  encKeyPairTypes: "1.3.6.1.5.5.7.4.3",
  preferredSymmAlg: "1.3.6.1.5.5.7.4.4",
  currentCRL: "1.3.6.1.5.5.7.4.6",
  unsupportedOIDs: "1.3.6.1.5.5.7.4.7",
  implicitConfirm: "1.3.6.1.5.5.7.4.13",
  confirmWaitTime: "1.3.6.1.5.5.7.4.14",
  origPKIMessage: "1.3.6.1.5.5.7.4.15",
  suppLangTags: "1.3.6.1.5.5.7.4.16",
  caCerts: "1.3.6.1.5.5.7.4.17",
  rootCaKeyUpdate: "1.3.6.1.5.5.7.4.18",
  certReqTemplate: "1.3.6.1.5.5.7.4.19",
  rootCaCert: "1.3.6.1.5.5.7.4.20",
  certProfile: "1.3.6.1.5.5.7.4.21",
  crlStatusList: "1.3.6.1.5.5.7.4.22",
  crls: "1.3.6.1.5.5.7.4.23",
  kemCiphertextInfo: "1.3.6.1.5.5.7.4.24",
} as const;

export const CertProfileValue = FreeText;
export const SuppLangTagsValue = FreeText;

export const implicitConfirmInfo: InfoTypeAndValue = {
  infoType: infoTypes.implicitConfirm,
  infoValue: der.nothing.write(null),
};

export const PkiHeader = der.kept(
  sequence({
    pvno: der.integer,
    sender: GeneralName,
    recipient: GeneralName,
    messageTime: optional(explicit(0, der.generalizedTime)),
    protectionAlg: optional(explicit(1, AlgorithmIdentifier)),
    senderKID: optional(explicit(2, der.octetString)),
    recipKID: optional(explicit(3, der.octetString)),
    transactionID: optional(explicit(4, der.octetString)),
    senderNonce: optional(explicit(5, der.octetString)),
    recipNonce: optional(explicit(6, der.octetString)),
    freeText: optional(explicit(7, FreeText)),
    generalInfo: optional(explicit(8, sequenceOf(InfoTypeAndValue, 1))),
  }),
);
export type PkiHeader = der.Infer<typeof PkiHeader>["value"];

export function findInfo(header: PkiHeader, type: string): InfoTypeAndValue | undefined {
  return header.generalInfo?.find(({ infoType }) => infoType === type);
}

/** The 128 bits that RFC 9483 section 3.1 asks of nonces and transaction IDs. */
export const nonceLength = 16;

export function freshNonce(): Buffer {
  return publicRandom(nonceLength);
}

export const statuses = { accepted: 0, grantedWithMods: 1, rejection: 2, waiting: 3 } as const;

// Some encoders pad failInfo with zero bits, and a refusal is worth reading all the same.
const strictFailInfo = der.namedBits(failureNames);
const FailInfo: typeof strictFailInfo = {
  ...strictFailInfo,
  read: (element) => strictFailInfo.read(element, "lenient"),
};

const StatusInfo = sequence({ status: der.integer, statusString: optional(FreeText), failInfo: optional(FailInfo) });
export type StatusInfo = der.Infer<typeof StatusInfo>;

const EncryptedKey = der.choice({ encryptedValue: der.anySequence, envelopedData: der.implicit(0, der.anySequence) });
export type EncryptedKey = der.Infer<typeof EncryptedKey>;

const CertResponse = sequence({
  certReqId: der.bigInteger,
  status: StatusInfo,
  certifiedKeyPair: optional(
    sequence({
      certOrEncCert: der.choice({ certificate: explicit(0, CmpCertificate), encryptedCert: explicit(1, EncryptedKey) }),
      privateKey: optional(explicit(0, EncryptedKey)),
      publicationInfo: optional(explicit(1, der.any)),
    }),
  ),
  rspInfo: optional(der.octetString),
});
export type CertResponse = der.Infer<typeof CertResponse>;

const CertRepMessage = sequence({
  caPubs: optional(explicit(1, CmpCertificates)),
  response: sequenceOf(CertResponse),
});

const CertStatus = sequence({
  certHash: der.octetString,
  certReqId: der.bigInteger,
  statusInfo: optional(StatusInfo),
  hashAlg: optional(explicit(0, AlgorithmIdentifier)),
});
export type CertStatus = der.Infer<typeof CertStatus>;

const Challenge = sequence({
  owf: optional(AlgorithmIdentifier),
  witness: der.octetString,
  challenge: der.octetString,
  encryptedRand: optional(explicit(0, der.anySequence)),
});
export type Challenge = der.Infer<typeof Challenge>;

const RevDetails = sequence({ certDetails: CertTemplate, crlEntryDetails: optional(Extensions) });
export type RevDetails = der.Infer<typeof RevDetails>;

const RevRepContent = sequence({
  status: sequenceOf(StatusInfo, 1),
  revCerts: optional(explicit(0, sequenceOf(CertId, 1))),
  crls: optional(explicit(1, der.opaqueSequence)),
});

/** The requests for a certificate, and the type that answers each. */
export const responseKinds = { ir: "ip", cr: "cp", p10cr: "cp", kur: "kup", ccr: "ccp" } as const;
export type RequestKind = keyof typeof responseKinds;

/** The certReqId that stands for a whole message, where that has none of its own. */
export const wholeMessage = -1n;

/** Every type has its name, so that a refusal can say which it was. Those that we do not handle stay unopened. */
export const PkiBody = der.kept(
  der.choice({
    ir: explicit(0, CertReqMessages),
    ip: explicit(1, CertRepMessage),
    cr: explicit(2, CertReqMessages),
    cp: explicit(3, CertRepMessage),
    p10cr: explicit(4, der.opaqueSequence),
    popdecc: explicit(5, sequenceOf(Challenge)),
    popdecr: explicit(6, sequenceOf(der.bigInteger)),
    kur: explicit(7, CertReqMessages),
    kup: explicit(8, CertRepMessage),
    krr: explicit(9, der.any),
    krp: explicit(10, der.any),
    rr: explicit(11, sequenceOf(RevDetails)),
    rp: explicit(12, RevRepContent),
    ccr: explicit(13, CertReqMessages),
    ccp: explicit(14, CertRepMessage),
    ckuann: explicit(15, der.any),
    cann: explicit(16, der.any),
    rann: explicit(17, der.any),
    crlann: explicit(18, der.any),
    pkiconf: explicit(19, der.nothing),
    nested: explicit(20, sequenceOf(der.opaqueSequence, 1)),
    genm: explicit(21, sequenceOf(InfoTypeAndValue)),
    genp: explicit(22, sequenceOf(InfoTypeAndValue)),
    error: explicit(
      23,
      sequence({ pKIStatusInfo: StatusInfo, errorCode: optional(der.bigInteger), errorDetails: optional(FreeText) }),
    ),
    certConf: explicit(24, sequenceOf(CertStatus)),
    pollReq: explicit(25, sequenceOf(sequence({ certReqId: der.bigInteger }))),
    pollRep: explicit(
      26,
      sequenceOf(sequence({ certReqId: der.bigInteger, checkAfter: der.integer, reason: optional(FreeText) })),
    ),
  }),
);
export type PkiBody = der.Infer<typeof PkiBody>["value"];

export const PkiMessage = sequence({
  header: PkiHeader,
  body: PkiBody,
  protection: optional(explicit(0, der.byteBitString)),
  extraCerts: optional(explicit(1, CmpCertificates)),
});
export type PkiMessage = der.Infer<typeof PkiMessage>;

export function decodeMessage(bytes: Buffer): PkiMessage {
  return der.decode(PkiMessage, bytes, "PKIMessage");
}

/** The header of a message that is broken further on, so that the refusal can still echo its nonce. */
export function salvageHeader(bytes: Buffer): PkiHeader | undefined {
  // The outer length is skipped unread: it is wrong in a message that was cut short.
  const lengthOctet = bytes[1] ?? 0;
  const content = bytes.subarray(2 + (lengthOctet < 0x80 ? 0 : lengthOctet & 0x7f));
  try {
    return PkiHeader.read(new der.Cursor(content, "lenient").next(), "lenient").value;
  } catch (error) {
    if (error instanceof der.Fault) return undefined;
    throw error;
  }
}
