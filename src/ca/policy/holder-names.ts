import { hash } from "node:crypto";
import { domainToASCII } from "node:url";
import { attempt, CertbridgeError, fail } from "../../base/errors.js";
import { findHiddenCharacter, quote } from "../../base/text.js";
import {
  formatGeneralName,
  formatIpAddress,
  type GeneralName,
  mailboxIn,
  parseIpAddress,
} from "../../x509/general-name.js";
import {
  attributeLabel,
  attributesOf,
  attributeText,
  attributeTypes,
  escapeValue,
  foldText,
  looksLikeName,
  type Name,
  parseAttributes,
  type TextAttribute,
} from "../../x509/name.js";
import { isInitialsAndSurname, readAsName, uriTarget, userIdFields } from "./names.js";

// One spelling for each name that a person or device can have, wherever it stands. These texts are stored, so their
// forms are part of the database's format.

const { CN, O, DC, UID, serialNumber } = attributeTypes;

/** These tell one holder from another. A country or a unit is shared. */
export const identifyingTypes: readonly string[] = [CN, UID, serialNumber];

/** A domain in these is the organisation's, and not a host. */
const organisationTypes: readonly string[] = [O, DC];

/** PostgreSQL indexes at most 2,700 bytes, and a character can have four. */
const maximumLength = 400;

function bounded(name: string): string {
  const characters = [...name];
  return characters.length <= maximumLength ? name : `${characters.slice(0, 300).join("")}…${hash("sha256", name)}`;
}

const mappedPrefix = Buffer.from("00000000000000000000ffff", "hex");

function ipName(bytes: Buffer): string {
  const isMapped = bytes.length === 16 && bytes.subarray(0, 12).equals(mappedPrefix);
  return formatIpAddress(isMapped ? bytes.subarray(12) : bytes);
}

function hostName(text: string): string {
  const folded = foldText(text).replace(/\.$/, "");
  const address = parseIpAddress(folded);
  if (address !== undefined) return ipName(address);
  return /^[ -~]*$/.test(folded) ? folded : domainToASCII(folded) || folded;
}

function addressName(text: string): string {
  const at = text.lastIndexOf("@");
  const local = foldText(text.slice(0, at)).replace(/^"(.*)"$/, "$1");
  return `${local}@${hostName(text.slice(at + 1))}`;
}

/** A mailto: URI is its address. Any other is itself, and then the host that it lies on. */
function uriNames(uri: string): string[] {
  const mailbox = /^mailto:([^?]*@[^?]*)/i.exec(uri)?.[1];
  if (mailbox !== undefined)
    return [addressName(mailbox.replace(/%([0-7][0-9a-f])/gi, (escaped) => decodeURIComponent(escaped)))];
  const whole = uri.replace(/^[^:]*:(\/\/[^/]*)?/, (start) => start.toLowerCase());
  const target = uriTarget(uri);
  return [whole, ...(target ? spellings(target) : [])];
}

function otherNames(name: GeneralName & { kind: "otherName" }): string[] {
  const text = mailboxIn(name) ?? "";
  const isAddress = text.includes("@") && findHiddenCharacter(text) === undefined;
  return [isAddress ? addressName(text) : formatGeneralName(name)];
}

/** Empty unless the text reads as a host, an address or a URI. */
function namesReadIn(text: string): string[] {
  const name = readAsName(text);
  return name === undefined ? [] : spellings(name);
}

const namesOrWord = (text: string): string[] => {
  const names = namesReadIn(text);
  return names.length > 0 ? names : [foldText(text)];
};

/** The order of the attributes makes no difference, since tools print a name both ways. */
function wholeSubject(attributes: readonly TextAttribute[]): string {
  const parts = attributes.map(({ type, text }) => `${attributeLabel(type)}=${escapeValue(foldText(text))}`);
  return parts.sort().join(",");
}

