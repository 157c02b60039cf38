import type { Command } from "commander";
import { systemClock } from "../base/time.js";
import { armorCertificates, readKeyring } from "../openpgp/armor.js";
import { type Certificate, packetsOf, writeCertificates } from "../openpgp/certificate.js";
import { keyFinder, readablePrimaryKey, uniteCopies } from "../openpgp/keyring.js";
import { packetTypes } from "../openpgp/packet.js";
import { pruneVetted, withoutUnlisted } from "../openpgp/pruning.js";
import { vetCertificate } from "../openpgp/vetting.js";
import { checkOutputs, type Destination, deliver } from "./support/destination.js";
import { readInput } from "./support/input.js";
import { examples, type GlobalOptions, run } from "./support/options.js";
import { note } from "./support/output.js";

function countSignatures(keyring: readonly Certificate[]): number {
  return keyring.flatMap(packetsOf).filter(({ type }) => type === packetTypes.signature).length;
}

async function prune(options: GlobalOptions & Destination & { binary?: boolean }, path: string): Promise<void> {
  await checkOutputs(options, [options.output]);
  const given = await readInput(path, readKeyring);
  const keyring = uniteCopies(withoutUnlisted(given));
  const keys = keyring.map(readablePrimaryKey);
  const keysWithId = keyFinder(keys.flatMap((key) => key ?? []));
  const now = systemClock();
  const pruned = keyring.map((certificate, index) =>
    keys[index] ? pruneVetted(vetCertificate(certificate, { keysWithId, keepsUnchecked: true }), now) : certificate,
  );
  const kept = countSignatures(pruned);
  const summary = {
    keys: pruned.length,
    kept,
    removed: Math.max(countSignatures(given) - kept, 0),
    unreadable: keys.filter((key) => !key).length,
  };
  const armored = options.binary && !options.json ? "" : armorCertificates(pruned);
  await deliver(options, options.binary ? writeCertificates(pruned) : armored, { ...summary, keyring: armored });
  note(`Signatures kept: ${kept}. Removed: ${summary.removed}.`);
  if (summary.unreadable > 0) note(`Keys of an unknown form, left as they were: ${summary.unreadable}.`);
}

export function register(program: Command): void {
  program
    .command("prune")
    .description("strip from a keyring what each key's holder has neither signed nor approved")
    .argument("<keyring>", "a file, or - for standard input")
    .option("--binary", "write packets, not armor")
    .option("-o, --output <file>", "write to a file")
    .addHelpText("after", examples("certbridge prune flooded.asc -o alice.asc"))
    .action(run(prune));
}
