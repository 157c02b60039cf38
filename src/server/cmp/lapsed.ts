import { hex } from "../../base/bytes.js";
import { attempt, CertbridgeError, type ErrorCode, publicError } from "../../base/errors.js";
import type { UnlockedCa } from "../../ca/ca.js";
import { LapsedHolder } from "../../ca/holders/authentication/own-certificate.js";
import { compromisedKey, type NamedKey } from "../../ca/revocation/compromise.js";
import { reportOwnKey } from "../../ca/revocation/request.js";
import { transactionIdOf } from "../../cmp/header.js";
import type { PkiMessage, RevDetails } from "../../cmp/message.js";
import { checkSignedWith } from "../../cmp/protection.js";
import { claimedSender } from "../../cmp/sender.js";
import { verifyingAhead } from "../../crypto/post-quantum/verifying-ahead.js";
import { anyKeyFromSpki, keyHash } from "../../crypto/spki.js";
import type { CertificateRow } from "../../store/certificates.js";
import { findCertificateAt, issuancesUnder } from "../../store/certificates.js";
import { findTransaction } from "../../store/transactions.js";
import { parseCertificate } from "../../x509/certificate.js";
import { reasonCode, revocationReasons } from "../../x509/extensions.js";
import { asksToRevoke } from "./authenticate.js";
import type { Reply } from "./checked-message.js";
import { errorReply, isRefusalOfBody } from "./replies.js";
import { acceptedRevocation, readTarget, refusedRevocation, using } from "./revoke.js";

// Answers those whose certificate no longer authenticates them, where they still have something to say or to learn.

/** The refusals that are about the signer's certificate or its profile, and not about the message. */
const aboutSigner: readonly ErrorCode[] = ["signer_lapsed", "signer_not_trusted", "profile_not_allowed"];

/** Undefined unless the message reports the compromise of the very key that protects it. */
async function readOwnReport(
  ca: UnlockedCa,
  message: PkiMessage,
  details: RevDetails,
  refusal: CertbridgeError,
): Promise<[NamedKey, string] | undefined> {
  const sender = claimedSender(message);
  const isCompromise = reasonCode.find(details.crlEntryDetails ?? [], "strict") === revocationReasons.keyCompromise;
  if (sender?.publicKey === undefined || !isCompromise) return undefined;
  const [, ids] = await readTarget({ ca }, details.certDetails);
  // The CA has certified this very key, so a stranger cannot choose one that is slow to verify with.
  const hash = keyHash(sender.publicKey);
  const row = (await issuancesUnder(ca.store.read, ids)).find(
    (each) => each.kind !== "attribute" && each.key_hash === hash,
  );
  if (row === undefined) return undefined;
  // That covers a key which cannot sign, and has protected the message with a MAC.
  const isProved = refusal instanceof LapsedHolder && refusal.row.key_hash === hash;
  const { publicKey } = sender;
  if (!isProved) await verifyingAhead(() => checkSignedWith(message, publicKey));
  return [compromisedKey(row), `${row.kind === "openpgp" ? "openpgp" : "certificate"}:${row.id}`];
}

/** A key's own report of its compromise counts even where its certificate has just been refused as a signer. */
async function ownReportReply(
  ca: UnlockedCa,
  message: PkiMessage,
  refusal: CertbridgeError,
): Promise<Reply | undefined> {
  const body = message.body.value;
  const [details, second] = body.kind === "rr" ? body.value : [];
  if (details === undefined || second !== undefined || !aboutSigner.includes(refusal.code)) return undefined;
  let isProved = false;
  try {
    const report = await readOwnReport(ca, message, details, refusal);
    if (report === undefined) return undefined;
    isProved = true;
    return acceptedRevocation(
      details,
      await reportOwnKey(ca, using(ca, transactionIdOf(message.header.value)), ...report),
    );
  } catch (thrown) {
    if (!isRefusalOfBody(thrown)) return errorReply(publicError(thrown));
    return isProved ? refusedRevocation(thrown) : undefined;
  }
}

function revokesItself(message: PkiMessage, { kind, content, key_hash }: CertificateRow): boolean {
  if (kind === "x509") return asksToRevoke(message, parseCertificate(content));
  const body = message.body.value;
  const key = body.kind === "rr" ? body.value[0]?.certDetails.publicKey : undefined;
  return key !== undefined && attempt(() => keyHash(anyKeyFromSpki(key))) === key_hash;
}

/** Whether it sends again the very confirmation that ended its certificate's powers. */
async function confirmsAgain(ca: UnlockedCa, { header, body }: PkiMessage, old: CertificateRow): Promise<boolean> {
  const { transactionID } = header.value;
  if (body.value.kind !== "certConf" || old.replaced_by === null || transactionID === undefined) return false;
  const row = await findTransaction(ca.store.read, hex(transactionID));
  const issued = row?.certificate ? await findCertificateAt(ca.store.read, row.certificate) : undefined;
  return issued?.id === old.replaced_by && issued.state === "valid";
}

async function lapsedReply(ca: UnlockedCa, message: PkiMessage, refusal: LapsedHolder): Promise<Reply> {
  // It authenticates nothing, but it has its wish (RFC 9483 section 5.1.3).
  if (revokesItself(message, refusal.row))
    return refusedRevocation(new CertbridgeError("already_revoked", refusal.message));
  if (await confirmsAgain(ca, message, refusal.row))
    return errorReply(new CertbridgeError("already_confirmed", "The renewal is confirmed already."));
  // In the answer to an rr, certRevoked would seem to be about the certificate that it names.
  const saysRevoked = refusal.row.state === "revoked" && message.body.value.kind !== "rr";
  return errorReply(refusal, saysRevoked ? ["certRevoked"] : []);
}

/** Undefined unless the message has proved whose it is. */
export async function provedReply(
  ca: UnlockedCa,
  message: PkiMessage,
  refusal: CertbridgeError,
): Promise<Reply | undefined> {
  const report = await ownReportReply(ca, message, refusal);
  if (report !== undefined || !(refusal instanceof LapsedHolder)) return report;
  return lapsedReply(ca, message, refusal).catch((error: unknown) => errorReply(publicError(error)));
}
