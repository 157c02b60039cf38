import { noBytes } from "../../base/bytes.js";
import { succeeds } from "../../base/errors.js";
import { kemBasedMac } from "../../cmp/kem-mac.js";
import {
  findInfo,
  infoTypes,
  nonceLength,
  type PkiBody,
  type PkiHeader,
  responseKinds,
  salvageHeader,
} from "../../cmp/message.js";
import { maximumBatch } from "../../cmp/nesting.js";
import { misnamesPbkdf2 } from "../../cmp/password-mac.js";
import { type Protection, protectionOf, protectionScheme } from "../../cmp/protection.js";
import type { HashName } from "../../crypto/hashes.js";
import * as der from "../../der/index.js";
import { type CheckedMessage, refuseUnlessTolerated } from "./checked-message.js";
import { profilesNamedIn } from "./header.js";

// The rules of RFC 9483 section 3.1 that a receiver may overlook, and a strict profile does not.

const certificateRequests = Object.keys(responseKinds);
const firstMessages = [...certificateRequests, "rr", "genm", "nested"];

function isOfType<T>(type: der.Codec<T>, value: Buffer | undefined): boolean {
  return value !== undefined && succeeds(() => der.decode(type, value, "generalInfo"));
}

function implicitConfirmProblem(header: PkiHeader, body: PkiBody): string | undefined {
  const info = findInfo(header, infoTypes.implicitConfirm);
  if (info === undefined) return undefined;
  if (!certificateRequests.includes(body.kind)) return `A ${body.kind} must not have implicitConfirm.`;
  return isOfType(der.nothing, info.infoValue) ? undefined : "The value of implicitConfirm must be NULL.";
}

function confirmWaitProblem(header: PkiHeader): string | undefined {
  const info = findInfo(header, infoTypes.confirmWaitTime);
  if (info === undefined) return undefined;
  if (findInfo(header, infoTypes.implicitConfirm)) return "A confirmWaitTime must not stand beside implicitConfirm.";
  if (header.messageTime === undefined) return "A confirmWaitTime needs a messageTime.";
  return isOfType(der.generalizedTime, info.infoValue) ? undefined : "The confirmWaitTime must be a GeneralizedTime.";
}

function certProfileProblem(header: PkiHeader, body: PkiBody): string | undefined {
  if (findInfo(header, infoTypes.certProfile) === undefined) return undefined;
  const asksForTemplate =
    body.kind === "genm" && body.value.some(({ infoType }) => infoType === infoTypes.certReqTemplate);
  if (!asksForTemplate && !certificateRequests.includes(body.kind))
    return "Only a request for a certificate or for its template may have a certProfile.";
  return profilesNamedIn(header).length === 1 ? undefined : "The certProfile must have one name.";
}

function checkFirstMessage(checked: CheckedMessage, { transactionID, recipNonce, protectionAlg }: PkiHeader): void {
  if (transactionID?.length !== nonceLength)
    refuseUnlessTolerated(
      checked,
      "any_transaction_id",
      "missing_transaction_id",
      "The transactionID must have 16 bytes.",
    );
  // The request for a KEM ciphertext has come before such a message.
  if (recipNonce !== undefined && protectionAlg?.algorithm !== kemBasedMac)
    refuseUnlessTolerated(
      checked,
      "early_recipient_nonce",
      "bad_recipient_nonce",
      "The first message of a transaction must have no recipNonce.",
    );
}

const listedHashes: readonly (HashName | undefined)[] = ["sha224", "sha256", "sha384", "sha512", undefined];

/** By RFC 9481 sections 3 and 6.1. */
function isListed({ kind, algorithm }: Protection): boolean {
  if (kind === "mac") return !misnamesPbkdf2(algorithm);
  const { key, hash } = protectionScheme(algorithm);
  return key !== "dsa" && listedHashes.includes(hash);
}

function checkProtection(checked: CheckedMessage): void {
  const protection = protectionOf(checked.message);
  if (protection.kind === "agreement")
    refuseUnlessTolerated(
      checked,
      "agreement_mac",
      "wrong_protection",
      "A certificate must sign its messages. For one that cannot, ask the CA's operator.",
    );
  else if (!isListed(protection))
    refuseUnlessTolerated(
      checked,
      "unlisted_algorithm",
      "unsupported_algorithm",
      "The protectionAlg must be one of RFC 9481: RSA or ECDSA with SHA-2, EdDSA, PasswordBasedMac, or PBMAC1 with PBKDF2.",
    );
}

/** RFC 9483 section 5.2.2.2. */
function checkBatch(checked: CheckedMessage, own: PkiHeader, messages: readonly Buffer[]): void {
  const shares = (field: "transactionID" | "senderNonce"): boolean =>
    messages.slice(0, maximumBatch).some((inner) => salvageHeader(inner)?.[field]?.equals(own[field] ?? noBytes));
  if (shares("transactionID"))
    refuseUnlessTolerated(
      checked,
      "any_transaction_id",
      "transaction_in_use",
      "A batch needs a transactionID of its own.",
    );
  if (shares("senderNonce"))
    refuseUnlessTolerated(checked, "reused_nonce", "bad_sender_nonce", "A batch needs a senderNonce of its own.");
}

export function checkStrictHeader(checked: CheckedMessage): void {
  if (!checked.profile.strict) return;
  const [header, body] = [checked.message.header.value, checked.message.body.value];
  checkProtection(checked);
  if (firstMessages.includes(body.kind)) checkFirstMessage(checked, header);
  if (body.kind === "nested") checkBatch(checked, header, body.value);
  if (checked.requester.signer?.keyIdentifier !== undefined && header.senderKID === undefined)
    refuseUnlessTolerated(
      checked,
      "missing_sender_kid",
      "bad_protection",
      "The senderKID must be the key identifier of the certificate that protects the message.",
    );
  const problem =
    implicitConfirmProblem(header, body) ?? confirmWaitProblem(header) ?? certProfileProblem(header, body);
  if (problem !== undefined) refuseUnlessTolerated(checked, "any_general_info", "unsupported_request", problem);
}
