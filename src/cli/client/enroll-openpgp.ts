import { type Command, Option } from "commander";
import { parseDuration } from "../../base/time.js";
import type { OnPartial } from "../../client/tasks/connection.js";
import type { OpenPgpOptions } from "../../client/tasks/enrol-openpgp.js";
import { obtainOpenPgp } from "../../client/tasks/enrol-openpgp.js";
import { openPgpKeyTypes, parseKeyType } from "../../crypto/key-spec.js";
import { reportEnrolment } from "../terminal/enrolment.js";
import { collect, examples, run } from "../terminal/options.js";
import { addConnectionOptions } from "./connection.js";
import { addLoginOptions, withLogin } from "./login.js";

async function enroll(options: OpenPgpOptions, path: string | undefined): Promise<void> {
  const { output, json } = options;
  // With --json, standard output is for the error.
  const reportPartial: OnPartial = ({ outcome, certificate }) =>
    reportEnrolment({ output }, { outcome, certificate: json && output === undefined ? "" : certificate });
  await reportEnrolment(options, await obtainOpenPgp(withLogin(options), path, reportPartial));
}

export function register(parent: Command): void {
  const command = parent
    .command("openpgp")
    .description("have the User IDs of an OpenPGP key certified")
    .argument("[key]", "a public or secret key, or - for standard input; only its public part is sent")
    .option(
      "--user-id <text>",
      "send only this User ID, by its text or address; or give it to a new key (repeatable)",
      collect,
    )
    .option("--generate <type>", `let the CA make the key: ${openPgpKeyTypes.join(", ")}`, (text) =>
      parseKeyType(text, openPgpKeyTypes),
    )
    .option(
      "--generate-subkey <type[:usage]>",
      "let the CA make a subkey, to encrypt, sign or authenticate (repeatable)",
      collect,
    )
    .addOption(
      new Option(
        "--key-version <version>",
        "of a new key; GnuPG reads only 4, the default for a classical one",
      ).choices(["4", "6"]),
    )
    .option("--new-key <file>", "save the secret key in this new file (default: FINGERPRINT.key.asc)")
    .option("--validity <duration>", "of the certification (default: the longest that the CA allows)", parseDuration)
    .option("--notation <name=value>", "put this in the certification (repeatable)", collect)
    .option("--policy-uri <uri>", "put this in the certification")
    .option("--approve", "approve the certification at once, and publish that; gpg-agent signs for a public key");
  addLoginOptions(addConnectionOptions(command))
    .addHelpText(
      "after",
      examples(
        "gpg --export alice@example.org |",
        "  certbridge enroll openpgp - --server http://127.0.0.1:8290 --ref alice --secret-file alice.secret |",
        "  gpg --import",
        "certbridge enroll openpgp --server http://127.0.0.1:8290 --ref bob --secret-file bob.secret \\",
        "  --generate ed25519 --user-id 'Bob <bob@example.org>' --new-key bob.key.asc -o bob.asc",
      ),
    )
    .action(run(enroll));
}
