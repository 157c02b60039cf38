import { hex } from "../../../base/bytes.js";
import { fail, within } from "../../../base/errors.js";
import { digest } from "../../../crypto/hashes.js";
import { keyIdentity, sameKey } from "../../../crypto/spki.js";
import { blocksOn } from "../../../store/keys.js";
import { allTrusted, findAuthorityByFingerprint, type TrustedSummary } from "../../../store/trusted.js";
import { type Certificate, fingerprintOf } from "../../../x509/certificate.js";
import { keyPurposes } from "../../../x509/extensions.js";
import { sameName } from "../../../x509/name.js";
import { dateProblem, findPath } from "../../../x509/path.js";
import { CertificatePool } from "../../../x509/pool.js";
import type { Ca } from "../../ca.js";
import { ownAuthorities } from "../../keys/hierarchy.js";
import { devicePatterns, explainUnfilled, hasPlaceholder } from "../../policy/device-names.js";
import { checkKey } from "../../policy/keys.js";
import { parsePattern } from "../../policy/patterns.js";
import { keyOrigin, trustedOrigin } from "../record.js";
import { makeRequester, parseGrants, profileOf, type Requester, scopeFor } from "../requester.js";
import { crlsOf } from "../trusted-crls.js";
import { certificatesOf } from "../trusted-parties.js";
import { type Presented, x509Holder } from "./own-certificate.js";

// Authenticates whoever signs with an X.509 certificate, from this CA or from a trusted party.

/** More than any manufacturer's hierarchy has. A stranger can make us try each of these on each other one. */
export const maximumIntermediates = 5;

export interface Signed extends Presented {
  /** The CAs that came with it, up to `maximumIntermediates`. */
  readonly others: readonly Certificate[];
  /** The nearest registration authority that wrapped the message, if any did. */
  readonly approver: Requester | undefined;
}

function refuse(problem: string): never {
  return fail("signer_not_trusted", `The certificate that protects the request is not trusted: ${problem}.`);
}

/** The signature is left out, since anyone can spell an ECDSA one in a second way. */
const identify = ({ signed }: Certificate): string => hex(digest("sha256", signed.toBeSigned));

function footing(trusted: TrustedSummary, signer: Certificate): Pick<Requester, "key" | "origins" | "partyId"> {
  const key = keyIdentity(signer.publicKey);
  return { key, origins: [trustedOrigin(trusted.name), keyOrigin(key)], partyId: trusted.id };
}

function authority(ca: Ca, trusted: TrustedSummary, signer: Certificate, asHolder?: Requester): Requester {
  const grants = parseGrants(trusted.grants);
  return makeRequester(ca, grants.allow.map(parsePattern), {
    role: "ra",
    // One ID for both of its roles, so that it can confirm the renewal of its own certificate.
    id: asHolder?.id ?? `${trusted.id}/${identify(signer)}`,
    label: `ra:${trusted.name}${trusted.fingerprint === fingerprintOf(signer) ? "" : `/${signer.serial}`}`,
    profileName: trusted.profile,
    grants,
    signer,
    ...footing(trusted, signer),
    held: asHolder?.held,
    asHolder,
  });
}

function device(ca: Ca, trusted: TrustedSummary, signer: Certificate): Requester {
  const grants = parseGrants(trusted.grants);
  const root = scopeFor(ca, grants.allow.filter((text) => !hasPlaceholder(text)).map(parsePattern), grants);
  return makeRequester(ca, devicePatterns(root, grants.allow, signer, trusted.shares_names === 1), {
    role: "device",
    missingNames: explainUnfilled(root, grants.allow, signer),
    id: `${trusted.id}/${identify(signer)}`,
    label: `device:${trusted.name}/${signer.serial}`,
    profileName: trusted.profile,
    grants,
    signer,
    ...footing(trusted, signer),
  });
}

