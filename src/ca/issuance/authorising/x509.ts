import { allOf, fail, within } from "../../../base/errors.js";
import { quote } from "../../../base/text.js";
import { isoTime } from "../../../base/time.js";
import { keyCreationExtension } from "../../../bridge/key.js";
import { describeSpec, type KeySpec, namedSpecs } from "../../../crypto/key-spec.js";
import { describeKey, type PublicKey } from "../../../crypto/public-key.js";
import { checkFitsX509, keyHash, keyIdentity } from "../../../crypto/spki.js";
import { type Certificate, namesOf } from "../../../x509/certificate.js";
import { certificatePolicies } from "../../../x509/certificate-policies.js";
import { writeKeyPackage } from "../../../x509/cms/key-package.js";
import {
  basicConstraints,
  type Extension,
  extendedKeyUsage,
  keyUsage,
  subjectAltName,
  subjectKeyIdentifier,
} from "../../../x509/extensions.js";
import type { GeneralName } from "../../../x509/general-name.js";
import { formatName, type Name, sameName } from "../../../x509/name.js";
import { nameConstraintProblem } from "../../../x509/name-constraints.js";
import { randomSerial, signCertificate } from "../../../x509/sign.js";
import { asIssuer } from "../../ca.js";
import { shardOf, statusExtensions } from "../../config/addresses.js";
import { allowsFreeName } from "../../holders/requester.js";
import { x509Terms } from "../../holders/search-terms.js";
import { pathOf, type X509Authority } from "../../keys/hierarchy.js";
import { defaultNames } from "../../policy/device-names.js";
import { grantSpec } from "../../policy/generation.js";
import { x509HolderNames } from "../../policy/holder-names.js";
import {
  checkHash,
  checkIndirectProof,
  checkKey,
  checkNoProof,
  checkProof,
  type Proof,
  possessionBy,
} from "../../policy/keys.js";
import { noteLeftOut } from "../../policy/left-out.js";
import { namesOfOnePerson } from "../../policy/person-names.js";
import { purposeName } from "../../policy/powers.js";
import { grantValidity, type Validity } from "../../policy/validity.js";
import { type AuthorisedNames, authoriseX509Names } from "../../policy/x509-names.js";
import { grantKeyPurposes, grantKeyUsage } from "../../policy/x509-usage.js";
import { authoriseGeneration, checkSecretProtects, generateInTurn } from "./generated-keys.js";
import type { Authorised, Context } from "./steps.js";

// Judges a request for an X.509 certificate.

export interface X509Request {
  readonly kind: "x509";
  readonly subject: Name;
  /** The requester's own, or one for the CA to generate: of this kind, else of the profile's. */
  readonly key: { readonly publicKey: PublicKey } | { readonly generate: KeySpec | undefined };
  readonly proof: Proof | undefined;
  readonly issuer: Name | undefined;
  readonly validity: Partial<Validity>;
  readonly extensions: readonly Extension[];
  /** Fields that the requester set although they are the CA's to choose. */
  readonly ignoredFields: readonly string[];
}

/** Even these are only read. No extension is ever copied from a request. */
const readExtensions = [
  subjectAltName,
  keyUsage,
  extendedKeyUsage,
  basicConstraints,
  subjectKeyIdentifier,
  keyCreationExtension,
].map(({ oid }) => oid);

const timeStamping = "1.3.6.1.5.5.7.3.8";

const endEntity = basicConstraints.create({ cA: false }, true);

interface AuthorisedKey {
  readonly type: PublicKey["type"];
  readonly description: string;
  obtain(): Promise<{ publicKey: PublicKey; envelope?: Buffer }>;
}

function authoriseKey(context: Context, { key, proof }: X509Request): AuthorisedKey {
  const { profile } = context;
  if ("publicKey" in key) {
    const { publicKey } = key;
    // The size of the key is bounded before any arithmetic is done with it.
    allOf(
      () => checkKey(profile, publicKey, "The key"),
      () => proof?.kind === "signature" && checkHash(profile, proof.scheme.hash, "The proof of possession"),
    );
    if (proof?.kind === "indirect") checkIndirectProof(publicKey, context.takesEnvelope);
    else checkProof(profile, publicKey, proof);
    return {
      type: publicKey.type,
      description: `${describeKey(publicKey)} ${keyHash(publicKey)}`,
      obtain: async () => key,
    };
  }
  checkNoProof(proof);
  const deliverKey = authoriseGeneration(context, 1);
  const spec = grantSpec(profile, key.generate ?? namedSpecs[profile.generation.x509_key], "The key");
  within("The key cannot be generated", () => checkFitsX509(spec.type));
  checkSecretProtects(context, spec);
  return {
    type: spec.type,
    description: describeSpec(spec),
    async obtain() {
      const pair = await generateInTurn(spec, "The key");
      return { publicKey: pair.publicKey, envelope: await deliverKey(writeKeyPackage(pair)) };
    },
  };
}

