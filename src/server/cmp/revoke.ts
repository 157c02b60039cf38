import { attempt, CertbridgeError, fail, within } from "../../base/errors.js";
import type { UnlockedCa } from "../../ca/ca.js";
import { tolerates } from "../../ca/config/profile.js";
import { checkUnexpired } from "../../ca/holders/credentials.js";
import { findBySerial } from "../../ca/holders/inventory.js";
import type { RecordRequest } from "../../ca/revocation/request.js";
import { type RevocationRequest, requestRevocation } from "../../ca/revocation/request.js";
import type { CertTemplate } from "../../cmp/crmf.js";
import { type RevDetails, statuses } from "../../cmp/message.js";
import { anyKeyFromSpki, keyFromSpki, keyHash, type SubjectPublicKeyInfo, sameKey } from "../../crypto/spki.js";
import { findCertificates, findCertificatesByHash, fingerprintsOfKey } from "../../store/certificates.js";
import type { CertificateKind } from "../../store/schema.js";
import { formatSerial, parseCertificate } from "../../x509/certificate.js";
import { type RevocationReason, reasonCode, removeFromCrl, revocationReasons } from "../../x509/extensions.js";
import { directoryName } from "../../x509/general-name.js";
import { sameName } from "../../x509/name.js";
import { type CheckedMessage, type Reply, refuseUnlessTolerated } from "./checked-message.js";
import { isRefusalOfBody, rejection } from "./replies.js";
import { begin, checkUnused, recordRefusal } from "./transactions.js";

/** An OpenPGP certificate has no serial number, so its primary key names it. */
export async function readTarget(
  { ca }: Pick<CheckedMessage, "ca">,
  { issuer, serialNumber, publicKey }: CertTemplate,
): Promise<[CertificateKind, string[]]> {
  if (issuer !== undefined && serialNumber !== undefined) {
    const { kind, id } = await findBySerial(ca, issuer, formatSerial(serialNumber));
    return [kind, [id]];
  }
  if (publicKey === undefined || issuer !== undefined || serialNumber !== undefined)
    fail("not_found", "The certDetails must have an issuer and a serialNumber or, for OpenPGP, a publicKey alone.");
  const hash = within("The publicKey names no certificate", () => keyHash(anyKeyFromSpki(publicKey)), "not_found");
  const ids = await fingerprintsOfKey(ca.store.read, hash);
  if (ids.length > 0) return ["openpgp", ids];
  const isX509 = (await findCertificatesByHash(ca.store.read, "key_hash", hash)).length > 0;
  return fail(
    "not_found",
    isX509
      ? "Name the X.509 certificate by its issuer and serialNumber, and not by its publicKey."
      : "This CA has certified no key with that publicKey.",
  );
}

/** They are optional, but one that differs suggests that another certificate is meant. */
async function checkDetails(checked: CheckedMessage, id: string, { subject, publicKey }: CertTemplate): Promise<void> {
  if (tolerates(checked.profile, "any_cert_details")) return;
  const [row] = await findCertificates(checked.ca.store.read, id);
  const certificate = row?.kind === "x509" ? parseCertificate(row.content) : undefined;
  if (certificate === undefined) return;
  const isOwnKey = (given: SubjectPublicKeyInfo): boolean => {
    const key = attempt(() => keyFromSpki(given));
    return !(key instanceof CertbridgeError) && sameKey(key, certificate.publicKey);
  };
  if ((subject && !sameName(subject, certificate.subject)) || (publicKey && !isOwnKey(publicKey)))
    refuseUnlessTolerated(
      checked,
      "any_cert_details",
      "not_found",
      "The subject or the publicKey in the certDetails is not that of the certificate.",
    );
}

function readReason(checked: CheckedMessage, { crlEntryDetails = [] }: RevDetails): RevocationRequest["reason"] {
  const critical = crlEntryDetails.find(({ extnID, critical }) => critical && extnID !== reasonCode.oid);
  if (critical !== undefined)
    fail("unaccepted_extension", `The CA does not take the critical extension ${critical.extnID}. Leave it out.`);
  const code = reasonCode.find(crlEntryDetails, "strict");
  if (code === undefined)
    refuseUnlessTolerated(
      checked,
      "missing_reason",
      "unsupported_request",
      "The crlEntryDetails must have a reasonCode.",
    );
  if (crlEntryDetails.some(({ extnID }) => extnID !== reasonCode.oid))
    refuseUnlessTolerated(
      checked,
      "any_entry_details",
      "unsupported_request",
      "The crlEntryDetails must have nothing but a reasonCode.",
    );
  if (code === removeFromCrl) return "release";
  const reason = (Object.keys(revocationReasons) as RevocationReason[]).find(
    (name) => revocationReasons[name] === (code ?? 0),
  );
  // It would tell relying parties that this CA's own key is lost.
  if (reason === undefined || reason === "cACompromise")
    fail(
      "unsupported_request",
      `The reasonCode ${code} cannot be asked for. For a CA's lost key too, use keyCompromise.`,
    );
  return reason;
}

export function using(ca: UnlockedCa, transactionId: string): RecordRequest {
  return (writer, requester) => begin(ca, writer, requester, transactionId);
}

export function refusedRevocation(error: CertbridgeError): Reply {
  return { body: { kind: "rp", value: { status: [rejection(error)] } }, refusal: error };
}

/** rr (RFC 9483 section 4.2). */
export async function handleRevocation(checked: CheckedMessage, list: readonly RevDetails[]): Promise<Reply> {
  const { ca, requester, transactionId } = checked;
  const [details, second] = list;
  await checkUnused(ca, transactionId);
  try {
    if (details === undefined) fail("unsupported_request", "The rr has no request.");
    if (second !== undefined)
      fail("unsupported_request", `The rr has ${list.length} requests. Send each in a transaction of its own.`);
    const [kind, ids] = await readTarget(checked, details.certDetails);
    for (const id of ids) await checkDetails(checked, id, details.certDetails);
    if (requester.credential !== undefined) {
      // An attribute certificate has no key that could sign instead.
      if (kind !== "attribute")
        refuseUnlessTolerated(
          checked,
          "mac_rr",
          "wrong_protection",
          "An rr must be signed with the certificate to be revoked.",
        );
      checkUnexpired(requester.credential, ca.clock());
    }
    const remarks = await requestRevocation(ca, requester, {
      record: using(ca, transactionId),
      ids,
      reason: readReason(checked, details),
    });
    return acceptedRevocation(details, remarks);
  } catch (error) {
    if (!isRefusalOfBody(error)) throw error;
    await recordRefusal(ca, requester, transactionId, error);
    return { ...refusedRevocation(error), isOnRecord: true };
  }
}

export function acceptedRevocation(
  { certDetails: { issuer, serialNumber } }: RevDetails,
  remarks: readonly string[],
): Reply {
  const revCerts = issuer && serialNumber !== undefined ? [{ issuer: directoryName(issuer), serialNumber }] : undefined;
  const status = { status: statuses.accepted, statusString: remarks.length > 0 ? remarks : undefined };
  return { body: { kind: "rp", value: { status: [status], revCerts } } };
}
