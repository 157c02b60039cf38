import {
  constants,
  createCipheriv,
  createDecipheriv,
  diffieHellman,
  type KeyObject,
  privateDecrypt,
  publicEncrypt,
  randomBytes,
} from "node:crypto";
import { bigEndian } from "../../base/bytes.js";
import { fail } from "../../base/errors.js";
import { generateKeyObject } from "../../crypto/generation.js";
import { digest, hashes } from "../../crypto/hashes.js";

import type { PublicKey } from "../../crypto/public-key.js";
import {
  AlgorithmIdentifier,
  fromKeyObject,
  keyFromSpki,
  keyToSpki,
  SubjectPublicKeyInfo,
  toKeyObject,
} from "../../crypto/spki.js";
import * as der from "../../der/index.js";

// The recipient is named by its subject key identifier, as RFC 9483 section 4.1.6 asks.

/** RFC 5652 section 6.2.1. */
export const KeyTransRecipientInfo = der.sequence({
  version: der.integer,
  subjectKeyIdentifier: der.implicit(0, der.octetString),
  keyEncryptionAlgorithm: AlgorithmIdentifier,
  encryptedKey: der.octetString,
});
type KeyTransRecipientInfo = der.Infer<typeof KeyTransRecipientInfo>;

/** RFC 5652 section 6.2.2. */
export const KeyAgreeRecipientInfo = der.sequence({
  version: der.integer,
  originatorKey: der.explicit(0, der.implicit(1, SubjectPublicKeyInfo)),
  ukm: der.optional(der.explicit(1, der.octetString)),
  keyEncryptionAlgorithm: AlgorithmIdentifier,
  recipientEncryptedKeys: der.sequenceOf(
    der.sequence({
      rKeyId: der.implicit(0, der.sequence({ subjectKeyIdentifier: der.octetString })),
      encryptedKey: der.octetString,
    }),
  ),
});
type KeyAgreeRecipientInfo = der.Infer<typeof KeyAgreeRecipientInfo>;

const sha256: AlgorithmIdentifier = { algorithm: hashes.sha256.oid };

/** RSAES-OAEP with SHA-256 and MGF1 (RFC 4055 section 4.1). */
const oaepAlgorithm: AlgorithmIdentifier = {
  algorithm: "1.2.840.113549.1.1.7",
  parameters: der
    .sequence({ hashFunc: der.explicit(0, AlgorithmIdentifier), maskGenFunc: der.explicit(1, AlgorithmIdentifier) })
    .write({
      hashFunc: sha256,
      maskGenFunc: { algorithm: "1.2.840.113549.1.1.8", parameters: AlgorithmIdentifier.write(sha256) },
    }),
};
const oaep = { padding: constants.RSA_PKCS1_OAEP_PADDING, oaepHash: "sha256" };

export function wrapWithRsa(contentKey: Buffer, key: PublicKey, subjectKeyIdentifier: Buffer): KeyTransRecipientInfo {
  const encryptedKey = publicEncrypt({ key: toKeyObject(key), ...oaep }, contentKey);
  return { version: 2, subjectKeyIdentifier, keyEncryptionAlgorithm: oaepAlgorithm, encryptedKey };
}

export function unwrapWithRsa({ keyEncryptionAlgorithm, encryptedKey }: KeyTransRecipientInfo, key: KeyObject): Buffer {
  if (keyEncryptionAlgorithm.algorithm !== oaepAlgorithm.algorithm)
    fail("unsupported_algorithm", "key transport must use RSAES-OAEP with SHA-256.");
  return privateDecrypt({ key, ...oaep }, encryptedKey);
}

const aes256Wrap: AlgorithmIdentifier = { algorithm: "2.16.840.1.101.3.4.1.45" };
const wrapIv = Buffer.alloc(8, 0xa6);

/** dhSinglePass-stdDH-sha256kdf-scheme (RFC 5753 section 7.1.4). */
const agreementAlgorithm: AlgorithmIdentifier = {
  algorithm: "1.3.132.1.11.1",
  parameters: AlgorithmIdentifier.write(aes256Wrap),
};

/** RFC 5753 section 7.2. */
const SharedInfo = der.sequence({
  keyInfo: AlgorithmIdentifier,
  entityUInfo: der.optional(der.explicit(0, der.octetString)),
  suppPubInfo: der.explicit(2, der.octetString),
});

/** The KDF of ANSI X9.63. One round gives all 256 bits. */
function wrappingKey(privateKey: KeyObject, other: PublicKey, ukm: Buffer | undefined): Buffer {
  const info = SharedInfo.write({ keyInfo: aes256Wrap, entityUInfo: ukm, suppPubInfo: bigEndian(256, 4) });
  return digest(
    "sha256",
    Buffer.concat([diffieHellman({ privateKey, publicKey: toKeyObject(other) }), bigEndian(1, 4), info]),
  );
}

type AgreementKey = PublicKey & { readonly type: "ec" | "x25519" | "x448" };

/** X25519 and X448 take the same scheme (RFC 8418 section 2). */
export function canAgree(key: PublicKey): key is AgreementKey {
  return key.type === "ec" || key.type === "x25519" || key.type === "x448";
}

/** With a new key of ours for each message, since the CA's own need not be on the recipient's curve. */
export async function wrapWithEcdh(
  contentKey: Buffer,
  key: AgreementKey,
  subjectKeyIdentifier: Buffer,
): Promise<KeyAgreeRecipientInfo> {
  const ephemeral = await generateKeyObject(key.type === "ec" ? { type: "ec", curve: key.curve } : { type: key.type });
  const { algorithm, subjectPublicKey } = keyToSpki(fromKeyObject(ephemeral));
  const ukm = randomBytes(16);
  const cipher = createCipheriv("id-aes256-wrap", wrappingKey(ephemeral, key, ukm), wrapIv);
  return {
    version: 3,
    originatorKey: { algorithm: { algorithm: algorithm.algorithm }, subjectPublicKey },
    ukm,
    keyEncryptionAlgorithm: agreementAlgorithm,
    recipientEncryptedKeys: [
      { rKeyId: { subjectKeyIdentifier }, encryptedKey: Buffer.concat([cipher.update(contentKey), cipher.final()]) },
    ],
  };
}

export function unwrapWithEcdh(info: KeyAgreeRecipientInfo, privateKey: KeyObject): Buffer {
  const own = fromKeyObject(privateKey);
  const [recipient] = info.recipientEncryptedKeys;
  const isKnown = AlgorithmIdentifier.write(info.keyEncryptionAlgorithm).equals(
    AlgorithmIdentifier.write(agreementAlgorithm),
  );
  if (!canAgree(own) || recipient === undefined || !isKnown)
    fail("unsupported_algorithm", "key agreement must use ECDH with SHA-256 and AES-256 key wrap.");
  const originator = keyFromSpki({ ...info.originatorKey, algorithm: keyToSpki(own).algorithm });
  const key = wrappingKey(privateKey, originator, info.ukm);
  const decipher = createDecipheriv("id-aes256-wrap", key, wrapIv);
  return Buffer.concat([decipher.update(recipient.encryptedKey), decipher.final()]);
}
