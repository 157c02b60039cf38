import { fail } from "../base/errors.js";
import { convertCertificates } from "../bridge/convert.js";
import { convertibleIssuers } from "../bridge/key.js";
import type { Ca } from "../ca/ca.js";
import { findIssuances, mergedOpenPgp } from "../ca/holders/inventory.js";
import { chainFrom, findAuthority, pathOf } from "../ca/keys/hierarchy.js";
import { armorCertificates } from "../openpgp/armor.js";
import type { Certificate as OpenPgpCertificate } from "../openpgp/certificate.js";
import { writeCertificates } from "../openpgp/certificate.js";
import type { CertificateKind } from "../store/schema.js";
import { attributeCertificatePem } from "../x509/attribute-certificate.js";
import { certificatesPem, parseCertificate } from "../x509/certificate.js";

// An issued certificate, in the form that an operator asks for.

export interface ExportForm {
  readonly binary?: boolean;
  readonly chain?: boolean;
  readonly as?: "openpgp";
}

export interface Exported {
  readonly id: string;
  readonly kind: CertificateKind;
  /** PEM or armor. */
  readonly text: string;
  readonly bytes: Buffer;
}

function checkForm(kind: CertificateKind, form: ExportForm): void {
  if (form.as && kind === "attribute") fail("usage", "An attribute certificate has no key, so it has no OpenPGP form.");
  if (form.chain && (form.binary || kind === "openpgp"))
    fail("usage", "--chain goes only with an X.509 or attribute certificate in PEM.");
}

function asKeyring(keyring: readonly OpenPgpCertificate[]): Pick<Exported, "text" | "bytes"> {
  return { text: armorCertificates(keyring), bytes: writeCertificates(keyring) };
}

export async function exportCertificate(ca: Ca, wanted: string, form: ExportForm): Promise<Exported> {
  const issuances = await findIssuances(ca, wanted);
  const [{ id, kind, content, authority }] = issuances;
  checkForm(kind, form);
  if (kind === "openpgp") return { id, kind, ...asKeyring([mergedOpenPgp(issuances)]) };

  const issuer = findAuthority(ca.allX509, authority);
  if (form.as) {
    const path = [
      parseCertificate(content),
      ...convertibleIssuers(pathOf(issuer).map(({ certificate }) => certificate)),
    ];
    return { id, kind, ...asKeyring(convertCertificates(path, { dialect: "pgp" })) };
  }
  const own = kind === "attribute" ? attributeCertificatePem(content) : certificatesPem([{ der: content }]);
  const chain = form.chain ? chainFrom(ca, issuer, ca.clock()) : [];
  return { id, kind, text: own + certificatesPem(chain), bytes: content };
}
