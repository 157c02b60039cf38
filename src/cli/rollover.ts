import { type Command, Option } from "commander";
import type { UnlockedCa } from "../ca/ca.js";
import { requestIssuing } from "../ca/keys/outside.js";
import { type Rollover, rollCmpSigner, rollIssuing, rollOpenPgp, rollRoot } from "../ca/keys/rollover.js";
import type { NewAuthorityRow } from "../store/authorities.js";
import {
  acceptCertificate,
  addOutsideOptions,
  keyTypeOption,
  type OutsideOptions,
  pathLengthOption,
  printAnchors,
  requestSaver,
  settle,
} from "./support/authority.js";
import { checkOutputs } from "./support/destination.js";
import { operator, unlock, withCa } from "./support/operator.js";
import { examples, run } from "./support/options.js";
import { note } from "./support/output.js";

interface Options extends OutsideOptions, Omit<Rollover, "actor"> {
  readonly withoutOldRoot?: boolean;
}

function roll(
  options: Options,
  change: (ca: UnlockedCa, rollover: Rollover) => Promise<readonly NewAuthorityRow[]>,
  advice: string,
): Promise<void> {
  return withCa(options, async (locked) => {
    if (options.certificate === undefined) {
      await checkOutputs(options, [options.request]);
      const ca = await unlock(options, locked);
      const rollover = { ...options, actor: operator() };
      if (options.request !== undefined) {
        const saver = requestSaver(options, "rollover issuing");
        await requestIssuing(ca, rollover, saver.save);
        return saver.report(ca.folder);
      }
      const made = await change(ca, rollover);
      await settle(ca, ca.vault, ca.custody, made.find(({ role }) => role === "root")?.certificate);
    } else await acceptCertificate(options, locked);
    await printAnchors(options, locked);
    note(`Running servers follow within seconds. ${advice}Take a new backup.`);
  });
}

const rootKeyOption = (): Option => new Option("--root-key <file>", "the root's key file, if it is offline");

export function register(program: Command): void {
  const rollover = program
    .command("rollover")
    .description("replace the CA's own keys; what they issued stays valid")
    .addHelpText(
      "after",
      examples(
        "certbridge rollover issuing --root-key /media/safe/root-3FA0C2D1.json",
        "certbridge rollover issuing --request issuing.csr",
        "certbridge rollover root --key-type p384",
        "certbridge rollover openpgp",
      ),
    );
  const target = (name: string, description: string): Command =>
    rollover.command(name).description(description).addOption(keyTypeOption("--key-type", "if not the present one"));
  addOutsideOptions(
    target("issuing", "a new issuing CA, with its CMP signer and attribute authority")
      .addOption(pathLengthOption())
      .addOption(rootKeyOption()),
  ).action(run((options: Options) => roll(options, rollIssuing, "")));
  target("root", "a new root, linked with the old one, and all that is under it")
    .addOption(pathLengthOption())
    .addOption(rootKeyOption())
    .addOption(
      new Option("--without-old-root", "if its key is lost; everyone must then be given the new root").conflicts(
        "rootKey",
      ),
    )
    .action(
      run((options: Options) =>
        roll(
          options,
          (ca, terms) => rollRoot(ca, terms, !options.withoutOldRoot),
          "Hand out the new root, and take its key offline. ",
        ),
      ),
    );
  target("openpgp", "new OpenPGP CA keys, which the earlier ones endorse").action(
    run((options: Options) =>
      roll(options, rollOpenPgp, "Relying parties must fetch /ca.asc again, and trust the new key. "),
    ),
  );
  target("cmp-signer", "a new CMP signer now, although a server renews it by itself").action(
    run((options: Options) => roll(options, rollCmpSigner, "")),
  );
}
