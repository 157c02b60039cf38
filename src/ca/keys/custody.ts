import { existsSync } from "node:fs";
import { rm } from "node:fs/promises";
import { join, resolve } from "node:path";
import { z } from "zod";
import { oneLine } from "../../base/blocks.js";
import { fail, within } from "../../base/errors.js";
import { createFile, readBytes } from "../../base/files.js";
import { quote } from "../../base/text.js";
import { parseVersioned } from "../../base/versioned.js";
import { generatePrivateKey } from "../../crypto/generation.js";
import type { KeyType } from "../../crypto/key-spec.js";
import { Token, type WithPin } from "../../crypto/pkcs11/token.js";
import type { PrivateKey } from "../../crypto/private-key.js";
import { exportPkcs8, importPkcs8, OneAsymmetricKey } from "../../crypto/private-key.js";
import type { PublicKey } from "../../crypto/public-key.js";
import { type Signer, softwareSigner } from "../../crypto/signer.js";
import { fromKeyObject, keyHash } from "../../crypto/spki.js";
import { decode } from "../../der/index.js";
import type { AuthorityRole } from "../../store/schema.js";
import type { Store } from "../../store/store.js";
import type { Config } from "../config/config.js";
import { tryPinOnce } from "./pins.js";
import { base64, keyFormat, keysFolder, type Vault } from "./vault.js";

// Where the CA's private keys are. Sealed ones are in the database, so that every node has a new one at once.
// A root's is in a file of its own, so that it can be taken away.

const format = z.literal(keyFormat);
const sealedSchema = z.object({ format, sealed: base64 });
const recordSchema = z.union([
  sealedSchema,
  z.object({ format, file: z.string().regex(/^root-\w+\.json$/) }),
  z.object({ format, token: z.enum(["token", "root_token"]), id: z.hex() }),
]);

export type KeyRecord = z.output<typeof recordSchema>;
type TokenSetting = "token" | "root_token";

const remedy = "Use another copy of it, or restore the CA from a backup.";

export function parseKeyRecord(text: string): KeyRecord {
  return parseVersioned(Buffer.from(text), "A key in the database", keyFormat, recordSchema, remedy);
}

export interface NewKey {
  readonly signer: Signer;
  readonly record: string;
}

/** Keys that are made for one change, and that do not outlive its failure. */
export interface KeyBatch {
  create(type: KeyType, role: AuthorityRole): Promise<NewKey>;
  /** Call it before the database names them. */
  saveFiles(): Promise<void>;
  discard(): Promise<void>;
}

export class Custody {
  private readonly folder: string;
  private readonly settings: Config["pkcs11"];
  private readonly vault: Vault;
  private readonly store: Store | undefined;
  private readonly sessions: number;
  private readonly prefersPss: boolean;
  private readonly tokens = new Map<TokenSetting, Token>();

  /** A CA that is being created has no store yet. `sessions` are those that this process may have in each token. */
  constructor(
    { folder, config, store }: { folder: string; config: Config; store?: Store },
    vault: Vault,
    sessions = 1,
  ) {
    [this.folder, this.settings, this.store] = [folder, config.pkcs11, store];
    [this.vault, this.sessions, this.prefersPss] = [vault, sessions, config.rsa_padding === "pss"];
  }

  /** A file is read at each login, so a server that runs takes up a corrected PIN. */
  private async readPin(
    settings: NonNullable<Config["pkcs11"]>,
    setting: TokenSetting,
    label: string,
  ): Promise<string> {
    const [fileSetting, variable] =
      setting === "token"
        ? (["pin_file", "CERTBRIDGE_PIN"] as const)
        : (["root_pin_file", "CERTBRIDGE_ROOT_PIN"] as const);
    const path = settings[fileSetting] && resolve(this.folder, settings[fileSetting]);
    const content = path && !process.env[variable] ? await readBytes(path) : undefined;
    return (
      (content ? within(`Cannot use ${path}`, () => oneLine(content)) : process.env[variable]) ||
      fail(
        "usage",
        `The token ${quote(label)} needs its PIN. Give it in ${variable}, or in a file that pkcs11.${fileSetting} names.`,
      )
    );
  }

