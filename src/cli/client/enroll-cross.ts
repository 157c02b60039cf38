import type { Command } from "commander";
import { parseDuration } from "../../base/time.js";
import { type CrossOptions, obtainCross } from "../../client/tasks/enrol-cross.js";
import { reportEnrolment } from "../terminal/enrolment.js";
import { examples, parsePathLength, run } from "../terminal/options.js";
import { addConnectionOptions } from "./connection.js";

async function enroll(options: CrossOptions): Promise<void> {
  await reportEnrolment(options, await obtainCross(options));
}

export function register(parent: Command): void {
  const command = parent
    .command("cross")
    .description("get a cross-certificate for a CA of your own, followed by its issuers")
    .requiredOption("--ca-cert <file>", "your CA's certificate, which signs the request unless --ref or --cert does")
    .requiredOption("--key <file>", "your CA's private key")
    .option("--validity <duration>", "such as 1y (default: until your CA's certificate ends)", parseDuration)
    .option("--path-length <count>", "how many CAs may stand below yours", parsePathLength);
  addConnectionOptions(command)
    .addHelpText(
      "after",
      examples(
        "certbridge enroll cross --server http://127.0.0.1:8290 --ref partner --secret-file partner.secret \\",
        "  --ca-cert partner-ca.pem --key partner-ca.key -o cross.pem",
      ),
    )
    .action(run(enroll));
}
