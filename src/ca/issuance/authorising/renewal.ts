import { fail } from "../../../base/errors.js";
import { quote } from "../../../base/text.js";
import { keyCreationExtension } from "../../../bridge/key.js";
import { specOf } from "../../../crypto/key-spec.js";
import { sameKey } from "../../../crypto/spki.js";
import type { Issuance } from "../../../store/certificates.js";
import { issuancesAt } from "../../../store/certificates.js";
import type { Database } from "../../../store/schema.js";
import { holderFieldLike, parseAttributeCertificate, targetInformation } from "../../../x509/attribute-certificate.js";
import type { Certificate } from "../../../x509/certificate.js";
import { type Extension, extendedKeyUsage, keyUsage, subjectAltName } from "../../../x509/extensions.js";
import { formatGeneralName, type GeneralName, sameGeneralName } from "../../../x509/general-name.js";
import { attributesOf, attributeText, formatName, type Name, sameName } from "../../../x509/name.js";
import { findBySerial, statusOf } from "../../holders/inventory.js";
import { ownsAttributeCertificate } from "../../holders/ownership.js";
import { issuanceIn, issuanceOrigin, originsOn } from "../../holders/record.js";
import type { Requester } from "../../holders/requester.js";
import type { AttributeRequest } from "./attribute.js";
import type { Context } from "./steps.js";
import type { Subject } from "./subject.js";
import type { X509Request } from "./x509.js";

// Turns a renewal into a request for a new certificate, if the requester owns the old one.

export interface Reference {
  readonly issuer: Name;
  readonly serial: string;
}

/** The old extensions of these types, where the request has none of its own. */
function inherit(
  asked: readonly Extension[],
  old: readonly Extension[],
  types: readonly { readonly oid: string }[],
): Extension[] {
  const isWanted = ({ extnID }: Extension): boolean =>
    types.some(({ oid }) => oid === extnID) && !asked.some((own) => own.extnID === extnID);
  return [...asked, ...old.filter(isWanted)];
}

/** RFC 9483 section 4.1.3. Those that the CA itself repeated from the subject need not be asked for. */
function checkSameNames({ subject, extensions }: X509Request, old: Certificate): void {
  const refuse = (difference: string): never =>
    fail(
      "bad_template",
      `A renewal keeps its names, but ${difference}. Leave the names out, or ask for a new certificate.`,
    );
  if (subject.value.length > 0 && !sameName(subject, old.subject))
    refuse(`the subject was ${quote(formatName(old.subject))}`);
  const asked = subjectAltName.find(extensions, "strict");
  if (asked === undefined) return;
  const lackedBy = (list: readonly GeneralName[]) => (name: GeneralName) =>
    !list.some((each) => sameGeneralName(each, name));
  const added = asked.find(lackedBy(old.altNames));
  if (added !== undefined) refuse(`${quote(formatGeneralName(added))} is new`);
  const inSubject = attributesOf(old.subject).map((attribute) => attributeText(attribute)?.toLowerCase());
  const lost = old.altNames
    .filter(lackedBy(asked))
    .find((name) => !inSubject.includes(formatGeneralName(name).toLowerCase()));
  if (lost !== undefined) refuse(`${quote(formatGeneralName(lost))} is missing`);
}

async function renewX509(
  { ca, requester }: Context,
  request: X509Request,
  reference: Reference | undefined,
): Promise<X509Request> {
  const old = requester.certificate;
  const named = reference && (await findBySerial(ca, reference.issuer, reference.serial));
  if (old === undefined && named === undefined && requester.held === undefined)
    fail(
      "not_found",
      "This CA did not issue the certificate that protects the request, so it cannot renew it. Ask for a new one.",
    );
  if (old === undefined || (named !== undefined && named.id !== old.serial))
    fail("not_the_owner", "Only the certificate to be renewed can protect its renewal.");
  if (old.isCa)
    fail(
      "bad_template",
      'A cross-certificate cannot be renewed. Ask for a new one with a ccr, as "certbridge enroll cross" does.',
    );
  checkSameNames(request, old);

  const { key } = request;
  const spec = "publicKey" in key ? key.publicKey : (key.generate ?? specOf(old.publicKey));
  const isSameKey = "publicKey" in key && sameKey(key.publicKey, old.publicKey);
  const types = [
    subjectAltName,
    extendedKeyUsage,
    ...(spec.type === old.publicKey.type ? [keyUsage] : []),
    ...(isSameKey ? [keyCreationExtension] : []),
  ];
  const asked = request.extensions.filter(({ extnID }) => extnID !== subjectAltName.oid);
  return {
    ...request,
    subject: old.subject,
    key: "publicKey" in key ? key : { generate: key.generate ?? specOf(old.publicKey) },
    extensions: inherit(asked, old.extensions, types),
  };
}

/** A certificate that renews daily for years still has fewer forebears within an attribute certificate's life. */
const maximumRenewals = 1000;

/** The requester's certificate, if renewals lead to it from the one that the attribute certificate is for. */
async function successorOfHolder(
  database: Database,
  requester: Requester,
  attribute: Issuance,
): Promise<Certificate | undefined> {
  const { certificate, held } = requester.asHolder ?? requester;
  const [own] = held?.issuances ?? [];
  if (certificate === undefined || own === undefined || attribute.key_hash === null) return undefined;
  let generation = await issuancesAt(database, [own.sequence]);
  for (let count = 0; generation.length > 0 && count < maximumRenewals; count++) {
    const parents = generation.flatMap(originsOn).flatMap((origin) => issuanceIn(origin) ?? []);
    generation = (await issuancesAt(database, parents)).filter(
      ({ kind, names }) => kind === "x509" && names === own.names,
    );
    const isHolder = (row: Issuance): boolean =>
      row.key_hash === attribute.key_hash && originsOn(attribute).includes(issuanceOrigin(row));
    if (generation.some(isHolder)) return certificate;
  }
  return undefined;
}

async function renewAttribute(
  { ca, requester, now }: Context,
  request: AttributeRequest,
  reference: Reference | undefined,
): Promise<AttributeRequest> {
  const row = reference && (await findBySerial(ca, reference.issuer, reference.serial));
  if (row?.kind !== "attribute")
    fail("not_found", "Name the attribute certificate to be renewed in an oldCertID control.");
  const successor = await successorOfHolder(ca.store.read, requester, row);
  if (successor === undefined && !ownsAttributeCertificate(requester, row))
    fail(
      "not_the_owner",
      "Only whoever asked for an attribute certificate can renew it, or the certificate that is its holder. Having the holder's name is not enough.",
    );
  const status = statusOf(row, now);
  if (status !== "valid") fail("already_revoked", `The attribute certificate is ${status}. Ask for a new one.`);
  const old = parseAttributeCertificate(row.content);
  return {
    ...request,
    holder: request.holder ?? (successor ? holderFieldLike(old.holder, successor) : old.holder),
    attributes: request.attributes.length > 0 ? request.attributes : old.attributes,
    extensions: inherit(request.extensions, old.extensions, [targetInformation]),
  };
}

/** The request for a new certificate that a renewal amounts to. It then has all the checks of any other. */
export async function asRenewal(
  context: Context,
  request: Subject,
  reference: Reference | undefined,
): Promise<Subject> {
  if (request.kind === "x509") return renewX509(context, request, reference);
  if (request.kind === "attribute") return renewAttribute(context, request, reference);
  const { held, signer } = context.requester;
  if (held === undefined || signer !== undefined)
    fail("not_the_owner", "Only the OpenPGP key to be renewed can protect its renewal.");
  return request;
}
