import { type UnlockedCa, unlockCa } from "../../ca/ca.js";
import { entryFor, findIssuances } from "../../ca/inventory.js";
import type { CertificateRow } from "../../store/certificates.js";
import { withCa } from "./operator.js";
import type { GlobalOptions } from "./options.js";
import { note, printJson, printLines } from "./output.js";
import { getPassphrase } from "./passphrase.js";

/** Runs `change` on the unlocked CA, and lists each ID that it reached. */
export function changeStatus(
  options: GlobalOptions,
  wanted: string,
  verb: "revoked" | "released",
  change: (ca: UnlockedCa, id: string) => Promise<readonly CertificateRow[]>,
): Promise<void> {
  return withCa(options, async (ca) => {
    const [{ id }] = await findIssuances(ca, wanted);
    const rows = await change(await unlockCa(ca, await getPassphrase(options, "the CA's keys")), id);
    const ids = [...new Set(rows.map((row) => row.id))];
    const entries = await Promise.all(ids.map(async (each) => entryFor(await findIssuances(ca, each), ca.clock())));
    if (entries.length === 0) note(`${id} was ${verb} already. Nothing has changed.`);
    for (const entry of entries.filter(({ kind }) => kind === "openpgp"))
      note(
        `OpenPGP programs learn of it when they next fetch ${entry.id}. If you keep a static Web Key Directory, export it again.`,
      );
    if (options.json) return printJson({ [verb]: entries });
    await printLines(entries.map((entry) => `${verb}  ${entry.id}  ${entry.kind}  ${entry.names.join("; ")}`));
  });
}
