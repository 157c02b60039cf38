import { fail, within } from "../base/errors.js";
import { type Seconds, systemClock } from "../base/time.js";
import { buildTemplate, type OpenPgpWish, subkeyFamily, subkeyUsages } from "../bridge/openpgp-template.js";
import { buildAttributeTemplate } from "../client/requests/attribute.js";
import { x509Request } from "../client/requests/x509.js";
import { AttCertTemplate } from "../cmp/attribute-template.js";
import { type KeyType, namedSpecs, openPgpKeyTypes, parseKeyType, x509KeyTypes } from "../crypto/key-spec.js";
import { readKeyPackets } from "../openpgp/armor.js";
import { onlyCertificate } from "../openpgp/certificate.js";
import { writePackets } from "../openpgp/packet.js";
import { publicPacket } from "../openpgp/secret/packet.js";
import { usualVersion } from "../openpgp/template/key.js";
import { type HolderField, holderFieldFor } from "../x509/attribute-certificate.js";
import { readEndCertificate } from "../x509/files.js";
import { parseGeneralName } from "../x509/general-name.js";
import { emptyName, parseName } from "../x509/name.js";
import { bytesOf, type Input } from "./input.js";

/**
 * What to ask a CA for. Other CMP clients can send the bytes of an RFC 4212 template too.
 *
 * @example
 * ```ts
 * const { bytes }: Template = attributeTemplate();
 * ```
 */
export interface Template {
  readonly kind: "x509" | "openpgp" | "attribute";
  /** An OpenPGP CertTemplate, or the DER of an AttCertTemplate or, for X.509, of a CertRequest. */
  readonly bytes: Uint8Array;
  /** For X.509. It counts from each enrolment, and so is not in `bytes`. */
  readonly validitySeconds?: number;
}

/**
 * What an OpenPGP template asks for.
 *
 * @example
 * ```ts
 * const options: OpenPgpTemplateOptions = { key: { generate: "ed25519" }, userIds: ["Bob <bob@example.org>"] };
 * ```
 */
export interface OpenPgpTemplateOptions {
  /** Your own key, of which only the public part is used, or one for the CA to generate. */
  readonly key: Input | { readonly generate: KeyType; readonly version?: 4 | 6 };
  /** Of your own key, the only ones to send. For a new key, those to give it; with none, the CA supplies them. */
  readonly userIds?: readonly string[];
  /** For the CA to generate. A new key gets one for encryption unless this says otherwise. */
  readonly subkeys?: readonly { readonly generate: KeyType; readonly usage: "encrypt" | "sign" | "authenticate" }[];
  /** Of the certifications. The default is the longest that the CA allows. */
  readonly validitySeconds?: number;
  readonly notations?: Readonly<Record<string, string>>;
  readonly policyUri?: string;
}

export function checkedSeconds(seconds: number | undefined): Seconds | undefined {
  if (seconds !== undefined && !(Number.isInteger(seconds) && seconds > 0 && seconds < 0xffffffff))
    fail("usage", "validitySeconds must be a whole number from 1 to 2^32 - 2.");
  return seconds;
}

function keyToGenerate(type: string, version?: 4 | 6): OpenPgpWish["key"] {
  const generate = namedSpecs[parseKeyType(type, openPgpKeyTypes)];
  return { generate, version: version ?? usualVersion(generate) };
}

/**
 * Builds a template that asks for an OpenPGP certificate.
 *
 * @example
 * ```ts
 * const template = openPgpTemplate({ key: { generate: "ed25519" }, userIds: ["Alice <alice@example.org>"] });
 * ```
 */
