import { hex } from "../../base/bytes.js";
import { fail } from "../../base/errors.js";
import type { Request } from "../../ca/issuance/authorising/authorise.js";
import { preview } from "../../ca/issuance/issue.js";
import { checkIndirectProof } from "../../ca/policy/keys.js";
import { freshNumber, makeChallenge, witnessOf } from "../../cmp/challenge.js";
import type { PublicKey } from "../../crypto/public-key.js";
import type { TransactionRow } from "../../store/transactions.js";
import type { CmpChannel } from "./channel.js";
import type { CheckedMessage, Reply } from "./checked-message.js";
import type { Answering } from "./replies.js";

// Proof of possession by challenge and response. Nothing is issued or spent until the answer has come.

/** Undefined unless the request asks for a challenge, for a key of its own. */
export function keyToChallenge(request: Request): PublicKey | undefined {
  const isAsked = request.kind === "x509" && request.proof?.kind === "challenge";
  return isAsked && "publicKey" in request.key ? request.key.publicKey : undefined;
}

/** Only for a request whose transaction has got past its challenge, if it asked for one. */
export function pastChallenge(request: Request): Request {
  return request.kind === "x509" && keyToChallenge(request) ? { ...request, proof: { kind: "shown" } } : request;
}

/** popdecc. A request that would be refused anyway gets its refusal at once. */
export async function sendChallenge(
  { ca, requester, protector }: CheckedMessage,
  { certReqId }: Answering,
  [request, key]: [Request, PublicKey],
  channel: CmpChannel,
): Promise<Reply> {
  const { takesEnvelope } = channel;
  await preview(ca, requester, pastChallenge(request));
  checkIndirectProof(key, takesEnvelope);
  const number = freshNumber();
  const challenge = await makeChallenge({ key, certReqId, takesEnvelope }, number, protector.sender);
  await ca.store.write((writer) => channel.recordChallenge(writer, hex(witnessOf(number))));
  return { body: { kind: "popdecc", value: [challenge] } };
}

export function checkAnswer({ challenge }: TransactionRow, numbers: readonly bigint[]): void {
  const [number, second] = numbers;
  if (number === undefined || second !== undefined || hex(witnessOf(number)) !== challenge)
    fail("bad_proof", "The popdecr must have the one number that was encrypted to the key. Start a new transaction.");
}
