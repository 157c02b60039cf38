import { noBytes } from "../../base/bytes.js";
import { fail } from "../../base/errors.js";
import { quote } from "../../base/text.js";
import type { Seconds } from "../../base/time.js";
import { keyCreationExtension, keyFor } from "../../bridge/key.js";
import { CertRequest, controlTypes, encrCert, oldCertIdControl } from "../../cmp/crmf.js";
import { isKemKey } from "../../crypto/kem.js";
import { type KeySpec, meetsSpec } from "../../crypto/key-spec.js";
import type { KeyPair, PrivateKey } from "../../crypto/private-key.js";
import type { PublicKey } from "../../crypto/public-key.js";
import { canSign, keyKind } from "../../crypto/public-key.js";
import type { Signer } from "../../crypto/signer.js";
import { softwareSigner } from "../../crypto/signer.js";
import { algorithmForSpec, fromKeyObject, keyToSpki, sameKey } from "../../crypto/spki.js";
import { integer } from "../../der/index.js";
import { type Certificate, parseCertificate } from "../../x509/certificate.js";
import { readKeyPackage } from "../../x509/cms/key-package.js";
import { type KeyUsage, keyUsage, subjectAltName } from "../../x509/extensions.js";
import { formatGeneralName, type GeneralName, sameGeneralName } from "../../x509/general-name.js";
import { attributesOf, attributeText, formatName, type Name, sameName } from "../../x509/name.js";
import { findPath } from "../../x509/path.js";
import { anchors, checkedChain, generatedSecret } from "../cmp/delivery.js";
import { type Enrolled, type EnrolOptions, enrol, provedRequest, type Request } from "../cmp/enrol.js";
import { type Connection, Session } from "../cmp/session.js";

export type X509Wish = {
  readonly subject: Name;
  readonly altNames: readonly GeneralName[];
  readonly lifetime?: Seconds;
  readonly keyUsage?: readonly KeyUsage[];
  /** Of the same key in OpenPGP, so that converting the certificate gives its fingerprint. */
  readonly keyCreation?: Seconds;
  /** The certificate that this renews, which must protect the request. */
  readonly renews?: Certificate;
} & (
  | { readonly signer: Signer }
  /** A key that cannot sign. */
  | { readonly decryptionKey: PrivateKey }
  /** A request that says all of the above itself, and the key in it. */
  | { readonly pkcs10: Buffer; readonly publicKey: PublicKey }
  | { readonly generate: KeySpec }
);

export interface X509Result {
  readonly certificate: Certificate;
  /** Its issuers, without the root. */
  readonly chain: readonly Certificate[];
  /** Those that it was checked against. */
  readonly roots: readonly Certificate[];
  /** If the CA generated it. */
  readonly pair: KeyPair | undefined;
}

function checkNames({ subject, altNames }: X509Wish, certificate: Certificate): void {
  // A device may leave its names to the CA.
  if (subject.value.length + altNames.length === 0) return;
  if (!sameName(certificate.subject, subject))
    fail("bad_reply", `its subject is ${quote(formatName(certificate.subject))}.`);
  const missing = altNames.find((name) => !certificate.altNames.some((got) => sameGeneralName(got, name)));
  if (missing !== undefined) fail("bad_reply", `it lacks the name ${quote(formatGeneralName(missing))}.`);
  // A CA may repeat the subject's hosts and addresses as alternative names.
  const inSubject = attributesOf(subject).map((attribute) => attributeText(attribute)?.toLowerCase());
  const extra = certificate.altNames.find(
    (got) =>
      !altNames.some((name) => sameGeneralName(got, name)) && !inSubject.includes(formatGeneralName(got).toLowerCase()),
  );
  if (extra !== undefined) fail("bad_reply", `it has the added name ${quote(formatGeneralName(extra))}.`);
}

function ownKey(wish: Exclude<X509Wish, { generate: KeySpec }>): PublicKey {
  if ("signer" in wish) return wish.signer.publicKey;
  return "pkcs10" in wish ? wish.publicKey : fromKeyObject(wish.decryptionKey);
}

