import { fail } from "../base/errors.js";
import { memo, memoOf } from "../base/memo.js";
import type { Seconds } from "../base/time.js";
import { digest, type HashName, hashByOid } from "../crypto/hashes.js";
import type { PublicKey } from "../crypto/public-key.js";
import type { Signer } from "../crypto/signer.js";
import { AlgorithmIdentifier, keyToSpki } from "../crypto/spki.js";
import * as der from "../der/index.js";
import { type Certificate, Signed } from "./certificate.js";
import { type Extension, Extensions } from "./extensions.js";
import { signStructure } from "./sign.js";

// RFC 6960 section 4.

const { explicit, implicit, optional, sequence, sequenceOf } = der;

export const ocspMethod = "1.3.6.1.5.5.7.48.1";
const basicResponse = `${ocspMethod}.1`;
const nonceExtension = `${ocspMethod}.2`;

const CertId = der.kept(
  sequence({
    hashAlgorithm: AlgorithmIdentifier,
    issuerNameHash: der.octetString,
    issuerKeyHash: der.octetString,
    serialNumber: der.bigInteger,
  }),
);
export type CertId = der.Infer<typeof CertId>;

const OcspRequest = sequence({
  tbsRequest: sequence({
    version: der.withDefault(explicit(0, der.integer), 0),
    requestorName: optional(explicit(1, der.any)),
    requestList: sequenceOf(sequence({ reqCert: CertId, singleRequestExtensions: optional(explicit(0, Extensions)) })),
    requestExtensions: optional(explicit(2, Extensions)),
  }),
  optionalSignature: optional(explicit(0, der.any)),
});

const CertStatus = der.choice({
  good: implicit(0, der.nothing),
  revoked: implicit(
    1,
    sequence({ revocationTime: der.generalizedTime, revocationReason: optional(explicit(0, der.enumerated)) }),
  ),
  unknown: implicit(2, der.nothing),
});
export type CertStatus = der.Infer<typeof CertStatus>;

const ResponseData = sequence({
  responderKeyHash: explicit(2, der.octetString),
  producedAt: der.generalizedTime,
  responses: sequenceOf(
    sequence({
      certID: CertId,
      certStatus: CertStatus,
      thisUpdate: der.generalizedTime,
      nextUpdate: explicit(0, der.generalizedTime),
    }),
  ),
  responseExtensions: optional(explicit(1, Extensions)),
});

const OcspResponse = sequence({
  responseStatus: der.enumerated,
  responseBytes: optional(explicit(0, sequence({ responseType: der.objectIdentifier, response: der.octetString }))),
});

const responseStatuses = {
  successful: 0,
  malformedRequest: 1,
  internalError: 2,
  tryLater: 3,
  unauthorized: 6,
} as const;

/** Clients ask about one certificate, or one chain. */
const maximumCertificates = 32;

/** A nonce is text of the requester's that we sign. RFC 9654 allows 128 bytes, and these are in an OCTET STRING. */
const maximumNonceBytes = 131;

export interface StatusRequest {
  readonly ids: readonly CertId[];
  readonly nonce: Extension | undefined;
}

/** A signature on the request is passed over: status is public. */
export function parseStatusRequest(bytes: Buffer): StatusRequest {
  const { version, requestList, requestExtensions = [] } = der.decode(OcspRequest, bytes, "OCSPRequest").tbsRequest;
  const nonce = requestExtensions.find(({ extnID }) => extnID === nonceExtension);
  const all = [
    ...requestExtensions,
    ...requestList.flatMap(({ singleRequestExtensions = [] }) => singleRequestExtensions),
  ];
  if (version !== 0 || all.some((each) => each.critical && each !== nonce))
    fail("malformed_der", "The OCSP request has an unknown version or critical extension.");
  if (requestList.length === 0 || requestList.length > maximumCertificates)
    fail("too_large", `An OCSP request must ask about 1 to ${maximumCertificates} certificates.`);
  if (nonce?.extnValue.length === 0 || (nonce?.extnValue.length ?? 0) > maximumNonceBytes)
    fail("too_large", "An OCSP nonce must have 1 to 128 bytes.");
  return { ids: requestList.map(({ reqCert }) => reqCert), nonce };
}

const hashesOf = memoOf(({ subject, publicKey }: Certificate) =>
  memo((hash: HashName) => ({
    name: digest(hash, subject.der),
    key: digest(hash, keyToSpki(publicKey).subjectPublicKey),
  })),
);

export function namesIssuer({ value: id }: CertId, issuer: Certificate): boolean {
  const hash = hashByOid(id.hashAlgorithm.algorithm);
  if (hash === undefined) return false;
  const { name, key } = hashesOf(issuer)(hash);
  return name.equals(id.issuerNameHash) && key.equals(id.issuerKeyHash);
}

const responderIdOf = memoOf((key: PublicKey) => digest("sha1", keyToSpki(key).subjectPublicKey));

export function statusError(status: Exclude<keyof typeof responseStatuses, "successful">): Buffer {
  return OcspResponse.write({ responseStatus: responseStatuses[status] });
}

/** The statuses in an answer that `signStatus` made. Its signature is not checked. */
export function readStatuses(bytes: Buffer): StatusAnswer["statuses"] {
  const { responseBytes } = der.decode(OcspResponse, bytes, "OCSPResponse");
  if (responseBytes === undefined) return [];
  const { toBeSigned } = der.decode(Signed, responseBytes.response, "BasicOCSPResponse");
  return der.decode(ResponseData, toBeSigned, "ResponseData").responses;
}

export interface StatusAnswer {
  readonly statuses: readonly { readonly certID: CertId; readonly certStatus: CertStatus }[];
  readonly thisUpdate: Seconds;
  readonly nextUpdate: Seconds;
  readonly nonce: Extension | undefined;
}

/** Signed by the issuer itself, whose certificate the client has already. */
export async function signStatus(
  { statuses, thisUpdate, nextUpdate, nonce }: StatusAnswer,
  signer: Signer,
): Promise<Buffer> {
  const response = await signStructure(signer, () =>
    ResponseData.write({
      responderKeyHash: responderIdOf(signer.publicKey),
      producedAt: thisUpdate,
      responses: statuses.map((each) => ({ ...each, thisUpdate, nextUpdate })),
      responseExtensions: nonce && [{ ...nonce, critical: false }],
    }),
  );
  return OcspResponse.write({
    responseStatus: responseStatuses.successful,
    responseBytes: { responseType: basicResponse, response },
  });
}
