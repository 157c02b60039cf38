import { hex } from "../../../base/bytes.js";
import { CertbridgeError, fail } from "../../../base/errors.js";
import { partsOf } from "../../../base/key-identity.js";
import { isoTime, type Seconds } from "../../../base/time.js";
import { verifyingAhead } from "../../../crypto/post-quantum/verifying-ahead.js";
import { keyHash, keyIdentity } from "../../../crypto/spki.js";
import { type Key, publicKeyOf } from "../../../openpgp/key.js";
import { type CertificateRow, findCertificates } from "../../../store/certificates.js";
import type { Certificate } from "../../../x509/certificate.js";
import { directoryName, type GeneralName } from "../../../x509/general-name.js";
import type { Ca } from "../../ca.js";
import type { Pattern } from "../../policy/patterns.js";
import { addressIn } from "../../policy/user-id.js";
import { keyOrigin } from "../record.js";
import { type Grants, makeRequester, parseGrants, type Requester } from "../requester.js";

// Those who hold a certificate from this CA. Our own record is a stronger test than a path, and a cheaper one.
// Each `prove` throws unless the message was signed with the certificate's key.

const exactly = (name: GeneralName): Pattern => ({ kind: "exact", name });

const anew = "Ask the CA's operator for a credential, and enrol anew.";

/** The certificate has proved whose it is, but no longer counts. */
export class LapsedHolder extends CertbridgeError {
  readonly row: CertificateRow;

  constructor(row: CertificateRow, problem: string, remedy = anew) {
    super("signer_lapsed", `The certificate that protects the request ${problem}. ${remedy}`);
    this.row = row;
  }
}

/** What to do in the place of using this certificate. Its renewal may have lapsed in turn. */
async function remedyFor(ca: Ca, { replaced_by: id }: CertificateRow): Promise<string> {
  const [renewal] = id === null ? [] : await findCertificates(ca.store.read, id);
  if (renewal === undefined) return anew;
  if (renewal.replaced_by !== null)
    return `Its renewal, ${id}, has been renewed in turn. Use the newest, or ask the CA's operator for a credential.`;
  if (renewal.state === "revoked") return `Its renewal, ${id}, is revoked. ${anew}`;
  return ca.clock() > renewal.not_after ? `Its renewal, ${id}, has expired. ${anew}` : `Use its renewal, ${id}.`;
}

function standingProblem(row: CertificateRow, now: Seconds, remedy = anew): CertbridgeError | undefined {
  const untrusted = (problem: string): CertbridgeError =>
    new CertbridgeError("signer_not_trusted", `The certificate that protects the request ${problem}. ${anew}`);
  if (row.state === "revoked") return new LapsedHolder(row, "is revoked", remedy);
  if (row.state === "unconfirmed") return untrusted("is unconfirmed");
  // An OpenPGP certification may be dated a moment ahead, in order to come after a revocation.
  if (now < row.not_before && row.kind !== "openpgp")
    return untrusted(`is not valid before ${isoTime(row.not_before)}`);
  return now > row.not_after ? new LapsedHolder(row, `expired at ${isoTime(row.not_after)}`, remedy) : undefined;
}

/** What a message says of the certificate that protects it. */
export interface Presented {
  readonly signer: Certificate;
  /** Whether all that the message asks for is the revocation of that certificate. */
  readonly revokesItself: boolean;
  /** Throws unless the message was protected with the certificate's key. */
  prove(): unknown;
}

/** Undefined if this CA did not issue the certificate. The holder gets no names beyond its own. */
export async function x509Holder(ca: Ca, presented: Presented): Promise<Requester | undefined> {
  const { signer: certificate, revokesItself, prove } = presented;
  const [row] = await findCertificates(ca.store.read, certificate.serial);
  if (row?.kind !== "x509" || !row.content.equals(certificate.der)) return undefined;
  await prove();
  const remedy = await remedyFor(ca, row);
  const problem = standingProblem(row, ca.clock(), remedy);
  if (problem !== undefined) throw problem;
  if (row.replaced_by !== null && !revokesItself)
    throw new LapsedHolder(row, "has been renewed, and can now only revoke itself", remedy);

  // A common name that nobody vouched for stays the holder's to renew, and never becomes a name that it owns.
  const { hasFreeName, ...grants }: Grants & { hasFreeName?: boolean } = parseGrants(row.grants);
  const names = [...(hasFreeName ? [] : [directoryName(certificate.subject)]), ...certificate.altNames];
  const id = `certificate:${row.id}`;
  const key = keyIdentity(certificate.publicKey);
  return makeRequester(ca, names.map(exactly), {
    role: "holder",
    id,
    label: id,
    profileName: row.profile,
    grants,
    signer: certificate,
    certificate,
    key,
    origins: [keyOrigin(key)],
    held: { id: row.id, keyHash: row.key_hash ?? "", issuances: [row] },
  });
}

/** Anyone who may have one of an OpenPGP key's names can enrol its public part, and must not change its profile by that. */
export function actingProfile(standing: readonly CertificateRow[]): string | undefined {
  return (standing.findLast(({ id, requester_id }) => requester_id === `openpgp:${id}`) ?? standing[0])?.profile;
}

/** A key may have enrolled several times. It acts under one profile, with the User IDs that it has under that. */
export async function openPgpHolder(ca: Ca, primary: Key, prove: () => void): Promise<Requester> {
  const held = { id: hex(primary.fingerprint), keyHash: keyHash(publicKeyOf(primary)) };
  // A version 4 fingerprint is only SHA-1.
  const rows = (await findCertificates(ca.store.read, held.id)).filter(
    ({ key_hash, delegation }) => key_hash === held.keyHash && delegation === null,
  );
  const last =
    rows.at(-1) ??
    fail(
      "signer_not_trusted",
      "This CA has not certified the OpenPGP key that protects the request. Enrol it with a shared secret.",
    );
  await verifyingAhead(prove);
  const standing = rows.filter((row) => standingProblem(row, ca.clock()) === undefined);
  const id = `openpgp:${held.id}`;
  const profileName = actingProfile(standing);
  if (profileName === undefined) throw standingProblem(last, ca.clock());

  const counted = standing.filter(({ profile }) => profile === profileName);
  const given = counted.map((row) => ({ names: JSON.parse(row.names) as string[], ...parseGrants(row.grants) }));
  const userIds = [...new Set(given.flatMap(({ names }) => names))];
  // Only those that came with every name, so that one name's privileges cannot pass to another.
  const attributes = [...new Set(given.flatMap((each) => each.attributes))].filter((attribute) =>
    userIds.every((name) => given.some((each) => each.names.includes(name) && each.attributes.includes(attribute))),
  );
  const patterns = userIds
    .flatMap((text) => addressIn(text) ?? [])
    .map((value) => exactly({ kind: "rfc822Name", value }));
  const key = keyIdentity(publicKeyOf(primary));
  return makeRequester(ca, patterns, {
    role: "holder",
    id,
    label: id,
    profileName,
    grants: { allow: [], userIds, attributes },
    key,
    origins: partsOf(key).map(keyOrigin),
    held: { ...held, issuances: counted },
  });
}
