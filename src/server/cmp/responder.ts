import { hash } from "node:crypto";
import { type ErrorCode, errorTable, fail, publicError, succeeds } from "../../base/errors.js";
import type { UnlockedCa } from "../../ca/ca.js";
import { auditRefusal } from "../../ca/holders/refusals.js";
import { profileOf } from "../../ca/holders/requester.js";
import { checkSenderNonce, checkVersion, replyVersion, transactionIdOf } from "../../cmp/header.js";
import { asksForCiphertext } from "../../cmp/kem-mac.js";
import {
  decodeMessage,
  freshNonce,
  type PkiHeader,
  type PkiMessage,
  responseKinds,
  salvageHeader,
} from "../../cmp/message.js";
import { approvedMessage } from "../../cmp/nesting.js";
import { protectMessage, signatureProtector, unprotectedMessage } from "../../cmp/protection.js";
import { claimedSender } from "../../cmp/sender.js";
import { softwareSigner } from "../../crypto/signer.js";
import { decode } from "../../der/index.js";
import { directoryName, GeneralName } from "../../x509/general-name.js";
import { emptyName } from "../../x509/name.js";
import { type Authenticated, authenticate, caProtector } from "./authenticate.js";
import { type CheckedMessage, isLaterMessage, type Reply } from "./checked-message.js";
import { handleClientError, handleConfirmation } from "./confirm.js";
import { handleCiphertextRequest } from "./encapsulation.js";
import { handleChallengeAnswer, handleEnrolment } from "./enrol.js";
import { envelopeSigner } from "./envelope-signer.js";
import { handleGeneral } from "./general.js";
import { checkHeader, checkMacSender } from "./header.js";
import { provedReply } from "./lapsed.js";
import { approvedBy, checkWrapper, handleBatch, type Nesting, outermost } from "./nested.js";
import { checkFreshNonce, Replay } from "./nonces.js";
import { handlePoll } from "./poll.js";
import { errorReply } from "./replies.js";
import { handleRevocation } from "./revoke.js";
import { checkStrictHeader } from "./strict-header.js";
import { endAfterRefusal } from "./transactions.js";

// Takes one CMP message through its checks to the handler for its type.

function refuseKind(kind: string): never {
  return fail(
    "unsupported_request",
    `This CA does not take ${kind} messages. It takes ir, cr, p10cr, kur, ccr, rr, genm, nested, certConf, popdecr, pollReq and error.`,
  );
}

/**
 * A MAC is the same in both directions, so anyone can send the CA its own reply. An error under that MAC would echo the
 * transaction's nonce, and could be sent back in turn to end it. So these are refused as a stranger's messages are.
 */
const ownKinds: readonly string[] = [...Object.values(responseKinds), "rp", "genp", "pkiconf", "pollRep", "popdecc"];

function dispatch(checked: CheckedMessage): Promise<Reply> {
  const body = checked.message.body.value;
  switch (body.kind) {
    case "ir":
    case "cr":
    case "p10cr":
    case "kur":
    case "ccr":
      return handleEnrolment(checked);
    case "rr":
      return handleRevocation(checked, body.value);
    case "genm":
      return handleGeneral(checked, body.value);
    case "certConf":
      return handleConfirmation(checked, body.value);
    case "error":
      return handleClientError(checked, body.value.pKIStatusInfo);
    case "popdecr":
      return handleChallengeAnswer(checked, body.value);
    case "pollReq":
      return handlePoll(checked, body.value);
    default:
      return refuseKind(body.kind);
  }
}

export interface Facts {
  readonly transaction: string | undefined;
  /** Undefined if the message was not authenticated. */
  readonly requester: string | undefined;
  /** For such a message: who it says that it is from, and whether its signature bears that out. */
  readonly sender?: string;
  readonly isProved?: true;
  readonly request: string | undefined;
  readonly reply: string;
  readonly code: ErrorCode | undefined;
  readonly nested: true | undefined;
  readonly err?: unknown;
}

/** Told of each answer, those inside a nested message too. */
export type AnswerLog = Readonly<Record<"info" | "error", (facts: Facts, message: string) => void>>;

/** A failure of the CA's own is no refusal. If this one cannot be recorded, the requester is told that instead. */
async function recorded(
  ca: UnlockedCa,
  { requester }: Authenticated,
  message: PkiMessage,
  reply: Reply,
  transaction?: string,
): Promise<Reply> {
  const { header, body } = message;
  const { refusal, isOnRecord } = reply;
  if (refusal === undefined || isOnRecord || errorTable[refusal.code].failInfo.startsWith("system")) return reply;
  const fingerprint = hash("sha256", Buffer.concat([Buffer.from(requester.id), header.der, body.der]));
  const details = { transaction, request: body.value.kind, code: refusal.code, message: refusal.message };
  try {
    await auditRefusal(ca, requester, fingerprint, details);
    if (transaction !== undefined && isLaterMessage(message) && !(refusal instanceof Replay))
      await endAfterRefusal(ca, requester, transaction, message);
    return reply;
  } catch (error) {
    return errorReply(publicError(error));
  }
}

