import { type Command, Option } from "commander";
import { hex } from "../base/bytes.js";
import { CertbridgeError, fail } from "../base/errors.js";
import { createFile } from "../base/files.js";
import { quote } from "../base/text.js";
import { parseDuration, type Seconds, systemClock } from "../base/time.js";
import { enrolOpenPgp, type OpenPgpResult } from "../client/openpgp/enrol.js";
import {
  buildTemplate,
  type OpenPgpWish,
  type SubkeyUsage,
  subkeyFamily,
  subkeyUsages,
} from "../client/openpgp/template.js";
import { type KeyType, keyTypes, namedSpecs, parseKeyType } from "../crypto/key-spec.js";
import { armorCertificates, armorPackets } from "../openpgp/armor.js";
import { type Certificate, mergeCertificates, packetsOf, primaryKeyOf } from "../openpgp/certificate.js";
import { restoreSecrets, withSecrets } from "../openpgp/secret/packet.js";
import { signingKey } from "../openpgp/self-signing.js";
import { agentSigningKey, approveOwnCa } from "./support/approver.js";
import {
  addConnectionOptions,
  type ConnectionOptions,
  chooseServer,
  prepareEnrolment,
  reportEnrolment,
} from "./support/connection.js";
import { checkOutputs } from "./support/destination.js";
import { newPassphrase, type OpenPgpKeyFile, readOpenPgpKeyFile, unlockPrimaryKey } from "./support/keys.js";
import { collect, examples, run } from "./support/options.js";
import { note } from "./support/output.js";
import { canGetPassphrase } from "./support/passphrase.js";

interface Options extends ConnectionOptions {
  readonly userId?: string[];
  readonly generate?: KeyType;
  readonly generateSubkey?: string[];
  readonly keyVersion?: "4" | "6";
  readonly newKey?: string;
  readonly validity?: Seconds;
  readonly notation?: string[];
  readonly policyUri?: string;
  readonly approve?: boolean;
}

function parseSubkey(text: string): NonNullable<OpenPgpWish["subkeys"]>[number] {
  const [type = "", usage = "encrypt"] = text.split(":");
  if (!Object.hasOwn(subkeyUsages, usage))
    fail("usage", `${quote(usage)} is not a usage. Use ${Object.keys(subkeyUsages).join(", ")}.`);
  return { family: subkeyFamily(type, usage as SubkeyUsage), usage: usage as SubkeyUsage };
}

function parseNotation(text: string): [string, string] {
  const [, name, value] = /^([^=]+@[^=]+)=(.*)$/s.exec(text) ?? [];
  return name === undefined || value === undefined
    ? fail("usage", `${quote(text)} is not a notation. Write it as name@example.org=value.`)
    : [name, value];
}

/** A secret key signs the request. Where it is only optional, one that cannot be opened here leaves the proof to its self-signatures. */
async function unlockIfPossible(
  file: OpenPgpKeyFile,
  options: Options,
  isNeeded: boolean,
): Promise<Awaited<ReturnType<typeof unlockPrimaryKey>> | undefined> {
  if (file.secretPackets.length === 0 && !isNeeded) return undefined;
  return unlockPrimaryKey(file, options).catch((error: unknown) => {
    const isAbsent =
      error instanceof CertbridgeError &&
      (error.code === "not_found" || (error.code === "usage" && !canGetPassphrase(options)));
    if (isNeeded || !isAbsent) throw error;
    note("The secret key is locked or elsewhere, so its self-signatures are the proof of possession.");
    return undefined;
  });
}