/** `key` is the kind for the CA to generate, or the requester's own. A template for later has neither. */
export function x509Request(
  wish: Pick<X509Wish, "subject" | "altNames" | "keyUsage" | "keyCreation" | "renews">,
  key: { readonly generate?: KeySpec; readonly own?: PublicKey },
  notAfter: Seconds | undefined,
): CertRequest {
  const { generate, own } = key;
  const { subject, altNames } = wish;
  const extensions = [
    ...(altNames.length > 0 ? [subjectAltName.create(altNames, subject.value.length === 0)] : []),
    ...(wish.keyUsage ? [keyUsage.create(wish.keyUsage, true)] : []),
    ...(wish.keyCreation === undefined ? [] : [keyCreationExtension.create(wish.keyCreation)]),
  ];
  const bits = generate?.type === "rsa" ? generate.n : undefined;
  const controls = [
    ...(bits === undefined ? [] : [{ type: controlTypes.rsaKeyLen, value: integer.write(bits) }]),
    ...(wish.renews ? [oldCertIdControl(wish.renews)] : []),
  ];
  return CertRequest.of({
    certReqId: 0n,
    certTemplate: {
      validity: notAfter === undefined ? undefined : { notAfter },
      subject,
      publicKey: generate
        ? { algorithm: algorithmForSpec(generate), subjectPublicKey: noBytes }
        : own && keyToSpki(own),
      extensions: extensions.length > 0 ? extensions : undefined,
    },
    controls: controls.length > 0 ? controls : undefined,
  });
}

async function buildRequest(wish: X509Wish, notAfter: Seconds | undefined): Promise<Request> {
  if ("pkcs10" in wish) return { pkcs10: wish.pkcs10 };
  const certReq = x509Request(wish, "generate" in wish ? { generate: wish.generate } : { own: ownKey(wish) }, notAfter);
  if (!("decryptionKey" in wish)) return provedRequest(certReq, "signer" in wish ? wish.signer : undefined);
  const kind = isKemKey(ownKey(wish)) ? "keyEncipherment" : "keyAgreement";
  const popo = { kind, value: { kind: "subsequentMessage", value: encrCert } } as const;
  return { certReq, popo, decryptionKey: wish.decryptionKey };
}

export async function enrolX509(
  connection: Connection,
  wish: X509Wish,
  options: EnrolOptions<X509Result> = {},
): Promise<Enrolled<X509Result>> {
  const session = new Session(connection, "generate" in wish || "decryptionKey" in wish);
  const notAfter = wish.lifetime === undefined ? undefined : session.clock() + wish.lifetime;
  const request = await buildRequest(wish, notAfter);

  const terms = { ...options, isRenewal: wish.renews !== undefined, generatesKey: "generate" in wish };
  return enrol(session, request, terms, async (delivery) => {
    if (delivery.certificate.kind !== "x509v3PKCert") fail("bad_reply", "it is not an X.509 certificate.");
    const certificate = parseCertificate(delivery.certificate.value);
    const pair = "generate" in wish ? readKeyPackage(await generatedSecret(session, delivery)) : undefined;
    const own = "generate" in wish ? pair?.publicKey : ownKey(wish);
    if (own === undefined || !sameKey(certificate.publicKey, own)) fail("bad_reply", "it is for another key.");
    if ("generate" in wish && !meetsSpec(own, wish.generate)) fail("bad_reply", "its key is of another kind.");
    if (certificate.isCa) fail("bad_reply", "it is a CA certificate.");
    if (certificate.notAfter > (notAfter ?? certificate.notAfter)) fail("bad_reply", "it lasts longer.");
    if (wish.keyCreation !== undefined && keyFor(certificate).created !== wish.keyCreation)
      fail("bad_reply", "it lacks the OpenPGP key's creation time, so converting it would give another fingerprint.");
    checkNames(wish, certificate);
    const path = checkedChain(session, delivery, certificate.notBefore, (pool, time) =>
      findPath(certificate, pool, { time }),
    );
    return { certificate, chain: path.filter((each) => each !== certificate), roots: anchors(session, delivery), pair };
  });
}

/** A key that cannot sign proves itself by decrypting its certificate. */
export function proofWith(key: PrivateKey): { signer: Signer } | { decryptionKey: PrivateKey } {
  return canSign(keyKind(fromKeyObject(key))) ? { signer: softwareSigner(key) } : { decryptionKey: key };
}
