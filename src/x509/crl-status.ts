import { attempt, CertbridgeError } from "../base/errors.js";
import { quote } from "../base/text.js";
import { isoTime, type Seconds } from "../base/time.js";
import { sameKey } from "../crypto/spki.js";
import type { Certificate } from "./certificate.js";
import { type Crl, type CrlEntry, entryOn, invalidityDate } from "./crl.js";
import { allReasons, reasonsCovered, type Subject, speaksFor, updates } from "./crl-scope.js";
import { authenticityOf, type CrlContext } from "./crl-signers.js";
import type { ReasonFlag } from "./extensions.js";
import { formatName } from "./name.js";

// What the given CRLs say of one certificate (RFC 5280 section 6.3). It is stricter in one way: a revocation on any
// authentic CRL counts, even if that CRL is old or is for other certificates.

/** `unchecked`: the CRLs that were given do not cover it. `unknown`: one is about it, and cannot be believed. */
export type CrlStatus =
  | { readonly state: "good"; readonly problem?: undefined }
  | { readonly state: "unchecked"; readonly problem?: string }
  | { readonly state: "revoked" | "unknown"; readonly problem: string };

interface Authentic {
  readonly crl: Crl;
  readonly signer: Certificate;
}

/** A complete CRL, alone or with a delta, as far as it concerns one certificate. */
interface Statement {
  /** The delta if there is one. Its dates and number are the statement's. */
  readonly latest: Crl;
  readonly reasons: readonly ReasonFlag[];
  readonly entry: CrlEntry | undefined;
}

function statementsIn(authentic: readonly Authentic[], subject: Subject): Statement[] {
  return authentic.flatMap(({ crl: base, signer }) => {
    const reasons = reasonsCovered(base, subject);
    if (reasons.length === 0) return [];
    const deltas = authentic.filter(
      (each) => updates(each.crl, base) && sameKey(each.signer.publicKey, signer.publicKey),
    );
    return [base, ...deltas.map(({ crl }) => crl)].map((latest) => ({
      latest,
      reasons,
      entry: entryOn(latest, subject) ?? entryOn(base, subject),
    }));
  });
}

function timeProblem({ thisUpdate, nextUpdate }: Crl, { notAfter }: Subject, time: Seconds): string | undefined {
  if (nextUpdate !== undefined && nextUpdate < time) return `is out of date since ${isoTime(nextUpdate)}`;
  // A later CRL speaks for an earlier time too, but an expired certificate may have been dropped from it.
  return thisUpdate > Math.max(time, notAfter) ? "was made after the certificate expired" : undefined;
}

function since({ time, extensions }: CrlEntry): Seconds {
  return Math.min(time, invalidityDate.find(extensions, "lenient") ?? time);
}

const revokes = (entry: CrlEntry | undefined): entry is CrlEntry =>
  entry !== undefined && entry.reason !== "removeFromCRL";

function liftsHold({ latest, reasons, entry }: Statement, hold: Crl, time: Seconds): boolean {
  const isLater =
    latest.thisUpdate > hold.thisUpdate || (latest.thisUpdate === hold.thisUpdate && updates(latest, hold));
  return isLater && latest.thisUpdate <= time && reasons.includes("certificateHold") && !revokes(entry);
}

function unknown({ issuer }: Crl, problem: string): CrlStatus {
  return { state: "unknown", problem: `cannot be checked: the CRL of ${quote(formatName(issuer))} ${problem}` };
}

function status(subject: Subject, context: CrlContext): CrlStatus {
  const { time, crls = [], requireCrl } = context.policy;
  const judged = crls
    .filter((crl) => speaksFor(crl, subject))
    .map((crl) => ({ crl, ...authenticityOf(crl, subject, context) }));
  const [authentic, unusable] = [judged.filter((each) => "signer" in each), judged.filter((each) => "problem" in each)];
  const statements = statementsIn(authentic, subject);
  const current = statements.filter(({ latest }) => timeProblem(latest, subject, time) === undefined);

  for (const { crl } of authentic) {
    const entry = entryOn(crl, subject);
    if (!revokes(entry) || since(entry) > time) continue;
    if (entry.reason !== "certificateHold" || !current.some((statement) => liftsHold(statement, crl, time)))
      return { state: "revoked", problem: `was revoked at ${isoTime(since(entry))} (${entry.reason})` };
  }
  const doubt = unusable.find(({ crl, castsDoubt }) => castsDoubt && entryOn(crl, subject) !== undefined);
  if (doubt !== undefined) return unknown(doubt.crl, doubt.problem);

  const missing = allReasons.filter((reason) => !current.some(({ reasons }) => reasons.includes(reason)));
  if (missing.length === 0) return { state: "good" };
  if (unusable[0] !== undefined) return unknown(unusable[0].crl, unusable[0].problem);
  const stale = statements.findLast(({ reasons }) => reasons.some((reason) => missing.includes(reason)));
  const staleness = stale && timeProblem(stale.latest, subject, time);
  if (stale && staleness) return unknown(stale.latest, staleness);
  if (!requireCrl) return { state: "unchecked" };
  const extent = missing.length < allReasons.length ? ` for ${missing.join(", ")}` : "";
  return { state: "unchecked", problem: `is covered${extent} by no CRL that was given` };
}

/** A problem goes on from the certificate's name. */
export function crlStatus(subject: Subject, context: CrlContext): CrlStatus {
  const result = attempt(() => status(subject, context));
  return result instanceof CertbridgeError
    ? { state: "unknown", problem: `cannot be checked against its CRL: ${result.message.replace(/\.$/, "")}` }
    : result;
}