async function enroll(options: Options, path: string | undefined): Promise<void> {
  const { generate, userId: userIds, validity: lifetime, policyUri, newKey } = options;
  if ((path === undefined) === (generate === undefined))
    fail("usage", "Either name the key to certify, or have one made with --generate.");
  if (options.keyVersion !== undefined && generate === undefined) fail("usage", "--key-version goes with --generate.");
  const subkeys = options.generateSubkey?.map(parseSubkey);
  const notations = options.notation?.map(parseNotation);
  const generates = generate !== undefined || subkeys !== undefined;
  if (newKey !== undefined && !generates) fail("usage", "--new-key goes with --generate or --generate-subkey.");
  const [connection, enrolOptions] = await prepareEnrolment(options);
  const file = path === undefined ? undefined : await readOpenPgpKeyFile(path);
  // Without --new-key, the key goes into the current folder under its fingerprint.
  await checkOutputs(options, [options.output], [generates ? (newKey ?? "FINGERPRINT.key.asc") : undefined]);
  const unlocked = file && (await unlockIfPossible(file, options, generates));
  const passphrase = generates ? (unlocked?.passphrase ?? (await newPassphrase(options, "the new key"))) : undefined;

  const ownKey = unlocked && signingKey(unlocked.secret);
  // Found now, so that a key that cannot approve does not cost the credential a use.
  const approver =
    options.approve && file ? (ownKey ?? (await agentSigningKey(primaryKeyOf(file.certificate)))) : undefined;

  // What was held back from the CA is put back, so that the output can take the place of the input.
  const whole = (certificate: Certificate): Certificate =>
    file ? mergeCertificates(file.certificate, certificate) : certificate;
  let keyFile: string | undefined;
  const keep = async ({ certificate, secrets }: OpenPgpResult): Promise<void> => {
    if (secrets.length === 0) return;
    const earlier = restoreSecrets(packetsOf(whole(certificate)), file?.secretPackets ?? []);
    keyFile =
      newKey ??
      `${hex((file ? secrets[0]?.key : undefined)?.fingerprint ?? primaryKeyOf(certificate).fingerprint)}.key.asc`;
    await createFile(keyFile, armorPackets(await withSecrets(earlier, secrets, passphrase)));
  };
  const key =
    file?.certificate ??
    ({ generate: namedSpecs[generate ?? "ed25519"], version: options.keyVersion === "6" ? 6 : 4 } as const);
  const template = buildTemplate({ key, userIds, subkeys, lifetime, notations, policyUri }, systemClock());
  const result = await enrolOpenPgp(connection, template, { ...enrolOptions, keep }, ownKey);
  const { certificate, issuer, userIds: names, notAfter, changes } = result;
  const outcome = {
    id: hex(primaryKeyOf(certificate).fingerprint),
    kind: "openpgp",
    names,
    notAfter,
    issuer,
    changes,
    keyFile,
  };
  const armored = (final: Certificate): string => armorCertificates([whole(final), ...(file?.issuers ?? [])]);
  if (!options.approve) return reportEnrolment(options, outcome, armored(certificate));
  const primary = approver ?? signingKey(result.secrets[0] ?? fail("bad_reply", "The CA sent no secret key."));
  const approved = await approveOwnCa(await chooseServer(options), certificate, result.issuerKey, primary).catch(
    async (error: unknown) => {
      // The certification is ours whatever came of its approval. With --json, standard output is for the error.
      await reportEnrolment(
        { output: options.output },
        outcome,
        options.json && options.output === undefined ? "" : armored(certificate),
      );
      throw error;
    },
  );
  await reportEnrolment(options, outcome, armored(approved));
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
    .option("--generate <type>", `let the CA make the key: ${keyTypes.join(", ")}`, parseKeyType)
    .option(
      "--generate-subkey <type[:usage]>",
      "let the CA make a subkey, to encrypt, sign or authenticate (repeatable)",
      collect,
    )
    .addOption(
      new Option("--key-version <version>", "of a new key; GnuPG reads only 4, the default").choices(["4", "6"]),
    )
    .option("--new-key <file>", "save the secret key in this new file (default: FINGERPRINT.key.asc)")
    .option("--validity <duration>", "of the certification (default: the longest that the CA allows)", parseDuration)
    .option("--notation <name=value>", "put this in the certification (repeatable)", collect)
    .option("--policy-uri <uri>", "put this in the certification")
    .option("--approve", "approve the certification at once, and publish that; gpg-agent signs for a public key");
  addConnectionOptions(command)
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
