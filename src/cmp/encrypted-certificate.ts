import { constants, createCipheriv, publicEncrypt, randomBytes } from "node:crypto";
import { fail } from "../base/errors.js";
import type { PublicKey } from "../crypto/public-key.js";
import { AlgorithmIdentifier, algorithmForSpec, toKeyObject } from "../crypto/spki.js";
import * as der from "../der/index.js";
import { contentTypes } from "../x509/bundle.js";
import type { Certificate } from "../x509/certificate.js";
import { envelop, keyRecipient, recipientName } from "../x509/cms/enveloped-data.js";
import { aes256Cbc, blockSize, contentKeyLength } from "../x509/cms/password-recipient.js";
import type { EncryptedKey } from "./message.js";

/** The fields that we use of RFC 4211 appendix B. */
const EncryptedValue = der.sequence({
  symmAlg: der.implicit(1, AlgorithmIdentifier),
  encSymmKey: der.implicit(2, der.byteBitString),
  keyAlg: der.implicit(3, AlgorithmIdentifier),
  encValue: der.byteBitString,
});

/** With PKCS#1 v1.5 padding, which is all that clients of version 2 open. We only ever encrypt with it. */
function encryptedValue(content: Buffer, key: PublicKey): Buffer {
  const [contentKey, iv] = [randomBytes(contentKeyLength), randomBytes(blockSize)];
  const cipher = createCipheriv("aes-256-cbc", contentKey, iv);
  return EncryptedValue.write({
    symmAlg: { algorithm: aes256Cbc, parameters: der.octetString.write(iv) },
    encSymmKey: publicEncrypt({ key: toKeyObject(key), padding: constants.RSA_PKCS1_PADDING }, contentKey),
    keyAlg: algorithmForSpec({ type: "rsa" }),
    encValue: Buffer.concat([cipher.update(content), cipher.final()]),
  });
}

/** A certificate that only the holder of its key can read (RFC 9810 section 5.2.8.3.2). */
export async function encryptCertificate(certificate: Certificate, takesEnvelope: boolean): Promise<EncryptedKey> {
  const { der: bytes, publicKey } = certificate;
  if (!takesEnvelope) return { kind: "encryptedValue", value: encryptedValue(bytes, publicKey) };
  const recipient =
    keyRecipient(publicKey, recipientName(certificate)) ?? fail("internal", "The certificate's key cannot decrypt.");
  return { kind: "envelopedData", value: await envelop({ type: contentTypes.data, bytes }, recipient) };
}
