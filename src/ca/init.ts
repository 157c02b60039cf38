import { existsSync } from "node:fs";
import { mkdir, rm } from "node:fs/promises";
import { join, resolve } from "node:path";
import { pem } from "../base/blocks.js";
import { fail } from "../base/errors.js";
import { createFile, fileError } from "../base/files.js";
import type { Seconds } from "../base/time.js";

import { insertAuthorities } from "../store/authorities.js";
import { openStore } from "../store/store.js";
import { audit } from "./audit.js";
import { createAuthorities, type Hierarchy } from "./authorities.js";
import { configFile } from "./ca.js";
import { parseConfig } from "./config.js";
import { type InitialSettings, initialConfig } from "./config-template.js";
import { keysFolder, masterKeyFile, Vault } from "./vault.js";

export interface InitOptions extends InitialSettings, Hierarchy {
  readonly passphrase: string;
  readonly actor: string;
  readonly now: Seconds;
}

/** A copy for the operator to hand out. The CA reads its certificates from the database. */
export const rootFile = "root.pem";

export function refuseExistingCa(folder: string, alsoAbsent: readonly string[] = []): void {
  const taken = [configFile, keysFolder, rootFile, ...alsoAbsent]
    .map((name) => resolve(folder, name))
    .find((path) => existsSync(path));
  if (taken !== undefined)
    fail("already_exists", `${taken} exists, and init never overwrites a CA. Choose another folder with --dir.`);
}

export async function createCa(folder: string, options: InitOptions): Promise<void> {
  const configText = initialConfig(options);
  const config = parseConfig(Buffer.from(configText), configFile);
  refuseExistingCa(folder, [config.database]);

  // The slow work comes before anything is written, so that an interruption leaves nothing behind.
  const [[vault, masterText], authorities] = await Promise.all([
    Vault.create(options.passphrase),
    createAuthorities(config, options, options.now),
  ]);
  const rows = authorities.map(({ id, role, certificate }) => ({
    id,
    role,
    certificate,
    key_file: `${keysFolder}/${role}.json`,
  }));

  await mkdir(folder, { recursive: true, mode: 0o700 }).catch((error: unknown) => fileError("create", folder, error));
  // Of two runs of init on one folder, only one gets past this.
  const keys = join(folder, keysFolder);
  await mkdir(keys, { mode: 0o700 }).catch((error: unknown) => fileError("create", keys, error));
  const made = [keys];
  const create = async (name: string, content: string, mode?: number): Promise<void> => {
    await createFile(resolve(folder, name), content, mode);
    made.push(resolve(folder, name));
  };
  try {
    await create(masterKeyFile, masterText);
    for (const { id, role, certificate, privateKey } of authorities) {
      await create(`${keysFolder}/${role}.json`, vault.sealPrivateKey(id, privateKey));
      if (role === "root") await create(rootFile, pem("CERTIFICATE", certificate), 0o644);
    }
    await create(config.database, "");
    const store = await openStore(resolve(folder, config.database));
    await store
      .write(async (transaction) => {
        await insertAuthorities(transaction, rows);
        await audit(
          transaction,
          options.now,
          options.actor,
          "ca.create",
          Object.fromEntries(rows.map(({ role, id }) => [role, id])),
        );
      })
      .finally(() => store.close());
    // Last, because this file is what makes the folder a CA.
    await create(configFile, configText, 0o644);
  } catch (error) {
    await Promise.all(made.map((path) => rm(path, { recursive: true, force: true })));
    throw error;
  }
}
