import { attempt, CertbridgeError, fail, succeeds } from "../base/errors.js";
import type { Signer } from "../crypto/signer.js";
import { keyToSpki, SubjectPublicKeyInfo } from "../crypto/spki.js";
import * as der from "../der/index.js";
import { Signed } from "./certificate.js";
import {
  basicConstraints,
  type Extension,
  Extensions,
  type ExtensionType,
  extendedKeyUsage,
  keyUsage,
  subjectAltName,
  subjectKeyIdentifier,
} from "./extensions.js";
import {
  AttributeTypeAndValue,
  attributeLabel,
  attributeText,
  attributeTypes,
  Name,
  type Attribute as NameAttribute,
  textAttribute,
} from "./name.js";
import { Attribute } from "./privileges.js";
import { signStructure } from "./sign.js";

// PKCS#10 requests.

/** RFC 2986 section 4.1. */
const CertificationRequestInfo = der.sequence({
  version: der.integer,
  subject: Name,
  subjectPKInfo: SubjectPublicKeyInfo,
  attributes: der.optional(der.implicit(0, der.setOf(Attribute))),
});

const extensionRequest = "1.2.840.113549.1.9.14";

/** Windows wrote this one before there was a standard. */
const oldExtensionRequest = "1.3.6.1.4.1.311.2.1.14";

/** The same, with the empty sets and lists that appliances write. */
const UntidyInfo = der.sequence({
  version: der.integer,
  subject: der.sequenceOf(der.setOf(AttributeTypeAndValue)),
  subjectPKInfo: SubjectPublicKeyInfo,
  attributes: der.optional(
    der.implicit(0, der.setOf(der.sequence({ type: der.objectIdentifier, values: der.setOf(der.any) }))),
  ),
});

/** A PKCS#10 request. */
export interface CertificationRequest {
  readonly signed: der.Infer<typeof Signed>;
  readonly version: number;
  readonly subject: Name;
  readonly publicKey: SubjectPublicKeyInfo;
  readonly extensions: readonly Extension[];
}

/** An empty SEQUENCE, or a NULL in its place. */
const isEmptyList = (bytes: Buffer): boolean => ["3000", "0500"].includes(bytes.toString("hex", 0, 3));

/** Reads DER at once, and anything else that is BER after rewriting it. */
function decodeUntidy<T>(codec: der.Codec<T>, bytes: Buffer, name: string): T {
  const strict = attempt(() => der.decode(codec, bytes, name));
  if (!(strict instanceof CertbridgeError)) return strict;
  const rewritten = attempt(() => der.toDer(bytes, name));
  return der.decode(codec, rewritten instanceof CertbridgeError ? bytes : rewritten, name, "lenient");
}

/** The signed part keeps the bytes that it came in. */
function readSigned(bytes: Buffer): der.Infer<typeof Signed> {
  const plain = attempt(() => der.decode(Signed, bytes, "CertificationRequest", "lenient"));
  if (!(plain instanceof CertbridgeError)) return plain;
  const parts = attempt(() => der.partsOfBer(bytes, "CertificationRequest"));
  if (parts instanceof CertbridgeError || parts[0] === undefined) throw plain;
  return { ...decodeUntidy(Signed, bytes, "CertificationRequest"), toBeSigned: parts[0] };
}

/** In its proper string type, if that is fixed or its own cannot hold the text. One with no text is left out. */
function tidyAttribute(attribute: NameAttribute): NameAttribute[] {
  const text = attributeText(attribute);
  if (text === undefined) return [attribute];
  if (text.trim() === "") return [];
  const isFixed = attribute.type === attributeTypes.C || attribute.type === attributeTypes.emailAddress;
  if (!isFixed && succeeds(() => der.decode(der.any, attribute.value, "attribute"))) return [attribute];
  // A byte outside ASCII in a type that has none could mean several characters.
  if (!/^[ -~]*$/.test(text))
    fail("bad_name", `The attribute ${attributeLabel(attribute.type)} has bytes that its string type cannot hold.`);
  const proper = attempt(() => textAttribute(attribute.type, text));
  return [proper instanceof CertbridgeError ? { ...attribute, value: der.utf8String.write(text) } : proper];
}

/** Those that a CA reads. */
const knownExtensions: readonly ExtensionType<unknown>[] = [
  subjectAltName,
  keyUsage,
  extendedKeyUsage,
  basicConstraints,
  subjectKeyIdentifier,
];

/** An address, a host, a URI and an IP address, each as a string in pieces. */
const namesInPieces = [0xa1, 0xa2, 0xa6, 0xa7];

