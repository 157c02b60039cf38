import { fail } from "../../base/errors.js";
import { quote } from "../../base/text.js";
import { isoTime, type Seconds } from "../../base/time.js";
import type { Profile } from "../../ca/config/profile.js";
import { senderCommonName } from "../../cmp/header.js";
import { CertProfileValue, findInfo, infoTypes, nonceLength, type PkiHeader } from "../../cmp/message.js";
import { decode } from "../../der/index.js";
import type { TransactionRow } from "../../store/transactions.js";
import { refuseUnlessTolerated } from "./checked-message.js";

// The checks of RFC 9483 section 3.5 that concern the header.

export function profilesNamedIn(header: PkiHeader): readonly string[] {
  const certProfile = findInfo(header, infoTypes.certProfile)?.infoValue;
  return certProfile === undefined ? [] : decode(CertProfileValue, certProfile, "certProfile");
}

/** `pathProfile` is the profile that the URL names. Naming one never selects it: the operator has done that. */
export function checkHeader(header: PkiHeader, profile: Profile, pathProfile: string | undefined, now: Seconds): void {
  if (header.messageTime !== undefined && Math.abs(header.messageTime - now) > profile.max_clock_skew) {
    fail(
      "bad_time",
      `The message is dated ${isoTime(header.messageTime)}, but the CA's time is ${isoTime(now)}. Set your clock.`,
    );
  }
  const named = [pathProfile, ...profilesNamedIn(header)];
  const other = named.find((name) => name !== undefined && name !== profile.name);
  if (other !== undefined) {
    fail(
      "profile_not_allowed",
      `You may use the profile "${profile.name}", not ${quote(other)}. Name that one, or none.`,
    );
  }
}

/** RFC 9483 section 4.1.5. */
export function checkMacSender(header: PkiHeader, profile: Profile): void {
  if (senderCommonName(header) !== header.senderKID?.toString())
    refuseUnlessTolerated(
      { profile },
      "any_mac_sender",
      "bad_protection",
      "The sender's common name and the senderKID must both be the reference.",
    );
}

export function echoesNonce({ recipNonce }: PkiHeader, { nonce }: Pick<TransactionRow, "nonce">): boolean {
  return recipNonce !== undefined && nonce !== null && recipNonce.equals(nonce.subarray(0, nonceLength));
}

const nonceRule = "The recipNonce must be the senderNonce of the CA's last message in this transaction.";

export function checkRecipientNonce(header: PkiHeader, row: Pick<TransactionRow, "nonce">): void {
  if (!echoesNonce(header, row)) fail("bad_recipient_nonce", nonceRule);
}

/** For a poll whose nonce shows that an answer got lost. */
export function checkMayRepeat(profile: Profile): void {
  refuseUnlessTolerated({ profile }, "lost_answer", "bad_recipient_nonce", nonceRule);
}
