import type { Certificate as OpenPgpCertificate } from "../openpgp/certificate.js";
import {
  type Certificate,
  hasCheckableSignature,
  isSelfIssued,
  isSignedWithMlDsa,
  namesOf,
} from "../x509/certificate.js";
import type { CrlStatus } from "../x509/crl-status.js";
import { dateProblem, findPath, revocationOf, signerProblem } from "../x509/path.js";
import { keyWeakness, type PathPolicy } from "../x509/path-policy.js";
import { CertificatePool } from "../x509/pool.js";
import { type Mismatch, rebuildSignatures } from "./rebuild.js";
import type { Dialect } from "./user-id.js";

// Rebuilds each converted key from its X.509 certificate, and checks that certificate's path.

/**
 * The result for one X.509 signature, step by step.
 *
 * @example
 * ```ts
 * const describe = ({ userId, reason }: SignatureReport) => `${userId}: ${reason ?? "valid"}`;
 * ```
 */
export interface SignatureReport {
  /** Of the key that the signature stands on, in upper-case hexadecimal. Empty if that key cannot be read. */
  readonly fingerprint: string;
  /** Empty if the signature does not follow a User ID. */
  readonly userId: string;
  /** The key, the User ID and the signature are those that the embedded certificate gives. */
  readonly packetsMatch: boolean;
  /** The dialect that they match, or null. */
  readonly dialect: Dialect | null;
  /** Where they do not, or null. */
  readonly mismatch: Mismatch | null;
  /** A key with the issuer's name signed the embedded certificate. This alone does not make it trusted. */
  readonly signatureValid: boolean;
  /** The names on its path, from itself to the trusted certificate, dates and CRLs apart. Null if there is none. */
  readonly path: readonly string[] | null;
  /** It is valid at the time, and so is its path. */
  readonly inDate: boolean;
  /** `unchecked` if the given CRLs do not cover it. `revoked` and `unknown` can be an issuer's. */
  readonly revocation: "good" | "revoked" | "unknown" | "unchecked";
  /** Every step passed. */
  readonly valid: boolean;
  /** Why it is not valid, or null. */
  readonly reason: string | null;
}

/**
 * It is valid if it has at least one signature, and each is valid.
 *
 * @example
 * ```ts
 * const report: VerificationReport = await verify(keyring, { trust: [rootPem] });
 * ```
 */
export interface VerificationReport {
  /** There is at least one X.509 signature, and all are valid. */
  readonly valid: boolean;
  readonly signatures: readonly SignatureReport[];
}

type Judgement = Pick<SignatureReport, "signatureValid" | "path" | "inDate" | "revocation"> & {
  readonly problem?: string;
};

const unreadable: Judgement = { signatureValid: false, path: null, inDate: false, revocation: "unchecked" };

function revocationOn(path: readonly Certificate[], pool: CertificatePool, policy: PathPolicy): CrlStatus["state"] {
  const states = path.map((certificate, index) => revocationOf(certificate, path.slice(index + 1), pool, policy).state);
  return (["revoked", "unknown"] as const).find((state) => states.includes(state)) ?? states[0] ?? "unchecked";
}

/**
 * For a certificate that has a path, which says nothing of a trusted one's own signature. That must not be forged. Its
 * hash does not matter, even if it is one that cannot be checked, since the whole certificate is trusted.
 */
function signatureProblem(
  certificate: Certificate,
  signer: Certificate | undefined,
  pool: CertificatePool,
  policy: PathPolicy,
): string | undefined {
  if (signer !== undefined) return keyWeakness(signer, policy);
  const isUncheckableRoot = isSelfIssued(certificate) && !hasCheckableSignature(certificate);
  return isUncheckableRoot ? keyWeakness(certificate, policy) : signerProblem(certificate, pool);
}

/** Only a keyring's own certificates come with it, and an ML-DSA CA's cannot be among them. */
function withRemedy(problem: string, certificate: Certificate, pool: CertificatePool): string {
  const lineage = new Set([certificate]);
  for (const each of lineage) {
    const signer = pool.firstSignerOf(each);
    if (signer !== undefined) lineage.add(signer);
    const lacksMlDsaIssuer = signer === undefined && !pool.hasIssuerName(each) && isSignedWithMlDsa(each);
    if (lacksMlDsaIssuer && problem === signerProblem(each, pool))
      return `${problem}. No keyring can hold an ML-DSA CA, so give its certificate with --issuers`;
  }
  return problem;
}

function judge(certificate: Certificate, pool: CertificatePool, policy: PathPolicy): Judgement {
  const result = findPath(certificate, pool, policy);
  const lasting = "path" in result ? result : findPath(certificate, pool, policy, "lasting");
  const path = "path" in lasting ? lasting.path : undefined;
  const signer = path?.[1] ?? pool.firstSignerOf(certificate);
  return {
    signatureValid: signer !== undefined,
    path: path?.map((each) => namesOf(each)[0] ?? each.serial) ?? null,
    inDate: (path ?? [certificate]).every((each) => dateProblem(each, policy.time) === undefined),
    revocation: revocationOn(path ?? [], pool, policy),
    problem:
      "problem" in result
        ? withRemedy(result.problem, certificate, pool)
        : signatureProblem(certificate, signer, pool, policy),
  };
}

export interface RevalidationPolicy extends PathPolicy {
  /** Not trusted, but tried for a path, as those on the keyring are. */
  readonly issuers?: readonly Certificate[];
}

/** `onProgress` gets the share of the work that is done. */
export function revalidate(
  keyring: readonly OpenPgpCertificate[],
  trusted: readonly Certificate[],
  policy: RevalidationPolicy,
  onProgress?: (share: number) => void,
): VerificationReport {
  const rebuilt = keyring.flatMap((key, index) => {
    onProgress?.(index / keyring.length / 2);
    return rebuildSignatures(key);
  });
  const pool = new CertificatePool(trusted, [
    ...rebuilt.flatMap(({ certificate, dialect }) => (dialect && certificate) ?? []),
    ...(policy.issuers ?? []),
  ]);
  const signatures = rebuilt.map((each, index): SignatureReport => {
    onProgress?.((1 + index / rebuilt.length) / 2);
    const { fingerprint, userId, certificate, dialect = null, mismatch = null } = each;
    const { problem, ...steps } = certificate === undefined ? unreadable : judge(certificate, pool, policy);
    const reason = each.problem ?? problem ?? null;
    const packetsMatch = dialect !== null;
    return {
      fingerprint,
      userId,
      packetsMatch,
      dialect,
      mismatch,
      ...steps,
      valid: packetsMatch && reason === null,
      reason,
    };
  });
  return { valid: signatures.length > 0 && signatures.every(({ valid }) => valid), signatures };
}
