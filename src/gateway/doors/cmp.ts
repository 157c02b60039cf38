import { hex } from "../../base/bytes.js";
import { attempt, CertbridgeError, errorTable, type FailureName, publicError } from "../../base/errors.js";
import { replyVersion } from "../../cmp/header.js";
import { asksForCiphertext } from "../../cmp/kem-mac.js";
import { decodeMessage, freshNonce, mediaType, type PkiMessage, salvageHeader, statuses } from "../../cmp/message.js";
import { unprotectedMessage } from "../../cmp/protection.js";
import { claimedSender } from "../../cmp/sender.js";
import { admit, cmpRoute, failureMilliseconds, readCmpRequest } from "../../server/runtime/cmp-requests.js";
import { send } from "../../server/runtime/http.js";
import { turnAway } from "../../server/runtime/throttle.js";
import { directoryName } from "../../x509/general-name.js";
import { emptyName } from "../../x509/name.js";
import { checkMessage } from "../checks/message.js";
import type { Answer } from "../link/exchange.js";
import { Away } from "../link/faults.js";
import { noteCmpRevocations } from "./revocations.js";
import { forward, pass, type Visit } from "./visit.js";

// Forwards a CMP message with its bytes unchanged (RFC 9483 section 5.2.1), or refuses it.

interface Received {
  readonly bytes: Buffer;
  /** Undefined if it cannot be decoded. */
  readonly message: PkiMessage | undefined;
  /** The first of the gateway's checks that it failed. */
  readonly refusal: CertbridgeError | undefined;
  readonly milliseconds: number;
}

async function examine(bytes: Buffer): Promise<Received> {
  const start = performance.now();
  let message: PkiMessage | undefined;
  let refusal: CertbridgeError | undefined;
  try {
    message = decodeMessage(bytes);
    await checkMessage(message);
  } catch (error) {
    refusal = publicError(error);
  }
  return { bytes, message, refusal, milliseconds: performance.now() - start };
}

/** The gateway has no key that a client would trust, so it protects nothing (RFC 9483 section 3.6.4). */
function errorMessage({ bytes, message }: Received, { code, message: text }: CertbridgeError): Buffer {
  const echoed = message?.header.value ?? salvageHeader(bytes);
  const fields = {
    pvno: replyVersion(echoed),
    recipient: message?.header.value.sender ?? directoryName(emptyName),
    transactionID: echoed?.transactionID,
    senderNonce: freshNonce(),
    recipNonce: echoed?.senderNonce,
  };
  const pKIStatusInfo = { status: statuses.rejection, statusString: [text], failInfo: [errorTable[code].failInfo] };
  return unprotectedMessage(fields, emptyName, { kind: "error", value: { pKIStatusInfo } });
}

/** A sign that no profile's name has takes the place of any that a proxy could read as part of a path. */
const pathFor = (profile: string | undefined): string =>
  profile === undefined ? cmpRoute : `${cmpRoute}/p/${profile.slice(0, 100).replace(/[^\w-]/g, "~")}`;

async function sendUpstream(visit: Visit, content: Buffer, profile: string | undefined): Promise<Answer> {
  // The CA would refuse a second copy as a replay, and its client would never hear of the certificate.
  const answer = await forward(visit, "cmp", {
    path: pathFor(profile),
    body: { type: mediaType, content },
    isOnce: true,
  });
  if (answer.status < 400 && answer.headers["Content-Type"] !== mediaType)
    throw new Away("The CA answered with something other than a CMP message.");
  return answer;
}

/** An error message with the CA's certificates is far smaller. A longer answer is not decoded. */
const maximumErrorBytes = 32 * 1024;

function failInfoIn({ content }: Answer): readonly FailureName[] {
  const reply = content.length > maximumErrorBytes ? undefined : attempt(() => decodeMessage(content));
  const body = reply instanceof CertbridgeError ? undefined : reply?.body.value;
  return body?.kind === "error" ? (body.value.pKIStatusInfo.failInfo ?? []) : [];
}

/** How many failures it counts as. An unknown signer may be a lapsed one, which costs its neighbours nothing unless slow. */
function costOf({ milliseconds }: Received, answer?: Answer): number {
  const slowness = Math.floor(milliseconds / failureMilliseconds);
  const failInfo = answer && failInfoIn(answer);
  if (failInfo === undefined || failInfo.includes("badMessageCheck")) return 1 + slowness;
  return failInfo.includes("signerNotTrusted") || answer?.status === 429 ? slowness : 0;
}

function countCiphertext({ throttle, address }: Visit, message: PkiMessage, answer: Answer): void {
  const isGiven = asksForCiphertext(message) && answer.status === 200 && failInfoIn(answer).length === 0;
  if (isGiven) throttle.chargeCiphertext(address, claimedSender(message)?.label ?? "");
}

function note({ log, metrics, address }: Visit, { message }: Received, error?: CertbridgeError): void {
  const { transactionID } = message?.header.value ?? {};
  const facts = {
    address,
    transaction: transactionID && hex(transactionID.subarray(0, 64)),
    request: message?.body.value.kind,
    code: error?.code,
  };
  if (error?.cause !== undefined) log.error({ ...facts, err: error.cause }, error.message);
  else log.info(facts, error instanceof Away ? error.reason : (error?.message ?? "Forwarded"));
  metrics.messages.inc({ request: facts.request ?? "unreadable", result: facts.code ?? "forwarded" });
}

function refuse(visit: Visit, received: Received, error: CertbridgeError): void {
  note(visit, received, error);
  send(visit.response, mediaType, errorMessage(received, error));
}

export async function answerCmp(visit: Visit): Promise<void> {
  const { request, response, throttle, address } = visit;
  const { body, profile } = await readCmpRequest(request, response);
  const isTurnedAway = admit(throttle, address, body);
  const received = await examine(body);
  function charge(amount: number): void {
    const who = amount > 0 && received.message ? claimedSender(received.message)?.label : undefined;
    throttle.charge({ address, who, isOwn: isTurnedAway }, amount);
  }
  if (received.refusal !== undefined) {
    charge(costOf(received));
    return isTurnedAway ? turnAway() : refuse(visit, received, received.refusal);
  }
  let answer: Answer;
  try {
    answer = await sendUpstream(visit, body, profile);
  } catch (error) {
    // The CA may have committed. An unprotected systemUnavail is what makes our client ask what became of its request.
    return refuse(visit, received, publicError(error));
  }
  if (received.message) noteCmpRevocations(visit, received.message, answer);
  if (received.message) countCiphertext(visit, received.message, answer);
  charge(costOf(received, answer));
  note(visit, received);
  pass(visit, answer);
}
