import { createPrivateKey, type KeyObject, randomBytes } from "node:crypto";
import { join } from "node:path";
import { z } from "zod";
import { fail } from "../base/errors.js";
import { readVersioned } from "../base/versioned.js";
import { keyFromPassphrase, seal, sealingKeyLength, unseal } from "../crypto/sealing.js";

// The passphrase seals one random master key, and that seals the CA's keys and the shared secrets.
// So unlocking costs one key derivation, and a new passphrase would touch one file.

export const keysFolder = "keys";
export const masterKeyFile = join(keysFolder, "master.json");

const keyFileFormat = 1;

/** 128 MiB and a few tenths of a second: OWASP's minimum for scrypt. */
const cost = { N: 2 ** 17, r: 8, p: 1 };

const base64 = z.base64().transform((text) => Buffer.from(text, "base64"));
const keyFileSchema = z.object({ format: z.literal(keyFileFormat), sealed: base64 });
const masterFileSchema = keyFileSchema.extend({
  scrypt: z.object({
    salt: base64,
    N: z
      .int()
      .max(2 ** 22)
      .refine((N) => N > 1 && (N & (N - 1)) === 0),
    r: z.int().min(1).max(32),
    p: z.int().min(1).max(16),
  }),
});

function readKeyFile<T>(path: string, schema: z.ZodType<T>): Promise<T> {
  return readVersioned(path, keyFileFormat, schema, "Restore it from a backup.");
}

function keyFileText(sealed: Buffer, more: object = {}): string {
  return `${JSON.stringify({ format: keyFileFormat, ...more, sealed: sealed.toString("base64") }, undefined, 2)}\n`;
}

export class Vault {
  readonly #masterKey: Buffer;

  private constructor(masterKey: Buffer) {
    this.#masterKey = masterKey;
  }

  /** A new vault, and the text of its master key file. */
  static async create(passphrase: string): Promise<[Vault, string]> {
    const masterKey = randomBytes(sealingKeyLength);
    const salt = randomBytes(16);
    const sealed = seal(await keyFromPassphrase(passphrase, salt, cost), "master key", masterKey);
    return [new Vault(masterKey), keyFileText(sealed, { scrypt: { ...cost, salt: salt.toString("base64") } })];
  }

  static async unlock(folder: string, passphrase: string): Promise<Vault> {
    const { scrypt, sealed } = await readKeyFile(join(folder, masterKeyFile), masterFileSchema);
    const masterKey = unseal(await keyFromPassphrase(passphrase, scrypt.salt, scrypt), "master key", sealed);
    return new Vault(masterKey ?? fail("wrong_passphrase", `The passphrase does not open the CA in ${folder}.`));
  }

  /** The text of the key file for an authority. */
  sealPrivateKey(authorityId: string, key: KeyObject): string {
    return keyFileText(
      seal(this.#masterKey, `private key ${authorityId}`, key.export({ type: "pkcs8", format: "der" })),
    );
  }

  async openPrivateKey(authorityId: string, path: string): Promise<KeyObject> {
    const key = unseal(this.#masterKey, `private key ${authorityId}`, (await readKeyFile(path, keyFileSchema)).sealed);
    if (key === undefined)
      fail("bad_configuration", `${path} is damaged, or holds another key. Restore it from a backup.`);
    return createPrivateKey({ key, type: "pkcs8", format: "der" });
  }

  sealSecret(credentialId: string, secret: Buffer): Buffer {
    return seal(this.#masterKey, `shared secret ${credentialId}`, secret);
  }

  openSecret(credentialId: string, sealed: Buffer): Buffer {
    const secret = unseal(this.#masterKey, `shared secret ${credentialId}`, sealed);
    if (secret === undefined) throw new Error(`The stored secret of ${credentialId} does not open`);
    return secret;
  }
}
