import { hex } from "../../base/bytes.js";
import { fail, withinAsync } from "../../base/errors.js";
import { createFile } from "../../base/files.js";
import { type OwnKey, withoutX509Signatures } from "../../bridge/own-key.js";
import { isX509Signature } from "../../bridge/signature.js";
import { agentKeys, agentSigner } from "../../crypto/gpg-agent.js";
import { armorPackets, readKeyPackets } from "../../openpgp/armor.js";
import {
  type Certificate,
  groupCertificates,
  isSecret,
  mergeCertificates,
  packetsOf,
  primaryKeyOf,
} from "../../openpgp/certificate.js";
import type { Key } from "../../openpgp/key.js";
import { publicKeyOf } from "../../openpgp/key.js";
import { type Packet, packetTypes } from "../../openpgp/packet.js";
import { postQuantumTitle } from "../../openpgp/post-quantum.js";
import { isProtected, publicPacket, unlockSecretPacket, withSecrets } from "../../openpgp/secret/packet.js";
import { Passphrase } from "../../openpgp/secret/s2k.js";
import type { SecretKey } from "../../openpgp/self-signing.js";
import type { SigningKey } from "../../openpgp/signing.js";
import type { ForUser } from "../user.js";

import { inputName, readInput } from "./input.js";

// Reads, unlocks and saves OpenPGP key files.

export interface OpenPgpKeyFile {
  readonly name: string;
  readonly certificate: Certificate;
  /** Still protected, as the file has them. */
  readonly secretPackets: readonly Packet[];
  /** The converted X.509 certificates of its chain, if they came with it. */
  readonly issuers: readonly Certificate[];
}

/** Such a key has nothing for a CA to certify, since nobody has signed with it. */
function isOnlyConverted({ primary, components }: Certificate): boolean {
  const followers = [primary, ...components].flatMap((component) => component.followers);
  return followers.length > 0 && followers.every(isX509Signature);
}

/** A file with one OpenPGP key, public or secret. */
export function parseOpenPgpKeyFile(content: Buffer, file: string): OpenPgpKeyFile {
  if (content.length === 0) fail("malformed_input", "it is empty. If it came from gpg --export, no key matched.");
  const packets = readKeyPackets(content);
  const all = groupCertificates(packets.map(publicPacket));
  const issuers = all.filter(isOnlyConverted);
  const none =
    issuers.length > 0
      ? "it has no self-signature. Add one with `certbridge convert --key`."
      : "it holds no OpenPGP key.";
  const [first = fail("malformed_openpgp", none), ...rest] = all.filter((each) => !isOnlyConverted(each));
  const fingerprints = new Set([first, ...rest].map((certificate) => hex(primaryKeyOf(certificate).fingerprint)));
  if (fingerprints.size > 1) {
    fail(
      "malformed_input",
      `it holds ${fingerprints.size} keys, among them ${[...fingerprints].slice(0, 5).join(", ")}. Export one, by its fingerprint.`,
    );
  }
  return {
    name: inputName(file),
    issuers,
    certificate: mergeCertificates(first, ...rest),
    secretPackets: packets.filter(isSecret),
  };
}

export function readOpenPgpKeyFile(options: ForUser, file: string): Promise<OpenPgpKeyFile> {
  return readInput(options, file, (content) => parseOpenPgpKeyFile(content, file));
}

function whereSecretIs({ algorithm }: Key): string {
  return postQuantumTitle(algorithm) === undefined
    ? "Export it with gpg --export-secret-keys."
    : "Give the file that was saved when the key was made.";
}

export async function unlockPrimaryKey(
  { name, certificate, secretPackets }: OpenPgpKeyFile,
  options: ForUser,
): Promise<{ secret: SecretKey; passphrase?: Passphrase }> {
  return withinAsync(`Cannot use the key in ${name}`, async () => {
    const packet = secretPackets.find(({ type }) => type === packetTypes.secretKey);
    if (packet === undefined)
      fail("not_found", `its secret part is needed. ${whereSecretIs(primaryKeyOf(certificate))}`);
    const passphrase = isProtected(packet) ? new Passphrase(await options.user.getPassphrase(name)) : undefined;
    return { secret: await unlockSecretPacket(packet, passphrase), passphrase };
  });
}

export async function newPassphrase(options: ForUser, what: string): Promise<Passphrase> {
  return new Passphrase(await options.user.getPassphrase(what, "new"));
}

/** Saves a converted key in the form that every OpenPGP program imports. */
export async function saveOwnKey(
  options: ForUser,
  path: string,
  { certificate, secrets }: OwnKey,
  passphrase: Passphrase,
): Promise<void> {
  await createFile(
    path,
    armorPackets(await withSecrets(packetsOf(withoutX509Signatures(certificate)), secrets, passphrase)),
  );
  const subkeys = certificate.components.filter(({ packet }) => packet.type === packetTypes.publicSubkey);
  if (subkeys.some(({ packet }) => !secrets.some(({ key }) => key.body.equals(packet.body))))
    options.user.note(`Warning: the key has a subkey whose secret is not in ${path}. Keep the file that has it.`);
  const [primary, subkey] = secrets;
  const isNew = subkey !== undefined && subkey.pair !== primary?.pair;
  options.user.note(
    `The secret OpenPGP key is in ${path}.${isNew ? " Its subkey for encryption is new, and there is no other copy." : ""}`,
  );
}

export async function agentSigningKey(key: Key, purpose = "approve certifications"): Promise<SigningKey> {
  const id = hex(key.fingerprint);
  const title = postQuantumTitle(key.algorithm);
  if (title !== undefined)
    fail("unsupported_algorithm", `gpg-agent cannot hold an ${title} key. Give the secret key of ${id} as a file.`);
  const keygrip =
    (await agentKeys()).get(id) ??
    fail("not_found", `GnuPG has no secret primary key for ${id}. Insert its card, or give the secret key as a file.`);
  return {
    key,
    signer: agentSigner(publicKeyOf(key), keygrip, `certbridge asks to ${purpose} with the key ${id}.`),
  };
}
