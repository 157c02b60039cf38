import type { Command } from "commander";
import { fail, within } from "../base/errors.js";
import { quote } from "../base/text.js";
import { cmpUrl, fetchUntrustedRoot } from "../client/transport.js";
import { certificateLabel, certificatesPem, fingerprintOf } from "../x509/certificate.js";
import { readCertificates } from "../x509/files.js";
import { checkOutputs, type Destination, saveOutput } from "./support/destination.js";
import { examples, type GlobalOptions, run } from "./support/options.js";
import { note, printJson, write } from "./support/output.js";
import { pinnedFile, readPinned, savePinned } from "./support/pinned.js";

interface Options extends GlobalOptions, Destination {
  readonly server: URL;
  readonly fingerprint: string;
  readonly force?: boolean;
}

/** As `init` prints it, or OpenSSL does. */
function parseFingerprint(text: string): string {
  const digits = text.replace(/^(sha-?256( fingerprint)?[=:]|0x)|[\s:]/gi, "").toUpperCase();
  return /^[0-9A-F]{64}$/.test(digits)
    ? digits
    : fail("usage", `${quote(text)} is not a SHA-256 fingerprint, which has 64 hexadecimal digits.`);
}

async function bootstrap(options: Options): Promise<void> {
  const { server, fingerprint, force, output } = options;
  await checkOutputs(options, [output]);
  const earlier = force ? undefined : await readPinned();
  if (earlier && fingerprintOf(earlier.root) !== fingerprint)
    fail(
      "already_exists",
      `${pinnedFile()} pins another root, ${certificateLabel(earlier.root)}. Replace it with --force.`,
    );
  const bytes = await fetchUntrustedRoot(server);
  const root =
    within("The server's root cannot be read", () => readCertificates(bytes), "bad_reply").find(
      (each) => fingerprintOf(each) === fingerprint,
    ) ??
    // Its own is not shown, or people would copy that.
    fail(
      "bad_reply",
      `The root of ${server.origin} does not have this fingerprint, so nothing was saved. Check both with the CA's operator.`,
    );

  const certificate = certificatesPem([root]);
  await savePinned({ server, root });
  await saveOutput(options, certificate);
  if (options.json) return printJson({ server: server.href, fingerprint, config: pinnedFile(), certificate });
  if (output === "-") await write(certificate);
  note(`Pinned ${certificateLabel(root)} in ${pinnedFile()}. Client commands need no --server or --trust now.`);
}

export function register(program: Command): void {
  program
    .command("bootstrap")
    .description("fetch a CA's root, check its fingerprint, and make that CA the default for client commands")
    .requiredOption("--server <url>", "the CA", cmpUrl)
    .requiredOption("--fingerprint <hex>", "the root's SHA-256, from the CA's operator", parseFingerprint)
    .option("--force", "replace another CA that is pinned")
    .option("-o, --output <file>", "write the root to a file too")
    .addHelpText(
      "after",
      examples("certbridge bootstrap --server http://127.0.0.1:8290 --fingerprint 9F3C… -o root.pem"),
    )
    .action(run(bootstrap));
}
