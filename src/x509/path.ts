import { quote } from "../base/text.js";
import { isoTime, type Seconds } from "../base/time.js";
import { sameKey } from "../crypto/spki.js";
import { allowsUsage, type Certificate, certificateLabel as label } from "./certificate.js";
import { crlStatus } from "./crl-status.js";
import { basicConstraints, extendedKeyUsage, keyUsage, subjectAltName } from "./extensions.js";
import { formatName, sameName } from "./name.js";
import { nameConstraintProblem, nameConstraints } from "./name-constraints.js";
import { type PathPolicy, weakness } from "./path-policy.js";
import type { CertificatePool } from "./pool.js";

/** The certificate and its issuers up to the trusted one, or why there is no such path. */
export type PathResult = { readonly path: readonly Certificate[] } | { readonly problem: string };

/** Real paths need a handful. The limit keeps a mesh of cross-certificates from costing exponential time. */
const maximumSteps = 100;

// Certificate policies restrict nothing unless a policy constraint asks for one, and those are refused below.
const certificatePolicies = "2.5.29.32";
const policyConstraints = "2.5.29.36";
const understood = new Set([
  certificatePolicies,
  ...[basicConstraints, keyUsage, extendedKeyUsage, subjectAltName, nameConstraints].map(({ oid }) => oid),
]);

export function dateProblem(certificate: Certificate, time: Seconds): string | undefined {
  if (time < certificate.notBefore)
    return `${label(certificate)} is not valid before ${isoTime(certificate.notBefore)}`;
  return time > certificate.notAfter ? `${label(certificate)} expired at ${isoTime(certificate.notAfter)}` : undefined;
}

function extensionProblem(certificate: Certificate): string | undefined {
  for (const { extnID, critical } of certificate.extensions) {
    // They narrow a CA's powers even when they are not marked critical, so passing over them would widen trust.
    if (extnID === policyConstraints)
      return `${label(certificate)} has policy constraints, which certbridge cannot check`;
    if (critical && !understood.has(extnID))
      return `${label(certificate)} has the unknown critical extension ${extnID}`;
  }
  return undefined;
}

/** RFC 5280 section 6.1.4. `below` starts with the end certificate and ends with the one that `issuer` signed. */
function issuerProblem(issuer: Certificate, below: readonly Certificate[], pool: CertificatePool): string | undefined {
  // Version 1 has no way to say so, and only trust makes such a root a CA.
  const isOldRoot = issuer.version === 1 && sameName(issuer.subject, issuer.issuer) && pool.isTrusted(issuer);
  if (!issuer.isCa && !isOldRoot) return `the issuer ${label(issuer)} is not a CA`;
  if (!allowsUsage(issuer, "keyCertSign")) return `the key of ${label(issuer)} may not sign certificates`;
  const intermediates = below.slice(1).filter(({ subject, issuer: name }) => !sameName(subject, name));
  if (intermediates.length > (issuer.pathLength ?? Number.POSITIVE_INFINITY)) {
    return `${label(issuer)} allows only ${issuer.pathLength} CAs below it`;
  }
  return undefined;
}

/** Why no certificate in the pool has the key that signed this one. */
export function signerProblem(certificate: Certificate, pool: CertificatePool): string {
  const issuer = quote(formatName(certificate.issuer));
  return pool.hasIssuerName(certificate)
    ? `no key of ${issuer} signed ${label(certificate)}`
    : `the certificate of the issuer ${issuer} is missing`;
}

/** With `checks` of "lasting", dates and CRLs are left out: it finds the path that would hold but for them. */
export function findPath(
  start: Certificate,
  pool: CertificatePool,
  policy: PathPolicy,
  checks: "all" | "lasting" = "all",
): PathResult {
  let steps = 0;
  const tooMany = (): string => `too many certificates could have issued ${label(start)}`;

  function extend(certificate: Certificate, below: readonly Certificate[]): PathResult {
    const path = [...below, certificate];
    const own = (checks === "all" ? dateProblem(certificate, policy.time) : undefined) ?? extensionProblem(certificate);
    if (own !== undefined) return { problem: own };
    if (pool.isTrusted(certificate)) return { path };

    let problem: string | undefined;
    let isSigned = false;
    for (const issuer of pool.signersOf(certificate)) {
      if (issuer === "too many" || ++steps > maximumSteps) return { problem: problem ?? tooMany() };
      isSigned = true;
      const isLoop = path.some(
        (known) => sameName(known.subject, issuer.subject) && sameKey(known.publicKey, issuer.publicKey),
      );
      if (isLoop && !pool.isTrusted(issuer)) continue;
      const revoked = checks === "all" ? crlStatus(certificate, issuer, pool, policy).problem : undefined;
      const fault =
        issuerProblem(issuer, path, pool) ??
        weakness(certificate, issuer, policy) ??
        (revoked && `${label(certificate)} ${revoked}`);
      const result = fault === undefined ? extend(issuer, path) : { problem: fault };
      // Last, once the issuer is known to be trusted: anyone can make up constraints and names that take long to compare.
      const constrained = "path" in result ? nameConstraintProblem(issuer, path) : result.problem;
      if (constrained === undefined) return result;
      problem ??= constrained;
    }
    if (problem !== undefined) return { problem };
    if (!isSigned) return { problem: signerProblem(certificate, pool) };
    const isSelfSigned = sameName(certificate.subject, certificate.issuer);
    return {
      problem: `${label(certificate)} ${isSelfSigned ? "is self-signed" : "is certified in a circle"} and not trusted`,
    };
  }

  const result = extend(start, []);
  return "problem" in result && steps > maximumSteps ? { problem: tooMany() } : result;
}
