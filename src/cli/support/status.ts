import type { Ca } from "../../ca/ca.js";
import { type Entry, entryFor, findIssuances } from "../../ca/inventory.js";
import type { GlobalOptions } from "./options.js";
import { note, printJson, printLines } from "./output.js";

export async function entriesFor(ca: Ca, ids: Iterable<string>): Promise<Entry[]> {
  const entries: Entry[] = [];
  for (const id of new Set(ids)) entries.push(entryFor(await findIssuances(ca, id), ca.clock()));
  return entries;
}

export function entryLine({ id, kind, names }: Entry): string {
  return `${id}  ${kind}  ${names.join("; ")}`;
}

/** Lists each ID whose status has changed. */
export async function reportChange(
  { json }: GlobalOptions,
  ca: Ca,
  verb: "revoked" | "released",
  ids: Iterable<string>,
): Promise<void> {
  const entries = await entriesFor(ca, ids);
  if (entries.some(({ kind }) => kind === "openpgp"))
    note(
      "OpenPGP programs learn of it when they next fetch the key. If you keep a static Web Key Directory, export it again.",
    );
  if (json) return printJson({ [verb]: entries });
  await printLines(entries.map((entry) => `${verb}  ${entryLine(entry)}`));
}
