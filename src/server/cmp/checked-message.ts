import { type CertbridgeError, type ErrorCode, fail } from "../../base/errors.js";
import type { UnlockedCa } from "../../ca/ca.js";
import { type Profile, type Tolerance, tolerates } from "../../ca/config/profile.js";
import type { Requester } from "../../ca/holders/requester.js";
import type { CmpCertificate, InfoTypeAndValue, PkiBody, PkiMessage } from "../../cmp/message.js";
import type { Protector } from "../../cmp/protection.js";
import type { Certificate } from "../../x509/certificate.js";
import type { Originator } from "../../x509/cms/key-recipients.js";

/** A message that is authenticated and whose header has passed its checks. Handlers get nothing less. */
export interface CheckedMessage {
  readonly ca: UnlockedCa;
  readonly requester: Requester;
  readonly profile: Profile;
  /** Those that authenticated it. */
  readonly certificates: readonly CmpCertificate[];
  /** Of the reply. */
  readonly protector: Protector;
  /** The same key, if an envelope is to be made with it. */
  readonly originator?: Originator;
  readonly message: PkiMessage;
  readonly bytes: Buffer;
  readonly transactionId: string;
  /** The senderNonce that the reply will have. */
  readonly replyNonce: Buffer;
}

export interface Reply {
  readonly body: PkiBody;
  /** For an answer that is given again. */
  readonly senderNonce?: Buffer;
  readonly generalInfo?: readonly InfoTypeAndValue[];
  /** The issuers of a certificate in the body. */
  readonly chain?: readonly Certificate[];
  /** What the body refuses with, for the log. */
  readonly refusal?: CertbridgeError;
  readonly isOnRecord?: boolean;
}

/** Whether it goes on with a transaction, and so cannot begin one. */
export function isLaterMessage({ body }: PkiMessage): boolean {
  return ["certConf", "pollReq", "popdecr", "error"].includes(body.value.kind);
}

/** For what RFC 9483 forbids and a profile may let pass. */
export function refuseUnlessTolerated(
  { profile }: Pick<CheckedMessage, "profile">,
  tolerance: Tolerance,
  code: ErrorCode,
  rule: string,
): void {
  if (!tolerates(profile, tolerance))
    fail(code, `${rule} The profile "${profile.name}" does not tolerate ${tolerance}.`);
}
