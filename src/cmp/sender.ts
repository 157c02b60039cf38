import { hex } from "../base/bytes.js";
import { attempt, CertbridgeError } from "../base/errors.js";
import type { PublicKey } from "../crypto/public-key.js";
import { parseKey, publicKeyOf } from "../openpgp/key.js";
import { readFirstPacket } from "../openpgp/packet.js";
import { senderCommonName } from "./header.js";
import { asksForCiphertext } from "./kem-mac.js";
import { decodeMessage, type PkiMessage } from "./message.js";
import { maximumApprovers } from "./nesting.js";
import { iterationsOf, usualIterations } from "./password-mac.js";
import { findSigner, protectionOf, x509Certificates } from "./protection.js";

// Who a message says that it is from. Nothing here is authenticated.

export interface ClaimedSender {
  /** As the audit log would name it. */
  readonly label: string;
  readonly publicKey?: PublicKey;
}

/** Ends a made-up reference or serial number, since each is kept for a minute. */
const maximumLabel = 140;

function certificateSender({ header, extraCerts = [] }: PkiMessage): ClaimedSender | undefined {
  const signer = findSigner(header.value, x509Certificates(extraCerts));
  return signer && { label: `certificate:${signer.serial}`, publicKey: signer.publicKey };
}

function readSender(message: PkiMessage): ClaimedSender | undefined {
  // This is the certificate that the ciphertext will be for, whatever else is in extraCerts.
  if (asksForCiphertext(message)) return certificateSender(message);
  const { header, extraCerts = [] } = message;
  if (protectionOf(message).kind === "mac")
    return { label: `credential:${header.value.senderKID?.toString() ?? senderCommonName(header.value) ?? ""}` };
  const [first] = extraCerts;
  if (first?.kind === "openPGPCert") {
    const key = parseKey(readFirstPacket(first.value).body);
    return { label: `openpgp:${hex(key.fingerprint)}`, publicKey: publicKeyOf(key) };
  }
  return certificateSender(message);
}

export function claimedSender(message: PkiMessage): ClaimedSender | undefined {
  const sender = attempt(() => readSender(message));
  if (sender === undefined || sender instanceof CertbridgeError) return undefined;
  return { ...sender, label: sender.label.slice(0, maximumLabel) };
}

/** A registration authority may have wrapped it. */
function asksForRevocation({ body: { value: body } }: PkiMessage, depth = 0): boolean {
  if (body.kind !== "nested") return body.kind === "rr";
  return (
    depth < maximumApprovers &&
    body.value.length > 0 &&
    body.value.every((inner) => asksForRevocation(decodeMessage(inner), depth + 1))
  );
}

/** Whether it is a revocation that costs little to authenticate, or whose signature waits in its address's share of a queue. */
export function isCheapRevocation(message: PkiMessage): boolean {
  const isCheap = (): boolean => {
    const { kind, algorithm } = protectionOf(message);
    return kind !== "mac" || iterationsOf(algorithm) <= usualIterations;
  };
  return attempt(() => asksForRevocation(message) && isCheap()) === true;
}
