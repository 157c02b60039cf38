import { hex } from "../../base/bytes.js";
import { CertbridgeError, fail } from "../../base/errors.js";
import { createFile } from "../../base/files.js";
import { quote } from "../../base/text.js";
import { type Seconds, systemClock } from "../../base/time.js";
import {
  buildTemplate,
  type OpenPgpWish,
  type SubkeyUsage,
  subkeyFamily,
  subkeyUsages,
} from "../../bridge/openpgp-template.js";
import { type KeyType, namedSpecs } from "../../crypto/key-spec.js";
import { armorCertificates, armorPackets } from "../../openpgp/armor.js";
import { type Certificate, mergeCertificates, packetsOf, primaryKeyOf } from "../../openpgp/certificate.js";
import { restoreSecrets, withSecrets } from "../../openpgp/secret/packet.js";
import type { Passphrase } from "../../openpgp/secret/s2k.js";
import { signingKey } from "../../openpgp/self-signing.js";
import { usualVersion } from "../../openpgp/template/key.js";
import {
  agentSigningKey,
  newPassphrase,
  type OpenPgpKeyFile,
  readOpenPgpKeyFile,
  unlockPrimaryKey,
} from "../files/openpgp.js";
import { checkOutputs } from "../files/outputs.js";
import { enrolOpenPgp, type OpenPgpResult } from "../requests/openpgp.js";
import type { Enrolment, OnPartial } from "./connection.js";
import { type ConnectionOptions, chooseServer, openJournal, prepareEnrolment, wholePath } from "./connection.js";
import { approveOwnCa } from "./publish.js";

// Has an OpenPGP key certified: the user's own, or one that the CA generates.

export interface OpenPgpOptions extends ConnectionOptions {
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
  options: OpenPgpOptions,
  isNeeded: boolean,
): Promise<Awaited<ReturnType<typeof unlockPrimaryKey>> | undefined> {
  if (file.secretPackets.length === 0 && !isNeeded) return undefined;
  return unlockPrimaryKey(file, options).catch((error: unknown) => {
    const isAbsent =
      error instanceof CertbridgeError &&
      (error.code === "not_found" || (error.code === "usage" && !options.user.canGivePassphrase));
    if (isNeeded || !isAbsent) throw error;
    options.user.note("The secret key is locked or elsewhere, so its self-signatures are the proof of possession.");
    return undefined;
  });
}

const generatesKeys = ({ generate, generateSubkey }: OpenPgpOptions): boolean =>
  (generate ?? generateSubkey) !== undefined;

function checkOptions(options: OpenPgpOptions, path: string | undefined): void {
  const { generate, keyVersion, newKey } = options;
  if ((path === undefined) === (generate === undefined))
    fail("usage", "Either name the key to certify, or have one made with --generate.");
  if (keyVersion !== undefined && generate === undefined) fail("usage", "--key-version goes with --generate.");
  if (newKey !== undefined && !generatesKeys(options))
    fail("usage", "--new-key goes with --generate or --generate-subkey.");
}

function wishIn(options: OpenPgpOptions): OpenPgpWish {
  const generate = namedSpecs[options.generate ?? "ed25519"];
  const version =
    options.keyVersion === undefined ? usualVersion(generate) : ({ 4: 4, 6: 6 } as const)[options.keyVersion];
  return {
    key: { generate, version },
    userIds: options.userId,
    subkeys: options.generateSubkey?.map(parseSubkey),
    lifetime: options.validity,
    notations: options.notation?.map(parseNotation),
    policyUri: options.policyUri,
  };
}

/** What was held back from the CA is put back, so that the output can take the place of the input. */
function withHeldBack(file: OpenPgpKeyFile | undefined, certificate: Certificate): Certificate {
  return file ? mergeCertificates(file.certificate, certificate) : certificate;
}

/** Returns the file's name, which by default is the fingerprint of the first key that was generated. */
async function saveSecrets(
  { newKey }: OpenPgpOptions,
  file: OpenPgpKeyFile | undefined,
  { certificate, secrets }: OpenPgpResult,
  passphrase: Passphrase | undefined,
): Promise<string> {
  const firstNew = (file && secrets[0]?.key) ?? primaryKeyOf(certificate);
  const path = newKey ?? `${hex(firstNew.fingerprint)}.key.asc`;
  const earlier = restoreSecrets(packetsOf(withHeldBack(file, certificate)), file?.secretPackets ?? []);
  await createFile(path, armorPackets(await withSecrets(earlier, secrets, passphrase)));
  return path;
}

export async function obtainOpenPgp(
  options: OpenPgpOptions,
  path: string | undefined,
  onPartial: OnPartial,
): Promise<Enrolment> {
  checkOptions(options, path);
  const [wish, generates] = [wishIn(options), generatesKeys(options)];
  const [connection, enrolOptions] = await prepareEnrolment(options);
  const file = path === undefined ? undefined : await readOpenPgpKeyFile(options, path);
  // Without --new-key, the key goes into the current folder under its fingerprint.
  await checkOutputs(options, [options.output], [generates ? (options.newKey ?? "FINGERPRINT.key.asc") : undefined]);
  const unlocked = file && (await unlockIfPossible(file, options, generates));
  const passphrase = generates ? (unlocked?.passphrase ?? (await newPassphrase(options, "the new key"))) : undefined;
  const ownKey = unlocked && signingKey(unlocked.secret);
  // Found now, so that a key that cannot approve does not cost the credential a use.
  const approver =
    options.approve && file ? (ownKey ?? (await agentSigningKey(primaryKeyOf(file.certificate)))) : undefined;

  let keyFile: string | undefined;
  const keep = async (result: OpenPgpResult): Promise<void> => {
    if (result.secrets.length > 0) keyFile = await saveSecrets(options, file, result, passphrase);
  };
  // Someone who has signed in can have only that address certified, whatever others their key has.
  const login = await options.signIn?.();
  const userIds = wish.userIds ?? (login && [login.address]);
  const template = buildTemplate({ ...wish, userIds, key: file?.certificate ?? wish.key }, systemClock());
  const own = file && hex(primaryKeyOf(file.certificate).fingerprint);
  const journal = await openJournal(options, { openpgp: wish, own, newKey: wholePath(options.newKey) });
  const result = await enrolOpenPgp(connection, template, { ...enrolOptions, keep, journal }, ownKey);
  const { certificate, issuer, userIds: names, notAfter, changes } = result;
  const id = hex(primaryKeyOf(certificate).fingerprint);
  const enrolmentWith = (final: Certificate): Enrolment => ({
    outcome: { id, kind: "openpgp", names, notAfter, issuer, changes, keyFile },
    certificate: armorCertificates([withHeldBack(file, final), ...(file?.issuers ?? [])]),
  });
  if (!options.approve) return enrolmentWith(certificate);

  const primary = approver ?? signingKey(result.secrets[0] ?? fail("bad_reply", "The CA sent no secret key."));
  const server = await chooseServer(options);
  return approveOwnCa(options, server, certificate, result.issuerKey, primary).then(
    enrolmentWith,
    async (error: unknown) => {
      await onPartial(enrolmentWith(certificate));
      throw error;
    },
  );
}
