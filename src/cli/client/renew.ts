import { spawn } from "node:child_process";
import { once } from "node:events";
import type { Command } from "commander";
import { fail, messageOf } from "../../base/errors.js";
import { isoTime, parseDuration } from "../../base/time.js";
import type { RenewOptions } from "../../client/renewal/plan.js";
import { renewFile } from "../../client/renewal/renew.js";
import { type KeyType, parseKeyType, x509KeyTypes } from "../../crypto/key-spec.js";
import { listNames } from "../terminal/names.js";
import { collect, examples, run } from "../terminal/options.js";
import { note, printJson, write } from "../terminal/output.js";
import { addConnectionOptions, p12LegacyOption } from "./connection.js";

/** What it prints is a message, so that standard output stays the result. It has no use for our passphrase. */
async function reload(command: string): Promise<void> {
  const env = { ...process.env, CERTBRIDGE_PASSPHRASE: undefined, CERTBRIDGE_KEY_PASSPHRASE: undefined };
  const [status, signal] = await once(spawn(command, { shell: true, env, stdio: ["ignore", 2, 2] }), "exit").catch(
    (error: unknown) => [null, messageOf(error)],
  );
  if (status !== 0)
    fail(
      "command_failed",
      `The certificate is renewed, but the --exec command ended with ${signal ?? `status ${status}`}. Run it again yourself.`,
    );
}

async function renew(
  options: RenewOptions & { exec?: string; quiet?: boolean; json?: boolean },
  path: string,
): Promise<void> {
  const renewal = await renewFile({ ...options, mentionsNewRoot: true }, path);
  const { kind } = renewal;
  if (!renewal.isRenewed) {
    const { id, due } = renewal;
    if (options.json) return printJson({ renewed: false, id, kind, due: isoTime(due) });
    if (!options.quiet) note(`${id} is not due until ${isoTime(due)}.`);
    return;
  }

  const { renewed, isSaved } = renewal;
  const notAfter = renewed.notAfter === undefined ? null : isoTime(renewed.notAfter);
  if (!isSaved && !options.json) await write(renewed.certificate);
  for (const change of renewed.changes) note(`The CA changed the request: ${change}`);
  note(`Renewed ${listNames(renewed.names)} as ${renewed.id}${notAfter === null ? "" : `, until ${notAfter}`}.`);
  if (renewed.oldKeyFile !== undefined)
    note(`The old key is kept in ${renewed.oldKeyFile}, since only it opens what was encrypted to it.`);
  if (options.exec !== undefined) await reload(options.exec);
  if (options.json) await printJson({ renewed: true, kind, ...renewed, notAfter });
}

export function register(program: Command): void {
  const command = program
    .command("renew")
    .description("renew a certificate of any kind, and replace its file")
    .argument("<file>", "the certificate")
    .option("--key <file>", "its private key (default: in the file, NAME.key beside NAME.pem, or gpg-agent)")
    .option("--if-due", "do nothing until a third of its lifetime is left")
    .option("--quiet", "with --if-due: say nothing if it is not due")
    .option("--exec <command>", "run this in the shell after a renewal")
    .option("--rekey", "for X.509: replace the key too, by default with one of the same kind")
    .option(
      "--key-type <type>",
      `with --rekey: ${x509KeyTypes.join(", ")}`,
      (text: string): KeyType => parseKeyType(text, x509KeyTypes),
    )
    .option("--update-trust", "if the CA has a new root, add it to the --trust file (a pinned root always follows)")
    .option("--validity <duration>", "such as 30d (default: the longest that the CA allows)", parseDuration)
    .addOption(p12LegacyOption())
    .option("--approve", "for OpenPGP: approve the new certification, and publish that")
    .option("--user-id <text>", "for OpenPGP: renew only this one, by its text or address (repeatable)", collect);
  addConnectionOptions(command)
    .addHelpText(
      "after",
      examples(
        "certbridge renew gw.pem --if-due --exec 'systemctl reload nginx'",
        "gpg --export alice@example.org | certbridge renew - | gpg --import",
        "certbridge renew alice.p12 --rekey",
        "certbridge renew gw.pem --rekey --key-type mldsa65",
        "certbridge renew admin.pem --cert alice.pem --cert-key alice.key",
      ),
    )
    .action(run(renew));
}
