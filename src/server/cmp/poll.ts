import { noBytes } from "../../base/bytes.js";
import { CertbridgeError, fail } from "../../base/errors.js";
import { advance, endHeldRequest } from "../../ca/issuance/held-requests.js";
import { issueApproved } from "../../ca/issuance/issue.js";
import { decodeMessage, nonceLength } from "../../cmp/message.js";
import { renewNonce } from "../../store/transactions.js";
import { pastChallenge } from "./challenge.js";
import { channelFor } from "./channel.js";
import type { CheckedMessage, Reply } from "./checked-message.js";
import { checkMayRepeat, checkRecipientNonce } from "./header.js";
import { closeIfUnknown, hasMissedAnswer, repeatAnswer } from "./lost-answers.js";
import { actingFor, readingOf } from "./reading.js";
import { certificateReply, isRefusalOfBody, isRequestId, refusalReply } from "./replies.js";
import { closed, ownTransaction } from "./transactions.js";

/** pollReq (RFC 9810 section 5.3.22). */
export async function handlePoll(
  received: CheckedMessage,
  list: readonly { readonly certReqId: bigint }[],
): Promise<Reply> {
  const { ca, message, transactionId, replyNonce } = received;
  const unknown = await closeIfUnknown(received);
  if (unknown !== undefined) return unknown;
  const row = await ownTransaction(ca, received.requester, transactionId);
  if (hasMissedAnswer(received, row)) {
    checkMayRepeat(received.profile);
    return repeatAnswer(received, row);
  }
  if (row.request === null || row.state === "challenged")
    fail("unexpected_message", "No request is waiting in this transaction.");
  const request = decodeMessage(row.request);
  // The last answer may have been lost on its way, so the nonce before it still counts. Before the first, that is the
  // request's own.
  const [latest, earlier] = [row.nonce?.subarray(0, nonceLength) ?? null, row.nonce?.subarray(nonceLength)];
  const previous = earlier?.length ? earlier : request.header.value.senderNonce;
  const isRetry = Boolean(previous && message.header.value.recipNonce?.equals(previous));
  if (isRetry) checkMayRepeat(received.profile);
  else checkRecipientNonce(message.header.value, { nonce: latest });
  const checked = actingFor(received, request);
  const { requester, profile } = checked;
  const reading = readingOf(checked, request);
  const certReqId = list[0]?.certReqId;
  if (certReqId === undefined || list.length > 1 || !isRequestId(certReqId, row.request_id))
    fail("unexpected_message", `The pollReq must ask for certReqId ${row.request_id} alone.`);

  if (row.state === "waiting") {
    // The operator may decide at this very moment. That must not end the requester's wait with an error.
    if (!isRetry)
      await ca.store.write((writer) => renewNonce(writer, row.id, Buffer.concat([replyNonce, latest ?? noBytes])));
    const checkAfter = profile.poll_interval;
    return {
      senderNonce: (isRetry && latest) || undefined,
      body: {
        kind: "pollRep",
        value: [{ certReqId, checkAfter, reason: ["The request waits for the CA's operator."] }],
      },
    };
  }
  if (row.state === "rejected") {
    await ca.store.write((writer) => advance(writer, row, closed));
    const reason = row.note === null ? ". Ask them why." : `: ${row.note}`;
    return refusalReply(
      reading,
      new CertbridgeError("rejected_by_operator", `The CA's operator rejected the request${reason}`),
    );
  }
  try {
    const asked = pastChallenge(await reading.read());
    const channel = channelFor(checked, { message: request, bytes: row.request }, (writer, step) =>
      advance(writer, row, step),
    );
    const issued = await issueApproved(ca, requester, asked, channel, row);
    return await certificateReply(checked, { ...reading, ...channel }, issued);
  } catch (error) {
    if (!isRefusalOfBody(error)) throw error;
    const details = { code: error.code, message: error.message };
    await ca.store.write((writer) =>
      endHeldRequest(ca, writer, row, closed, [requester.label, "request.refuse", details]),
    );
    return refusalReply(reading, error);
  }
}
