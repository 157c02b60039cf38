import type { Command } from "commander";
import { parseTime } from "../../base/time.js";
import type { VerificationOptions } from "../../client/tasks/verify.js";
import { verifyFile } from "../../client/tasks/verify.js";
import { collect, examples, type GlobalOptions, run } from "../terminal/options.js";
import { printJson, printLines } from "../terminal/output.js";
import { withProgress } from "../terminal/progress.js";

async function verify(options: Omit<VerificationOptions, "track"> & GlobalOptions, file: string): Promise<void> {
  const { report, rows } = await verifyFile({ ...options, track: (work) => withProgress("Verifying", work) }, file);
  process.exitCode = report.valid ? 0 : 1;
  if (options.json) return printJson(report);
  await printLines(
    rows.flatMap(({ valid, title, reason, steps }) => [
      `${valid ? "valid  " : "INVALID"}  ${title}`,
      ...[steps, reason].flatMap((line) => (line ? `         ${line}` : [])),
    ]),
  );
}

export function register(program: Command): void {
  program
    .command("verify")
    .description("revalidate the X.509 signatures in an OpenPGP keyring, or check an attribute certificate")
    .argument("<file>", "a keyring or an attribute certificate, or - for standard input")
    .requiredOption("--trust <file...>", "the certificates to trust, in X.509 or converted form")
    .option(
      "--issuers <file...>",
      "untrusted certificates for the path, such as an ML-DSA CA's, which no keyring can hold",
    )
    .option("--at <time>", "the time at which they must be valid (default: now)", parseTime)
    .option("--crl <file...>", "also check these CRLs")
    .option("--require-crl", "refuse a certificate that those CRLs do not cover")
    .option("--legacy", "accept SHA-1, MD5 and issuer keys under 2048 bits")
    .option("--target <name>", "for an attribute certificate: a name or group of your service (repeatable)", collect)
    .option("--holder <file>", "for an attribute certificate: the certificate that its holder must be")
    .addHelpText(
      "after",
      examples(
        "certbridge verify alice.asc --trust root.pem",
        "certbridge verify alice.asc --trust root.pem --crl crls.pem --require-crl",
        "certbridge verify old.pgp --trust old-root.pem --at 2007-01-01 --legacy",
        "certbridge verify admin.pem --trust root.pem --target app.example.org --holder alice.pem",
      ),
    )
    .action(run(verify));
}
