import { setImmediate } from "node:timers/promises";
import { CertbridgeError, fail, withinAsync } from "../../base/errors.js";
import { checkSenderNonce, checkVersion, transactionIdOf } from "../../cmp/header.js";
import { decodeMessage, type PkiBody, type PkiMessage } from "../../cmp/message.js";
import { approvedMessage, checkBatchFits, checkWrapperFits } from "../../cmp/nesting.js";
import { checkProtection } from "./protection.js";
import { checkCertRequest, checkPkcs10 } from "./requests.js";

// The checks of RFC 9483 section 3.5 that need no secret and no state. They refuse only what no profile could grant.

/** Those that a client sends, whether or not the CA takes them. */
const requestKinds: readonly PkiBody["kind"][] = [
  "ir",
  "cr",
  "p10cr",
  "popdecr",
  "kur",
  "krr",
  "rr",
  "ccr",
  "nested",
  "genm",
  "error",
  "certConf",
  "pollReq",
];

interface Nesting {
  readonly approvers: number;
  readonly isBatched: boolean;
}

async function checkApproved(bytes: Buffer, { approvers, isBatched }: Nesting): Promise<void> {
  checkWrapperFits(approvers);
  await checkMessage(decodeMessage(bytes), { approvers: approvers + 1, isBatched });
}

/** The CA answers each message of a batch for itself, so one that it could grant must not be stopped with the others. */
async function checkBatch(messages: readonly Buffer[], { approvers, isBatched }: Nesting): Promise<void> {
  checkBatchFits(messages, isBatched || approvers > 0);
  const faults: CertbridgeError[] = [];
  for (const bytes of messages) {
    // Other clients must get their turn between the signatures.
    await setImmediate();
    try {
      return await checkMessage(decodeMessage(bytes), { approvers: 0, isBatched: true });
    } catch (error) {
      if (!(error instanceof CertbridgeError)) throw error;
      faults.push(error);
    }
  }
  throw faults[0];
}

async function checkBody(body: PkiBody, nesting: Nesting): Promise<void> {
  if (!requestKinds.includes(body.kind)) fail("unsupported_request", `A ${body.kind} message is not a request.`);
  if (body.kind === "ir" || body.kind === "cr" || body.kind === "kur" || body.kind === "ccr")
    for (const request of body.value) checkCertRequest(body.kind, request);
  else if (body.kind === "p10cr") checkPkcs10(body.value);
  else if (body.kind === "nested")
    await withinAsync("No message of the batch can be forwarded", () => checkBatch(body.value, nesting));
}

export async function checkMessage(
  message: PkiMessage,
  nesting: Nesting = { approvers: 0, isBatched: false },
): Promise<void> {
  const [header, body] = [message.header.value, message.body.value];
  checkVersion(header);
  checkProtection(message);
  const approved = approvedMessage(message);
  // The approved message has the transactionID too, and a profile may let its wrapper go without a nonce.
  if (approved !== undefined) return checkApproved(approved, nesting);
  transactionIdOf(header);
  // The CA takes a key's report of its own compromise even without a nonce.
  if (body.kind !== "rr") checkSenderNonce(header);
  await checkBody(body, nesting);
}
