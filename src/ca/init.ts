import type { Seconds } from "../base/time.js";
import type { KeyType } from "../crypto/key-spec.js";
import { insertAuthorities, type NewAuthorityRow } from "../store/authorities.js";
import { certificatesPem } from "../x509/certificate.js";
import { signCheckpoint } from "./audit/checkpoints.js";
import { audit } from "./audit/log.js";
import { configFile, rootFile } from "./ca.js";
import { parseConfig } from "./config.js";
import { type InitialSettings, initialConfig } from "./config-template.js";
import { createFolder, refuseExistingCa } from "./folder.js";
import { Custody } from "./keys/custody.js";
import { mintOpenPgp } from "./keys/openpgp.js";
import { idsByRole } from "./keys/rollover.js";
import { masterKeyFile, Vault } from "./keys/vault.js";
import { type Minted, type Minting, mintIssuing, mintRequest, mintRoot, mintSigners } from "./keys/x509.js";
import { signRootCrl } from "./revocation/root-crl.js";

export interface KeyChoices {
  readonly keyType: KeyType;
  readonly openpgpKeyType?: KeyType;
  /** How many CAs may stand below the issuing CA. Cross-certification needs at least one. */
  readonly pathLength?: number;
}

export interface InitOptions extends InitialSettings, KeyChoices {
  readonly passphrase: string;
  readonly actor: string;
  readonly now: Seconds;
  /** For a CA under an outside root: saves the request for its certificate. */
  readonly saveRequest?: (request: Buffer) => Promise<void>;
}

async function ownHierarchy(
  minting: Minting,
  pathLength: number,
): Promise<[root: Minted, issuing: Minted, cmpSigner: Minted, attribute: Minted]> {
  const root = await mintRoot(minting);
  const issuing = await mintIssuing(minting, root, pathLength);
  return [root, issuing, ...(await mintSigners(minting, issuing))];
}

export async function createCa(folder: string, options: InitOptions): Promise<void> {
  const { keyType, openpgpKeyType = "ed25519", pathLength = 0, now, saveRequest } = options;
  const configText = initialConfig(options);
  const config = parseConfig(Buffer.from(configText), configFile);
  await refuseExistingCa(folder, config.database);

  const vault = new Vault();
  const keys = new Custody(folder, config, vault).batch();
  try {
    // The slow work comes before anything is written, so that an interruption leaves nothing behind.
    const files: Record<string, string> = { [masterKeyFile]: await vault.lock(options.passphrase) };
    const minting = { config, keys, keyType, now, generation: 1 };
    const own = saveRequest ? undefined : await ownHierarchy(minting, pathLength);
    const request = saveRequest && (await mintRequest(minting, pathLength));
    const rows: NewAuthorityRow[] = request ? [request] : (own ?? []).map(({ row }) => row);
    for (const version of [4, 6] as const)
      rows.push((await mintOpenPgp({ ...minting, keyType: openpgpKeyType }, version)).row);
    if (own) files[rootFile] = certificatesPem([own[0].certificate]);

    await createFolder(folder, {
      files: { ...files, [configFile]: configText },
      database: config.database,
      async fill(transaction) {
        await insertAuthorities(transaction, rows);
        await audit(transaction, now, options.actor, "ca.create", idsByRole(rows));
        if (own) await signRootCrl(transaction, own[0], now);
        if (own) await signCheckpoint(transaction, own[2], now);
        await keys.saveFiles();
        if (request) await saveRequest(request.certificate);
      },
    });
  } catch (error) {
    await keys.discard();
    throw error;
  }
}
