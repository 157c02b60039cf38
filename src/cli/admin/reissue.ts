import { access, constants, mkdir } from "node:fs/promises";
import { join } from "node:path";
import type { Command } from "commander";
import { Option } from "commander";
import { dueForReissue } from "../../admin/issuing/due.js";
import type { Ordered } from "../../admin/issuing/order.js";
import { placeOrder, previewOrder } from "../../admin/issuing/order.js";
import { reissueOrder } from "../../admin/issuing/reissue.js";
import { CertbridgeError, fail } from "../../base/errors.js";
import { fileError } from "../../base/files.js";
import type { Seconds } from "../../base/time.js";
import { isoTime, parseDuration } from "../../base/time.js";
import type { UnlockedCa } from "../../ca/ca.js";
import { plainId } from "../../ca/holders/inventory.js";
import type { Destination } from "../../client/files/outputs.js";
import { checkOutputs, saveOutput } from "../../client/files/outputs.js";
import { listNames } from "../terminal/names.js";
import type { GlobalOptions } from "../terminal/options.js";
import { examples, run } from "../terminal/options.js";
import { note, printJson, printLines, write } from "../terminal/output.js";
import { operator, unlock, withCa } from "./shared/operator.js";

interface Options extends GlobalOptions, Destination {
  readonly due?: Seconds;
  readonly validity?: Seconds;
  readonly outputDir?: string;
  readonly dryRun?: boolean;
}

type Result = { readonly replaces: string } & (
  | { readonly reissued: Omit<Ordered, "notAfter"> & { readonly notAfter: string; readonly file?: string } }
  | { readonly wouldReissue: { readonly names: readonly string[] } }
  | { readonly failed: { readonly code: string; readonly message: string } }
);

async function reissueOne(ca: UnlockedCa, options: Options, id: string): Promise<Result> {
  const order = await reissueOrder(ca, operator(), id, options.validity);
  if (options.dryRun) return { replaces: id, wouldReissue: await previewOrder(ca, order) };
  const ordered = await placeOrder(ca, order);
  const name = `${ordered.id}.${ordered.kind === "openpgp" ? "asc" : "pem"}`;
  const file = options.outputDir === undefined ? options.output : join(options.outputDir, name);
  const notAfter = isoTime(ordered.notAfter);
  note(`Reissued ${listNames(ordered.names)} as ${ordered.id}, until ${notAfter}.`);
  for (const change of ordered.changes) note(`The CA changed the request: ${change}`);
  const isSaved = await saveOutput({ output: file }, ordered.certificate);
  if (!isSaved && !options.json) await write(ordered.certificate);
  return { replaces: id, reissued: { ...ordered, notAfter, file: isSaved ? file : undefined } };
}

/** One that cannot be renewed does not keep the others from it. */
function asFailure(id: string, error: unknown): Result {
  if (!(error instanceof CertbridgeError)) throw error;
  note(`${id} was not reissued: ${error.message}`);
  process.exitCode = 1;
  return { replaces: id, failed: { code: error.code, message: error.message } };
}

async function report({ json, dryRun }: Options, results: readonly Result[]): Promise<void> {
  const done = results.flatMap((each) => ("reissued" in each ? { ...each.reissued, replaces: each.replaces } : []));
  const planned = results.flatMap((each) =>
    "wouldReissue" in each ? { id: each.replaces, names: each.wouldReissue.names } : [],
  );
  const failed = results.flatMap((each) => ("failed" in each ? { id: each.replaces, ...each.failed } : []));
  if (json) return printJson({ ...(dryRun ? { wouldReissue: planned } : { reissued: done }), failed });
  await printLines(planned.map(({ id, names }) => `would reissue  ${id}  ${listNames(names)}`));
  if (results.length === 0)
    note('Nothing that "issue" certified is due. Holders renew the rest themselves, and "list --due" shows those too.');
}

/** Before anything is signed, so that no certificate is left without a place. */
async function prepareFolder(folder: string): Promise<void> {
  await mkdir(folder, { recursive: true }).catch((error: unknown) => fileError("make the folder", folder, error));
  await access(folder, constants.W_OK).catch((error: unknown) => fileError("write in", folder, error));
}

function reissue(options: Options, given: string[]): Promise<void> {
  const { due, output, outputDir } = options;
  if ((due === undefined) === (given.length === 0)) fail("usage", "Give either IDs or --due.");
  if (output !== undefined && given.length !== 1)
    fail("usage", "-o takes one certificate. For several, use --output-dir.");
  return withCa(options, async (locked) => {
    await checkOutputs(options, [output]);
    if (outputDir !== undefined && !options.dryRun) await prepareFolder(outputDir);
    const { ids, missed } =
      due === undefined ? { ids: [...new Set(given.map(plainId))], missed: [] } : await dueForReissue(locked, due);
    if (missed.length > 0) note(`These have run out, and are renewed only if you name them: ${missed.join(" ")}`);
    const results: Result[] = [];
    if (ids.length === 0) return report(options, results);
    const ca = await unlock(options, locked);
    for (const id of ids) {
      const attempted = reissueOne(ca, options, id);
      results.push(await (given.length === 1 ? attempted : attempted.catch((error: unknown) => asFailure(id, error))));
    }
    await report(options, results);
  });
}

export function register(program: Command): void {
  program
    .command("reissue")
    .description('renew what "issue" certified, with the same key and names')
    .argument("[id...]", "serial numbers or OpenPGP fingerprints")
    .option("--due <duration>", "or all that end within this time, and have not been renewed", parseDuration)
    .option("--validity <duration>", "such as 30d (default: as long as before)", parseDuration)
    .option("-o, --output <file>", "write one certificate to a file")
    .addOption(
      new Option(
        "--output-dir <folder>",
        "or each to a file in this folder, named by its ID; it is made if missing",
      ).conflicts("output"),
    )
    .option("--dry-run", "only list what it would renew")
    .addOption(new Option("--yes", "it never asks, so this changes nothing").hideHelp())
    .addHelpText(
      "after",
      examples("certbridge reissue 4F2A… -o firewall.pem", "certbridge reissue --due 30d --output-dir renewed"),
    )
    .action(run(reissue));
}
