import { fail } from "../../base/errors.js";
import { quote } from "../../base/text.js";
import { type Seconds, systemClock } from "../../base/time.js";
import { type RevalidationPolicy, revalidate, type SignatureReport } from "../../bridge/revalidate.js";
import { isX509Signature } from "../../bridge/signature.js";
import { readKeyring } from "../../openpgp/armor.js";
import { type Certificate as OpenPgpCertificate, userIdsOf } from "../../openpgp/certificate.js";
import { describeHolderField } from "../../x509/attribute-certificate.js";
import { uncheckedBehind, validateAttributeCertificate } from "../../x509/attribute-validation.js";
import { type Certificate, certificateLabel } from "../../x509/certificate.js";
import { type AttributeBundle, endCertificate, readAttributeBundle, readCrls } from "../../x509/files.js";
import { parseGeneralName } from "../../x509/general-name.js";
import { revocationOf } from "../../x509/path.js";
import { CertificatePool } from "../../x509/pool.js";
import { privilegesIn } from "../../x509/privileges.js";
import { readInput, readInputs } from "../files/input.js";
import { readCertificateFiles, readTrustFiles } from "../files/x509.js";
import type { ForUser } from "../user.js";

// Checks the X.509 signatures on a keyring, or the attribute certificates in a file.

export interface VerificationOptions extends ForUser {
  readonly trust: string[];
  readonly issuers?: string[];
  readonly at?: Seconds;
  readonly legacy?: boolean;
  readonly crl?: string[];
  readonly requireCrl?: boolean;
  readonly target?: string[];
  readonly holder?: string;
  /** Runs the long part, which reports the share that it has done. */
  readonly track: <T>(work: (onProgress?: (share: number) => void) => T) => T;
}

export interface Verification {
  readonly report: { readonly valid: boolean };
  /** The valid certificates that no CRL covers, as a message names them. */
  readonly unchecked: readonly string[];
  readonly rows: readonly {
    readonly valid: boolean;
    readonly title: string;
    readonly reason: string | null;
    readonly steps?: string;
  }[];
}

function describeSteps({ dialect, signatureValid, path, inDate, revocation }: SignatureReport): string {
  return [
    dialect === null ? "packets DIFFER" : `packets match (${dialect})`,
    signatureValid ? "signature good" : "signature NOT VERIFIED",
    path === null ? "NO trusted path" : `path to ${path.at(-1)}`,
    inDate ? "in date" : "NOT in date",
    { good: "not revoked", revoked: "REVOKED", unknown: "revocation UNKNOWN", unchecked: "no CRL" }[revocation],
  ].join("; ");
}

function verifyKeyring(
  keyring: readonly OpenPgpCertificate[],
  trusted: readonly Certificate[],
  policy: RevalidationPolicy,
  options: VerificationOptions,
): Verification {
  const report = options.track((onProgress) => revalidate(keyring, trusted, policy, onProgress));
  const unsigned = keyring.flatMap(userIdsOf).filter(({ followers }) => !followers.some(isX509Signature));
  if (unsigned.length > 0 && report.signatures.length > 0)
    options.user.note(`User IDs with no X.509 signature, of which this says nothing: ${unsigned.length}.`);
  if (report.signatures.length === 0)
    options.user.note(
      "The keyring has no X.509 signature to verify. Ordinary OpenPGP certifications are for gpg or sq to check.",
    );
  // A trusted certificate is on no CRL of its own path.
  const unchecked = report.signatures.filter(
    ({ valid, revocation, path }) => valid && revocation === "unchecked" && (path?.length ?? 0) > 1,
  );
  return {
    report,
    unchecked: unchecked.map(({ userId }) => quote(userId)),
    rows: report.signatures.map((signature) => ({
      ...signature,
      title: `${signature.fingerprint}  ${signature.userId}`,
      steps: describeSteps(signature),
    })),
  };
}

async function verifyAttributes(
  bundle: AttributeBundle,
  trusted: readonly Certificate[],
  policy: RevalidationPolicy,
  options: VerificationOptions,
): Promise<Verification> {
  const holderChain = await readCertificateFiles(options.holder === undefined ? [] : [options.holder], options);
  const holder = holderChain.length > 0 ? endCertificate(holderChain) : undefined;
  const pool = new CertificatePool(trusted, [...bundle.certificates, ...holderChain, ...(policy.issuers ?? [])]);
  const targets = (options.target ?? []).map(parseGeneralName);
  const terms = { ...policy, targets, holder };
  const unchecked = new Set<string>();
  const attributeCertificates = bundle.attributeCertificates.map((certificate) => {
    const result = validateAttributeCertificate(certificate, pool, terms);
    if ("path" in result) {
      if (revocationOf(certificate, result.path, pool, terms).state === "unchecked")
        unchecked.add(`the attribute certificate ${certificate.serial}`);
      for (const each of uncheckedBehind(result.path, pool, terms)) unchecked.add(certificateLabel(each));
    }
    const reason = "problem" in result ? result.problem : null;
    return {
      id: certificate.serial,
      holder: describeHolderField(certificate.holder),
      attributes: privilegesIn(certificate.attributes),
      valid: reason === null,
      reason,
    };
  });
  const report = { valid: attributeCertificates.every(({ valid }) => valid), signatures: [], attributeCertificates };
  return {
    report,
    unchecked: [...unchecked],
    rows: attributeCertificates.map((each) => ({
      ...each,
      title: `${each.id}  ${[...each.holder, ...each.attributes].join("; ")}`,
    })),
  };
}

export async function verifyFile(options: VerificationOptions, file: string): Promise<Verification> {
  const content = await readInput(options, file, (bytes) => readAttributeBundle(bytes) ?? readKeyring(bytes));
  // Whoever asks about a holder or a target must not get a yes about something else.
  if (Array.isArray(content) && (options.target ?? options.holder) !== undefined)
    fail(
      "malformed_input",
      "--target and --holder are for an attribute certificate, but the file is an OpenPGP keyring.",
    );
  if (options.requireCrl && options.crl === undefined)
    fail("usage", "--require-crl needs the CRLs. Give them with --crl.");
  const trusted = await readTrustFiles(options.trust, options);
  const crls = await readInputs(options, options.crl ?? [], readCrls);
  const policy = {
    time: options.at ?? systemClock(),
    isNow: options.at === undefined,
    legacy: options.legacy,
    crls,
    issuers: await readCertificateFiles(options.issuers ?? [], options),
    requireCrl: options.requireCrl,
  };
  const verification = Array.isArray(content)
    ? verifyKeyring(content, trusted, policy, options)
    : await verifyAttributes(content, trusted, policy, options);
  for (const name of crls.length > 0 ? verification.unchecked : [])
    options.user.note(
      `No CRL that was given covers ${name}, so its revocation was not checked. --require-crl would refuse it.`,
    );
  return verification;
}