/** The checks of a header that need its requester's profile. */
async function checkInFull(checked: CheckedMessage, pathProfile: string | undefined): Promise<void> {
  const { ca, requester, profile, message } = checked;
  const header = message.header.value;
  checkSenderNonce(header);
  // Before the others, whose refusal of a replay would end its transaction.
  await checkFreshNonce(checked);
  checkHeader(header, profile, message.body.value.kind === "nested" ? undefined : pathProfile, ca.clock());
  if (requester.role === "credential") checkMacSender(header, profile);
  checkStrictHeader(checked);
}

/** The header of a broken message is read leniently, and our reply must still be DER. */
function echoedSender(header: PkiHeader | undefined): GeneralName {
  const isWellFormed = header && succeeds(() => decode(GeneralName, GeneralName.write(header.sender), "sender"));
  return isWellFormed ? header.sender : directoryName(emptyName);
}

/** Answers one CMP message. Whatever the bytes are, the answer is a CMP message. */
export async function respond(
  ca: UnlockedCa,
  log: AnswerLog,
  bytes: Buffer,
  pathProfile?: string,
  nesting: Nesting = outermost,
): Promise<Buffer> {
  const answer = (inner: Buffer, place: Nesting): Promise<Buffer> => respond(ca, log, inner, pathProfile, place);
  const { approvers } = nesting;
  const replyNonce = freshNonce();
  let message: PkiMessage | undefined;
  let authenticated: Authenticated | undefined;
  let transactionId: string | undefined;
  let isProved: true | undefined;
  let reply: Reply;
  try {
    message = decodeMessage(bytes);
    const header = message.header.value;
    checkVersion(header);
    if (ownKinds.includes(message.body.value.kind)) refuseKind(message.body.value.kind);
    if (asksForCiphertext(message)) reply = await handleCiphertextRequest(ca, message);
    else {
      // Authentication comes before the other checks, so that a client with only a secret can read why they failed.
      authenticated = await authenticate(ca, message, approvers.at(-1));
      const requester = approvers.length > 0 ? { ...authenticated.requester, approvers } : authenticated.requester;
      const approved = approvedMessage(message);
      if (approved !== undefined) {
        const inside = approvedBy(requester, nesting);
        checkWrapper(profileOf(ca, requester), header, approved);
        return await answer(approved, inside);
      }

      const body = message.body.value;
      const profile = profileOf(ca, requester);
      transactionId = transactionIdOf(header);
      const originator = await envelopeSigner(ca, profile, requester.signer, [message, transactionId]);
      if (originator !== undefined) {
        const { key, certificate, chain } = originator;
        authenticated = { ...authenticated, protector: signatureProtector(softwareSigner(key), certificate, chain) };
      }
      const checked = {
        ...authenticated,
        ca,
        requester,
        profile,
        originator,
        message,
        bytes,
        transactionId,
        replyNonce,
      };
      await checkInFull(checked, pathProfile);
      reply = await (body.kind === "nested" ? handleBatch(checked, body.value, nesting, answer) : dispatch(checked));
    }
  } catch (thrown) {
    const error = publicError(thrown);
    const proved = message && (await provedReply(ca, message, error));
    isProved = proved && true;
    reply = proved ?? errorReply(error);
  }

  if (authenticated && message) reply = await recorded(ca, authenticated, message, reply, transactionId);

  const { body, refusal, generalInfo, chain } = reply;
  const facts: Facts = {
    transaction: transactionId,
    requester: authenticated?.requester.label,
    ...(authenticated || !message ? {} : { sender: claimedSender(message)?.label, isProved }),
    request: message?.body.value.kind,
    reply: body.kind,
    code: refusal?.code,
    nested: nesting !== outermost || undefined,
  };
  if (refusal?.cause === undefined) log.info(facts, refusal?.message ?? "Answered");
  else log.error({ ...facts, err: refusal.cause }, refusal.message);

  const echoed = message?.header.value ?? salvageHeader(bytes);
  const fields = {
    pvno: replyVersion(echoed),
    recipient: message?.header.value.sender ?? echoedSender(echoed),
    messageTime: ca.clock(),
    transactionID: echoed?.transactionID,
    senderNonce: reply.senderNonce ?? replyNonce,
    recipNonce: echoed?.senderNonce,
    generalInfo,
  };
  // A stranger gets a signature, never a MAC, which would let them guess the secret offline.
  return protectMessage(authenticated?.protector ?? caProtector(ca), fields, body, chain).catch((thrown: unknown) => {
    const error = publicError(thrown);
    log.error({ ...facts, reply: "error", code: error.code, err: error.cause }, error.message);
    // With its signer gone, the CA can say so only without protection.
    return unprotectedMessage(
      { ...fields, generalInfo: undefined },
      ca.cmpSigner.certificate.subject,
      errorReply(error).body,
    );
  });
}