/** The time is the requester's word. It decides only which fingerprint the certificate's own key gets in OpenPGP. */
function grantKeyCreation({ profile, now }: Context, { extensions }: X509Request): Extension[] {
  const created = keyCreationExtension.find(extensions, "strict");
  if (created === undefined) return [];
  if (created < 0 || created > now + profile.max_clock_skew)
    fail("bad_template", `The OpenPGP key's creation time, ${isoTime(created)}, must be from 1970 to now.`);
  return [keyCreationExtension.create(created)];
}

export function checkIssuer({ ca: { issuing, allX509 } }: Context, issuer: Name | undefined): void {
  if (!issuer?.value.length || allX509.some(({ certificate }) => sameName(certificate.subject, issuer))) return;
  fail(
    "wrong_issuer",
    `The request is for the issuer ${quote(formatName(issuer))}, but this is ${quote(formatName(issuing.certificate.subject))}.`,
  );
}

/** An outside root may have limited the names under it, and a certificate for any other would be valid nowhere. */
export function checkConstraints(issuing: X509Authority, subject: Name, altNames: readonly GeneralName[]): void {
  const wanted = { subject, altNames, issuer: issuing.certificate.subject, isCa: false };
  for (const { certificate } of pathOf(issuing)) {
    const problem = nameConstraintProblem(certificate, [wanted]);
    if (problem !== undefined) fail("name_not_allowed", `This CA cannot certify that: ${problem}.`);
  }
}

/** A base station may leave its names to the CA (3GPP TS 33.310), and so may a person whom it knows by one name. */
function namesWanted(
  { requester }: Context,
  { subject, extensions }: X509Request,
  changes: string[],
): Pick<Certificate, "subject" | "altNames"> {
  const altNames = subjectAltName.find(extensions, "strict") ?? [];
  if (subject.value.length + altNames.length > 0) return { subject, altNames };
  if (requester.role === "credential") return namesOfOnePerson(requester.scope) ?? { subject, altNames };
  if (requester.role !== "device") return { subject, altNames };
  changes.push("The request names nobody, so the certificate has the device's own names.");
  return defaultNames(requester.scope);
}

function authoriseNames(
  { ca, requester, profile }: Context,
  subject: Name,
  altNames: readonly GeneralName[],
): AuthorisedNames {
  const names = authoriseX509Names(requester.scope, subject, altNames, allowsFreeName(requester, profile, subject));
  checkConstraints(ca.issuing, subject, names.altNames);
  return names;
}

export function authoriseX509(context: Context, request: X509Request): Authorised {
  const { ca, profile, now } = context;
  const { extensions: asked } = request;
  const changes: string[] = [];
  const { subject, altNames } = namesWanted(context, request, changes);
  const { issuing } = ca;
  const limits = {
    now,
    skew: profile.max_clock_skew,
    lifetime: profile.x509.validity,
    issuerNotAfter: issuing.notAfter,
  };
  if (basicConstraints.find(asked, "strict")?.cA) changes.push("The certificate is not a CA certificate.");
  const [, key, , names, validity] = allOf(
    () => noteLeftOut(request, readExtensions, changes),
    () => authoriseKey(context, request),
    () => checkIssuer(context, request.issuer),
    () => authoriseNames(context, subject, altNames),
    () => grantValidity(request.validity, limits, changes),
  );
  const keyUsages = grantKeyUsage(key, keyUsage.find(asked, "strict") ?? [], changes);
  const purposes = grantKeyPurposes(profile, names, extendedKeyUsage.find(asked, "strict") ?? [], changes);
  const policies = profile.x509.policies.map((policyIdentifier) => ({ policyIdentifier }));
  const serial = randomSerial();
  const extensions = [
    endEntity,
    keyUsage.create(keyUsages, true),
    // RFC 3161 section 2.3 wants it critical.
    extendedKeyUsage.create(purposes, purposes.join() === timeStamping),
    ...(policies.length > 0 ? [certificatePolicies.create(policies)] : []),
    ...(names.altNames.length > 0 ? [subjectAltName.create(names.altNames, subject.value.length === 0)] : []),
    ...grantKeyCreation(context, request),
    ...statusExtensions(ca.config, issuing.id, shardOf(serial, profile.x509.crl_shards)),
  ];
  return {
    kind: "x509",
    names: namesOf({ subject, altNames: names.altNames }),
    holderNames: x509HolderNames(subject, names.altNames, names.hasFreeName),
    hasFreeName: names.hasFreeName,
    generatesKeys: !("publicKey" in request.key),
    powers: { lifetime: validity.notAfter - now, keyUsages, purposes: purposes.map(purposeName) },
    authority: issuing.id,
    key: key.description,
    keys: "publicKey" in request.key ? [keyIdentity(request.key.publicKey)] : [],
    possession: "publicKey" in request.key ? possessionBy(request.proof) : "proved",
    changes,
    async checkApprover({ scope }) {
      authoriseX509Names(scope, subject, names.altNames, true);
    },
    async sign() {
      const { publicKey, envelope } = await key.obtain();
      const certificate = await signCertificate(
        { serial, subject, publicKey, extensions, ...validity },
        asIssuer(issuing),
      );
      return {
        id: certificate.serial,
        authority: issuing.id,
        publicKey,
        terms: x509Terms(names.altNames),
        content: certificate.der,
        envelope,
        ...validity,
      };
    },
  };
}
