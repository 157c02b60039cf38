// `convert` and `verify` on keyrings of 1,000 and 10,000 certificates.

import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { built } from "../cli.js";
import { timeCommand } from "./measure.js";

const { generatePrivateKey } = await built("crypto/generation");
const { softwareSigner } = await built("crypto/signer");
const { certificatesPem } = await built("x509/certificate");
const { basicConstraints } = await built("x509/extensions");
const { parseName } = await built("x509/name");
const { signCertificate } = await built("x509/sign");

const now = Math.floor(Date.now() / 1000);

/** @param {string} subject @param {object | undefined} issuer @param {boolean} cA */
async function issue(subject, issuer, cA) {
  const own = { name: parseName(subject), signer: softwareSigner(await generatePrivateKey("p256")) };
  const fields = { subject: own.name, publicKey: own.signer.publicKey, notBefore: now - 60, notAfter: now + 3600 };
  const certificate = await signCertificate(
    { ...fields, extensions: [basicConstraints.create({ cA })] },
    issuer ?? own,
  );
  return { ...own, certificate };
}

/** @param {string} folder */
export async function run(folder) {
  const [trust, bundle, keyring] = [join(folder, "root.pem"), join(folder, "bundle.pem"), join(folder, "keyring.asc")];
  const root = await issue("CN=Root", undefined, true);
  const issuing = await issue("CN=Issuing", root, true);
  writeFileSync(trust, certificatesPem([root.certificate]));
  const certificates = [issuing.certificate];
  const rows = [];
  for (const count of [1000, 10_000]) {
    while (certificates.length < count)
      certificates.push((await issue(`CN=host-${certificates.length}.example.org`, issuing, false)).certificate);
    writeFileSync(bundle, certificatesPem(certificates));
    rows.push({
      certificates: count,
      "convert (s)": timeCommand(["convert", bundle, "-o", keyring]).seconds,
      "verify (s)": timeCommand(["verify", keyring, "--trust", trust]).seconds,
    });
  }
  return rows;
}
