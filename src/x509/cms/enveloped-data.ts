import { createCipheriv, createDecipheriv, randomBytes } from "node:crypto";
import { CertbridgeError, fail } from "../../base/errors.js";
import { canAgree } from "../../crypto/agreement.js";
import { isKemKey } from "../../crypto/kem.js";
import type { PrivateKey } from "../../crypto/private-key.js";
import { canTransportKeys, type PublicKey } from "../../crypto/public-key.js";
import * as der from "../../der/index.js";
import { contentTypes } from "../bundle.js";
import { allowsUsage, type Certificate, parseSerial } from "../certificate.js";
import { KemRecipient, unwrapWithKem, wrapWithKem } from "./kem-recipient.js";
import {
  KeyAgreeRecipientInfo,
  KeyTransRecipientInfo,
  type Originator,
  type RecipientName,
  unwrapWithEcdh,
  unwrapWithRsa,
  wrapWithEcdh,
  wrapWithRsa,
} from "./key-recipients.js";
import {
  aes256Cbc,
  blockSize,
  contentKeyLength,
  PasswordRecipientInfo,
  type PasswordWrap,
  unwrapWithPassword,
  wrapWithPassword,
} from "./password-recipient.js";
import type { Content } from "./signed-data.js";

const RecipientInfo = der.choice({
  ktri: KeyTransRecipientInfo,
  kari: der.implicit(1, KeyAgreeRecipientInfo),
  pwri: der.implicit(3, PasswordRecipientInfo),
  ori: der.implicit(4, KemRecipient),
});
type RecipientInfo = der.Infer<typeof RecipientInfo>;

/** RFC 5652 section 6.1, in the one shape that RFC 9483 section 4.1.6 gives it. */
const EnvelopedData = der.sequence({
  version: der.integer,
  recipientInfos: der.setOf(RecipientInfo, 1),
  encryptedContentInfo: der.sequence({
    contentType: der.objectIdentifier,
    contentEncryptionAlgorithm: der.sequence({ algorithm: der.objectIdentifier, iv: der.octetString }),
    encryptedContent: der.implicit(0, der.octetString),
  }),
});

/** Wraps a content key for one recipient. */
export type Recipient = (contentKey: Buffer) => Promise<RecipientInfo>;

export function passwordRecipient(password: Buffer, wrap: PasswordWrap = "rfc3211"): Recipient {
  return async (contentKey) => ({ kind: "pwri", value: await wrapWithPassword(contentKey, password, wrap) });
}

/** RFC 9483 sections 4.1.6.1 and 4.1.6.2. */
export function recipientName({ keyIdentifier, issuer, serial }: Certificate): RecipientName {
  return keyIdentifier === undefined
    ? { kind: "issuerAndSerialNumber", value: { issuer, serialNumber: parseSerial(serial) } }
    : { kind: "subjectKeyIdentifier", value: keyIdentifier };
}

/** Undefined if the key cannot receive a key. */
export function keyRecipient(key: PublicKey, name: RecipientName, originator?: Originator): Recipient | undefined {
  if (canTransportKeys(key)) return async (contentKey) => ({ kind: "ktri", value: wrapWithRsa(contentKey, key, name) });
  if (isKemKey(key)) return async (contentKey) => ({ kind: "ori", value: wrapWithKem(contentKey, key, name) });
  if (!canAgree(key)) return undefined;
  return async (contentKey) => ({ kind: "kari", value: await wrapWithEcdh(contentKey, key, name, originator) });
}

/** Undefined too if its key usage does not allow that. */
export function certificateRecipient(certificate: Certificate, originator?: Originator): Recipient | undefined {
  const { publicKey } = certificate;
  const isAllowed = allowsUsage(certificate, canAgree(publicKey) ? "keyAgreement" : "keyEncipherment");
  return isAllowed ? keyRecipient(publicKey, recipientName(certificate), originator) : undefined;
}

/** RFC 5652 section 6.1. RFC 9483 says 0 for a password recipient, which its erratum 7833 corrects. */
function envelopeVersion({ kind, value }: RecipientInfo): number {
  if (kind === "pwri" || kind === "ori") return 3;
  return value.version === 0 ? 0 : 2;
}

export async function envelop({ type, bytes }: Content, recipient: Recipient): Promise<Buffer> {
  const [contentKey, iv] = [randomBytes(contentKeyLength), randomBytes(blockSize)];
  const info = await recipient(contentKey);
  const cipher = createCipheriv("aes-256-cbc", contentKey, iv);
  return EnvelopedData.write({
    version: envelopeVersion(info),
    recipientInfos: [info],
    encryptedContentInfo: {
      contentType: type,
      contentEncryptionAlgorithm: { algorithm: aes256Cbc, iv },
      encryptedContent: Buffer.concat([cipher.update(bytes), cipher.final()]),
    },
  });
}

async function unwrap(
  info: RecipientInfo | undefined,
  opener: Buffer | PrivateKey,
  originators: readonly Certificate[],
): Promise<Buffer> {
  if (Buffer.isBuffer(opener)) {
    if (info?.kind === "pwri") return unwrapWithPassword(info.value, opener);
  } else if (info?.kind === "ori") {
    return unwrapWithKem(info.value, opener);
  } else if (info !== undefined && info.kind !== "pwri") {
    return info.kind === "ktri" ? unwrapWithRsa(info.value, opener) : unwrapWithEcdh(info.value, opener, originators);
  }
  return fail("bad_protection", "the envelope is for another kind of recipient.");
}

/** Returns the content, which must be of the given type. CBC hides no tampering, so open only what a MAC or a signature has covered. */
export async function openEnvelope(
  bytes: Buffer,
  opener: Buffer | PrivateKey,
  type: string = contentTypes.signedData,
  originators: readonly Certificate[] = [],
): Promise<Buffer> {
  const { recipientInfos, encryptedContentInfo } = der.decode(EnvelopedData, bytes, "EnvelopedData");
  const { contentType, contentEncryptionAlgorithm, encryptedContent } = encryptedContentInfo;
  if (contentType !== type || contentEncryptionAlgorithm.algorithm !== aes256Cbc) {
    fail("unsupported_algorithm", `the envelope must hold content of the type ${type} under AES-256-CBC.`);
  }
  try {
    const decipher = createDecipheriv(
      "aes-256-cbc",
      await unwrap(recipientInfos[0], opener, originators),
      contentEncryptionAlgorithm.iv,
    );
    return Buffer.concat([decipher.update(encryptedContent), decipher.final()]);
  } catch (error) {
    if (error instanceof CertbridgeError) throw error;
    return fail("bad_protection", "the envelope does not open with our secret or key.");
  }
}
