import { fail } from "../../base/errors.js";
import { minute, type Seconds } from "../../base/time.js";
import type { CmpCertificate } from "../../cmp/message.js";
import { x509Certificates } from "../../cmp/protection.js";
import { contentTypes } from "../../x509/bundle.js";
import type { Certificate } from "../../x509/certificate.js";
import { openEnvelope } from "../../x509/cms/enveloped-data.js";
import { type Content, verifyContent } from "../../x509/cms/signed-data.js";
import { keyPurposes } from "../../x509/extensions.js";
import { sameName } from "../../x509/name.js";
import { findPath, type PathResult } from "../../x509/path.js";
import { CertificatePool } from "../../x509/pool.js";
import type { Session } from "./session.js";

// Checks what came with a certificate: its chain, and any key that the CA generated.

/** The authenticated parts of a positive reply. */
export interface Delivery {
  readonly certificate: CmpCertificate;
  /** EnvelopedData with what the CA generated. */
  readonly envelope: Buffer | undefined;
  readonly caPubs: readonly CmpCertificate[];
  /** Not covered by the protection, so good only as candidates for a path. */
  readonly extraCerts: readonly CmpCertificate[];
}

/** How far the CA's clock may be ahead of ours. */
export const clockTolerance: Seconds = 5 * minute;

/** The roots that the user gave or, failing that, those that the reply vouches for. */
export function anchors({ connection: { trusted } }: Session, { caPubs }: Delivery): readonly Certificate[] {
  return trusted.length > 0 ? trusted : x509Certificates(caPubs);
}

/** Runs `validate` on something new that starts at `notBefore`, and returns its path without the root. */
export function checkedChain(
  session: Session,
  delivery: Delivery,
  notBefore: Seconds,
  validate: (pool: CertificatePool, time: Seconds) => PathResult,
): Certificate[] {
  const roots = anchors(session, delivery);
  if (roots.length === 0) fail("bad_reply", "there is no root to check it against. Give the CA's root with --trust.");
  const now = session.clock();
  const result = validate(
    new CertificatePool(roots, x509Certificates(delivery.extraCerts)),
    notBefore <= now + clockTolerance ? Math.max(now, notBefore) : now,
  );
  if ("problem" in result) fail("bad_reply", `${result.problem}.`);
  return result.path.filter(({ subject, issuer }) => !sameName(subject, issuer));
}

/** The secret that the CA generated, once its signer is known to be entitled to (RFC 9483 section 4.1.6). */
export async function generatedSecret(session: Session, delivery: Delivery): Promise<Content> {
  const { identity } = session.connection;
  const decryptionKey = "signer" in identity ? identity.decryptionKey : undefined;
  const opener = "secret" in identity ? Buffer.from(identity.secret) : decryptionKey;
  if (delivery.envelope === undefined || opener === undefined)
    fail("bad_reply", "it came without a secret key that we can open.");
  const originators = x509Certificates(delivery.extraCerts);
  const signed = await openEnvelope(delivery.envelope, opener, contentTypes.signedData, originators);
  const { content, signer, certificates } = verifyContent(signed);
  if (!signer.keyPurposes?.includes(keyPurposes.cmKGA))
    fail("bad_reply", "the secret key's signer is not certified to generate keys.");
  const roots = anchors(session, delivery);
  // With no root at hand, the reply had a MAC, and the shared secret is the authority.
  const result =
    roots.length === 0
      ? undefined
      : findPath(signer, new CertificatePool(roots, certificates), { time: session.clock() });
  if (result !== undefined && "problem" in result)
    fail("bad_reply", `the secret key's signer is not trusted: ${result.problem}.`);
  return content;
}
