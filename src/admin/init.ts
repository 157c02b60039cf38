import type { Seconds } from "../base/time.js";
import { signFirstCheckpoint } from "../ca/audit/checkpoints.js";
import { audit } from "../ca/audit/log.js";
import { configFile, rootFile } from "../ca/ca.js";
import { parseConfig } from "../ca/config/config.js";
import { type InitialSettings, initialConfig } from "../ca/config/template.js";
import { Custody } from "../ca/keys/custody.js";
import { masterKeyFile, Vault } from "../ca/keys/vault.js";
import { signRootCrl } from "../ca/revocation/root-crl.js";
import type { KeyType } from "../crypto/key-spec.js";
import { isMlDsa } from "../crypto/post-quantum/algorithms.js";
import { insertAuthorities, type NewAuthorityRow } from "../store/authorities.js";
import { mayHaveCommitted } from "../store/engine.js";
import { certificatesPem } from "../x509/certificate.js";
import { createFolder, refuseExistingCa } from "./folder.js";
import { mintOpenPgp, typeForVersion } from "./keys/mint-openpgp.js";
import { type Minted, type Minting, mintIssuing, mintRequest, mintRoot, mintSigners } from "./keys/mint-x509.js";
import { idsByRole } from "./keys/rollover.js";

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

/** It follows the X.509 keys into post-quantum, except in a token, which can hold no composite. */
function usualOpenPgpType({ keyType, pkcs11 }: InitOptions): KeyType {
  if (!isMlDsa(keyType) || pkcs11 !== undefined) return "ed25519";
  return keyType === "mldsa87" ? "mldsa87-ed448" : "mldsa65-ed25519";
}

export async function createCa(folder: string, options: InitOptions): Promise<void> {
  const { keyType, openpgpKeyType = usualOpenPgpType(options), pathLength = 0, now, saveRequest } = options;
  const configText = initialConfig(options);
  const config = parseConfig(Buffer.from(configText), configFile);
  await refuseExistingCa(folder, config.database);

  const vault = new Vault();
  const keys = new Custody({ folder, config }, vault).batch();
  try {
    // The slow work comes before anything is written, so that an interruption leaves nothing behind.
    const files: Record<string, string> = { [masterKeyFile]: await vault.lock(options.passphrase) };
    const minting = { config, keys, keyType, now, generation: 1 };
    const own = saveRequest ? undefined : await ownHierarchy(minting, pathLength);
    const request = saveRequest && (await mintRequest(minting, pathLength));
    const rows: NewAuthorityRow[] = request ? [request] : (own ?? []).map(({ row }) => row);
    for (const version of [4, 6] as const)
      rows.push((await mintOpenPgp({ ...minting, keyType: typeForVersion(version, openpgpKeyType) }, version)).row);
    if (own) files[rootFile] = certificatesPem([own[0].certificate]);

    await createFolder(folder, {
      files: { ...files, [configFile]: configText },
      database: config.database,
      async fill(writer) {
        await insertAuthorities(writer, rows);
        await audit(writer, now, options.actor, "ca.create", idsByRole(rows));
        if (own) await signRootCrl(writer, own[0], now);
        if (own) await signFirstCheckpoint(writer, own[2], now);
        await keys.saveFiles();
        if (request) await saveRequest(request.certificate);
      },
    });
  } catch (error) {
    if (!mayHaveCommitted(error)) await keys.discard();
    throw error;
  }
}
