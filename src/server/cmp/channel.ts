import type { Seconds } from "../../base/time.js";
import type { Channel, Delivering } from "../../ca/issuance/issue.js";
import { checkRenewable, endsWithRenewal, issuanceUnderRules } from "../../ca/issuance/succession.js";
import { CmpCertificates, findInfo, infoTypes, type RequestKind } from "../../cmp/message.js";
import type { Database } from "../../store/schema.js";
import type { CheckedMessage } from "./checked-message.js";
import { describeReply } from "./lost-answers.js";
import { renewsX509 } from "./reading.js";
import { closed, type Step } from "./transactions.js";

// What CMP adds to an issuance: the steps of its transaction, each stored in the same commit.

export interface CmpChannel extends Channel {
  /** By when a provisional certificate must be confirmed. */
  readonly confirmBy: Seconds;
  /** The issuance that is being renewed, if its profile has rules for that. */
  readonly renews: number | undefined;
  /** The transaction's state once its certificate is issued. */
  issuedStep(issuance: Delivering): Step;
  recordChallenge(writer: Database, challenge: string): Promise<void>;
}

/** The message that began a transaction. */
export type FirstMessage = Pick<CheckedMessage, "message" | "bytes">;

export type SaveStep = (writer: Database, step: Step) => Promise<void>;

export function channelFor(checked: CheckedMessage, { message, bytes }: FirstMessage, saveStep: SaveStep): CmpChannel {
  const { ca, requester, profile, transactionId, replyNonce: nonce, certificates, originator } = checked;
  const header = message.header.value;
  const renews = renewsX509(message) ? issuanceUnderRules(requester, profile) : undefined;
  // A requester whose answer got lost would otherwise be left with no certificate that works.
  const mustConfirm = !profile.implicit_confirm || (renews !== undefined && endsWithRenewal(profile));
  const isImplicit = !mustConfirm && findInfo(header, infoTypes.implicitConfirm) !== undefined;
  const confirmBy = ca.clock() + profile.confirm_wait;
  const [kind, takesEnvelope] = [message.body.value.kind as RequestKind, header.pvno >= 3];

  /** A later message may leave its certificates out. */
  const open = (): Partial<Step> => ({
    nonce,
    sender: certificates.length > 0 ? CmpCertificates.write(certificates) : null,
    renews: renews ?? null,
  });
  function issuedStep({ isProvisional, hasKey, changes }: Delivering): Step {
    const step = { ...closed, nonce, reply: describeReply({ kind, takesEnvelope, hasKey, changes }) };
    return isProvisional ? { ...step, ...open(), state: "unconfirmed", deadline: confirmBy } : step;
  }
  async function save(writer: Database, step: Step): Promise<void> {
    if (renews !== undefined) await checkRenewable(writer, profile, renews, transactionId, ca.clock());
    await saveStep(writer, step);
  }
  return {
    reference: transactionId,
    takesEnvelope,
    originator,
    awaitsAcceptance: !isImplicit,
    confirmBy,
    renews,
    issuedStep,
    recordIssued: (writer, issuance) => save(writer, { ...issuedStep(issuance), certificate: issuance.sequence }),
    recordHeld: (writer, hold) => save(writer, { state: "waiting", ...hold, ...open(), request: bytes }),
    recordChallenge: (writer, challenge) =>
      save(writer, { state: "challenged", deadline: confirmBy, challenge, ...open(), request: bytes }),
  };
}
