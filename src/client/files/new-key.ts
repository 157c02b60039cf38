import { createFile } from "../../base/files.js";
import type { PrivateKey } from "../../crypto/private-key.js";
import type { Passphrase } from "../../openpgp/secret/s2k.js";
import type { X509Result } from "../requests/x509.js";
import type { ForUser } from "../user.js";
import { newPassphrase } from "./openpgp.js";
import type { Destination } from "./outputs.js";
import { isPkcs12Name } from "./outputs.js";
import type { Pkcs12Form } from "./pkcs12.js";
import { encodePkcs12 } from "./pkcs12.js";
import { checkLockable, encodePrivateKey } from "./private-key.js";

// Saves the key of a new X.509 certificate, in each form that was asked for.

export interface KeyFileOptions extends ForUser, Destination {
  readonly newKey?: string;
  readonly secretOutput?: string;
  readonly p12Legacy?: boolean;
}

/** Where a key is to be saved, and under which passphrase. They are settled before the CA is asked. */
export interface KeyFiles {
  readonly pem?: { readonly path: string; readonly passphrase: string | undefined };
  readonly pkcs12?: Pkcs12Form & { readonly path: string };
  readonly openPgp?: { readonly path: string; readonly passphrase: Passphrase };
}

export async function planKeyFiles(options: KeyFileOptions): Promise<KeyFiles> {
  const { newKey, output, secretOutput, p12Legacy: isLegacy = false, user } = options;
  const pem = newKey ? { path: newKey, passphrase: await user.optionalPassphrase(newKey) } : undefined;
  const pkcs12 = isPkcs12Name(output)
    ? { path: output, passphrase: await user.getPassphrase(output, "new"), isLegacy }
    : undefined;
  for (const each of [pem, pkcs12]) checkLockable(each?.passphrase);
  const openPgp = secretOutput
    ? { path: secretOutput, passphrase: await newPassphrase(options, secretOutput) }
    : undefined;
  return { pem, pkcs12, openPgp };
}

export async function saveKey({ pem, pkcs12 }: KeyFiles, key: PrivateKey, result: X509Result): Promise<void> {
  if (pem) await createFile(pem.path, encodePrivateKey(key, pem.passphrase).pem);
  if (pkcs12) await createFile(pkcs12.path, await encodePkcs12(key, result, pkcs12));
}
