import { readBlocks } from "../../base/blocks.js";
import type { Seconds } from "../../base/time.js";
import * as der from "../../der/index.js";
import { Signed } from "../../x509/certificate.js";
import { readCertificates } from "../../x509/files.js";
import { Name } from "../../x509/name.js";
import { Time } from "../../x509/time.js";

// Reads when a signed answer of the CA's runs out. A CRL's entries stay closed, since it may have millions.

const { any, explicit, generalizedTime, opaqueSequence, optional, sequence, sequenceOf } = der;

/** For an answer that does not say. */
const atOnce: Seconds = 0;

const earliest = (times: readonly Seconds[]): Seconds => (times.length === 0 ? atOnce : Math.min(...times));

/** RFC 5280 section 5.1. */
const CrlHead = sequence({
  version: optional(der.integer),
  signature: opaqueSequence,
  issuer: Name,
  thisUpdate: Time,
  nextUpdate: optional(Time),
  revokedCertificates: optional(opaqueSequence),
  crlExtensions: optional(explicit(0, opaqueSequence)),
});

export function headOfCrl(content: Buffer): der.Infer<typeof CrlHead> {
  const { toBeSigned } = der.decode(Signed, content, "CertificateList", "lenient");
  return der.decode(CrlHead, toBeSigned, "TBSCertList", "lenient");
}

export const endOfCrl = (content: Buffer): Seconds => headOfCrl(content).nextUpdate ?? atOnce;

export const endOfCrls = (pem: Buffer): Seconds => earliest(readBlocks(pem).map(({ bytes }) => endOfCrl(bytes)));

export const endOfCertificates = (content: Buffer): Seconds =>
  earliest(readCertificates(content).map(({ notAfter }) => notAfter));

/** RFC 6960 section 4.2.1. */
const OcspResponse = sequence({
  responseStatus: der.enumerated,
  responseBytes: explicit(0, sequence({ responseType: der.objectIdentifier, response: der.octetString })),
});

const SingleResponse = sequence({
  certID: opaqueSequence,
  certStatus: any,
  thisUpdate: generalizedTime,
  nextUpdate: optional(explicit(0, generalizedTime)),
  singleExtensions: optional(explicit(1, any)),
});

const BasicResponse = sequence({
  tbsResponseData: sequence({
    responderID: any,
    producedAt: generalizedTime,
    responses: sequenceOf(SingleResponse),
    responseExtensions: optional(explicit(1, any)),
  }),
  signatureAlgorithm: opaqueSequence,
  signature: der.byteBitString,
  certs: optional(explicit(0, opaqueSequence)),
});

function statusesIn(content: Buffer): readonly der.Infer<typeof SingleResponse>[] {
  const { response } = der.decode(OcspResponse, content, "OCSPResponse").responseBytes;
  return der.decode(BasicResponse, response, "BasicOCSPResponse").tbsResponseData.responses;
}

export const endOfStatus = (content: Buffer): Seconds =>
  earliest(statusesIn(content).map(({ nextUpdate = atOnce }) => nextUpdate));

/** The same for two OCSP answers to one question if they say the same, whenever each was signed. */
export const verdictOf = (content: Buffer): string =>
  statusesIn(content)
    .map(({ certStatus }) => certStatus.toString("hex"))
    .join();
