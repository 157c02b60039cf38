import type { Command } from "commander";
import { revoke } from "../ca/revocation/revoke.js";
import type { RevocationReason } from "../x509/extensions.js";
import { operator } from "./support/operator.js";
import { examples, type GlobalOptions, run } from "./support/options.js";
import { reasonOption } from "./support/reason.js";
import { changeStatus } from "./support/status.js";

function revokeCommand(
  options: GlobalOptions & { reason: RevocationReason; note?: string },
  wanted: string,
): Promise<void> {
  const { reason, note } = options;
  return changeStatus(options, wanted, "revoked", (ca, id) => revoke(ca, id, { actor: operator(), reason, note }));
}

export function register(program: Command): void {
  program
    .command("revoke")
    .description("revoke a certificate of any kind, or put it on hold")
    .argument("<id>", "its serial number or OpenPGP fingerprint")
    .addOption(reasonOption())
    .option("--note <text>", "a sentence for the audit log")
    .addHelpText(
      "after",
      `\nkeyCompromise revokes all that rests on the same key, in every format, and blocks the key for good.\n${examples(
        "certbridge revoke 4F2A… --reason keyCompromise",
        "certbridge revoke 4F2A… --reason certificateHold",
      )}`,
    )
    .action(run(revokeCommand));
}
