import { fail } from "../../base/errors.js";
import { profileOf } from "../../ca/holders/requester.js";
import type { Purpose, Request } from "../../ca/issuance/authorising/authorise.js";
import { altCertTemplateControl, type CertReqMsg } from "../../cmp/crmf.js";
import { type PkiMessage, type RequestKind, wholeMessage } from "../../cmp/message.js";
import { type CheckedMessage, refuseUnlessTolerated } from "./checked-message.js";
import { checkOriginal } from "./original.js";
import { readOldCertId } from "./read-controls.js";
import { readPkcs10, readRequest } from "./read-request.js";
import type { Answering } from "./replies.js";
import { checkStrictNames, checkStrictPkcs10, checkStrictRequest } from "./strict-request.js";

// Turns a message that asks for a certificate into the terms of the CA's one way to a certificate.

export interface Reading extends Answering {
  /** Called only once the requester is known to be entitled to the work. */
  read(): Promise<Request>;
}

function purposeOf(kind: RequestKind, { certReq }: CertReqMsg): Purpose {
  if (kind === "kur") return { kind: "renewal", of: readOldCertId(certReq.value.controls) };
  return { kind: kind === "ccr" ? "cross" : "new" };
}

function readingOfBody(checked: CheckedMessage, message: PkiMessage): Reading {
  const body = message.body.value;
  if (body.kind === "p10cr") {
    const read = async (): Promise<Request> => {
      checkStrictPkcs10(checked, body.value);
      return { ...readPkcs10(body.value), purpose: { kind: "new" } };
    };
    return { kind: body.kind, certReqId: wholeMessage, read };
  }
  const { kind } = body;
  if (kind !== "ir" && kind !== "cr" && kind !== "kur" && kind !== "ccr")
    throw new TypeError(`${kind} is not a certificate request`);
  const [request, second] = body.value;
  if (request === undefined) fail("unsupported_request", `The ${kind} has no request.`);
  const { certReqId } = request.certReq.value;
  // A number that cannot be stored is not echoed either.
  if (BigInt.asIntN(64, certReqId) !== certReqId)
    return { kind, certReqId: 0n, read: async () => fail("unsupported_request", "The certReqId is too large. Use 0.") };
  return {
    kind,
    certReqId,
    async read() {
      if (second !== undefined)
        fail(
          "unsupported_request",
          `The ${kind} has ${body.value.length} requests. Send each in a transaction of its own.`,
        );
      if (certReqId !== 0n)
        refuseUnlessTolerated(checked, "any_request_id", "unsupported_request", "The certReqId must be 0.");
      const subject = await readRequest(checked, request);
      checkStrictRequest({ ...checked, message }, kind, request);
      return { ...subject, purpose: purposeOf(kind, request) };
    },
  };
}

/** `message` is the one in hand, or the one that began its transaction. */
export function readingOf(checked: CheckedMessage, message: PkiMessage): Reading {
  const reading = readingOfBody(checked, message);
  return {
    ...reading,
    async read() {
      const request = await reading.read();
      checkStrictNames(checked, request);
      await checkOriginal(checked, message, request);
      return request;
    },
  };
}

export function renewsX509({ body: { value: body } }: PkiMessage): boolean {
  if (body.kind !== "kur") return false;
  return !body.value[0]?.certReq.value.controls?.some(({ type }) => type === altCertTemplateControl);
}

/** A registration authority renews its own certificate as any holder does. */
export function actingFor(checked: CheckedMessage, message: PkiMessage): CheckedMessage {
  const { asHolder, approvers } = checked.requester;
  if (asHolder === undefined || !renewsX509(message)) return checked;
  return { ...checked, requester: { ...asHolder, approvers }, profile: profileOf(checked.ca, asHolder) };
}
