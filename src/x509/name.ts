import { hex } from "../base/bytes.js";
import { fail } from "../base/errors.js";
import { memoOf } from "../base/memo.js";
import { quote } from "../base/text.js";
import * as der from "../der/index.js";

export const AttributeTypeAndValue = der.sequence({ type: der.objectIdentifier, value: der.any });
export type Attribute = der.Infer<typeof AttributeTypeAndValue>;

export const Name = der.kept(der.sequenceOf(der.setOf(AttributeTypeAndValue, 1)));
export type Name = der.Infer<typeof Name>;

export const emptyName: Name = Name.of([]);

export const attributeTypes = {
  CN: "2.5.4.3",
  SN: "2.5.4.4",
  serialNumber: "2.5.4.5",
  C: "2.5.4.6",
  L: "2.5.4.7",
  ST: "2.5.4.8",
  STREET: "2.5.4.9",
  O: "2.5.4.10",
  OU: "2.5.4.11",
  title: "2.5.4.12",
  description: "2.5.4.13",
  postalCode: "2.5.4.17",
  GN: "2.5.4.42",
  dnQualifier: "2.5.4.46",
  pseudonym: "2.5.4.65",
  UID: "0.9.2342.19200300.100.1.1",
  DC: "0.9.2342.19200300.100.1.25",
  emailAddress: "1.2.840.113549.1.9.1",
} as const;

const labels = new Map<string, string>(Object.entries(attributeTypes).map(([label, oid]) => [oid, label]));

const typesByLabel = new Map<string, string>([
  ...Object.entries(attributeTypes).map(([label, oid]) => [label.toLowerCase(), oid] as const),
  ["email", attributeTypes.emailAddress],
  ["e", attributeTypes.emailAddress],
  ["commonname", attributeTypes.CN],
  ["unstructuredname", "1.2.840.113549.1.9.2"],
  ["unstructuredaddress", "1.2.840.113549.1.9.8"],
]);

export function attributeLabel(type: string): string {
  return labels.get(type) ?? type;
}

export function attributesOf(name: Name): Attribute[] {
  // Several times faster than flat(), and every check of a name starts here.
  const attributes: Attribute[] = [];
  for (const rdn of name.value) for (const attribute of rdn) attributes.push(attribute);
  return attributes;
}

/** The text of an attribute in any of ASN.1's string types, or undefined if it is no string. */
export function attributeText({ value }: Attribute): string | undefined {
  const { tag, content } = der.onlyElement(value, "lenient");
  switch (tag) {
    case 12:
      return content.toString("utf8");
    // NumericString, PrintableString, TeletexString (Latin-1 in practice), IA5String, VisibleString
    case 18:
    case 19:
    case 20:
    case 22:
    case 26:
      return content.toString("latin1");
    case 28:
      return universalString(content);
    case 30:
      return content.length % 2 === 0 ? Buffer.from(content).swap16().toString("utf16le") : undefined;
    default:
      return undefined;
  }
}

function universalString(content: Buffer): string | undefined {
  if (content.length % 4 !== 0) return undefined;
  const points = Array.from({ length: content.length / 4 }, (_, index) => content.readUInt32BE(index * 4));
  return points.some((point) => point > 0x10ffff)
    ? undefined
    : points.map((point) => String.fromCodePoint(point)).join("");
}

export function textsOf(name: Name, type: string): string[] {
  return attributesOf(name).flatMap((attribute) => (attribute.type === type ? (attributeText(attribute) ?? []) : []));
}

