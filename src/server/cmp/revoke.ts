import { CertbridgeError, fail, within } from "../../base/errors.js";
import { checkUnexpired } from "../../ca/credentials.js";
import { findBySerial } from "../../ca/inventory.js";
import { type RevocationRequest, requestRevocation } from "../../ca/revocation/request.js";
import { checkUnused, recordRefusal } from "../../ca/transactions.js";
import type { CertTemplate } from "../../cmp/crmf.js";
import { type RevDetails, statuses } from "../../cmp/message.js";
import { keyFromSpki, keyHash } from "../../crypto/spki.js";
import { fingerprintsOfKey } from "../../store/certificates.js";
import type { CertificateKind } from "../../store/schema.js";
import { formatSerial } from "../../x509/certificate.js";
import { type RevocationReason, reasonCode, removeFromCrl, revocationReasons } from "../../x509/extensions.js";
import { directoryName } from "../../x509/general-name.js";
import { type CheckedMessage, type Reply, refuseUnlessTolerated } from "./exchange.js";
import { isRefusalOfBody, rejection } from "./replies.js";

/** An OpenPGP certificate has no serial number, so its primary key names it. */
async function readTarget(
  { ca }: CheckedMessage,
  { issuer, serialNumber, publicKey }: CertTemplate,
): Promise<[CertificateKind, string[]]> {
  if (issuer !== undefined && serialNumber !== undefined) {
    const { kind, id } = await findBySerial(ca, issuer, formatSerial(serialNumber));
    return [kind, [id]];
  }
  if (publicKey === undefined || issuer !== undefined || serialNumber !== undefined)
    fail("not_found", "The certDetails must have an issuer and a serialNumber or, for OpenPGP, a publicKey alone.");
  const hash = within("The publicKey names no certificate", () => keyHash(keyFromSpki(publicKey)), "not_found");
  const ids = await fingerprintsOfKey(ca.store.read, hash);
  return ids.length > 0
    ? ["openpgp", ids]
    : fail("not_found", "This CA has certified no OpenPGP key with that publicKey.");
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

function refusedRevocation(error: CertbridgeError): Reply {
  return { body: { kind: "rp", value: { status: [rejection(error)] } }, refusal: error };
}

/** An rr that is signed by a revoked or expired certificate authenticates nothing, but it has its wish (RFC 9483 section 5.1.3). */
export function lapsedSignerReply(): Reply {
  return refusedRevocation(
    new CertbridgeError("already_revoked", "The certificate that protects the request is revoked or expired already."),
  );
}

/** rr (RFC 9483 section 4.2). */
export async function handleRevocation(checked: CheckedMessage, list: readonly RevDetails[]): Promise<Reply> {
  const { ca, requester, transactionId } = checked;
  const [details, second] = list;
  if (details === undefined || second !== undefined)
    fail("unsupported_request", `The rr has ${list.length} requests. Send each in a transaction of its own.`);
  await checkUnused(ca, transactionId);
  let remarks: string[];
  try {
    const [kind, ids] = await readTarget(checked, details.certDetails);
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
    remarks = await requestRevocation(ca, requester, { transactionId, ids, reason: readReason(checked, details) });
  } catch (error) {
    if (!isRefusalOfBody(error)) throw error;
    await recordRefusal(ca, requester, transactionId, error);
    return { ...refusedRevocation(error), isOnRecord: true };
  }
  const { issuer, serialNumber } = details.certDetails;
  const revCerts = issuer && serialNumber !== undefined ? [{ issuer: directoryName(issuer), serialNumber }] : undefined;
  return {
    body: {
      kind: "rp",
      value: {
        status: [{ status: statuses.accepted, statusString: remarks.length > 0 ? remarks : undefined }],
        revCerts,
      },
    },
  };
}
