import { fail, within } from "../../base/errors.js";
import { systemClock } from "../../base/time.js";
import { type AgreementKey, agreementCurve, canAgree } from "../../crypto/agreement.js";
import { keyKind } from "../../crypto/public-key.js";
import { allowsUsage, type Certificate } from "../../x509/certificate.js";
import { readCertificates } from "../../x509/files.js";
import { checkSpeaksForCa } from "./authority.js";
import type { Connection, Identity } from "./session.js";
import { besideCmp, fetchFrom, httpTransport, type Server, tlsOptions } from "./transport.js";

// Opens the way to a CA. A key that cannot sign first needs the CA's own key on its curve.

async function fetchAgreementCertificate(server: Server, key: AgreementKey): Promise<Certificate> {
  const url = besideCmp(server.url, `/agreement/${agreementCurve(key)}.pem`);
  const bytes = await fetchFrom(url, tlsOptions(server), undefined, ({ statusCode }) =>
    statusCode === 200 ? undefined : "no certificate for key agreement, which a key that cannot sign needs",
  );
  const read = (): Certificate => {
    const [certificate, ...chain] = readCertificates(bytes);
    const fits =
      certificate && keyKind(certificate.publicKey) === keyKind(key) && allowsUsage(certificate, "keyAgreement");
    if (!fits) fail("bad_reply", `It is not for key agreement on ${keyKind(key)}.`);
    checkSpeaksForCa(certificate, server.trusted, chain, systemClock());
    return certificate;
  };
  return within("The CA's certificate for key agreement cannot be used", read, "bad_reply");
}

export async function connectTo(server: Server, identity: Identity): Promise<Connection> {
  const key = "agreementKey" in identity ? identity.certificate.publicKey : undefined;
  const peer = key && canAgree(key) ? await fetchAgreementCertificate(server, key) : undefined;
  return { transport: httpTransport(server), identity, trusted: server.trusted, peer };
}
