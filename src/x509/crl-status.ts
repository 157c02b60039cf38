import { attempt, CertbridgeError } from "../base/errors.js";
import { memoOf } from "../base/memo.js";
import { quote } from "../base/text.js";
import { isoTime } from "../base/time.js";
import * as der from "../der/index.js";
import { allowsUsage, type Certificate } from "./certificate.js";
import type { Crl, CrlEntry } from "./crl.js";
import {
  authorityKeyIdentifier,
  crlDistributionPoints,
  crlNumber,
  DistributionPointName,
  type Extension,
  extensionType,
  reasonCode,
} from "./extensions.js";
import { directoryName, sameGeneralName } from "./general-name.js";
import { formatName, sameName } from "./name.js";
import { type PathPolicy, weakness } from "./path-policy.js";
import type { CertificatePool } from "./pool.js";
import { Time } from "./time.js";

const flag = (tag: number) => der.withDefault(der.implicit(tag, der.boolean), false);

/** RFC 5280 section 5.2.5. */
const issuingDistributionPoint = extensionType(
  "issuingDistributionPoint",
  "2.5.29.28",
  der.sequence({
    distributionPoint: der.optional(der.explicit(0, DistributionPointName)),
    onlyContainsUserCerts: flag(1),
    onlyContainsCACerts: flag(2),
    onlySomeReasons: der.optional(der.implicit(3, der.contents(3))),
    indirectCRL: flag(4),
    onlyContainsAttributeCerts: flag(5),
  }),
);

const invalidityDate = extensionType("invalidityDate", "2.5.29.24", Time);
const deltaCrlIndicator = "2.5.29.27";
const understood = new Set([
  deltaCrlIndicator,
  ...[issuingDistributionPoint, authorityKeyIdentifier, crlNumber, reasonCode, invalidityDate].map(({ oid }) => oid),
]);

/** `unchecked`: no CRL that was given is about it. `unknown`: one is, and cannot be believed. */
export type CrlStatus =
  | { readonly state: "good" | "unchecked"; readonly problem?: undefined }
  | { readonly state: "revoked" | "unknown"; readonly problem: string };

/** A certificate or an attribute certificate, which has no `isCa`. */
type Subject = Pick<Certificate, "serial" | "issuer" | "extensions" | "notAfter"> & { readonly isCa?: boolean };

/** Whether being left off this CRL would show that the certificate is not revoked (section 6.3.3, steps b and d). */
function covers(crl: Crl, { isCa, issuer, extensions }: Subject): boolean {
  if (crl.extensions.some(({ extnID }) => extnID === deltaCrlIndicator)) return false;
  const scope = issuingDistributionPoint.find(crl.extensions, "lenient");
  if (scope === undefined) return true;
  const isOtherKind =
    (scope.onlyContainsUserCerts && isCa !== false) ||
    (scope.onlyContainsCACerts && isCa !== true) ||
    (scope.onlyContainsAttributeCerts && isCa !== undefined);
  if (isOtherKind || scope.onlySomeReasons !== undefined) return false;
  if (scope.distributionPoint?.kind !== "fullName") return scope.distributionPoint === undefined;
  const own = (crlDistributionPoints.find(extensions, "lenient") ?? []).flatMap(({ distributionPoint, reasons }) =>
    distributionPoint?.kind === "fullName" && reasons === undefined ? distributionPoint.value : [],
  );
  return scope.distributionPoint.value.some((name) =>
    [...own, directoryName(issuer)].some((known) => sameGeneralName(name, known)),
  );
}

/** On the CRL or on any entry, it makes the whole CRL unusable (sections 5.2 and 5.3). */
const unknownCritical = memoOf((crl: Crl): Extension | undefined =>
  [crl, ...crl.entries.values()]
    .flatMap(({ extensions }) => extensions)
    .find(({ extnID, critical }) => critical && !understood.has(extnID)),
);

function authenticityProblem(
  crl: Crl,
  issuer: Certificate,
  pool: CertificatePool,
  policy: PathPolicy,
): string | undefined {
  if (!pool.hasSigned(issuer, crl)) return "was not signed by the key that issued the certificate";
  if (!allowsUsage(issuer, "cRLSign")) return "was signed by a key that may not sign CRLs";
  if (weakness(crl, issuer, policy)) return "has a weak signature, which is accepted only with --legacy";
  const unknown = unknownCritical(crl);
  return unknown && `has the unknown critical extension ${unknown.extnID}`;
}

function timeProblem({ thisUpdate, nextUpdate }: Crl, { notAfter }: Subject, { time }: PathPolicy): string | undefined {
  if (nextUpdate !== undefined && nextUpdate < time) return `is out of date since ${isoTime(nextUpdate)}`;
  // A later CRL speaks for an earlier time too, but an expired certificate may have been dropped from it.
  return thisUpdate > Math.max(time, notAfter) ? "was made after the certificate expired" : undefined;
}

function since({ time, extensions }: CrlEntry): number {
  return Math.min(time, invalidityDate.find(extensions, "lenient") ?? time);
}

function status(subject: Subject, issuer: Certificate, pool: CertificatePool, policy: PathPolicy): CrlStatus {
  const named = (policy.crls ?? []).filter((crl) => sameName(crl.issuer, subject.issuer));
  const authentic = named.filter((crl) => authenticityProblem(crl, issuer, pool, policy) === undefined);
  const current = authentic.filter((crl) => covers(crl, subject) && timeProblem(crl, subject, policy) === undefined);
  for (const crl of authentic) {
    const entry = crl.entries.get(subject.serial);
    if (entry === undefined || entry.reason === "removeFromCRL" || since(entry) > policy.time) continue;
    const liftsHold = ({ thisUpdate, entries }: Crl): boolean =>
      thisUpdate > crl.thisUpdate && thisUpdate <= policy.time && !entries.has(subject.serial);
    if (entry.reason !== "certificateHold" || !current.some(liftsHold))
      return { state: "revoked", problem: `was revoked at ${isoTime(since(entry))} (${entry.reason})` };
  }
  // One that the issuer signed and that lists it is a warning, even if it cannot be used.
  const doubts = named.filter(
    (crl) => !authentic.includes(crl) && crl.entries.has(subject.serial) && pool.hasSigned(issuer, crl),
  );
  if (current.length > 0 && doubts.length === 0) return { state: "good" };
  const [problem] = [...doubts, ...named].flatMap(
    (crl) =>
      authenticityProblem(crl, issuer, pool, policy) ??
      (covers(crl, subject) ? timeProblem(crl, subject, policy) : undefined) ??
      [],
  );
  return problem === undefined
    ? { state: "unchecked" }
    : { state: "unknown", problem: `cannot be checked: the CRL of ${quote(formatName(subject.issuer))} ${problem}` };
}

/** What the policy's CRLs say of a certificate that `issuer` signed. A problem goes on from the certificate's name. */
export function crlStatus(subject: Subject, issuer: Certificate, pool: CertificatePool, policy: PathPolicy): CrlStatus {
  const result = attempt(() => status(subject, issuer, pool, policy));
  return result instanceof CertbridgeError
    ? { state: "unknown", problem: `cannot be checked against its CRL: ${result.message.replace(/\.$/, "")}` }
    : result;
}
