import { type Command, Option } from "commander";
import { within } from "../../base/errors.js";
import { parseDuration } from "../../base/time.js";
import type { X509Options } from "../../client/tasks/enrol-x509.js";
import { obtainX509 } from "../../client/tasks/enrol-x509.js";
import { type KeyType, parseKeyType, x509KeyTypes } from "../../crypto/key-spec.js";
import { parseName } from "../../x509/name.js";
import { reportEnrolment } from "../terminal/enrolment.js";
import { listNames } from "../terminal/names.js";
import { collect, examples, run } from "../terminal/options.js";
import { note } from "../terminal/output.js";
import { addConnectionOptions, p12LegacyOption } from "./connection.js";
import { addLoginOptions, withLogin } from "./login.js";

async function enroll(options: X509Options): Promise<void> {
  const enrolment = await obtainX509(withLogin(options), async ({ certificate }) => {
    // With --json, standard output is for the error.
    process[options.json ? "stderr" : "stdout"].write(certificate);
  });
  await reportEnrolment(options, enrolment);
  const { openpgp } = enrolment.outcome;
  if (openpgp) note(`Certified ${listNames(openpgp.names)} as ${openpgp.id}, in ${openpgp.file}.`);
}

const parseX509KeyType = (text: string): KeyType => parseKeyType(text, x509KeyTypes);

export function register(parent: Command): void {
  const command = parent
    .command("x509")
    .description("get an X.509 certificate, followed by its issuer's")
    .option("--key <file>", "the private key to certify")
    .addOption(new Option("--new-key <file>", "or make a key, and save it in this new file").conflicts("key"))
    .addOption(
      new Option("--openpgp-key <file>", "or the primary key of this secret OpenPGP key").conflicts([
        "key",
        "newKey",
        "generate",
        "secretOutput",
      ]),
    )
    .addOption(
      new Option("--csr <file>", "or send this PKCS#10 request as it is").conflicts([
        "key",
        "newKey",
        "openpgpKey",
        "generate",
        "subject",
        "san",
        "validity",
        "withOpenpgp",
      ]),
    )
    .option(
      "--key-type <type>",
      `for a new key: ${x509KeyTypes.join(", ")} (default: rsa3072 for mail or a .p12, else p256)`,
      parseX509KeyType,
    )
    .addOption(
      new Option("--generate <type>", "let the CA make the --new-key")
        .argParser(parseX509KeyType)
        .conflicts(["key", "keyType"]),
    )
    .option("--subject <name>", "such as CN=gw.example.org or /O=Example/CN=gw", (text) =>
      within("--subject", () => parseName(text), "usage"),
    )
    .option("--san <name>", "a host, address, IP address or URI (repeatable)", collect)
    .option("--validity <duration>", "such as 30d (default: the longest that the CA allows)", parseDuration)
    .addOption(p12LegacyOption())
    .option("--with-openpgp", "have the same key certified in OpenPGP too")
    .option("--openpgp-output <file>", "write that certificate here (default: FINGERPRINT.asc)")
    .option("--secret-output <file>", "save the key in OpenPGP's form too, in this new file");
  addLoginOptions(addConnectionOptions(command))
    .addHelpText(
      "after",
      examples(
        "certbridge enroll x509 --server http://127.0.0.1:8290 --ref gw --secret-file gw.secret \\",
        "  --new-key gw.key --subject CN=gw.example.org -o gw.pem",
        "certbridge enroll x509 --ref alice --secret-file alice.secret --san alice@example.org -o alice.p12",
        "certbridge enroll x509 --server https://ca.example.org --login -o alice.p12",
        "gpg --export-secret-keys alice@example.org |",
        "  certbridge enroll x509 --server http://127.0.0.1:8290 --ref alice --secret-file alice.secret \\",
        "  --openpgp-key - --key-passphrase-file alice.passphrase -o alice.pem",
      ),
    )
    .action(run(enroll));
}
