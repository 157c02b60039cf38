import type { UnlockedCa } from "../../ca/ca.js";
import type { Profile } from "../../ca/config/profile.js";
import { envelopeKey } from "../../ca/issuance/agreement-keys.js";
import type { OwnKey } from "../../ca/issuance/own-keys.js";
import { decodeMessage, type PkiMessage, responseKinds } from "../../cmp/message.js";
import { protectionOf } from "../../cmp/protection.js";
import { findTransaction } from "../../store/transactions.js";
import { allowsUsage, type Certificate } from "../../x509/certificate.js";
import { isLaterMessage } from "./checked-message.js";
import { repeatableIn } from "./lost-answers.js";

// RFC 9483 section 4.1.6.2 has a generated key encrypted with the very key that signs the reply, and sections 4.1.1 and
// 4.4 have one key sign all the replies of a transaction. So that key answers every enrolment that could get an envelope.

/** Only CMP version 3 has envelopes, and the first message decides. */
async function mayGetEnvelope(ca: UnlockedCa, message: PkiMessage, transactionId: string): Promise<boolean> {
  if (!isLaterMessage(message)) return message.body.value.kind in responseKinds && message.header.value.pvno >= 3;
  const row = await findTransaction(ca.store.read, transactionId);
  if (row?.request) return decodeMessage(row.request).header.value.pvno >= 3;
  return row !== undefined && repeatableIn(row).takesEnvelope === true;
}

/** Undefined where the usual signer answers. */
export async function envelopeSigner(
  ca: UnlockedCa,
  profile: Profile,
  signer: Certificate | undefined,
  [message, transactionId]: [PkiMessage, string],
): Promise<OwnKey | undefined> {
  if (profile.generation.envelope !== "rfc9483" || profile.generation.max_keys === 0) return undefined;
  if (signer?.publicKey.type !== "ec" || !allowsUsage(signer, "keyAgreement")) return undefined;
  if (protectionOf(message).kind !== "signature" || !(await mayGetEnvelope(ca, message, transactionId)))
    return undefined;
  return envelopeKey(ca, signer.publicKey.curve);
}
