import { CertbridgeError, fail } from "../../base/errors.js";
import { quote } from "../../base/text.js";
import type { Seconds } from "../../base/time.js";
import { CertRequest } from "../../cmp/crmf.js";
import { CmpCertificates, infoTypes } from "../../cmp/message.js";
import { x509Certificates } from "../../cmp/protection.js";
import { defaultScheme, schemeIdentifier } from "../../crypto/signature.js";
import type { Signer } from "../../crypto/signer.js";
import { keyToSpki, sameKey } from "../../crypto/spki.js";
import { decode } from "../../der/index.js";
import { type Certificate, parseCertificate } from "../../x509/certificate.js";
import { basicConstraints, subjectKeyIdentifier } from "../../x509/extensions.js";
import { formatName, sameName } from "../../x509/name.js";
import { findPath } from "../../x509/path.js";
import { checkedChain, type Delivery } from "../cmp/delivery.js";
import { type Enrolled, type EnrolOptions, enrol, provedRequest } from "../cmp/enrol.js";
import { askAbout } from "../cmp/general.js";
import { type Connection, Session } from "../cmp/session.js";

// Asks a CA to certify another CA (RFC 9810 appendix D.6).

export interface CrossWish {
  /** The other CA's own certificate, and its key. */
  readonly own: Certificate;
  readonly signer: Signer;
  readonly lifetime?: Seconds;
  readonly pathLength?: number;
}

interface CrossResult {
  readonly certificate: Certificate;
  /** Its issuers, without the root. */
  readonly chain: readonly Certificate[];
}

/** A ccr names its issuer and that one's algorithm. A CA that does not say may still take one without them. */
async function issuingCaOf(connection: Connection): Promise<Certificate | undefined> {
  const value = await askAbout(new Session(connection), { infoType: infoTypes.caCerts }, { wait: 0 }).catch(
    (error: unknown) => (error instanceof CertbridgeError ? undefined : Promise.reject(error)),
  );
  return value && x509Certificates(decode(CmpCertificates, value, "caCerts"))[0];
}

function crossRequest(
  { own, lifetime, pathLength }: CrossWish,
  issuing: Certificate | undefined,
  now: Seconds,
): CertRequest {
  const { subject, publicKey, keyIdentifier } = own;
  const extensions = [
    basicConstraints.create({ cA: true, pathLenConstraint: pathLength ?? own.pathLength }, true),
    // What the CA has issued already names its key by this.
    ...(keyIdentifier ? [subjectKeyIdentifier.create(keyIdentifier)] : []),
  ];
  return CertRequest.of({
    certReqId: 0n,
    certTemplate: {
      version: 2,
      signingAlg: issuing && schemeIdentifier(defaultScheme(issuing.publicKey)),
      issuer: issuing?.subject,
      validity: { notBefore: now, notAfter: lifetime === undefined ? own.notAfter : now + lifetime },
      subject,
      publicKey: keyToSpki(publicKey),
      extensions,
    },
  });
}

function checkDelivery(session: Session, own: Certificate, delivery: Delivery): CrossResult {
  if (delivery.certificate.kind !== "x509v3PKCert") fail("bad_reply", "it is not an X.509 certificate.");
  const certificate = parseCertificate(delivery.certificate.value);
  if (!sameKey(certificate.publicKey, own.publicKey)) fail("bad_reply", "it is for another key.");
  if (!sameName(certificate.subject, own.subject))
    fail("bad_reply", `its subject is ${quote(formatName(certificate.subject))}.`);
  if (!certificate.isCa) fail("bad_reply", "it is not a CA certificate.");
  const path = checkedChain(session, delivery, certificate.notBefore, (pool, time) =>
    findPath(certificate, pool, { time }),
  );
  return { certificate, chain: path.filter((each) => each !== certificate) };
}

export async function enrolCross(
  connection: Connection,
  wish: CrossWish,
  options: EnrolOptions<CrossResult> = {},
): Promise<Enrolled<CrossResult>> {
  const issuing = await issuingCaOf(connection);
  const session = new Session(connection);
  const request = await provedRequest(crossRequest(wish, issuing, session.clock()), wish.signer);
  return enrol(session, request, { ...options, isCross: true }, async (delivery) =>
    checkDelivery(session, wish.own, delivery),
  );
}
