import type { Command } from "commander";
import { examples } from "../terminal/options.js";
import { register as registerAttribute } from "./enroll-attribute.js";
import { register as registerCross } from "./enroll-cross.js";
import { register as registerOpenPgp } from "./enroll-openpgp.js";
import { register as registerX509 } from "./enroll-x509.js";

export function register(program: Command): void {
  const enroll = program
    .command("enroll")
    .description("ask a CA for a certificate")
    .addHelpText(
      "after",
      examples(
        "certbridge enroll x509 --ref gw --secret-file gw.secret --new-key gw.key --san gw.example.org -o gw.pem",
        "certbridge enroll openpgp --help",
      ),
    );
  registerX509(enroll);
  registerOpenPgp(enroll);
  registerAttribute(enroll);
  registerCross(enroll);
}
