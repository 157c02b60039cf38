import type { Signer } from "../crypto/signer.js";
import { keyToSpki, SubjectPublicKeyInfo } from "../crypto/spki.js";
import * as der from "../der/index.js";
import { Signed } from "./certificate.js";
import { type Extension, Extensions } from "./extensions.js";
import { Name } from "./name.js";
import { Attribute } from "./privileges.js";
import { signStructure } from "./sign.js";

/** RFC 2986 section 4.1. */
const CertificationRequestInfo = der.sequence({
  version: der.integer,
  subject: Name,
  subjectPKInfo: SubjectPublicKeyInfo,
  attributes: der.optional(der.implicit(0, der.setOf(Attribute))),
});

const extensionRequest = "1.2.840.113549.1.9.14";

/** A PKCS#10 request. */
export interface CertificationRequest {
  readonly signed: der.Infer<typeof Signed>;
  readonly version: number;
  readonly subject: Name;
  readonly publicKey: SubjectPublicKeyInfo;
  readonly extensions: readonly Extension[];
}

export function parseCertificationRequest(bytes: Buffer, mode: der.Mode): CertificationRequest {
  const signed = der.decode(Signed, bytes, "CertificationRequest", mode);
  const {
    version,
    subject,
    subjectPKInfo,
    attributes = [],
  } = der.decode(CertificationRequestInfo, signed.toBeSigned, "CertificationRequestInfo", mode);
  const values = attributes.flatMap(({ type, values: each }) => (type === extensionRequest ? each : []));
  return {
    signed,
    version,
    subject,
    publicKey: subjectPKInfo,
    extensions: values.flatMap((value) => der.decode(Extensions, value, "extensionRequest", mode)),
  };
}

export function signCertificationRequest(
  subject: Name,
  extensions: readonly Extension[],
  signer: Signer,
): Promise<Buffer> {
  const attributes = [{ type: extensionRequest, values: [Extensions.write([...extensions])] }];
  return signStructure(signer, () =>
    CertificationRequestInfo.write({ version: 0, subject, subjectPKInfo: keyToSpki(signer.publicKey), attributes }),
  );
}
