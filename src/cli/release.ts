import type { Command } from "commander";
import { findIssuances } from "../ca/inventory.js";
import { releaseHold } from "../ca/revocation/revoke.js";
import { operator, unlock, withCa } from "./support/operator.js";
import { examples, type GlobalOptions, run } from "./support/options.js";
import { reportChange } from "./support/status.js";

function release(options: GlobalOptions, wanted: string): Promise<void> {
  return withCa(options, async (ca) => {
    const [{ id }] = await findIssuances(ca, wanted);
    await releaseHold(await unlock(options, ca), id, operator());
    await reportChange(options, ca, "released", [id]);
  });
}

export function register(program: Command): void {
  program
    .command("release")
    .description("take a certificate off hold")
    .argument("<id>", "its serial number or OpenPGP fingerprint")
    .addHelpText("after", examples("certbridge release 4F2A…"))
    .action(run(release));
}