/** The nearest of these that the signer has a path to. The path must then hold under that one's profile and CRLs. */
async function anchorOf(
  ca: Ca,
  rows: readonly TrustedSummary[],
  { signer, others }: Signed,
): Promise<TrustedSummary | undefined> {
  if (rows.length === 0) return undefined;
  const stored = rows.map(certificatesOf);
  const pool = new CertificatePool(
    stored.map(([anchor]) => anchor),
    [...stored.flat(), ...others],
  );
  const time = ca.clock();
  const found = findPath(signer, pool, { time, legacy: true }, "lasting");
  const fingerprint = "path" in found ? fingerprintOf(found.path.at(-1) ?? signer) : undefined;
  const trusted = rows.find((row) => row.fingerprint === fingerprint);
  if (trusted === undefined) return undefined;
  // This CA may be under that root itself. What it certified is judged by its own record, and never by a path.
  const isOurs = ({ publicKey }: Certificate): boolean =>
    ca.allX509.some((own) => own.role === "issuing" && sameKey(own.publicKey, publicKey));
  if ("path" in found && found.path.some(isOurs)) refuse("its path leads through this CA, which did not issue it");

  const legacy = profileOf(ca, { profileName: trusted.profile }).hashes.includes("sha1");
  const own = new CertificatePool([certificatesOf(trusted)[0]], [...stored.flat(), ...others]);
  const result = findPath(signer, own, { time, legacy, crls: await crlsOf(ca.store.read, trusted) });
  return "problem" in result
    ? refuse(result.problem.replace("with --legacy", "under a profile that takes SHA-1"))
    : trusted;
}

async function outsider(ca: Ca, signed: Signed): Promise<Requester | undefined> {
  const { signer, approver } = signed;
  const rows = await allTrusted(ca.store.read);
  const fingerprint = fingerprintOf(signer);
  const authorities = rows.filter(
    (row) => row.role === "ra" && (row.fingerprint === fingerprint || signer.keyPurposes?.includes(keyPurposes.cmcRA)),
  );
  const asAuthority = await anchorOf(ca, authorities, signed);
  if (asAuthority !== undefined) return authority(ca, asAuthority, signer);
  const root = await anchorOf(
    ca,
    rows.filter(({ role }) => role === "root"),
    signed,
  );
  if (root !== undefined) return device(ca, root, signer);
  if (approver === undefined) return undefined;

  // The authority has checked whose certificate it is (RFC 9483 section 5.2.2.1).
  const problem = dateProblem(signer, ca.clock());
  if (problem !== undefined) refuse(problem);
  const { id, label, profileName, grants, scope, origins, partyId } = approver;
  const key = keyIdentity(signer.publicKey);
  const fields = {
    id: `${id}/${identify(signer)}`,
    label: `${label}/for:${signer.serial}`,
    profileName,
    grants,
    signer,
    key,
    origins: [...origins, keyOrigin(key)],
    partyId,
  };
  return makeRequester(ca, scope.patterns, { role: "vouched", ...fields });
}

/** Whoever signed with an X.509 certificate: a holder, a registration authority or a device. */
export async function authenticateSigner(ca: Ca, signed: Signed): Promise<Requester> {
  const { signer, prove } = signed;
  const holder = await x509Holder(ca, signed);
  if (holder !== undefined) {
    const trusted = await findAuthorityByFingerprint(ca.store.read, fingerprintOf(signer));
    return trusted === undefined ? holder : authority(ca, trusted, signer, holder);
  }
  // Otherwise a revoked certificate of ours could come back, respelled, as an outsider's.
  const claimsOurs = ownAuthorities(ca).some(({ certificate }) => sameName(certificate.subject, signer.issuer));
  const requester =
    (claimsOurs ? undefined : await outsider(ca, signed)) ??
    fail(
      "signer_not_trusted",
      "This CA did not issue the certificate that protects the request, and it has no path to a root that this CA trusts. Send its issuers in extraCerts, or use a shared secret.",
    );
  const profile = profileOf(ca, requester);
  within(
    "The certificate that protects the request is not trusted",
    () => checkKey(profile, signer.publicKey, "its key"),
    "signer_not_trusted",
  );
  await prove();
  if ((await blocksOn(ca.store.read, [keyIdentity(signer.publicKey)])).some(({ name }) => name === null))
    refuse("its key was reported compromised");
  return requester;
}