/** The subject as a whole comes first. One attribute alone stands for its value. */
export function subjectNames(attributes: readonly TextAttribute[], hasFreeName = false): string[] {
  const inside = attributes.flatMap(({ type, text }) => {
    if (organisationTypes.includes(type)) return namesReadIn(text).filter((name) => name.includes("@"));
    const isVouched = identifyingTypes.includes(type) && !(hasFreeName && type === CN);
    return isVouched ? namesOrWord(text) : namesReadIn(text);
  });
  const isOneValue = attributes.length === 1 && (inside.length > 0 || hasFreeName);
  return isOneValue || attributes.length === 0 ? inside : [wholeSubject(attributes), ...inside];
}

function textAttributesOf(name: Name): TextAttribute[] {
  return attributesOf(name).map((each) => ({
    type: each.type,
    text: attributeText(each) ?? each.value.toString("hex"),
  }));
}

/** The name itself comes first, and then those that stand inside it. */
function spellings(name: GeneralName): string[] {
  switch (name.kind) {
    case "rfc822Name":
      return [addressName(name.value)];
    case "dNSName":
      return [hostName(name.value)];
    case "iPAddress":
      return [ipName(name.value)];
    case "uniformResourceIdentifier":
      return uriNames(name.value.trim());
    case "directoryName":
      return subjectNames(textAttributesOf(name.value));
    case "otherName":
      return otherNames(name);
    default:
      return [formatGeneralName(name)];
  }
}

/** For a User ID, or a name as `list` prints it. */
function textNames(text: string): string[] {
  const { name: display = "", address: bracketed } = userIdFields(text.trim()) ?? {};
  if (bracketed?.includes("@")) {
    const address = addressName(bracketed);
    // Mail programs fill in the first half of the address, and "john.doe" would read as a host.
    const isRepeat = address.startsWith(`${foldText(display)}@`);
    return [address, ...(isRepeat || isInitialsAndSurname(display.trim()) ? [] : namesReadIn(display.trim()))];
  }
  const attributes = looksLikeName(text) ? attempt(() => parseAttributes(text)) : undefined;
  if (attributes !== undefined && !(attributes instanceof CertbridgeError)) return subjectNames(attributes);
  return /^(mailto|urn):\S+$/i.test(text) ? uriNames(text) : namesOrWord(text);
}

export function distinctNames(names: readonly string[]): string[] {
  return [...new Set(names.filter((name) => name !== "").map(bounded))];
}

export function holderNamesOf(names: readonly GeneralName[]): string[] {
  return distinctNames(names.flatMap(spellings));
}

export function holderNamesIn(texts: readonly string[]): string[] {
  return distinctNames(texts.flatMap(textNames));
}

/** A free common name is left out: anyone can have it, so it is nobody's. */
export function x509HolderNames(subject: Name, altNames: readonly GeneralName[], hasFreeName = false): string[] {
  return distinctNames([...subjectNames(textAttributesOf(subject), hasFreeName), ...altNames.flatMap(spellings)]);
}

/** The one name that an operator means, as they may have copied it from a mail, from OpenSSL or from the audit log. */
export function parseHolderName(input: string): string {
  const text = input.trim().replace(/^subject\s*=\s*|^(DNS|IP( Address)?|email|URI|upn|person):\s*/i, "");
  const hidden = findHiddenCharacter(text);
  if (hidden !== undefined) fail("usage", `${quote(input)} has the invisible character ${hidden}. Type it anew.`);
  if (/^otherName:/.test(text)) return bounded(text);
  const [name] = distinctNames(textNames(text));
  if (name === undefined) fail("usage", "The name cannot be empty.");
  return name;
}

/** An address, a host or an IP address, as opposed to a subject or a word from one. */
export function isNetworkName(name: string): boolean {
  return !looksLikeName(name) && readAsName(name) !== undefined;
}

/** One value from a subject, as opposed to a whole name of any kind. */
export function isWord(name: string): boolean {
  return /^[^=:]*$/.test(name) && !isNetworkName(name);
}