export function openPgpTemplate({
  key,
  userIds,
  subkeys,
  validitySeconds,
  notations = {},
  policyUri,
}: OpenPgpTemplateOptions): Template {
  if (subkeys?.some(({ usage }) => !Object.hasOwn(subkeyUsages, usage)))
    fail("usage", `A subkey's usage must be ${Object.keys(subkeyUsages).join(", ")}.`);
  const isGiven = typeof key === "string" || key instanceof Uint8Array;
  if (!isGiven && ![undefined, 4, 6].includes(key.version)) fail("usage", "A key's version must be the number 4 or 6.");
  const wish = {
    key: isGiven
      ? onlyCertificate(readKeyPackets(bytesOf(key)).map(publicPacket))
      : keyToGenerate(key.generate, key.version),
    userIds,
    subkeys: subkeys?.map(({ generate, usage }) => ({ family: subkeyFamily(generate, usage), usage })),
    lifetime: checkedSeconds(validitySeconds),
    notations: Object.entries(notations),
    policyUri,
  };
  return { kind: "openpgp", bytes: writePackets(buildTemplate(wish, systemClock())) };
}

/**
 * What an attribute template asks for.
 *
 * @example
 * ```ts
 * const options: AttributeTemplateOptions = { attributes: ["role=urn:example:admin"] };
 * ```
 */
export interface AttributeTemplateOptions {
  /** An address, host, URI or distinguished name, or an X.509 certificate. The default is whom the CA knows you as. */
  readonly holder?: { readonly name: string } | { readonly certificate: Input };
  /** Each as `TYPE=VALUE`. The default is all that were granted. */
  readonly attributes?: readonly string[];
  /** The only services at which it is good. */
  readonly targets?: readonly string[];
  /** From now. The default is the longest that the CA allows. */
  readonly validitySeconds?: number;
}

/**
 * Builds a template that asks for an attribute certificate.
 *
 * @example
 * ```ts
 * const template = attributeTemplate({ holder: { name: "alice@example.org" }, attributes: ["role=urn:example:admin"] });
 * ```
 */
export function attributeTemplate({
  holder,
  attributes = [],
  targets = [],
  validitySeconds,
}: AttributeTemplateOptions = {}): Template {
  const named: HolderField | undefined =
    holder &&
    ("name" in holder
      ? { entityName: [parseGeneralName(holder.name)] }
      : holderFieldFor(readEndCertificate(bytesOf(holder.certificate))));
  const lifetime = checkedSeconds(validitySeconds);
  const template = buildAttributeTemplate({
    holder: named,
    privileges: attributes,
    targets: targets.map((text) => ({ kind: "targetName", value: parseGeneralName(text) })),
    notAfter: lifetime && systemClock() + lifetime,
  });
  return { kind: "attribute", bytes: AttCertTemplate.write(template) };
}

/**
 * What an X.509 template asks for.
 *
 * @example
 * ```ts
 * const options: X509TemplateOptions = { subject: "CN=gw.example.org", altNames: ["gw.example.org"] };
 * ```
 */
export interface X509TemplateOptions {
  /** Such as `CN=gw.example.org,O=Example`. */
  readonly subject?: string;
  /** Hosts, addresses, IP addresses and URIs. A device may leave these and the subject to the CA. */
  readonly altNames?: readonly string[];
  /** A key for the CA to generate. Without it, `enroll` certifies its `secretKey`, or makes a P-256 key itself. */
  readonly key?: { readonly generate: KeyType };
  /** From the enrolment. The default is the longest that the CA allows. */
  readonly validitySeconds?: number;
}

/**
 * Builds a template that asks for an X.509 certificate.
 *
 * @example
 * ```ts
 * const { certificate, secretKey } = await enroll(x509Template({ altNames: ["gw.example.org"] }), options);
 * ```
 */
export function x509Template({ subject, altNames = [], key, validitySeconds }: X509TemplateOptions = {}): Template {
  if (key !== undefined && typeof key.generate !== "string")
    fail("usage", "The option `key` is only for `{ generate }`. Give your own key to `enroll`, as `secretKey`.");
  const names = {
    subject: subject === undefined ? emptyName : within("The subject", () => parseName(subject), "usage"),
    altNames: altNames.map(parseGeneralName),
  };
  const lifetime = checkedSeconds(validitySeconds);
  const generate = key && namedSpecs[parseKeyType(key.generate, x509KeyTypes)];
  return { kind: "x509", bytes: x509Request(names, { generate }, undefined).der, validitySeconds: lifetime };
}
