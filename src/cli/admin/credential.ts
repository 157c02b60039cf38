import { type Command, Option } from "commander";
import { barredAmong } from "../../admin/holdings.js";
import { quote } from "../../base/text.js";
import { day, parseDuration, type Seconds } from "../../base/time.js";
import { newBinding } from "../../ca/holders/acme-accounts.js";
import {
  addCredential,
  advisedSecretLength,
  checkNewCredential,
  generateSecret,
  listCredentials,
  removeCredential,
} from "../../ca/holders/credentials.js";
import { readSecret } from "../../client/files/input.js";
import { canonicalPrivileges } from "../../x509/privileges.js";
import { collect, examples, type GlobalOptions, parseUses, run } from "../terminal/options.js";
import { note, printFields, printJson } from "../terminal/output.js";
import { csvOption, printRows } from "../terminal/rows.js";
import { addImport } from "./credential-import.js";
import { openVault, operator, withCa } from "./shared/operator.js";

interface AddOptions extends GlobalOptions {
  readonly allow: string[];
  readonly userId?: string[];
  readonly attribute?: string[];
  readonly profile: string;
  readonly uses: number | "unlimited";
  readonly expires: Seconds;
  readonly secretFile?: string;
  readonly acme?: boolean;
}

function add(options: AddOptions, reference: string): Promise<void> {
  return withCa(options, async (ca) => {
    const { allow, userId: userIds = [], profile, uses, expires, secretFile } = options;
    const credential = {
      reference,
      grants: { allow, userIds, attributes: canonicalPrivileges(options.attribute ?? []) },
      profile,
      maxUses: uses === "unlimited" ? null : uses,
      lifetime: expires,
      binding: options.acme ? newBinding() : undefined,
    };
    checkNewCredential(ca, credential);
    const secret = secretFile === undefined ? generateSecret() : await readSecret(options, secretFile);
    const vault = await openVault(options, ca);
    const added = await addCredential(ca, vault, operator(), credential, secret);

    for (const name of await barredAmong(ca, credential.grants))
      note(`Warning: ${name} was offboarded, and gets nothing until "certbridge readmit".`);
    if (secret.length < advisedSecretLength)
      note(`Warning: a secret under ${advisedSecretLength} characters can be guessed from one recorded request.`);
    const { binding } = credential;
    const { https, trusted_proxies } = ca.config.server;
    if (binding && https === undefined && trusted_proxies.length === 0)
      note('Warning: ACME needs HTTPS. Set server.https.listen, or start the server with "serve --https".');
    if (options.json) return printJson({ reference, secret, acme: binding });
    const shown = secretFile === undefined ? secret : `as in ${secretFile}`;
    await printFields({
      Reference: reference,
      ...(binding ? { "Key ID": binding.keyId, "HMAC key": binding.hmacKey } : { Secret: shown }),
      Allows: allow,
      Uses: String(uses),
      Expires: added.expires,
    });
    if (binding) note("The HMAC key is not shown again. ACME starts at /acme/directory, under the CA's HTTPS address.");
    else if (secretFile === undefined) note("The secret is not shown again.");
  });
}

function list(options: GlobalOptions): Promise<void> {
  return withCa(options, async (ca) =>
    printRows(await listCredentials(ca), options, {
      columns: {
        REFERENCE: ({ reference }) => reference,
        STATUS: ({ status, acmeAccounts }) => (acmeAccounts ? `${status}; ACME accounts: ${acmeAccounts}` : status),
        USES: ({ uses, maxUses }) => `${uses}/${maxUses ?? "unlimited"}`,
        EXPIRES: ({ expires }) => expires,
        PROFILE: ({ profile }) => profile,
        ALLOWS: ({ allow }) => allow.join("; "),
      },
      whenEmpty: 'There are no credentials. Add one with "certbridge credential add".',
    }),
  );
}

async function remove(options: GlobalOptions, given: string[]): Promise<void> {
  const references = [...new Set(given)];
  await withCa(options, (ca) => removeCredential(ca, operator(), ...references));
  if (options.json) return printJson({ reference: references[0], references, removed: true });
  for (const reference of references) note(`Removed the credential ${quote(reference)}.`);
  note(
    'What a removed credential enrolled stays valid, and can renew, but not by ACME. "certbridge offboard --credential" ends that too.',
  );
}

export function register(program: Command): void {
  const credential = program
    .command("credential")
    .description("manage the shared secrets that clients enrol with")
    .addHelpText(
      "after",
      examples("certbridge credential add alice --allow alice@example.org", "certbridge credential list"),
    );
  credential
    .command("add")
    .description("create a credential, and print its secret")
    .argument("<reference>", "its name, which clients send as senderKID")
    .requiredOption(
      "--allow <pattern...>",
      "the names it may ask for: an address, host, IP range, distinguished name or *",
    )
    .option("--user-id <text>", "certify only this OpenPGP User ID (repeatable)", collect)
    .option("--attribute <type=value>", "what it may ask for in an attribute certificate (repeatable)", collect)
    .option("--profile <name>", "the profile in certbridge.toml", "default")
    .option("--uses <count>", "a number, or unlimited", parseUses, 1)
    .addOption(new Option("--expires <duration>", "how long it lasts").argParser(parseDuration).default(7 * day, "7d"))
    .option("--secret-file <file>", "read the secret from this file instead of generating one")
    .option("--acme", "print an external account binding, with which ACME clients register")
    .addHelpText(
      "after",
      examples(
        "certbridge credential add alice --allow alice@example.org --uses 2",
        "certbridge credential add gateways --allow '*.example.org' 192.0.2.0/24 --uses unlimited --expires 30d",
        "certbridge credential add web --acme --allow www.example.org",
      ),
    )
    .action(run(add));
  addImport(credential);
  credential
    .command("list")
    .description("list credentials, without their secrets")
    .addOption(csvOption())
    .addHelpText("after", examples("certbridge credential list", "certbridge credential list --csv > credentials.csv"))
    .action(run(list));
  credential
    .command("remove")
    .description("remove credentials: all of them, or none")
    .argument("<reference...>")
    .addHelpText("after", examples("certbridge credential remove alice bob"))
    .action(run(remove));
}