  private token(setting: TokenSetting): Token {
    const { settings, store, sessions } = this;
    const label = settings?.[setting];
    if (settings === undefined || label === undefined)
      fail("bad_configuration", `A key of the CA is in an HSM, but the configuration has no pkcs11.${setting}.`);
    const withPin: WithPin = async (logIn) => {
      const pin = await this.readPin(settings, setting, label);
      const id = this.vault.fingerprintOf(JSON.stringify([label, pin]));
      return store ? tryPinOnce(store, id, label, () => logIn(pin)) : logIn(pin);
    };
    const token = this.tokens.get(setting) ?? new Token({ module: settings.module, label, sessions }, withPin);
    this.tokens.set(setting, token);
    return token;
  }

  /** Ends its sessions, until a key is used again. */
  close(): void {
    for (const token of this.tokens.values()) token.close();
  }

  /** A record of a key in software. */
  seal(key: PrivateKey): string {
    const sealed = this.vault.seal(`private key ${keyHash(fromKeyObject(key))}`, exportPkcs8(key));
    return JSON.stringify({ format: keyFormat, sealed: sealed.toString("base64") });
  }

  /** Undefined if the record is well-formed, and is not this CA's of that key. */
  tryUnseal(record: Buffer | string, publicKey: PublicKey, name: string): PrivateKey | undefined {
    const { sealed } = parseVersioned(Buffer.from(record), name, keyFormat, sealedSchema, remedy);
    const key = this.vault.unseal(`private key ${keyHash(publicKey)}`, sealed);
    return key && importPkcs8(decode(OneAsymmetricKey, key, "PrivateKeyInfo"));
  }

  unseal(record: Buffer | string, publicKey: PublicKey, name: string): PrivateKey {
    return (
      this.tryUnseal(record, publicKey, name) ??
      fail("bad_configuration", `${name} is damaged, or is another key, or belongs with another keys/master.json.`)
    );
  }

  inSoftware(key: PrivateKey): Signer {
    return { ...softwareSigner(key), prefersPss: this.prefersPss };
  }

  private inToken(token: Token, id: Buffer, publicKey: PublicKey): Signer {
    return { ...token.signer(id, publicKey), prefersPss: this.prefersPss };
  }

  /** A retired key in a token is looked for only when it has to sign. */
  async open(text: string, publicKey: PublicKey, { isRetired }: { isRetired?: boolean } = {}): Promise<Signer> {
    const record = parseKeyRecord(text);
    if ("token" in record) {
      const [token, id] = [this.token(record.token), Buffer.from(record.id, "hex")];
      if (!isRetired) await token.check(id);
      return this.inToken(token, id, publicKey);
    }
    if ("sealed" in record) return this.inSoftware(this.unseal(text, publicKey, "A key in the database"));
    const path = join(this.folder, keysFolder, record.file);
    if (!existsSync(path))
      fail(
        "root_needed",
        `This needs the root's key, which is offline. Bring ${record.file}, and name it with --root-key.`,
      );
    return this.inSoftware(this.unseal(await readBytes(path), publicKey, path));
  }

  batch(): KeyBatch {
    const files = new Map<string, string>();
    const undo: (() => Promise<void>)[] = [];
    return {
      create: async (type, role) => {
        if (this.settings !== undefined) {
          const setting = role === "root" && this.settings.root_token !== undefined ? "root_token" : "token";
          const token = this.token(setting);
          const { id, publicKey } = await token.generate(type, `certbridge ${role}`);
          undo.push(() => token.destroy(id));
          return {
            signer: this.inToken(token, id, publicKey),
            record: JSON.stringify({ format: keyFormat, token: setting, id: id.toString("hex") }),
          };
        }
        const key = await generatePrivateKey(type);
        const signer = this.inSoftware(key);
        if (role !== "root") return { signer, record: this.seal(key) };
        const file = `root-${keyHash(signer.publicKey).slice(0, 8)}.json`;
        files.set(join(this.folder, keysFolder, file), `${this.seal(key)}\n`);
        return { signer, record: JSON.stringify({ format: keyFormat, file }) };
      },
      async saveFiles() {
        for (const [path, content] of files) {
          await createFile(path, content);
          undo.push(() => rm(path));
        }
      },
      async discard() {
        for (const step of undo.splice(0)) await step().catch(() => undefined);
      },
    };
  }
}