/** Makes an attribute in the string type that RFC 5280 appendix A gives it. */
export function textAttribute(type: string, text: string): Attribute {
  const { C, serialNumber, dnQualifier, DC, emailAddress } = attributeTypes;
  let codec = der.utf8String;
  if (type === C || type === serialNumber || type === dnQualifier) codec = der.printableString;
  if (type === DC || type === emailAddress) codec = der.ia5String;
  const alphabet = codec === der.printableString ? /^[A-Za-z0-9 '()+,./:=?-]*$/ : /^[ -~]*$/;
  if (codec !== der.utf8String && !alphabet.test(text)) {
    fail("bad_name", `${attributeLabel(type)} cannot hold every character of ${quote(text)}.`);
  }
  return { type, value: codec.write(text) };
}

/** Escapes a value as RFC 4514 section 2.4 and RFC 2253 before it do. */
export function escapeValue(text: string): string {
  return text.replace(/[,+"\\<>;]|^[ #]| $/g, "\\$&");
}

/** RFC 4514: the last RDN comes first. */
export function formatName(name: Name): string {
  const format = (attribute: Attribute): string => {
    const text = attributeText(attribute);
    return `${attributeLabel(attribute.type)}=${text === undefined ? `#${hex(attribute.value)}` : escapeValue(text)}`;
  };
  return name.value
    .map((rdn) => rdn.map(format).join("+"))
    .reverse()
    .join(",");
}

/** Case, compatibility forms and runs of spaces make no difference to a name (RFC 5280 section 7.1). */
export function foldText(text: string): string {
  // Normalising is quadratic in a run of combining marks, so text past any bound in RFC 5280 is compared as it is.
  return text.length > 512 ? text : text.normalize("NFKC").toLowerCase().replace(/\s+/g, " ").trim();
}

/** Equal for names that match. */
export const nameKey: (name: Name) => string = memoOf((name) =>
  JSON.stringify(name.value.map((rdn) => rdn.map(attributeKey).sort())),
);

function attributeKey(attribute: Attribute): string {
  const text = attributeText(attribute);
  return text === undefined ? `${attribute.type}#${hex(attribute.value)}` : `${attribute.type}=${foldText(text)}`;
}

const unorderedKey = memoOf((name: Name): string => JSON.stringify(attributesOf(name).map(attributeKey).sort()));

/** Whether two names have the same attributes, in any order and grouping. People would take one for the other. */
export function sameAttributes(left: Name, right: Name): boolean {
  return unorderedKey(left) === unorderedKey(right);
}

export function sameName(left: Name, right: Name): boolean {
  return left.der.equals(right.der) || nameKey(left) === nameKey(right);
}

export interface TextAttribute {
  readonly type: string;
  readonly text: string;
}

/** Whether text starts as a distinguished name does. An address may hold `/` and `=` too, so this is asked first. */
export function looksLikeName(text: string): boolean {
  const label = /^\/?\s*([\w.]+)\s*=/.exec(text)?.[1];
  return label !== undefined && (typesByLabel.has(label.toLowerCase()) || /^[0-2](\.\d+)+$/.test(label));
}

/** A plus joins two attributes only if a type follows it. Otherwise it is text, as in `O=A+B` or `OU=C++`. */
function splitRdn(text: string): string[] {
  const parts: string[] = [];
  for (const piece of text.split(/(?<=(?<!\\)(?:\\\\)*)\+/)) {
    const isNext = parts.length === 0 || (!piece.startsWith("/") && looksLikeName(piece));
    parts.push(isNext ? piece : `${parts.pop()}+${piece}`);
  }
  return parts;
}

/** Reads `CN=gw,O=Example` (RFC 4514) or `/O=Example/CN=gw` (OpenSSL) into RDNs, in the order of the encoding. */
export function parseRdns(input: string): TextAttribute[][] {
  const slashes = input.startsWith("/");
  const parts = input.match(slashes ? /(?:\\.|[^/])+/gs : /(?:\\.|[^,])+/gs) ?? [];
  const parseAttribute = (part: string): TextAttribute => {
    const [, label = "", value = ""] = /^\s*([\w.]+)\s*=\s*((?:\\.|[^\\])*?)\s*$/s.exec(part) ?? [];
    if (value === "") fail("bad_name", `${quote(part)} in ${quote(input)} is not of the form TYPE=value.`);
    const type = typesByLabel.get(label.toLowerCase()) ?? (/^[0-2](\.\d+)+$/.test(label) ? label : undefined);
    if (type === undefined) {
      fail("bad_name", `${quote(label)} is not an attribute type. Use ${[...labels.values()].join(", ")} or an OID.`);
    }
    const text = value.replace(/((?:\\[0-9a-f]{2})+)|\\(.)/gis, (_, octets?: string, character?: string) =>
      octets === undefined ? (character ?? "") : Buffer.from(octets.replaceAll("\\", ""), "hex").toString(),
    );
    return { type, text };
  };
  const rdns = parts.map((part) => splitRdn(part).map(parseAttribute));
  return slashes ? rdns : rdns.reverse();
}

export function parseAttributes(input: string): TextAttribute[] {
  return parseRdns(input).flat();
}

export function nameFrom(attributes: readonly TextAttribute[]): Name {
  return nameFromRdns(attributes.map((attribute) => [attribute]));
}

export function nameFromRdns(rdns: readonly (readonly TextAttribute[])[]): Name {
  return Name.of(rdns.map((rdn) => rdn.map(({ type, text }) => textAttribute(type, text))));
}

export function parseName(input: string): Name {
  return nameFromRdns(parseRdns(input));
}
