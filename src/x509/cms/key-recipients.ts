import { constants, privateDecrypt, publicEncrypt, randomBytes } from "node:crypto";
import { bigEndian } from "../../base/bytes.js";
import { fail } from "../../base/errors.js";
import { type AgreementKey, agreedSecret, agreementCurve, agreementSpec, canAgree } from "../../crypto/agreement.js";
import { generateKeyObject } from "../../crypto/generation.js";
import { digest, hashes } from "../../crypto/hashes.js";
import type { PrivateKey } from "../../crypto/private-key.js";
import { classical } from "../../crypto/private-key.js";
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
import type { Certificate } from "../certificate.js";
import { Name } from "../name.js";
import { aes256Wrap, unwrapKey, wrapKey } from "./key-wrap.js";

// Wraps a content key for a public key, by key transport or by key agreement.

export const IssuerAndSerialNumber = der.sequence({ issuer: Name, serialNumber: der.bigInteger });

/** How a recipient's key is named. */
export type RecipientName =
  | { readonly kind: "subjectKeyIdentifier"; readonly value: Buffer }
  | { readonly kind: "issuerAndSerialNumber"; readonly value: der.Infer<typeof IssuerAndSerialNumber> };

export const RecipientIdentifier = der.choice({
  issuerAndSerialNumber: IssuerAndSerialNumber,
  subjectKeyIdentifier: der.implicit(0, der.octetString),
});

/** RFC 5652 section 6.2.1. */
export const KeyTransRecipientInfo = der.sequence({
  version: der.integer,
  rid: RecipientIdentifier,
  keyEncryptionAlgorithm: AlgorithmIdentifier,
  encryptedKey: der.octetString,
});
type KeyTransRecipientInfo = der.Infer<typeof KeyTransRecipientInfo>;

/** RFC 5652 section 6.2.2. */
export const KeyAgreeRecipientInfo = der.sequence({
  version: der.integer,
  originator: der.explicit(
    0,
    der.choice({
      subjectKeyIdentifier: der.implicit(0, der.octetString),
      originatorKey: der.implicit(1, SubjectPublicKeyInfo),
    }),
  ),
  ukm: der.optional(der.explicit(1, der.octetString)),
  keyEncryptionAlgorithm: AlgorithmIdentifier,
  recipientEncryptedKeys: der.sequenceOf(
    der.sequence({
      rid: der.choice({
        issuerAndSerialNumber: IssuerAndSerialNumber,
        rKeyId: der.implicit(0, der.sequence({ subjectKeyIdentifier: der.octetString })),
      }),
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

export function wrapWithRsa(contentKey: Buffer, key: PublicKey, rid: RecipientName): KeyTransRecipientInfo {
  const encryptedKey = publicEncrypt({ key: toKeyObject(key), ...oaep }, contentKey);
  const version = rid.kind === "subjectKeyIdentifier" ? 2 : 0;
  return { version, rid, keyEncryptionAlgorithm: oaepAlgorithm, encryptedKey };
}

export function unwrapWithRsa(
  { keyEncryptionAlgorithm, encryptedKey }: KeyTransRecipientInfo,
  key: PrivateKey,
): Buffer {
  if (keyEncryptionAlgorithm.algorithm !== oaepAlgorithm.algorithm)
    fail("unsupported_algorithm", "key transport must use RSAES-OAEP with SHA-256.");
  return privateDecrypt({ key: classical(key), ...oaep }, encryptedKey);
}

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
function wrappingKey(privateKey: PrivateKey, other: PublicKey, ukm: Buffer | undefined): Buffer {
  const info = SharedInfo.write({ keyInfo: aes256Wrap, entityUInfo: ukm, suppPubInfo: bigEndian(256, 4) });
  return digest("sha256", Buffer.concat([agreedSecret(privateKey, other), bigEndian(1, 4), info]));
}

/** A sender's certified key, with the key identifier in its certificate. */
export interface Originator {
  readonly key: PrivateKey;
  readonly certificate: Pick<Certificate, "keyIdentifier">;
}

type OriginatorField = KeyAgreeRecipientInfo["originator"];

async function senderFor(recipient: AgreementKey, certified?: Originator): Promise<[PrivateKey, OriginatorField]> {
  const value = certified?.certificate.keyIdentifier;
  if (certified && value) return [certified.key, { kind: "subjectKeyIdentifier", value }];
  const ephemeral = await generateKeyObject(agreementSpec(agreementCurve(recipient)));
  const { algorithm, subjectPublicKey } = keyToSpki(fromKeyObject(ephemeral));
  const originatorKey = { algorithm: { algorithm: algorithm.algorithm }, subjectPublicKey };
  return [ephemeral, { kind: "originatorKey", value: originatorKey }];
}

/** Without an originator, a new key is made for this one message. X25519 and X448 take the same scheme (RFC 8418). */
export async function wrapWithEcdh(
  contentKey: Buffer,
  key: AgreementKey,
  name: RecipientName,
  certified?: Originator,
): Promise<KeyAgreeRecipientInfo> {
  const [own, originator] = await senderFor(key, certified);
  const ukm = randomBytes(16);
  const rid =
    name.kind === "issuerAndSerialNumber"
      ? name
      : ({ kind: "rKeyId", value: { subjectKeyIdentifier: name.value } } as const);
  return {
    version: 3,
    originator,
    ukm,
    keyEncryptionAlgorithm: agreementAlgorithm,
    recipientEncryptedKeys: [{ rid, encryptedKey: wrapKey(wrappingKey(own, key, ukm), contentKey) }],
  };
}

function originatorKey({ kind, value }: OriginatorField, own: PublicKey, known: readonly Certificate[]): PublicKey {
  if (kind === "originatorKey") return keyFromSpki({ ...value, algorithm: keyToSpki(own).algorithm });
  return (
    known.find(({ keyIdentifier }) => keyIdentifier?.equals(value))?.publicKey ??
    fail("bad_protection", "the certificate of the envelope's originator is missing.")
  );
}

/** A certified originator must be among `known`. */
export function unwrapWithEcdh(
  info: KeyAgreeRecipientInfo,
  privateKey: PrivateKey,
  known: readonly Certificate[],
): Buffer {
  const own = fromKeyObject(privateKey);
  const [recipient] = info.recipientEncryptedKeys;
  const isKnown = AlgorithmIdentifier.write(info.keyEncryptionAlgorithm).equals(
    AlgorithmIdentifier.write(agreementAlgorithm),
  );
  if (!canAgree(own) || recipient === undefined || !isKnown)
    fail("unsupported_algorithm", "key agreement must use ECDH with SHA-256 and AES-256 key wrap.");
  const key = wrappingKey(privateKey, originatorKey(info.originator, own, known), info.ukm);
  return unwrapKey(key, recipient.encryptedKey);
}
