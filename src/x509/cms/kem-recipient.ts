import { fail } from "../../base/errors.js";
import { deriveWithHkdf, hkdfWithSha256 } from "../../crypto/hkdf.js";
import { decapsulate, encapsulate, type KemKey } from "../../crypto/kem.js";
import { mlKem } from "../../crypto/post-quantum/algorithms.js";
import type { PrivateKey } from "../../crypto/private-key.js";
import { AlgorithmIdentifier } from "../../crypto/spki.js";
import * as der from "../../der/index.js";
import { RecipientIdentifier, type RecipientName } from "./key-recipients.js";
import { aes128Wrap, aes256Wrap, unwrapKey, wrapKey, wrappingKeyLengths } from "./key-wrap.js";

// Wraps a content key for an ML-KEM key (RFC 9629 and RFC 9936).

const oriKem = "1.2.840.113549.1.9.16.13.3";

const ukm = der.optional(der.explicit(0, der.octetString));

/** The one kind of OtherRecipientInfo that we know. */
export const KemRecipient = der.sequence({
  oriType: der.objectIdentifier,
  oriValue: der.sequence({
    version: der.integer,
    rid: RecipientIdentifier,
    kem: AlgorithmIdentifier,
    kemct: der.octetString,
    kdf: AlgorithmIdentifier,
    kekLength: der.integer,
    ukm,
    wrap: AlgorithmIdentifier,
    encryptedKey: der.octetString,
  }),
});
type KemRecipient = der.Infer<typeof KemRecipient>;

const OtherInfo = der.sequence({ wrap: AlgorithmIdentifier, kekLength: der.integer, ukm });

type Derivation = der.Infer<typeof OtherInfo> & { readonly kdf: AlgorithmIdentifier };

function wrappingKey(secret: Buffer, derivation: Derivation): Buffer {
  const { kdf, wrap, kekLength } = derivation;
  if (wrappingKeyLengths.get(wrap.algorithm) !== kekLength)
    fail("unsupported_algorithm", "the key wrap must be AES, with a kekLength that fits it.");
  return deriveWithHkdf(kdf, secret, OtherInfo.write(derivation), kekLength);
}

export function wrapWithKem(contentKey: Buffer, key: KemKey, rid: RecipientName): KemRecipient {
  const { ciphertext: kemct, secret } = encapsulate(key);
  // Each is the one that every holder of such a key must have.
  const wrapping = key.type === "mlkem512" ? { wrap: aes128Wrap, kekLength: 16 } : { wrap: aes256Wrap, kekLength: 32 };
  const derivation = { kdf: hkdfWithSha256, ...wrapping };
  const encryptedKey = wrapKey(wrappingKey(secret, derivation), contentKey);
  const kem = { algorithm: mlKem[key.type].oid };
  return { oriType: oriKem, oriValue: { version: 0, rid, kem, kemct, ...derivation, encryptedKey } };
}

export function unwrapWithKem({ oriType, oriValue: info }: KemRecipient, key: PrivateKey): Buffer {
  if (oriType !== oriKem || info.version !== 0)
    fail("unsupported_algorithm", "the envelope is for another kind of recipient.");
  return unwrapKey(wrappingKey(decapsulate(key, info.kem, info.kemct), info), info.encryptedKey);
}
