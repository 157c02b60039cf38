import { hex } from "../base/bytes.js";
import { fail } from "../base/errors.js";
import { attributeTypes, textsOf } from "../x509/name.js";
import { nonceLength, type PkiHeader } from "./message.js";

// What can be read from a header, and checked in it, without knowing who sent it (RFC 9483 section 3.5).

const lowestVersion = 2;
const highestVersion = 3;

/** Four times the length that RFC 9483 asks for. Every ID is stored for ever. */
const maximumTransactionIdLength = 64;

/** The request's version, or the nearest that we speak (RFC 9810 section 7). */
export function replyVersion(header: PkiHeader | undefined): number {
  return Math.min(Math.max(header?.pvno ?? lowestVersion, lowestVersion), highestVersion);
}

export function checkVersion(header: PkiHeader): void {
  if (header.pvno !== replyVersion(header))
    fail("unsupported_version", `CMP version ${header.pvno} is not supported. Use version 2 or 3.`);
}

export function transactionIdOf({ transactionID }: PkiHeader): string {
  if (transactionID === undefined || transactionID.length === 0 || transactionID.length > maximumTransactionIdLength) {
    fail(
      "missing_transaction_id",
      `The message needs a transactionID of at most ${maximumTransactionIdLength} bytes. Use 16 random ones.`,
    );
  }
  return hex(transactionID);
}

export function checkSenderNonce(header: PkiHeader): void {
  if ((header.senderNonce?.length ?? 0) < nonceLength)
    fail("bad_sender_nonce", "The message needs a senderNonce of at least 16 random bytes.");
}

export function senderCommonName({ sender }: PkiHeader): string | undefined {
  return sender.kind === "directoryName" ? textsOf(sender.value, attributeTypes.CN)[0] : undefined;
}
