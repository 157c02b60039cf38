import { fail } from "../../base/errors.js";
import { quote } from "../../base/text.js";
import { checkHash } from "../../ca/policy/keys.js";
import { matchCertificateHash } from "../../cmp/certificate-hash.js";
import { type CertStatus, type StatusInfo, statuses } from "../../cmp/message.js";
import { type HashName, hashByOid } from "../../crypto/hashes.js";
import { certificateAt } from "../../store/certificates.js";
import { findTransaction } from "../../store/transactions.js";
import { type CheckedMessage, type Reply, refuseUnlessTolerated } from "./checked-message.js";
import { checkRecipientNonce } from "./header.js";
import { certificateChoice, isRequestId } from "./replies.js";
import { abandon, confirm, ownTransaction } from "./transactions.js";

function statedHash({ profile, message }: CheckedMessage, { hashAlg }: CertStatus): HashName | undefined {
  if (hashAlg === undefined) return undefined;
  if (message.header.value.pvno < 3) fail("unsupported_version", "A certConf with hashAlg needs CMP version 3.");
  const hash =
    hashByOid(hashAlg.algorithm) ?? fail("unsupported_algorithm", `The hashAlg ${hashAlg.algorithm} is not supported.`);
  checkHash(profile, hash === "shake256" ? undefined : hash, "The certHash", "Use SHA-256.");
  return hash;
}

function checkVerdict({ statusInfo }: CertStatus): void {
  if (statusInfo === undefined || statusInfo.status === statuses.rejection) return;
  if (statusInfo.status !== statuses.accepted || statusInfo.failInfo?.length)
    fail("unsupported_request", "The status in a certConf must be rejection, or accepted with no failInfo.");
}

/** Why the requester rejects its certificate, if it does. Saying nothing of it rejects it too (RFC 9810 section 5.3.18). */
function rejectionIn(status: CertStatus | undefined): string | undefined {
  if (status !== undefined && (status.statusInfo?.status ?? statuses.accepted) === statuses.accepted) return undefined;
  const text = status?.statusInfo?.statusString?.join(" ");
  return `rejected by its requester${text === undefined ? "" : `: ${quote(text)}`}`;
}

/** certConf. */
export async function handleConfirmation(checked: CheckedMessage, list: readonly CertStatus[]): Promise<Reply> {
  const { ca, requester, message, transactionId } = checked;
  const row = await ownTransaction(ca, requester, transactionId);
  if (row.certificate === null) fail("unexpected_message", "This transaction has no certificate to confirm.");
  const issued = await certificateAt(ca.store.read, row.certificate);
  if (row.state !== "unconfirmed") {
    if (issued.state === "revoked")
      fail("unexpected_message", "The transaction has ended, and its certificate is revoked. Start a new one.");
    fail("already_confirmed", "The certificate is confirmed already. Nothing more is needed.");
  }
  checkRecipientNonce(message.header.value, row);

  const [status, second] = list;
  if (second !== undefined)
    fail("unsupported_request", "The certConf has several entries, but the transaction has one certificate.");
  if (status === undefined)
    refuseUnlessTolerated(checked, "empty_confirmation", "unsupported_request", "The certConf must have one entry.");
  else {
    checkVerdict(status);
    if (!isRequestId(status.certReqId, row.request_id))
      fail("wrong_certificate_hash", `The certReqId must be ${row.request_id}, as in the request.`);
    const match = matchCertificateHash(status.certHash, certificateChoice(issued), statedHash(checked, status));
    if (match === undefined)
      fail("wrong_certificate_hash", "The certHash is not that of the certificate that this transaction issued.");
    if (match === "short")
      refuseUnlessTolerated(checked, "short_hash", "wrong_certificate_hash", "The certHash must have 512 bits.");
  }
  const rejection = rejectionIn(status);
  await (rejection === undefined ? confirm(ca, row, issued) : abandon(ca, row, rejection));
  return { body: { kind: "pkiconf", value: null } };
}

/** An error from the client ends its transaction, and is only acknowledged (RFC 9810 section 5.3.21). */
export async function handleClientError(checked: CheckedMessage, { statusString = [] }: StatusInfo): Promise<Reply> {
  const { ca, requester, message, transactionId } = checked;
  refuseUnlessTolerated(checked, "client_error", "unsupported_request", "A client must not send an error message.");
  const row = await findTransaction(ca.store.read, transactionId);
  if (row?.requester_id === requester.id && row.state !== "closed") {
    checkRecipientNonce(message.header.value, row);
    await abandon(ca, row, `ended by its requester: ${quote(statusString.join(" "))}`);
  }
  return { body: { kind: "pkiconf", value: null } };
}
