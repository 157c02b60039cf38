import { fail } from "../../base/errors.js";
import { quote } from "../../base/text.js";
import type { Seconds } from "../../base/time.js";
import { refuseNewerFormat } from "../../base/versioned.js";
import { audit } from "../../ca/audit/log.js";
import { configFile } from "../../ca/ca.js";
import { parseConfig, withDatabase } from "../../ca/config/config.js";
import { type CredentialSummary, credentialsIn, isStillOpen } from "../../ca/holders/credentials.js";
import { summariseTrust, type TrustSummary } from "../../ca/holders/trusted-parties.js";
import { masterKeyFile } from "../../ca/keys/vault.js";
import { upgrades } from "../../ca/opening/upgrades.js";
import { outdateCrls } from "../../store/crls.js";
import type { Migration } from "../../store/migrations.js";
import { restartNotices } from "../../store/notices.js";
import type { Database } from "../../store/schema.js";
import { insertRows } from "../../store/tables.js";
import { allTrusted } from "../../store/trusted.js";
import { createFolder, refuseExistingCa } from "../folder.js";
import { isRootFile } from "../keys/root-files.js";
import type { Archive } from "./archive.js";
import { isRootKeyFile, type Manifest, type Rows } from "./backup.js";

export interface Restoring {
  readonly actor: string;
  readonly now: Seconds;
  /** By default, the one in the backup's configuration. */
  readonly database?: string;
  readonly steps?: readonly Migration[];
}

function decoded(row: Rows["rows"][number]): object {
  const bytesOr = (value: unknown): unknown =>
    typeof value === "object" && value !== null && "base64" in value
      ? Buffer.from(String(value.base64), "base64")
      : value;
  return Object.fromEntries(Object.entries(row).map(([name, value]) => [name, bytesOr(value)]));
}

/** With who can enrol again, since the backup does not know who was removed after it. */
export interface Restored extends Manifest {
  readonly credentials: readonly CredentialSummary[];
  readonly trusted: readonly TrustSummary[];
}

async function usableIn(database: Database, now: Seconds): Promise<Pick<Restored, "credentials" | "trusted">> {
  const credentials = await credentialsIn(database, now);
  return {
    credentials: credentials.filter(isStillOpen),
    trusted: (await allTrusted(database)).map(summariseTrust),
  };
}

/** The records are authenticated, so they are what some certbridge wrote. */
export async function restore(
  folder: string,
  { masterFile, records }: Archive,
  { actor, now, database, steps = upgrades }: Restoring,
): Promise<Restored> {
  const manifest = (await records.next()).value as Manifest;
  refuseNewerFormat("The database in the backup", manifest.databaseFormat, steps.length);
  const files: Record<string, Buffer | string> = { [masterKeyFile]: masterFile };
  for (const [path, content] of Object.entries(manifest.files)) {
    if (path !== configFile && !isRootFile(path) && !isRootKeyFile(path))
      fail("malformed_input", `The backup has the unknown file ${quote(path)}.`);
    files[path] = Buffer.from(content, "base64");
  }
  if (database !== undefined)
    files[configFile] = withDatabase(Buffer.from(files[configFile] ?? ""), database, configFile);
  const config = parseConfig(Buffer.from(files[configFile] ?? ""), `${configFile} in the backup`);
  await refuseExistingCa(folder, config.database);

  let restored: Restored = { ...manifest, credentials: [], trusted: [] };
  await createFolder(folder, {
    files,
    database: config.database,
    steps,
    older: {
      format: manifest.databaseFormat,
      async load(writer) {
        for await (const record of records as AsyncGenerator<Rows>)
          await insertRows(writer, record.table, record.rows.map(decoded));
      },
    },
    async fill(writer) {
      // The CA may have signed CRLs since, though fewer than a thousand a second, and a number must never repeat.
      await outdateCrls(writer, now * 1000);
      await restartNotices(writer, now);
      await audit(writer, now, actor, "ca.restore", { backup: manifest.time });
      restored = { ...manifest, ...(await usableIn(writer, now)) };
    },
  });
  return restored;
}
