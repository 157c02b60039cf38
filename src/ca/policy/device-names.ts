import { attempt, CertbridgeError, fail, succeeds } from "../../base/errors.js";
import { quote } from "../../base/text.js";
import { type Certificate, generalNamesOf } from "../../x509/certificate.js";
import type { GeneralName } from "../../x509/general-name.js";
import { attributeTypes, textsOf } from "../../x509/name.js";
import { literalNames } from "./allowance.js";
import { readAsName } from "./names.js";
import { checkOwnHosts } from "./own-hosts.js";
import { type Pattern, parsePattern } from "./patterns.js";
import type { Scope } from "./scope.js";
import { authoriseGeneralName } from "./x509-names.js";

// An outside root's pattern may have a placeholder such as {serialNumber}, for that part of each device's subject.

const placeholder = /\{(\w+)\}/g;

export function hasPlaceholder(pattern: string): boolean {
  return pattern.search(placeholder) >= 0;
}

function attributeNamed(label: string): string {
  const found = Object.entries(attributeTypes).find(([known]) => known.toLowerCase() === label.toLowerCase());
  return (
    found?.[1] ?? fail("usage", `${quote(`{${label}}`)} is not an attribute. Use one such as {CN} or {serialNumber}.`)
  );
}

/** The pattern that covers whatever any device can make of this one. */
export function widestPattern(text: string): Pattern | undefined {
  const pattern = attempt(() => parsePattern(text.replace(placeholder, "*").replace(/^[^.@=]*\*[^.@=]*(?=[.@])/, "*")));
  return pattern instanceof CertbridgeError ? undefined : pattern;
}

export function checkRootPattern(text: string): void {
  parsePattern(text.replace(placeholder, (_, label: string) => attributeNamed(label) && "x"));
}

/** A value with a dot, a star or a comma would change what the pattern means, so it gives no name. */
function filledIn(text: string, { subject }: Certificate): Pattern[] {
  let isWhole = true;
  const filled = text.replace(placeholder, (_, label: string) => {
    const [value = "", second] = textsOf(subject, attributeNamed(label));
    isWhole &&= second === undefined && /^[a-z0-9][\w-]*$/i.test(value);
    return value;
  });
  return isWhole && succeeds(() => parsePattern(filled)) ? [parsePattern(filled)] : [];
}

/** `root` has the root's plain patterns. Unless its devices share them, each gets only what its own certificate has. */
export function devicePatterns(
  root: Scope,
  allow: readonly string[],
  device: Certificate,
  sharesNames: boolean,
): Pattern[] {
  const derived = allow.filter(hasPlaceholder).flatMap((text) => filledIn(text, device));
  // The device's maker chose these names, so they count as a wildcard's and not as the operator's word.
  const isNotOurs = (pattern: Pattern): boolean => succeeds(() => checkOwnHosts(root, literalNames(pattern) ?? []));
  if (sharesNames) return [...derived.filter(isNotOurs), ...root.patterns];
  const inSubject = [attributeTypes.CN, attributeTypes.emailAddress]
    .flatMap((type) => textsOf(device.subject, type))
    .flatMap((text): GeneralName[] => [readAsName(text) ?? []].flat());
  const own = [...generalNamesOf(device), ...inSubject].filter((name) =>
    succeeds(() => authoriseGeneralName(root, name, "")),
  );
  return [...derived, ...own.map((name): Pattern => ({ kind: "exact", name }))].filter(isNotOurs);
}
