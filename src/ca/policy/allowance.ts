import { attempt, CertbridgeError } from "../../base/errors.js";
import { parseGeneralName } from "../../x509/general-name.js";
import { foldText, looksLikeName, parseAttributes, type TextAttribute } from "../../x509/name.js";
import { distinctNames, holderNamesOf, identifyingTypes, isNetworkName, subjectNames } from "./holder-names.js";
import { covers, globMatches, type Pattern, simplePattern } from "./patterns.js";

// What patterns say about one canonical name.

const hasStar = ({ text }: TextAttribute): boolean => text.includes("*");

/** The canonical names that a pattern spells out. Undefined if it leaves the requester a choice. */
export function literalNames(pattern: Pattern): string[] | undefined {
  switch (pattern.kind) {
    case "any":
    case "shortHost":
    case "uri":
      return undefined;
    case "exact":
      return holderNamesOf([pattern.name]);
    case "address":
    case "upn":
    case "host":
      return pattern.value.startsWith("*") ? undefined : [foldText(pattern.value)];
    case "range":
      return pattern.prefix < pattern.address.length * 8
        ? undefined
        : holderNamesOf([{ kind: "iPAddress", value: pattern.address }]);
    case "subject":
      return pattern.rdns.flat().some(hasStar) ? undefined : distinctNames(subjectNames(pattern.rdns.flat()));
  }
}

const fits = (template: TextAttribute, text: string): boolean => globMatches(foldText(template.text), text);

function allowsSubject(templates: readonly TextAttribute[], name: string): boolean {
  const attributes = attempt(() => parseAttributes(name));
  if (attributes instanceof CertbridgeError || attributes.length !== templates.length) return false;
  return attributes.every(({ type, text }) => templates.some((each) => each.type === type && fits(each, text)));
}

function coversText(patterns: readonly Pattern[], name: string): boolean {
  const general = attempt(() => parseGeneralName(name));
  return !(general instanceof CertbridgeError) && covers(patterns, general);
}

function subjectAllows(templates: readonly TextAttribute[], name: string): boolean {
  if (looksLikeName(name)) return allowsSubject(templates, name);
  if (!isNetworkName(name)) return templates.some((each) => identifyingTypes.includes(each.type) && fits(each, name));
  // A star alone allows no host or address there, and `CN=*.example.org` does.
  return coversText(
    templates.flatMap(({ text }) => simplePattern(text) ?? []),
    name,
  );
}

/** Whether a requester with these patterns could get a certificate that has the name. */
export function allowsName(patterns: readonly Pattern[], name: string): boolean {
  return patterns.some((pattern) => {
    if (pattern.kind === "any" || literalNames(pattern)?.includes(name)) return true;
    if (pattern.kind === "upn") return coversText([{ ...pattern, kind: "address" }], name);
    return pattern.kind === "subject" ? subjectAllows(pattern.rdns.flat(), name) : coversText([pattern], name);
  });
}

/** The wildcard name whose certificate passes for this host too. */
export function wildcardFor(host: string): string | undefined {
  return /^[^.*@]+\.[^@/]*[a-z]$/.test(host) ? host.replace(/^[^.]+/, "*") : undefined;
}
