import type { Command } from "commander";
import { decodeText } from "../base/blocks.js";
import { fail, withinAsync } from "../base/errors.js";
import type { Ca, UnlockedCa } from "../ca/ca.js";
import { type Filter, findIssuances, listEntries } from "../ca/inventory.js";
import { type Decision, reachOf, revoke } from "../ca/revocation/revoke.js";
import type { RevocationReason } from "../x509/extensions.js";
import { addFilterOptions } from "./support/filter.js";
import { readInput } from "./support/input.js";
import { operator, unlock, withCa } from "./support/operator.js";
import { examples, type GlobalOptions, run } from "./support/options.js";
import { note, printJson, printLines } from "./support/output.js";
import { confirm } from "./support/prompt.js";
import { reasonOption } from "./support/reason.js";
import { entriesFor, entryLine, reportChange } from "./support/status.js";

interface Options extends GlobalOptions, Filter {
  readonly reason: RevocationReason;
  readonly note?: string;
  readonly yes?: boolean;
  readonly dryRun?: boolean;
}

const shownEntries = 50;

/** Enough to share commits, and few enough that a running server gets its turns. */
const batchSize = 100;

async function chooseIds(ca: Ca, options: Options, given: readonly string[]): Promise<string[]> {
  const { name, kind, status, expiring, reason } = options;
  if (given.length > 0 === ((name ?? kind ?? status ?? expiring) !== undefined))
    fail("usage", "Say what to revoke, either by IDs or by --name, --kind, --status and --expiring.");
  const ids: string[] = [];
  // Attribute certificates have no key, and go with their holders.
  if (given.length === 0)
    for await (const entry of listEntries(ca, { ...options, isWhole: true }))
      if (reason !== "keyCompromise" || entry.kind !== "attribute") ids.push(entry.id);
  const lines = (content: Buffer): string[] =>
    decodeText(content)
      .split(/[\r\n]+/)
      .filter((line) => line.trim() !== "");
  for (const each of given)
    for (const text of each === "-" ? await readInput("-", lines) : [each])
      ids.push((await findIssuances(ca, text))[0].id);
  if (ids.length === 0) fail("not_found", "Nothing matches, so nothing was revoked.");
  return [...new Set(ids)];
}

async function revokeAll(ca: UnlockedCa, ids: readonly string[], decision: Decision): Promise<string[]> {
  const changed: string[] = [];
  for (let start = 0; start < ids.length; start += batchSize) {
    const batch = () => Promise.all(ids.slice(start, start + batchSize).map((id) => revoke(ca, id, decision)));
    const rows = await (ids.length > 1
      ? withinAsync("Some may be revoked, and running it again does the rest", batch)
      : batch());
    for (const { id } of rows.flat()) changed.push(id);
  }
  return changed;
}

function revokeCommand(options: Options, given: string[]): Promise<void> {
  const { reason, json } = options;
  return withCa(options, async (ca) => {
    const ids = await chooseIds(ca, options, given);
    const isMany = given.length !== 1 || given[0] === "-";
    if (isMany || options.dryRun) {
      const reached: string[] = [];
      for (const id of ids) for (const row of await reachOf(ca, id, reason)) reached.push(row.id);
      const entries = await entriesFor(ca, reached);
      if (options.dryRun)
        return json
          ? printJson({ wouldRevoke: entries })
          : printLines(entries.map((entry) => `would revoke  ${entryLine(entry)}`));
      if (entries.length > 0 && !options.yes) {
        for (const entry of entries.slice(0, shownEntries)) note(`  ${entryLine(entry)}`);
        if (entries.length > shownEntries) note(`  and ${entries.length - shownEntries} more, which --dry-run lists`);
        await confirm(
          `Revoke these ${entries.length} as ${reason}${reason === "certificateHold" ? "" : ", for good"}?`,
        );
      }
    }
    const changed = await revokeAll(await unlock(options, ca), ids, { actor: operator(), reason, note: options.note });
    if (changed.length === 0) note(`${isMany ? "Each" : ids[0]} was revoked already. Nothing has changed.`);
    await reportChange(options, ca, "revoked", changed);
  });
}

export function register(program: Command): void {
  const command = program
    .command("revoke")
    .description("revoke certificates of any kind, or put them on hold")
    .argument("[id...]", "serial numbers or OpenPGP fingerprints; - reads one from each line of standard input")
    .addOption(reasonOption())
    .option("--note <text>", "a sentence for the audit log");
  addFilterOptions(command, "only those with this whole address, host, name or value in their subject")
    .option("--dry-run", "only list what it would reach")
    .option("--yes", "do not ask before revoking many")
    .addHelpText(
      "after",
      `\nkeyCompromise revokes all that rests on the same key, in every format, and blocks the key for good.\n${examples(
        "certbridge revoke 4F2A… --reason keyCompromise",
        "certbridge revoke 4F2A… --reason certificateHold",
        "certbridge revoke --name alice@example.org --reason affiliationChanged",
      )}`,
    )
    .action(run(revokeCommand));
}
