import { setImmediate } from "node:timers/promises";
import { CertbridgeError, fail, withinAsync } from "../../base/errors.js";
import { checkSenderNonce, checkVersion, transactionIdOf } from "../../cmp/header.js";
import { decodeMessage, type PkiBody, type PkiMessage, salvageHeader } from "../../cmp/message.js";
import { checkProtection } from "./protection.js";
import { checkCertRequest, checkPkcs10 } from "./requests.js";

// The checks of RFC 9483 section 3.5 that need no secret and no state. They refuse only what no profile could grant.

/** As the CA has them. */
const [maximumBatch, maximumApprovers] = [100, 3];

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

/** The one message that a nested message approves. It is told from a batch by its transactionID. */
function approvedIn({ header, body: { value: body } }: PkiMessage): Buffer | undefined {
  const [only, second] = body.kind === "nested" ? body.value : [];
  const id = only && !second ? salvageHeader(only)?.transactionID : undefined;
  return id && header.value.transactionID?.equals(id) ? only : undefined;
}

async function checkApproved(bytes: Buffer, { approvers, isBatched }: Nesting): Promise<void> {
  if (approvers >= maximumApprovers) fail("too_large", `A message may be wrapped at most ${maximumApprovers} times.`);
  await checkMessage(decodeMessage(bytes), { approvers: approvers + 1, isBatched });
}

/** The CA answers each message of a batch for itself, so one that it could grant must not be stopped with the others. */
async function checkBatch(messages: readonly Buffer[], { approvers, isBatched }: Nesting): Promise<void> {
  if (isBatched || approvers > 0) fail("unsupported_request", "A batch cannot stand inside another nested message.");
  if (messages.length > maximumBatch) fail("too_large", `A batch may have at most ${maximumBatch} messages.`);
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
  const approved = approvedIn(message);
  // The approved message has the transactionID too, and a profile may let its wrapper go without a nonce.
  if (approved !== undefined) return checkApproved(approved, nesting);
  transactionIdOf(header);
  // The CA takes a key's report of its own compromise even without a nonce.
  if (body.kind !== "rr") checkSenderNonce(header);
  await checkBody(body, nesting);
}
