import { resolve } from "node:path";
import { type Command, Option } from "commander";
import { refuseExistingCa } from "../../admin/folder.js";
import { createCa, type KeyChoices } from "../../admin/init.js";
import { hasIssuing } from "../../admin/keys/settle.js";
import { fail } from "../../base/errors.js";
import { defaultListen, parseUrl } from "../../base/network.js";
import { systemClock } from "../../base/time.js";
import type { InitialSettings } from "../../ca/config/template.js";
import { parseCaName, parseDomain } from "../../ca/config/values.js";
import { checkOutputs } from "../../client/files/outputs.js";
import { openPgpKeyTypes, x509SigningTypes } from "../../crypto/key-spec.js";
import { parseAddress } from "../../store/address.js";
import { examples, run } from "../terminal/options.js";
import { note } from "../terminal/output.js";
import { warnIfShort } from "../terminal/passphrase.js";
import { ask } from "../terminal/prompt.js";
import {
  acceptCertificate,
  addOutsideOptions,
  keyTypeOption,
  type OutsideOptions,
  pathLengthOption,
  printAnchors,
  requestSaver,
} from "./shared/authority.js";
import { databaseOption } from "./shared/database.js";
import { caFolder, operator, withSite } from "./shared/operator.js";

interface Options
  extends OutsideOptions,
    KeyChoices,
    Partial<Pick<InitialSettings, "name" | "domain" | "url" | "rsaPadding">> {
  readonly database: string;
  readonly pkcs11Module?: string;
  readonly pkcs11Token?: string;
  readonly pkcs11RootToken?: string;
  readonly pinFile?: string;
}

function hsmSettings({
  pkcs11Module: module,
  pkcs11Token: token,
  pkcs11RootToken: root_token,
  pinFile,
}: Options): InitialSettings["pkcs11"] {
  if ((module ?? token ?? root_token ?? pinFile) === undefined) return undefined;
  if (module === undefined || token === undefined)
    fail("usage", "An HSM needs both --pkcs11-module and --pkcs11-token.");
  return { module: resolve(module), token, root_token, pin_file: pinFile && resolve(pinFile) };
}

/** Someone who gave the name and the domain is asked nothing more. */
async function identity({ name, domain, url }: Options): Promise<Pick<InitialSettings, "name" | "domain" | "url">> {
  const usualUrl = `http://${defaultListen}`;
  return {
    name: name ?? (await ask("The organisation's name, as certificates will show it", "--name", parseCaName)),
    domain: domain ?? (await ask("Its mail domain, such as example.org", "--domain", parseDomain)),
    url:
      url ??
      (name && domain ? usualUrl : await ask("Where relying parties will reach the CA", "--url", parseUrl, usualUrl)),
  };
}

async function init(options: Options): Promise<void> {
  const folder = caFolder(options);
  if (options.certificate === undefined) {
    const pkcs11 = hsmSettings(options);
    if (options.rsaPadding === "pss" && !options.keyType.startsWith("rsa"))
      fail("usage", "--rsa-padding is for RSA keys. Choose one, such as with --key-type rsa3072.");
    await refuseExistingCa(folder, parseAddress(options.database));
    await checkOutputs(options, [options.request]);
    const settings = { ...options, ...(await identity(options)), pkcs11 };
    const passphrase = await options.user.caPassphrase("the CA's keys", "new");
    warnIfShort(passphrase);
    const saver = options.request === undefined ? undefined : requestSaver(options, "init");
    await createCa(folder, {
      ...settings,
      passphrase,
      actor: operator(),
      now: systemClock(),
      saveRequest: saver?.save,
    });
    if (saver) return saver.report(folder);
  }
  await withSite(options, async (site) => {
    if (options.certificate !== undefined) {
      if (await hasIssuing(site))
        fail(
          "already_exists",
          'This CA has its certificate. Another goes to "certbridge rollover issuing --certificate".',
        );
      await acceptCertificate(options, site);
    }
    await printAnchors(options, site);
  });
  if (!options.json && options.url !== undefined && new URL(options.url).pathname !== "/")
    note(`The URL has a path, so the server will listen on ${defaultListen}, for a proxy. server.listen changes that.`);
  if (!options.json)
    note(
      'The CA is ready. Keep its passphrase: nothing can replace it. Next: "certbridge credential add" and "certbridge serve".',
    );
}

export function register(program: Command): void {
  const command = program
    .command("init")
    .description("create a CA; on a terminal, it asks for what is missing")
    .option("--name <name>", "the organisation's name, as certificates show it", parseCaName)
    .option("--domain <domain>", "its mail domain, for the OpenPGP CA's address", parseDomain)
    .option("--url <url>", `where relying parties will reach the CA (default: http://${defaultListen})`, parseUrl)
    .addOption(keyTypeOption("--key-type", "for the X.509 keys", x509SigningTypes).default("p256"))
    .addOption(
      new Option("--rsa-padding <padding>", "how RSA keys sign in X.509 (default: pkcs1)").choices(["pkcs1", "pss"]),
    )
    .addOption(
      keyTypeOption(
        "--openpgp-key-type",
        "for the OpenPGP keys (default: ed25519, or a composite in version 6 beside ML-DSA)",
        openPgpKeyTypes,
      ),
    )
    .addOption(pathLengthOption())
    .addOption(databaseOption("").default("sqlite:certbridge.db"))
    .option("--pkcs11-module <file>", "make and keep every key in an HSM, through this library")
    .option("--pkcs11-token <label>", "the token in it")
    .option("--pkcs11-root-token <label>", "another for the root's key, with its PIN in $CERTBRIDGE_ROOT_PIN")
    .option("--pin-file <file>", "the token's PIN (default: $CERTBRIDGE_PIN)");
  addOutsideOptions(command)
    .addHelpText(
      "after",
      examples(
        "certbridge init",
        'certbridge init --name "Example" --domain example.org --url http://ca.example.org',
        'certbridge init --name "Example" --domain example.org --database postgres://certbridge@db/certbridge',
        'certbridge init --name "Example" --domain example.org --request issuing.csr',
        "certbridge init --certificate issuing.pem --certificate their-root.pem",
      ),
    )
    .action(run(init));
}
