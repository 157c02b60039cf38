import { existsSync } from "node:fs";
import { open } from "node:fs/promises";
import { join, resolve } from "node:path";
import type { Command } from "commander";
import { readArchive } from "../../admin/backup/archive.js";
import { restore } from "../../admin/backup/restore.js";
import { refuseExistingCa } from "../../admin/folder.js";
import { fail } from "../../base/errors.js";
import { fileError, readBytes } from "../../base/files.js";
import { systemClock } from "../../base/time.js";
import { configFile } from "../../ca/ca.js";
import { parseConfig } from "../../ca/config/config.js";
import { inputName } from "../../client/files/input.js";
import { examples, type GlobalOptions, run } from "../terminal/options.js";
import { note, printJson } from "../terminal/output.js";
import { takeStandardInput } from "../terminal/user.js";
import { databaseOption } from "./shared/database.js";
import { credentialLine } from "./shared/lines.js";
import { caFolder, operator } from "./shared/operator.js";

async function filesLeftOut(dir: string): Promise<string[]> {
  const path = join(dir, configFile);
  const { sign_on, mail } = parseConfig(await readBytes(path), path);
  const named = [sign_on?.client_secret_file, mail?.password_file, mail?.trust];
  return named.flatMap((file) => (file === undefined ? [] : resolve(dir, file))).filter((file) => !existsSync(file));
}

async function restoreCommand(options: GlobalOptions & { database?: string }, path: string): Promise<void> {
  const dir = caFolder(options);
  await refuseExistingCa(dir);
  const file = path === "-" ? undefined : await open(path).catch((error: unknown) => fileError("read", path, error));
  try {
    if ((await file?.stat())?.isDirectory()) fail("file_error", `Cannot read ${path}: it is a folder.`);
    const source = file?.createReadStream({ autoClose: false }) ?? takeStandardInput();
    const archive = await readArchive(source, inputName(path), () => options.user.caPassphrase("the backup"));
    const { time, auditEntries, credentials, trusted } = await restore(dir, archive, {
      actor: operator(),
      now: systemClock(),
      database: options.database,
    });
    if (options.json) return await printJson({ dir, time, auditEntries, credentials, trusted });
    note(`Restored the CA in ${dir}, as of ${time} and audit entry ${auditEntries}.`);
    note("It knows nothing of what came later. Revoke and offboard again whatever was ended since.");
    note('If a key of the CA was stolen since, it is in use again. Repeat "rollover --compromised" before you serve.');
    for (const missing of await filesLeftOut(dir))
      note(`The configuration names ${missing}, which a backup does not have. Put it back before you serve.`);
    if (credentials.length + trusted.length === 0) return;
    note("These are usable now. Remove each one that was removed or used up since the backup:");
    if (credentials.some(({ acmeAccounts }) => acmeAccounts))
      note("Keep one that is renewing by ACME, unless it was removed or an account has ended or changed its key.");
    for (const each of credentials) note(`  the credential ${credentialLine(each)}`);
    for (const { name, allow } of trusted) note(`  the trusted party ${name}, for ${allow.join("; ")}`);
  } finally {
    await file?.close();
  }
}

export function register(program: Command): void {
  program
    .command("restore")
    .description("bring a CA back from a backup, into a new folder and an empty database")
    .argument("<file>", "the backup, or - for standard input")
    .addOption(databaseOption(" (default: the one in the backup's configuration)"))
    .addHelpText(
      "after",
      examples(
        "certbridge restore ca.backup --dir /var/lib/certbridge",
        "certbridge restore ca.backup --dir /tmp/trial --database sqlite:trial.db",
      ),
    )
    .action(run(restoreCommand));
}
