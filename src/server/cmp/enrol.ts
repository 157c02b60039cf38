import { fail } from "../../base/errors.js";
import { takeRevocationsIn } from "../../ca/directory/upload.js";
import { type Exchange, enrol } from "../../ca/enrolment.js";
import { recordRefusal } from "../../ca/refusals.js";
import { profileOf } from "../../ca/requester.js";
import { altCertTemplateControl } from "../../cmp/crmf.js";
import {
  CmpCertificates,
  findInfo,
  infoTypes,
  type PkiBody,
  type PkiMessage,
  statuses,
  wholeMessage,
} from "../../cmp/message.js";
import { type CheckedMessage, type Reply, refuseUnlessTolerated } from "./exchange.js";
import { readOldCertId } from "./read-controls.js";
import { readPkcs10, readRequest } from "./read-request.js";
import { type Answering, certificateReply, isRefusalOfBody, refusalReply, statusReply } from "./replies.js";

type Reading = Answering & Pick<Exchange, "readRequest" | "readPurpose">;

function readingOf(checked: CheckedMessage, body: PkiBody): Reading {
  if (body.kind === "p10cr")
    return {
      kind: body.kind,
      certReqId: wholeMessage,
      readRequest: () => readPkcs10(body.value),
      readPurpose: () => ({ kind: "new" }),
    };
  const { kind } = body;
  if (kind !== "ir" && kind !== "cr" && kind !== "kur" && kind !== "ccr")
    throw new TypeError(`${kind} is not a certificate request`);
  const [request, second] = body.value;
  if (request === undefined || second !== undefined)
    fail(
      "unsupported_request",
      `The ${kind} has ${body.value.length} requests. Send each in a transaction of its own.`,
    );
  const { certReqId, controls } = request.certReq.value;
  if (BigInt.asIntN(64, certReqId) !== certReqId) fail("unsupported_request", "The certReqId is too large. Use 0.");
  return {
    kind,
    certReqId,
    readRequest() {
      if (certReqId !== 0n)
        refuseUnlessTolerated(checked, "any_request_id", "unsupported_request", "The certReqId must be 0.");
      return readRequest(checked, request);
    },
    readPurpose: () =>
      kind === "kur" ? { kind: "renewal", of: readOldCertId(controls) } : { kind: kind === "ccr" ? "cross" : "new" },
  };
}

/** A registration authority renews its own certificate as any holder does. */
export function actingFor(checked: CheckedMessage, { body }: PkiMessage): CheckedMessage {
  const { asHolder, approvers } = checked.requester;
  if (body.value.kind !== "kur" || asHolder === undefined) return checked;
  if (body.value.value[0]?.certReq.value.controls?.some(({ type }) => type === altCertTemplateControl)) return checked;
  return { ...checked, requester: { ...asHolder, approvers }, profile: profileOf(checked.ca, asHolder) };
}

/** `request` is the message in hand, or the one that began its transaction. */
export function exchangeFor(checked: CheckedMessage, { header, body }: PkiMessage): Exchange & Answering {
  const reading = readingOf(checked, body.value);
  return {
    ...reading,
    transactionId: checked.transactionId,
    requestId: String(reading.certReqId),
    nonce: checked.replyNonce,
    wantsImplicitConfirm: findInfo(header.value, infoTypes.implicitConfirm) !== undefined,
    message: checked.bytes,
    sender: checked.certificates.length > 0 ? CmpCertificates.write(checked.certificates) : null,
    takesEnvelope: header.value.pvno >= 3,
  };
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
  const exchange = exchangeFor(checked, message);
  try {
    const result = await enrol(ca, requester, {
      ...exchange,
      onOpenPgpKey: (packets) => takeRevocationsIn(ca, packets),
    });
    if (result !== "held") return await certificateReply(checked, exchange, result);
    return statusReply(exchange, {
      status: statuses.waiting,
      statusString: [`The request ${transactionId} waits for the CA's operator.`],
    });
  } catch (error) {
    if (!isRefusalOfBody(error)) throw error;
    await recordRefusal(ca, requester, transactionId, error);
    return refusalReply(exchange, error);
  }
}