function withWholeNames(list: Buffer): Buffer {
  const codec = der.sequenceOf(der.any);
  const names = der.decode(codec, list, "subjectAltName", "lenient");
  return codec.write(names.map((name) => (namesInPieces.includes(name[0] ?? 0) ? der.joinPieces(name) : name)));
}

function rewriteExtension(type: ExtensionType<unknown>, extension: Extension): Extension {
  const value = der.toDer(extension.extnValue, `The extension ${extension.extnID}`);
  const extnValue = type === subjectAltName ? withWholeNames(value) : value;
  return type.create(type.find([{ ...extension, extnValue }], "lenient"), extension.critical);
}

function tidyExtension(extension: Extension): Extension[] {
  const type = knownExtensions.find(({ oid }) => oid === extension.extnID);
  if (type === undefined) return [extension];
  if (type !== basicConstraints && isEmptyList(extension.extnValue)) return [];
  if (succeeds(() => type.find([extension], "strict"))) return [extension];
  const rewritten = attempt(() => rewriteExtension(type, extension));
  if (!(rewritten instanceof CertbridgeError)) return [rewritten];
  // The CA sets these two itself, whatever is asked for.
  if (type === basicConstraints || type === subjectKeyIdentifier) return [];
  throw rewritten;
}

const [rsaEncryption, ecPublicKey] = ["1.2.840.113549.1.1.1", "1.2.840.10045.2.1"];

function tidyKey({ algorithm, subjectPublicKey: key }: SubjectPublicKeyInfo): SubjectPublicKeyInfo {
  // X9.62's hybrid form is the uncompressed one, with a first byte that repeats a bit of it.
  if (algorithm.algorithm === ecPublicKey && (key[0] === 6 || key[0] === 7))
    return { algorithm, subjectPublicKey: Buffer.concat([Buffer.of(4), key.subarray(1)]) };
  const isUntidyRsa = algorithm.algorithm === rsaEncryption && !succeeds(() => der.decode(der.any, key, "key"));
  const rewritten = isUntidyRsa ? attempt(() => der.toDer(key, "The key")) : key;
  return { algorithm, subjectPublicKey: rewritten instanceof CertbridgeError ? key : rewritten };
}

/** Two that differ stay, since nobody can tell which was meant, and their reader refuses them. */
function withoutRepeats(extensions: readonly Extension[]): Extension[] {
  const byContent = new Map<string, Extension>();
  for (const each of extensions) {
    const content = `${each.extnID} ${each.extnValue.toString("hex")}`;
    byContent.set(content, { ...each, critical: each.critical || (byContent.get(content)?.critical ?? false) });
  }
  return [...byContent.values()];
}

/** Its signature keeps anyone from repairing a request, so any encoding is taken. The result's parts are DER. */
export function parseCertificationRequest(bytes: Buffer): CertificationRequest {
  const signed = readSigned(bytes);
  const {
    version,
    subject,
    subjectPKInfo,
    attributes = [],
  } = decodeUntidy(UntidyInfo, signed.toBeSigned, "CertificationRequestInfo");
  const listsOf = (oid: string): Buffer[] => attributes.flatMap(({ type, values }) => (type === oid ? values : []));
  const extensionsIn = (oid: string): Extension[] =>
    listsOf(oid).flatMap((list) => (isEmptyList(list) ? [] : decodeUntidy(Extensions, list, "extensionRequest")));
  const standard = extensionsIn(extensionRequest);
  const old = extensionsIn(oldExtensionRequest).filter(
    (each) => !standard.some(({ extnID }) => extnID === each.extnID),
  );
  const extensions = [...standard, ...old];
  return {
    signed,
    version,
    subject: Name.of(subject.map((rdn) => rdn.flatMap(tidyAttribute)).filter((rdn) => rdn.length > 0)),
    publicKey: tidyKey(subjectPKInfo),
    extensions: withoutRepeats(extensions.flatMap(tidyExtension)),
  };
}

/** Whether it needs none of the leniency with which requests are read. */
export function isTidyRequest(bytes: Buffer): boolean {
  return succeeds(() => {
    const { toBeSigned } = der.decode(Signed, bytes, "CertificationRequest");
    der.decode(CertificationRequestInfo, toBeSigned, "CertificationRequestInfo");
  });
}

export function signCertificationRequest(
  subject: Name,
  extensions: readonly Extension[],
  signer: Signer,
): Promise<Buffer> {
  const attributes = [{ type: extensionRequest, values: [Extensions.write([...extensions])] }];
  return signStructure(signer, () =>
    CertificationRequestInfo.write({ version: 0, subject, subjectPKInfo: keyToSpki(signer.publicKey), attributes }),
  );
}
