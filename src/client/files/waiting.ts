import { hash } from "node:crypto";
import { existsSync } from "node:fs";
import { mkdir, rm } from "node:fs/promises";
import { dirname, join } from "node:path";
import { z } from "zod";
import { pem } from "../../base/blocks.js";
import { hex } from "../../base/bytes.js";
import { messageOf, withinAsync } from "../../base/errors.js";
import { createFile, replaceFile } from "../../base/files.js";
import { readVersioned } from "../../base/versioned.js";
import type { CmpCertificate } from "../../cmp/message.js";
import type { PrivateKey } from "../../crypto/private-key.js";
import { readPrivateKey } from "../../x509/files.js";
import type { Journal } from "../cmp/poll.js";
import type { Bookmark } from "../cmp/session.js";
import type { ForUser, User } from "../user.js";
import { pinnedFile } from "./pinned.js";
import { encodePrivateKey } from "./private-key.js";

// Keeps a request that waits for an operator in a file, with its new key, so that the same command can resume it.

const format = 1;
const bytes = z.hex().transform((text) => Buffer.from(text, "hex"));
const schema = z.object({
  format: z.literal(format),
  transactionId: bytes,
  nonce: bytes,
  requestNonce: bytes,
  certReqId: z
    .string()
    .regex(/^-?\d+$/)
    .transform(BigInt),
  /** As PEM, and locked as its own file will be. */
  key: z.string().optional(),
});

type Saved = z.output<typeof schema>;

export class WaitingRequest implements Journal {
  readonly earlier: Saved | undefined;
  readonly #path: string;
  readonly #user: User;
  #key: { readonly value: PrivateKey; readonly passphrase: string | undefined } | undefined;
  #isOnDisk: boolean;
  #hasSpoken = false;

  private constructor(path: string, user: User, earlier: Saved | undefined) {
    [this.#path, this.#user, this.earlier, this.#isOnDisk] = [path, user, earlier, earlier !== undefined];
  }

  /** `terms` tell this request from every other of the same user. */
  static async open({ user }: ForUser, terms: object): Promise<WaitingRequest> {
    const path = join(dirname(pinnedFile()), "waiting", `${hash("sha256", JSON.stringify(terms)).slice(0, 32)}.json`);
    const earlier = existsSync(path) ? await readVersioned(path, format, schema, "Remove it to ask anew.") : undefined;
    return new WaitingRequest(path, user, earlier);
  }

  /** The key of the earlier request, or else a new one. */
  async keyOr(make: () => Promise<PrivateKey>, passphrase: string | undefined): Promise<PrivateKey> {
    const saved = this.earlier?.key;
    const value = await (saved === undefined
      ? make()
      : withinAsync(`Cannot use the key that waits in ${this.#path}`, () =>
          readPrivateKey(Buffer.from(saved), passphrase),
        ));
    this.#key = { value, passphrase };
    return value;
  }

  async #write({ transactionId, nonce, requestNonce }: Bookmark, certReqId: bigint): Promise<void> {
    const key = this.#key && encodePrivateKey(this.#key.value, this.#key.passphrase).pem;
    const fields = { transactionId: hex(transactionId), nonce: hex(nonce), requestNonce: hex(requestNonce) };
    const text = `${JSON.stringify({ format, ...fields, certReqId: String(certReqId), key }, undefined, 2)}\n`;
    await mkdir(dirname(this.#path), { recursive: true, mode: 0o700 });
    await (existsSync(this.#path) ? replaceFile(this.#path, text) : createFile(this.#path, text));
    this.#isOnDisk = true;
  }

  /** A home that cannot be written to must not end the wait. */
  async save(bookmark: Bookmark, certReqId: bigint): Promise<void> {
    const message = await this.#write(bookmark, certReqId).then(
      () => "You can stop this command, and run it again later to collect the certificate.",
      (error: unknown) => `Do not stop this command, since the request cannot be saved for later: ${messageOf(error)}`,
    );
    if (!this.#hasSpoken) this.#user.note(message);
    this.#hasSpoken = true;
  }

  async saveQuietly(bookmark: Bookmark, certReqId: bigint): Promise<void> {
    await this.#write(bookmark, certReqId).catch(() => undefined);
  }

  async setAside({ kind, value }: CmpCertificate): Promise<string | undefined> {
    const path = join(
      dirname(this.#path),
      `${hash("sha256", value).slice(0, 16)}.${kind === "openPGPCert" ? "pgp" : "pem"}`,
    );
    const label = kind === "x509v3PKCert" ? "CERTIFICATE" : "ATTRIBUTE CERTIFICATE";
    try {
      await mkdir(dirname(path), { recursive: true, mode: 0o700 });
      await createFile(path, kind === "openPGPCert" ? value : pem(label, value));
      return path;
    } catch {
      return undefined;
    }
  }

  async clear(): Promise<void> {
    if (this.#isOnDisk) await rm(this.#path, { force: true }).catch(() => undefined);
    this.#isOnDisk = false;
  }
}
