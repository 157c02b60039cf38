import { fail } from "../../base/errors.js";
import type { Request } from "../../ca/issuance/authorising/authorise.js";
import { advance } from "../../ca/issuance/held-requests.js";
import { checkEntitled, issue } from "../../ca/issuance/issue.js";
import { decodeMessage, statuses } from "../../cmp/message.js";
import { takeRevocationsIn } from "../../directory/upload.js";
import { mayHaveCommitted } from "../../store/engine.js";
import { checkAnswer, keyToChallenge, pastChallenge, sendChallenge } from "./challenge.js";
import { type CmpChannel, channelFor } from "./channel.js";
import type { CheckedMessage, Reply } from "./checked-message.js";
import { checkRecipientNonce } from "./header.js";
import { undecidedReply } from "./lost-answers.js";
import { actingFor, type Reading, readingOf } from "./reading.js";
import { certificateReply, isRefusalOfBody, refusalReply, statusReply } from "./replies.js";
import {
  begin,
  checkUnused,
  closed,
  newTransaction,
  ownTransaction,
  recordRefusal,
  type Step,
} from "./transactions.js";

// Takes a request for a certificate to the CA's one way to a certificate, at once or after a challenge.

async function issueOrHold(
  checked: CheckedMessage,
  reading: Reading,
  request: Request,
  channel: CmpChannel,
): Promise<Reply> {
  const result = await issue(checked.ca, checked.requester, request, channel);
  if (result !== "held") return certificateReply(checked, { ...reading, ...channel }, result);
  return statusReply(reading, {
    status: statuses.waiting,
    statusString: [`The request ${checked.transactionId} waits for the CA's operator.`],
  });
}

function newChannel(checked: CheckedMessage, { certReqId }: Reading): CmpChannel {
  const { ca, requester, transactionId } = checked;
  const numbered = (step: Step): Step => ({ ...step, request_id: String(certReqId) });
  const channel = channelFor(checked, checked, (writer, step) =>
    begin(ca, writer, requester, transactionId, numbered(step)),
  );
  // The rules for renewals are checked under the write lock, which a commit in a group does not do.
  if (channel.renews !== undefined) return channel;
  return {
    ...channel,
    newTransaction: (issuance) => newTransaction(ca, requester, transactionId, numbered(channel.issuedStep(issuance))),
  };
}

async function enrol(checked: CheckedMessage, reading: Reading): Promise<Reply> {
  const { ca, requester, transactionId } = checked;
  // A replay is named as one, although it has usually used its credential up too.
  await checkUnused(ca, transactionId);
  checkEntitled(requester, ca.clock());
  const request = await reading.read();
  if (request.kind === "openpgp") await takeRevocationsIn(ca, request.template);
  const [channel, key] = [newChannel(checked, reading), keyToChallenge(request)];
  return key
    ? sendChallenge(checked, reading, [request, key], channel)
    : issueOrHold(checked, reading, request, channel);
}

/** ir, cr, p10cr, kur and ccr. */
export async function handleEnrolment(received: CheckedMessage): Promise<Reply> {
  const checked = actingFor(received, received.message);
  const { ca, requester, message, transactionId } = checked;
  if (message.body.value.kind === "kur" && requester.role === "credential")
    fail(
      "wrong_protection",
      "A kur must be signed with the certificate to be renewed. With a shared secret, send an ir.",
    );
  const reading = readingOf(checked, message);
  try {
    return await enrol(checked, reading);
  } catch (error) {
    if (mayHaveCommitted(error)) return undecidedReply(checked, reading, error);
    if (!isRefusalOfBody(error)) throw error;
    await recordRefusal(ca, requester, transactionId, error);
    return refusalReply(reading, error);
  }
}

/** popdecr. There is one try, and every check runs again. */
export async function handleChallengeAnswer(received: CheckedMessage, numbers: readonly bigint[]): Promise<Reply> {
  const { ca, transactionId } = received;
  const row = await ownTransaction(ca, received.requester, transactionId);
  if (row.state !== "challenged" || row.request === null)
    fail("unexpected_message", "This transaction has no challenge to answer.");
  checkRecipientNonce(received.message.header.value, row);
  const first = { message: decodeMessage(row.request), bytes: row.request };
  const checked = actingFor(received, first.message);
  const reading = readingOf(checked, first.message);
  try {
    checkAnswer(row, numbers);
    const channel = channelFor(checked, first, (writer, step) => advance(writer, row, { ...step, challenge: null }));
    return await issueOrHold(checked, reading, pastChallenge(await reading.read()), channel);
  } catch (error) {
    if (mayHaveCommitted(error)) return undecidedReply(checked, reading, error);
    if (!isRefusalOfBody(error)) throw error;
    await ca.store.write((writer) => advance(writer, row, closed));
    return { ...refusalReply(reading, error), isOnRecord: false };
  }
}
