import { type Command, Option } from "commander";
import { hex } from "../base/bytes.js";
import { type Revocable, requestRevocation } from "../client/revoke.js";
import { primaryKeyOf } from "../openpgp/certificate.js";
import { publicKeyOf } from "../openpgp/key.js";
import type { RevocationReason } from "../x509/extensions.js";
import {
  addServerOptions,
  type ConnectionOptions,
  connect,
  enrolOptionsFrom,
  namesIdentity,
  readIdentity,
} from "./support/connection.js";
import { type Held, type HolderOptions, holderIdentity, readHeld } from "./support/held.js";
import { examples, run } from "./support/options.js";
import { note, printJson } from "./support/output.js";
import { reasonOption } from "./support/reason.js";

interface Options extends ConnectionOptions, HolderOptions {
  readonly reason: RevocationReason;
  readonly release?: boolean;
}

function targetIn(held: Held): [id: string, target: Revocable] {
  if (held.kind !== "openpgp") return [held.certificate.serial, held.certificate];
  const key = primaryKeyOf(held.file.certificate);
  return [hex(key.fingerprint), { primaryKey: publicKeyOf(key) }];
}

async function request(options: Options, path: string): Promise<void> {
  const { reason, release } = options;
  const held = await readHeld(path, options);
  const [id, target] = targetIn(held);
  const identity = await (namesIdentity(options) ? readIdentity(options) : holderIdentity(held, options));
  await requestRevocation(
    await connect(options, identity),
    target,
    release ? "release" : reason,
    enrolOptionsFrom(options),
  );
  if (options.json)
    return printJson({ id, kind: held.kind, ...(release ? { status: "valid" } : { status: "revoked", reason }) });
  note(
    `The CA has ${release ? `released ${id}` : reason === "certificateHold" ? `put ${id} on hold` : `revoked ${id}`}.`,
  );
  if (held.kind === "openpgp" && reason === "keyCompromise")
    note(
      "That ends the CA's certifications. For those who trust the key in other ways, publish its own revocation too.",
    );
}

export function register(program: Command): void {
  const command = program
    .command("request-revocation")
    .description("ask the CA to revoke a certificate of any kind")
    .argument("<file>", "the certificate")
    .addOption(
      new Option("--key <file>", "its private key (default: in the file, or NAME.key beside NAME.pem)").conflicts([
        "cert",
        "ref",
      ]),
    )
    .addOption(reasonOption())
    .addOption(new Option("--release", "lift a hold that you placed").conflicts("reason"));
  addServerOptions(command)
    .addHelpText(
      "after",
      examples(
        "certbridge request-revocation gw.pem --reason keyCompromise",
        "gpg --export-secret-keys alice@example.org | certbridge request-revocation - --reason superseded",
        "certbridge request-revocation gw.pem --cert ra.pem --cert-key ra.key --reason certificateHold",
      ),
    )
    .action(run(request));
}
