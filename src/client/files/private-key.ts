import { pem } from "../../base/blocks.js";
import { fail } from "../../base/errors.js";
import { PostQuantumKey } from "../../crypto/post-quantum/secret-key.js";
import type { PrivateKey } from "../../crypto/private-key.js";
import { exportPkcs8 } from "../../crypto/private-key.js";
import { EncryptedPrivateKeyInfo } from "../../x509/blocks.js";
import { encryptWith } from "../../x509/password-ciphers.js";

// Writes an X.509 private key as PKCS#8.

/** OpenSSL would lock a key with a longer one, and then not open it. */
const maximumPassphraseBytes = 1023;

export function checkLockable(passphrase: string | undefined): void {
  if (passphrase !== undefined && Buffer.byteLength(passphrase) > maximumPassphraseBytes)
    fail("usage", `A key's passphrase may have at most ${maximumPassphraseBytes} bytes.`);
}

/** For a key that Node.js may not know. */
function encodeOurselves(plain: Buffer, passphrase: string | undefined): { pem: string; der: Buffer } {
  if (!passphrase) return { pem: pem("PRIVATE KEY", plain), der: plain };
  const { identifier, data } = encryptWith(plain, passphrase, false);
  const der = EncryptedPrivateKeyInfo.write({ encryptionAlgorithm: identifier, encryptedData: data });
  return { pem: pem("ENCRYPTED PRIVATE KEY", der), der };
}

/** Without a passphrase it is unprotected. */
export function encodePrivateKey(key: PrivateKey, passphrase: string | undefined): { pem: string; der: Buffer } {
  checkLockable(passphrase);
  if (key instanceof PostQuantumKey) return encodeOurselves(exportPkcs8(key), passphrase);
  const form = { type: "pkcs8", ...(passphrase ? { cipher: "aes-256-cbc", passphrase } : {}) } as const;
  return { pem: key.export({ ...form, format: "pem" }).toString(), der: key.export({ ...form, format: "der" }) };
}
