import type { Command } from "commander";
import type { MailStatus } from "../../admin/mail-status.js";
import { type AuthorityStatus, statusOfCa } from "../../admin/status.js";
import { titles } from "../../ca/keys/hierarchy.js";
import { examples, type GlobalOptions, run } from "../terminal/options.js";
import { printFields, printJson } from "../terminal/output.js";
import { entryLine } from "./shared/lines.js";
import { withCa } from "./shared/operator.js";

const places: Readonly<Record<AuthorityStatus["key"], string>> = {
  database: "sealed in the database",
  hsm: "in the HSM",
  file: "in keys/, from where it can be taken offline",
  offline: "offline",
  outside: "held by its owner",
};

const tally = (counts: Readonly<Record<string, number>>): string =>
  Object.entries(counts)
    .flatMap(([status, count]) => (count > 0 ? `${count} ${status}` : []))
    .join(", ") || "none";

function mailLines({ waiting, failure, unreached }: MailStatus): string[] {
  const more = unreached.length > 5 ? `, and ${unreached.length - 5} more` : "";
  const lost = unreached.length > 0 ? [`Not reached: ${unreached.slice(0, 5).join(", ")}${more}`] : [];
  return [`${waiting} waiting`, ...(failure === undefined ? [] : [failure]), ...lost];
}

async function status(options: GlobalOptions): Promise<void> {
  const result = await withCa(options, statusOfCa);
  if (!result.healthy) process.exitCode = 1;
  if (options.json) return printJson(result);
  const { authorities, certificates } = result;
  await printFields({
    CA: result.name,
    Health: result.healthy ? "good" : "NOT GOOD",
    Problems: result.problems,
    Warnings: result.warnings,
    Database: `${result.database}, format ${result.databaseFormat}`,
    ...Object.fromEntries(
      authorities.map(({ role, notAfter, keyType, key }) => [
        titles[role],
        `until ${notAfter.slice(0, 10)}; ${keyType} key ${places[key]}`,
      ]),
    ),
    "X.509": tally(certificates.x509),
    OpenPGP: tally(certificates.openpgp),
    "Attribute certificates": tally(certificates.attribute),
    "Usable credentials": String(result.usableCredentials),
    "Pending requests": String(result.pendingRequests),
    ...(result.mail && { Notices: mailLines(result.mail) }),
    "Audit log": `signed up to entry ${result.auditSignedUpTo} of ${result.auditEntries}`,
    "Due in 30 days": String(result.due),
    "Expiring next": result.expiringNext.map((entry) => `${entry.notAfter}  ${entryLine(entry)}`),
  });
}

export function register(program: Command): void {
  program
    .command("status")
    .description("show the CA's health, its counts and what expires next")
    .addHelpText("after", examples("certbridge status", "certbridge status --json"))
    .action(run(status));
}
