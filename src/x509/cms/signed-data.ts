import { fail } from "../../base/errors.js";
import { digest, hashByOid, hashes, strongHashes } from "../../crypto/hashes.js";
import { schemeFromIdentifier, schemeHash, schemeIdentifier, verifySignature } from "../../crypto/signature.js";
import { type Signer, schemeOf } from "../../crypto/signer.js";
import { AlgorithmIdentifier } from "../../crypto/spki.js";
import * as der from "../../der/index.js";
import { type Certificate, parseCertificate } from "../certificate.js";

const contentTypeAttribute = "1.2.840.113549.1.9.3";
const messageDigestAttribute = "1.2.840.113549.1.9.4";

/** The signature covers these under the tag of a SET OF, which is what `kept` gives (RFC 5652 section 5.4). */
const SignedAttributes = der.kept(
  der.setOf(der.sequence({ type: der.objectIdentifier, values: der.setOf(der.any, 1) }), 1),
);

/** RFC 5652 section 5, in the one shape that RFC 9483 section 4.1.6 gives it. */
const SignedData = der.sequence({
  version: der.integer,
  digestAlgorithms: der.setOf(AlgorithmIdentifier),
  encapContentInfo: der.sequence({ eContentType: der.objectIdentifier, eContent: der.explicit(0, der.octetString) }),
  // A SET OF by its type, but RFC 9483 wants the signer's certificate first.
  certificates: der.implicit(0, der.sequenceOf(der.opaqueSequence)),
  signerInfos: der.setOf(
    der.sequence({
      version: der.integer,
      subjectKeyIdentifier: der.implicit(0, der.octetString),
      digestAlgorithm: AlgorithmIdentifier,
      signedAttrs: der.implicit(0, SignedAttributes),
      signatureAlgorithm: AlgorithmIdentifier,
      signature: der.octetString,
    }),
  ),
});

export interface Content {
  readonly type: string;
  readonly bytes: Buffer;
}

export async function signContent(
  content: Content,
  signer: Signer,
  certificate: Certificate,
  chain: readonly Certificate[],
): Promise<Buffer> {
  const scheme = schemeOf(signer);
  const hash = schemeHash(scheme);
  const digestAlgorithm =
    hash === "shake256"
      ? { algorithm: shake256WithLength, parameters: der.integer.write(512) }
      : { algorithm: hashes[hash].oid };
  const signedAttrs = SignedAttributes.of([
    { type: contentTypeAttribute, values: [der.objectIdentifier.write(content.type)] },
    { type: messageDigestAttribute, values: [der.octetString.write(digest(hash, content.bytes))] },
  ]);
  const subjectKeyIdentifier =
    certificate.keyIdentifier ?? fail("internal", "The signer's certificate has no key identifier.");
  const signature = await signer.sign(scheme, signedAttrs.der);
  return SignedData.write({
    version: 3,
    digestAlgorithms: [digestAlgorithm],
    encapContentInfo: { eContentType: content.type, eContent: content.bytes },
    certificates: [certificate, ...chain].map((each) => each.der),
    signerInfos: [
      {
        version: 3,
        subjectKeyIdentifier,
        digestAlgorithm,
        signedAttrs,
        signatureAlgorithm: schemeIdentifier(scheme),
        signature,
      },
    ],
  });
}

/** How CMS names Ed448's hash (RFC 8419 section 2.3). */
const shake256WithLength = "2.16.840.1.101.3.4.2.18";

export interface VerifiedContent {
  readonly content: Content;
  /** Whether to trust it is the caller's decision. */
  readonly signer: Certificate;
  readonly certificates: readonly Certificate[];
}

export function verifyContent(bytes: Buffer): VerifiedContent {
  const { encapContentInfo, certificates: encoded, signerInfos } = der.decode(SignedData, bytes, "SignedData");
  const [info, second] = signerInfos;
  if (info === undefined || second !== undefined) fail("malformed_der", "the SignedData must have one signer.");
  const certificates = encoded.map((each) => parseCertificate(each));
  const signer = certificates.find(({ keyIdentifier }) => keyIdentifier?.equals(info.subjectKeyIdentifier));
  if (signer === undefined) fail("signer_not_trusted", "the SignedData lacks its signer's certificate.");

  const scheme = schemeFromIdentifier(info.signatureAlgorithm);
  const hash =
    info.digestAlgorithm.algorithm === shake256WithLength ? "shake256" : hashByOid(info.digestAlgorithm.algorithm);
  if (hash !== schemeHash(scheme) || (hash !== "shake256" && !strongHashes.includes(hash))) {
    fail("unsupported_algorithm", "the SignedData's digest is weak, or is not that of its signature.");
  }
  const states = (type: string, value: Buffer): boolean =>
    Buffer.concat(
      info.signedAttrs.value.flatMap((attribute) => (attribute.type === type ? attribute.values : [])),
    ).equals(value);
  const content = { type: encapContentInfo.eContentType, bytes: encapContentInfo.eContent };
  const isSigned =
    states(contentTypeAttribute, der.objectIdentifier.write(content.type)) &&
    states(messageDigestAttribute, der.octetString.write(digest(hash, content.bytes))) &&
    verifySignature(signer.publicKey, scheme, info.signedAttrs.der, info.signature);
  return isSigned
    ? { content, signer, certificates }
    : fail("bad_protection", "the signature of the SignedData does not verify.");
}
