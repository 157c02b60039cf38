import { fail } from "../../base/errors.js";
import { isoTime, type Seconds, systemClock } from "../../base/time.js";
import { softwareSigner } from "../../crypto/signer.js";
import { sameKey } from "../../crypto/spki.js";
import { certificatesPem, fingerprintOf, namesOf } from "../../x509/certificate.js";
import { certificateIdentity } from "../cmp/session.js";
import { checkNotPkcs12, checkOutputs } from "../files/outputs.js";
import { readCertificateFiles, readKeyFile } from "../files/x509.js";
import { enrolCross } from "../requests/cross.js";
import {
  type ConnectionOptions,
  connect,
  type Enrolment,
  enrolOptionsFrom,
  namesIdentity,
  openJournal,
  readIdentity,
} from "./connection.js";

export interface CrossOptions extends ConnectionOptions {
  readonly caCert: string;
  readonly key: string;
  readonly validity?: Seconds;
  readonly pathLength?: number;
}

/** Without another identity, the CA's own certificate signs the request. */
export async function obtainCross(options: CrossOptions): Promise<Enrolment> {
  const { caCert, validity: lifetime, pathLength, output } = options;
  const [certificates, key] = [await readCertificateFiles([caCert], options), await readKeyFile(options.key, options)];
  const signer = softwareSigner(key);
  const own =
    certificates.find(({ publicKey }) => sameKey(publicKey, signer.publicKey)) ??
    fail("usage", `The key in ${options.key} belongs to no certificate in ${caCert}.`);
  if (!own.isCa) fail("usage", `${caCert} is not a CA's certificate. For any other, use "certbridge enroll x509".`);
  if (lifetime === undefined && own.notAfter < systemClock())
    fail("usage", `${caCert} expired at ${isoTime(own.notAfter)}. To certify its key all the same, give --validity.`);
  checkNotPkcs12(output);
  await checkOutputs(options, [output]);

  const identity = namesIdentity(options) ? await readIdentity(options) : certificateIdentity(key, certificates);
  const connection = await connect(options, identity);
  const journal = await openJournal(options, { cross: fingerprintOf(own), lifetime, pathLength });
  const wish = { own, signer, lifetime, pathLength };
  const { certificate, chain, changes } = await enrolCross(connection, wish, { ...enrolOptionsFrom(options), journal });
  const { serial: id, notAfter } = certificate;
  return {
    outcome: { id, kind: "x509", names: namesOf(certificate), notAfter, changes },
    certificate: certificatesPem([certificate, ...chain]),
  };
}
