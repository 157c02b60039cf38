import { join } from "node:path";
import type { Command } from "commander";
import { systemClock } from "../base/time.js";
import type { Hierarchy } from "../ca/authorities.js";
import { defaultListen, parseCaName, parseDatabase, parseDomain, parseUrl } from "../ca/config.js";
import type { InitialSettings } from "../ca/config-template.js";
import { createCa, refuseExistingCa, rootFile } from "../ca/init.js";
import { keyTypes, parseKeyType } from "../crypto/key-spec.js";
import { fingerprintOf } from "../x509/certificate.js";
import { caFolder, operator, withCa } from "./support/operator.js";
import { examples, type GlobalOptions, parseCount, run } from "./support/options.js";
import { note, printFields, printJson } from "./support/output.js";
import { getPassphrase } from "./support/passphrase.js";

async function init(options: GlobalOptions & InitialSettings & Hierarchy): Promise<void> {
  const folder = caFolder(options);
  refuseExistingCa(folder, [parseDatabase(options.database)]);
  const passphrase = await getPassphrase(options, "the CA's keys", "new");
  await createCa(folder, { ...options, passphrase, actor: operator(), now: systemClock() });

  const result = await withCa(options, async ({ root, openPgp }) => ({
    dir: folder,
    root: join(folder, rootFile),
    rootFingerprint: fingerprintOf(root.certificate),
    openpgpFingerprint: openPgp[4].id,
    openpgpV6Fingerprint: openPgp[6].id,
  }));
  if (options.json) return printJson(result);
  await printFields({
    Folder: result.dir,
    "Root certificate": result.root,
    "Root SHA-256": result.rootFingerprint,
    "OpenPGP CA (v4)": result.openpgpFingerprint,
    "OpenPGP CA (v6)": result.openpgpV6Fingerprint,
  });
  note(
    'The CA is ready. Keep its passphrase: nothing can replace it. Next: "certbridge credential add" and "certbridge serve".',
  );
}

export function register(program: Command): void {
  program
    .command("init")
    .description("create a CA")
    .requiredOption("--name <name>", "the organisation's name, as certificates show it", parseCaName)
    .requiredOption("--domain <domain>", "its mail domain, for the OpenPGP CA's address", parseDomain)
    .option("--url <url>", "where relying parties will reach the CA", parseUrl, `http://${defaultListen}`)
    .option("--key-type <type>", `for the X.509 keys: ${keyTypes.join(", ")}`, parseKeyType, "p256")
    .option("--path-length <count>", "allow this many CAs below the issuing CA, for cross-certification", (text) =>
      text === "0" ? 0 : parseCount(text, 8),
    )
    .option("--database <url>", "sqlite:FILE, relative to the CA folder", "sqlite:certbridge.db")
    .addHelpText("after", examples('certbridge init --name "Example" --domain example.org --url http://ca.example.org'))
    .action(run(init));
}
