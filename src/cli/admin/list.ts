import type { Command } from "commander";
import { parseCount } from "../../base/count.js";
import { parseDuration } from "../../base/time.js";
import type { Entry } from "../../ca/holders/inventory.js";
import { type Filter, listEntries } from "../../ca/holders/inventory.js";
import { listNames } from "../terminal/names.js";
import { examples, run } from "../terminal/options.js";
import { csvOption, type ListingOptions, printRows } from "../terminal/rows.js";
import { addFilterOptions, entryColumns } from "./shared/filter.js";
import { withCa } from "./shared/operator.js";

function markedNames({ names, ownUse, renewedBy }: Entry): string {
  const remarks = [ownUse && `(the CA's own, for ${ownUse})`, renewedBy && `(renewed by ${renewedBy})`];
  return [listNames(names), ...remarks].filter(Boolean).join("  ");
}

function list(options: ListingOptions & Filter): Promise<void> {
  const { name, kind, status, expiring, due, after } = options;
  const isFiltered = (name ?? kind ?? status ?? expiring ?? due ?? after) !== undefined;
  const whenEmpty = isFiltered ? "Nothing matches." : "Nothing has been issued yet.";
  // Programs read the CSV, so its columns stay as they are.
  const columns = options.csv ? entryColumns : { ...entryColumns, NAMES: markedNames };
  return withCa(options, (ca) => printRows(listEntries(ca, options), options, { columns, whenEmpty }));
}

export function register(program: Command): void {
  addFilterOptions(program.command("list").description("list what the CA has issued, oldest first"))
    .option("--due <duration>", "only those that end within this time, and have not been renewed", parseDuration)
    .option("--limit <count>", "stop after this many", (text) => parseCount(text, 1e12))
    .option("--after <id>", "start after this ID, such as the last of the page before")
    .addOption(csvOption())
    .addHelpText(
      "after",
      examples(
        "certbridge list --name alice --status valid",
        "certbridge list --due 30d --csv > due.csv",
        "certbridge list --limit 100 --after 4F2A… --json",
      ),
    )
    .action(run(list));
}
