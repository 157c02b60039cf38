import { fail } from "../../base/errors.js";
import type { Seconds } from "../../base/time.js";
import type { Certificate } from "../../x509/certificate.js";
import { keyPurposes } from "../../x509/extensions.js";
import { findPath } from "../../x509/path.js";
import { CertificatePool } from "../../x509/pool.js";

// Decides whether a certificate may answer for the CA.

function answersForCa(certificate: Certificate): boolean {
  return [keyPurposes.cmcCA, keyPurposes.cmcRA].some((purpose) => certificate.keyPurposes?.includes(purpose));
}

/** Gives the trusted certificate at which its path ends. */
export function checkSpeaksForCa(
  signer: Certificate,
  trusted: readonly Certificate[],
  others: readonly Certificate[],
  time: Seconds,
): Certificate {
  const result = findPath(signer, new CertificatePool(trusted, others), { time });
  if ("problem" in result)
    fail(
      "signer_not_trusted",
      `Its signer is not trusted: ${result.problem}. Check --trust or, if the CA has a new root, run "certbridge bootstrap --force".`,
    );
  // Everyone who ever enrolled has a path to the root. Only the CA's own certificates may speak for it.
  if (!signer.isCa && !answersForCa(signer) && result.path.length > 1)
    fail("signer_not_trusted", "Its signer is neither a CA nor certified to answer for one.");
  // A CA that is limited to other purposes, as a cross-certified one is, cannot lend what it does not have.
  if (result.path.slice(0, -1).some((each) => each.isCa && each.keyPurposes !== undefined && !answersForCa(each)))
    fail("signer_not_trusted", "Its signer is under a CA that is certified only for other purposes.");
  return result.path.at(-1) ?? signer;
}
