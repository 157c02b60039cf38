import { isIP } from "node:net";
import { fail } from "../../../base/errors.js";
import { canSign, describeKey, keyKind } from "../../../crypto/public-key.js";
import { keyHash, keyIdentity } from "../../../crypto/spki.js";
import { namesOf } from "../../../x509/certificate.js";
import {
  basicConstraints,
  type Extension,
  extendedKeyUsage,
  keyUsage,
  subjectKeyIdentifier,
} from "../../../x509/extensions.js";
import { directoryName, type GeneralName } from "../../../x509/general-name.js";
import { nameConstraints } from "../../../x509/name-constraints.js";
import { signCertificate } from "../../../x509/sign.js";
import { asIssuer } from "../../ca.js";
import { statusExtensions } from "../../config/addresses.js";
import type { Profile } from "../../config/profile.js";
import { pathOf } from "../../keys/hierarchy.js";
import { x509HolderNames } from "../../policy/holder-names.js";
import { checkKey, checkProof, possessionBy } from "../../policy/keys.js";
import { noteLeftOut } from "../../policy/left-out.js";
import { purposeName } from "../../policy/powers.js";
import { grantValidity } from "../../policy/validity.js";
import { authoriseGeneralName } from "../../policy/x509-names.js";
import type { Authorised, Context } from "./steps.js";
import type { Subject } from "./subject.js";
import { checkIssuer } from "./x509.js";

// Judges another CA's request for a cross-certificate.

type Terms = NonNullable<Profile["cross_certification"]>;

function termsFor({ ca, requester, profile }: Context): Terms {
  const terms =
    profile.cross_certification ??
    fail("trust_not_allowed", `The profile "${profile.name}" does not allow cross-certification.`);
  // Everyone whom an authority enrolled has its profile.
  if (requester.role !== "credential" && requester.role !== "ra" && !requester.signer?.isCa)
    fail(
      "trust_not_allowed",
      "Only a CA's certificate, a registration authority or a credential can ask for cross-certification.",
    );
  const room = Math.min(
    ...pathOf(ca.issuing).map(
      ({ certificate }, below) => (certificate.pathLength ?? Number.POSITIVE_INFINITY) - below - 1,
    ),
  );
  if (room < 0)
    fail(
      "trust_not_allowed",
      "The issuing CA allows no CA below it, since it was created without --path-length. Tell its operator.",
    );
  return { ...terms, path_length: Math.min(terms.path_length, room) };
}

/** A form of name that has no constraint would be free, so each that programs act on has one. */
function constraintsFor({ requester: { scope } }: Context, { domains, subjects }: Terms): Extension {
  const subtrees = (names: readonly GeneralName[]) => names.map((base) => ({ base, minimum: 0 }));
  const permitted = domains.flatMap((domain): GeneralName[] => [
    { kind: "dNSName", value: domain },
    ...(["rfc822Name", "uniformResourceIdentifier"] as const).flatMap((kind) => [
      { kind, value: domain },
      { kind, value: `.${domain}` },
    ]),
  ]);
  const everyAddress = [8, 32].map((length): GeneralName => ({ kind: "iPAddress", value: Buffer.alloc(length) }));
  const ownHosts = scope.ownHosts
    .filter((host) => isIP(host) === 0 && domains.some((domain) => host.endsWith(`.${domain}`)))
    .map((value): GeneralName => ({ kind: "dNSName", value }));
  return nameConstraints.create(
    {
      permittedSubtrees: subtrees([...permitted, ...subjects.map(directoryName)]),
      excludedSubtrees: subtrees([...everyAddress, ...ownHosts, ...scope.reservedSubjects.map(directoryName)]),
    },
    true,
  );
}

/** A certificate for another CA. The request can narrow its powers, and only the profile grants them. */
export function authoriseCross(context: Context, request: Subject): Authorised {
  const { ca, requester, profile, now } = context;
  const terms = termsFor(context);
  if (request.kind !== "x509" || !("publicKey" in request.key) || !canSign(keyKind(request.key.publicKey)))
    fail("bad_template", "A cross-certificate is an X.509 certificate for a signing key that the requester made.");
  const { subject, extensions: asked } = request;
  const { publicKey } = request.key;
  checkKey(profile, publicKey, "The key");
  if (request.proof?.kind === "shown") fail("bad_proof", "A CA's key must sign its request.");
  checkProof(profile, publicKey, request.proof);
  checkIssuer(context, request.issuer);
  if (subject.value.length === 0) fail("bad_template", "A CA needs a subject.");
  authoriseGeneralName(requester.scope, directoryName(subject), "the subject");

  const changes: string[] = [];
  noteLeftOut(
    request,
    [basicConstraints, keyUsage, subjectKeyIdentifier].map(({ oid }) => oid),
    changes,
  );
  const wanted = basicConstraints.find(asked, "strict")?.pathLenConstraint ?? Number.POSITIVE_INFINITY;
  if (wanted > terms.path_length) changes.push(`The path length is ${terms.path_length}, the most that is allowed.`);
  const keyIdentifier = subjectKeyIdentifier.find(asked, "strict");
  const identifierFits = keyIdentifier === undefined || (keyIdentifier.length > 0 && keyIdentifier.length <= 64);
  if (wanted < 0 || !identifierFits)
    fail("bad_template", "The path length must not be negative, and the key identifier must have 1 to 64 bytes.");
  const validity = grantValidity(
    request.validity,
    { now, skew: profile.max_clock_skew, lifetime: terms.validity, issuerNotAfter: ca.issuing.notAfter },
    changes,
  );
  const pathLength = Math.min(wanted, terms.path_length);
  const keyUsages = ["digitalSignature", "keyCertSign", "cRLSign"] as const;
  const extensions = [
    basicConstraints.create({ cA: true, pathLenConstraint: pathLength }, true),
    keyUsage.create(keyUsages, true),
    // Without the CMP purposes among these, nothing under it can answer for this CA.
    extendedKeyUsage.create(profile.x509.key_purposes),
    constraintsFor(context, terms),
    ...statusExtensions(ca.config, ca.issuing.id),
  ];
  return {
    kind: "x509",
    names: namesOf({ subject, altNames: [] }),
    holderNames: x509HolderNames(subject, []),
    isCa: true,
    powers: {
      lifetime: validity.notAfter - now,
      keyUsages,
      purposes: profile.x509.key_purposes.map(purposeName),
      pathLength,
    },
    authority: ca.issuing.id,
    key: `${describeKey(publicKey)} ${keyHash(publicKey)}`,
    keys: [keyIdentity(publicKey)],
    possession: possessionBy(request.proof),
    changes,
    async checkApprover({ scope }) {
      authoriseGeneralName(scope, directoryName(subject), "the subject");
    },
    async sign() {
      const fields = { subject, publicKey, extensions, keyIdentifier, ...validity };
      const { serial, der } = await signCertificate(fields, asIssuer(ca.issuing));
      return { id: serial, authority: ca.issuing.id, publicKey, content: der, ...validity };
    },
  };
}
