import { z } from "zod";
import { fail } from "../../base/errors.js";
import { LapsedHolder, x509Holder } from "../../ca/holders/authentication/own-certificate.js";
import { compromisedKey } from "../../ca/revocation/compromise.js";
import { reportOwnKey, requestRevocation } from "../../ca/revocation/request.js";
import { sameKey } from "../../crypto/spki.js";
import { findCertificates } from "../../store/certificates.js";
import { type Certificate, parseCertificate } from "../../x509/certificate.js";
import { type RevocationReason, revocationReasons } from "../../x509/extensions.js";
import { base64url } from "../runtime/acme-requests.js";
import { asAccount, type Call, type Reply } from "./calls.js";
import { checkSignature, payloadOf, readKey } from "./signatures.js";

// Revocation by the account that ordered a certificate, or by the certificate's own key (RFC 8555 section 7.6).

/** ACME has no way to take a certificate off hold, and the rest are a CA's to give. */
const reasons: readonly RevocationReason[] = [
  "unspecified",
  "keyCompromise",
  "affiliationChanged",
  "superseded",
  "cessationOfOperation",
  "privilegeWithdrawn",
];

async function readTarget({ ca, jws }: Call): Promise<[Certificate, RevocationReason]> {
  const asked = payloadOf(jws, z.object({ certificate: base64url, reason: z.number().nullish() }));
  const reason =
    reasons.find((each) => revocationReasons[each] === (asked.reason ?? 0)) ??
    fail("bad_reason", `The reason must be one of ${reasons.map((each) => revocationReasons[each]).join(", ")}.`);
  const certificate = parseCertificate(Buffer.from(asked.certificate, "base64url"));
  const [row] = await findCertificates(ca.store.read, certificate.serial);
  if (!row?.content.equals(certificate.der)) fail("not_found", "This CA did not issue that certificate.");
  return [certificate, reason];
}

async function byOwnKey(call: Call, jwk: object): Promise<void> {
  const { ca, jws, spendNonce: record } = call;
  const key = await checkSignature(jws, readKey(jwk));
  const [signer, reason] = await readTarget(call);
  const label = `certificate:${signer.serial}`;
  function prove(): void {
    if (!sameKey(key, signer.publicKey))
      fail("not_the_owner", "The request is signed with another key than the certificate's.");
    call.proved(label);
  }
  try {
    const holder =
      (await x509Holder(ca, { signer, revokesItself: true, prove })) ??
      fail("not_found", "That is no X.509 certificate.");
    await requestRevocation(ca, holder, { record, ids: [signer.serial], reason });
  } catch (error) {
    if (!(error instanceof LapsedHolder)) throw error;
    if (reason !== "keyCompromise") fail("already_revoked", "The certificate is revoked already, or has expired.");
    await reportOwnKey(ca, record, compromisedKey(error.row), label);
  }
}

export async function revoke(call: Call): Promise<Reply> {
  const { jwk } = call.jws.header;
  if (jwk !== undefined) await byOwnKey(call, jwk);
  else {
    const { asItself } = await asAccount(call);
    const [{ serial }, reason] = await readTarget(call);
    await requestRevocation(call.ca, asItself, { record: async () => undefined, ids: [serial], reason });
  }
  return {};
}
