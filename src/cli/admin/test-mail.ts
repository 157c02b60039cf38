import { randomUUID } from "node:crypto";
import type { Command } from "commander";
import { fail } from "../../base/errors.js";
import { type Ca, configFile } from "../../ca/ca.js";
import { deliver } from "../../server/notices/smtp.js";
import { trialLetter } from "../../server/notices/wording.js";
import { examples, type GlobalOptions, run } from "../terminal/options.js";
import { note, printJson } from "../terminal/output.js";
import { withCa } from "./shared/operator.js";

async function mailOperators(ca: Ca): Promise<readonly string[]> {
  const mail =
    ca.config.mail ??
    fail("bad_configuration", `Notices are off. Add [mail] to ${configFile}, with host, from and operators.`);
  const mailing = { ...ca, mail };
  for (const to of mail.operators) {
    const delivery = await deliver(mailing, { ...trialLetter(mailing), to, id: randomUUID() });
    if (delivery.result !== "sent") fail("unavailable", delivery.cause);
  }
  return mail.operators;
}

async function testMail(options: GlobalOptions): Promise<void> {
  const sentTo = await withCa(options, mailOperators);
  if (options.json) return printJson({ sentTo });
  note(`The mail server took a mail for ${sentTo.join(", ")}. Check that it arrives.`);
}

export function register(program: Command): void {
  program
    .command("test-mail")
    .description("try the settings for notices, with a mail to each operator")
    .addHelpText("after", examples("certbridge test-mail"))
    .action(run(testMail));
}
