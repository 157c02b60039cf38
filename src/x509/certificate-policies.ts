import { attempt, CertbridgeError, fail } from "../base/errors.js";
import * as der from "../der/index.js";
import { type Certificate, isSelfIssued, certificateLabel as label } from "./certificate.js";
import { extensionType } from "./extensions.js";

// The policy steps of RFC 5280 section 6.1, for a relying party that takes any policy. It then matters only whether the
// valid policy tree has a leaf, so only the leaves are kept. The whole tree can be made to grow exponentially.

const anyPolicy = "2.5.29.32.0";

/** Section 4.2.1.4. */
export const certificatePolicies = extensionType(
  "certificatePolicies",
  "2.5.29.32",
  der.sequenceOf(
    der.sequence({ policyIdentifier: der.objectIdentifier, policyQualifiers: der.optional(der.anySequence) }),
    1,
  ),
);

/** Section 4.2.1.5. */
export const policyMappings = extensionType(
  "policyMappings",
  "2.5.29.33",
  der.sequenceOf(
    der.sequence({ issuerDomainPolicy: der.objectIdentifier, subjectDomainPolicy: der.objectIdentifier }),
    1,
  ),
);

/** Section 4.2.1.11. */
export const policyConstraints = extensionType(
  "policyConstraints",
  "2.5.29.36",
  der.sequence({
    requireExplicitPolicy: der.optional(der.implicit(0, der.integer)),
    inhibitPolicyMapping: der.optional(der.implicit(1, der.integer)),
  }),
);

/** Section 4.2.1.14. */
export const inhibitAnyPolicy = extensionType("inhibitAnyPolicy", "2.5.29.54", der.integer);

/** How many more certificates may come before each rule binds. */
interface Countdowns {
  readonly explicitPolicy: number;
  readonly policyMapping: number;
  readonly anyPolicy: number;
}

const never = Number.POSITIVE_INFINITY;

/** Section 6.1.4, steps h to j. */
function countDown(before: Countdowns, certificate: Certificate): Countdowns {
  const constraints = policyConstraints.find(certificate.extensions, "lenient");
  const step = isSelfIssued(certificate) ? 0 : 1;
  const next = (count: number, limit = never): number =>
    limit < 0 ? fail("malformed_der", "A policy constraint is negative.") : Math.min(Math.max(count - step, 0), limit);
  return {
    explicitPolicy: next(before.explicitPolicy, constraints?.requireExplicitPolicy),
    policyMapping: next(before.policyMapping, constraints?.inhibitPolicyMapping),
    anyPolicy: next(before.anyPolicy, inhibitAnyPolicy.find(certificate.extensions, "lenient")),
  };
}

/** Section 6.1.3, steps d and e: the policies that hold down to this certificate. */
function validPolicies(expected: ReadonlySet<string>, { extensions }: Certificate, takesAny: boolean): Set<string> {
  const asserted = (certificatePolicies.find(extensions, "lenient") ?? []).map((each) => each.policyIdentifier);
  const matched = asserted.filter((oid) => oid !== anyPolicy && (expected.has(oid) || expected.has(anyPolicy)));
  return new Set(takesAny && asserted.includes(anyPolicy) ? [...matched, ...expected] : matched);
}

/** Section 6.1.4, steps a and b: what the next certificate must assert. */
function expectedPolicies(valid: ReadonlySet<string>, { extensions }: Certificate, mayMap: boolean): Set<string> {
  const mappings = policyMappings.find(extensions, "lenient") ?? [];
  if (mappings.some((each) => each.issuerDomainPolicy === anyPolicy || each.subjectDomainPolicy === anyPolicy))
    fail("malformed_der", "A mapping names anyPolicy.");
  const mapped = new Set(mappings.map((each) => each.issuerDomainPolicy));
  const equivalents = mayMap ? mappings.filter((each) => valid.has(each.issuerDomainPolicy)) : [];
  return new Set([
    ...[...valid].filter((oid) => !mapped.has(oid)),
    ...equivalents.map((each) => each.subjectDomainPolicy),
  ]);
}

/** Whether the path has a policy, or needs none. `intermediates` run downwards. */
function satisfiesPolicies(anchor: Certificate, intermediates: readonly Certificate[], end: Certificate): boolean {
  let counts = countDown({ explicitPolicy: never, policyMapping: never, anyPolicy: never }, anchor);
  let expected = new Set([anyPolicy]);
  for (const certificate of intermediates) {
    const valid = validPolicies(expected, certificate, counts.anyPolicy > 0 || isSelfIssued(certificate));
    expected = expectedPolicies(valid, certificate, counts.policyMapping > 0);
    counts = countDown(counts, certificate);
  }
  // Section 6.1.5. A tree that has lost its leaves never has any again, so step f need not be asked on the way.
  const requiresOwn = policyConstraints.find(end.extensions, "lenient")?.requireExplicitPolicy === 0;
  const isRequired = counts.explicitPolicy <= 1 || requiresOwn;
  return !isRequired || validPolicies(expected, end, counts.anyPolicy > 0).size > 0;
}

/** `path` runs from the end certificate to the trusted one, whose constraints count too, critical or not. */
export function policyProblem(path: readonly Certificate[]): string | undefined {
  const [end, ...issuers] = path;
  const anchor = issuers.pop();
  // Without one of these, no policy can make a path invalid.
  const binds = ({ extensions }: Certificate): boolean =>
    extensions.some(({ extnID }) => extnID === policyConstraints.oid || extnID === policyMappings.oid);
  if (end === undefined || anchor === undefined || !path.some(binds)) return undefined;
  const result = attempt(() => satisfiesPolicies(anchor, issuers.reverse(), end));
  if (result instanceof CertbridgeError)
    return `the certificate policies on the path of ${label(end)} cannot be used: ${result.message.replace(/\.$/, "")}`;
  return result ? undefined : `the path of ${label(end)} requires a certificate policy, and none holds all along it`;
}
