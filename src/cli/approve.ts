import { type Command, Option } from "commander";
import { hex } from "../base/bytes.js";
import { fail } from "../base/errors.js";
import { quote } from "../base/text.js";
import { isoTime, systemClock } from "../base/time.js";
import { cmpUrl } from "../client/transport.js";
import { agentKeys } from "../crypto/gpg-agent.js";
import { approve, type Choice, type Identity, identitiesOf, type Offered } from "../openpgp/approving.js";
import { armorCertificates, readKeyPackets } from "../openpgp/armor.js";
import {
  type Certificate,
  groupCertificates,
  isSecret,
  isUserIdNamed,
  primaryKeyOf,
  userIdsOf,
  writeCertificates,
} from "../openpgp/certificate.js";
import type { Key } from "../openpgp/key.js";
import { keyFinder, readablePrimaryKey, uniteCopies } from "../openpgp/keyring.js";
import { type Packet, packetTypes } from "../openpgp/packet.js";
import { issuerOf } from "../openpgp/pruning.js";
import { publicPacket } from "../openpgp/secret/packet.js";
import { signingKey } from "../openpgp/self-signing.js";
import { createdAt } from "../openpgp/signature.js";
import type { SigningKey } from "../openpgp/signing.js";
import { findSubpacket, subpacketTypes } from "../openpgp/subpackets.js";
import { agentSigningKey, publish, withPublished } from "./support/approver.js";
import { chooseServer } from "./support/connection.js";
import { checkOutputs, type Destination, deliver } from "./support/destination.js";
import { inputName, readInput } from "./support/input.js";
import { type OpenPgpKeyFile, readOpenPgpKeyFile, unlockPrimaryKey } from "./support/keys.js";
import { collect, examples, type GlobalOptions, run } from "./support/options.js";
import { note } from "./support/output.js";
import { printRows } from "./support/rows.js";

interface Options extends GlobalOptions, Destination {
  readonly add?: string[];
  readonly withdraw?: string[];
  readonly all?: boolean;
  readonly withdrawAll?: boolean;
  readonly userId?: string[];
  readonly holder?: string;
  readonly key?: string;
  readonly send?: boolean;
  readonly server?: URL;
  readonly trust?: string[];
  readonly binary?: boolean;
}

const asDigits = (text: string): string => text.replace(/^0x|[\s:]/gi, "").toUpperCase();
const idsOf = ({ fingerprint, keyId }: Key): string[] => [hex(fingerprint), hex(keyId)];

/** The one key in the keyring, or else the one that is named, or whose secret is at hand. */
async function chooseHolder(
  keyring: readonly Certificate[],
  secrets: readonly Packet[],
  holder: string | undefined,
): Promise<Certificate> {
  const isNamed = (certificate: Certificate, name: string): boolean =>
    idsOf(primaryKeyOf(certificate)).includes(asDigits(name)) ||
    userIdsOf(certificate).some(({ packet }) => isUserIdNamed(packet, name));
  let fitting = keyring.filter((each) => readablePrimaryKey(each) && (holder === undefined || isNamed(each, holder)));
  if (fitting.length > 1 && secrets.length > 0) {
    fitting = fitting.filter(({ primary }) =>
      secrets.some((secret) => publicPacket(secret).body.equals(primary.packet.body)),
    );
  } else if (fitting.length > 1) {
    const held = await agentKeys().catch(() => new Map());
    fitting = fitting.filter((each) => held.has(hex(primaryKeyOf(each).fingerprint)));
  }
  const [only, second] = fitting;
  return only && !second
    ? only
    : fail("usage", "It is not clear which key in the keyring is yours. Give its fingerprint with --holder.");
}

function describe(keyring: readonly Certificate[], { packet: identity }: Identity, offered: Offered) {
  const { id, signature, issuer, isApproved, isForged, isRevoked } = offered;
  const named = issuer?.fingerprint ?? findSubpacket(signature.hashed, subpacketTypes.issuerFingerprint)?.subarray(1);
  const known = issuer && keyring.find(({ primary }) => primary.packet.body.equals(issuer.body));
  return {
    id,
    userId: identity.type === packetTypes.userId ? identity.body.toString() : null,
    issuer: named ? hex(named) : issuerOf(offered).toUpperCase(),
    issuerName: (known && userIdsOf(known)[0]?.packet.body.toString()) ?? null,
    created: isoTime(createdAt(signature)),
    check: isForged ? "forged" : isRevoked ? "revoked" : issuer ? "verified" : "unchecked",
    approved: isApproved,
  };
}

function choiceFrom(
  { add = [], withdraw = [], all, withdrawAll }: Options,
  rows: ReadonlyMap<Offered, ReturnType<typeof describe>>,
): Choice {
  const isNamed = (offered: Offered, name: string): boolean =>
    [offered.id, rows.get(offered)?.issuer, issuerOf(offered).toUpperCase()].includes(asDigits(name));
  const offers = [...rows.keys()];
  const unknown = [...add, ...withdraw].find((name) => !offers.some((each) => isNamed(each, name)));
  if (unknown !== undefined)
    fail(
      "not_found",
      `No certification has the ID or the issuer ${quote(unknown)}. Run the command with no changes to list them.`,
    );
  const forged = add.find((name) => offers.every((each) => each.isForged || !isNamed(each, name)));
  if (forged !== undefined)
    fail(
      "malformed_input",
      `What claims to be the certification ${quote(forged)} does not verify with that issuer's key.`,
    );
  return {
    adds: (each) => !each.isForged && ((Boolean(all) && !each.isRevoked) || add.some((name) => isNamed(each, name))),
    withdraws: withdrawAll ? "all" : (each) => withdraw.some((name) => isNamed(each, name)),
  };
}

async function approveCommand(options: Options, path: string): Promise<void> {
  const changes = Boolean(options.add ?? options.withdraw ?? options.all ?? options.withdrawAll);
  if (!changes && (options.output ?? options.binary))
    fail("usage", "Say what to change, with --add, --all, --withdraw or --withdraw-all.");
  await checkOutputs(options, [options.output]);
  const packets = await readInput(path, readKeyPackets);
  const keyring = uniteCopies(groupCertificates(packets.map(publicPacket)));
  const keyFile = options.key === undefined ? undefined : await readOpenPgpKeyFile(options.key);
  const secrets = (keyFile?.secretPackets ?? packets.filter(isSecret)).filter(
    ({ type }) => type === packetTypes.secretKey,
  );
  const given = await chooseHolder(keyring, secrets, options.holder);
  const key = primaryKeyOf(given);
  const secretPackets = secrets.filter((secret) => publicPacket(secret).body.equals(key.body));
  if (keyFile && secretPackets.length === 0)
    fail("usage", `${keyFile.name} is not the secret key of ${hex(key.fingerprint)}.`);
  const server = options.send || options.server ? await chooseServer(options) : undefined;
  const holder = server ? await withPublished(server, given) : given;

  const keysWithId = keyFinder(keyring.flatMap((each) => readablePrimaryKey(each) ?? []));
  const missing = options.userId?.find((name) => !userIdsOf(holder).some(({ packet }) => isUserIdNamed(packet, name)));
  if (missing !== undefined) fail("usage", `The key has no User ID ${quote(missing)}.`);
  const identitiesIn = (certificate: Certificate): Identity[] =>
    identitiesOf(certificate, keysWithId, systemClock()).filter(
      ({ packet }) => options.userId?.some((name) => isUserIdNamed(packet, name)) ?? true,
    );
  const rowsIn = (identities: readonly Identity[]) =>
    new Map(
      identities.flatMap((identity) =>
        identity.offered.map((each) => [each, describe(keyring, identity, each)] as const),
      ),
    );
  const identities = identitiesIn(holder);
  const rows = rowsIn(identities);

  let result = holder;
  if (changes) {
    const file: OpenPgpKeyFile = keyFile ?? { name: inputName(path), certificate: given, secretPackets, issuers: [] };
    let signer: Promise<SigningKey> | undefined;
    const open = async (): Promise<SigningKey> =>
      secretPackets.length > 0 ? signingKey((await unlockPrimaryKey(file, options)).secret) : agentSigningKey(key);
    result = await approve(holder, identities, choiceFrom(options, rows), () => (signer ??= open()), systemClock());
    const after = [...rowsIn(identitiesIn(result)).values()];
    const whole = keyring.map((each) => (each === given ? result : each));
    const armored = armorCertificates(whole);
    if (!options.send || options.output !== undefined || options.json)
      await deliver(options, options.binary ? writeCertificates(whole) : armored, {
        id: hex(key.fingerprint),
        certifications: after,
        keyring: armored,
      });
    const unchecked = after.filter(({ approved, check }) => approved && check === "unchecked").length;
    note(
      `Approved: ${after.filter(({ approved }) => approved).length} of ${after.length}.${signer ? "" : " Nothing had to be signed."}`,
    );
    if (options.withdraw && !server && !signer)
      note("This copy has no such approval, and GnuPG keeps none. To withdraw one that is published, add --send.");
    if (unchecked > 0)
      note(`Of those, ${unchecked} could not be verified, since the issuer's key is not in the keyring.`);
  } else {
    await printRows([...rows.values()], options, {
      columns: {
        ID: ({ id }) => id,
        APPROVED: ({ approved }) => (approved ? "yes" : "no"),
        CHECK: ({ check }) => check,
        DATE: ({ created }) => created.slice(0, 10),
        ISSUER: ({ issuer, issuerName }) => `${issuer} ${issuerName ?? ""}`.trim(),
        ON: ({ userId }) => userId ?? "a User Attribute",
      },
      whenEmpty: "Nobody else has certified this key.",
    });
  }
  const revokers = [...rows.keys()].flatMap(({ isRevoked, issuer }) => (isRevoked && issuer) || []);
  if (server && options.send)
    await publish(
      server,
      result,
      keyring.filter(({ primary }) => revokers.some(({ body }) => body.equals(primary.packet.body))).slice(0, 15),
    );
}

export function register(program: Command): void {
  program
    .command("approve")
    .description("list other people's certifications on your OpenPGP key, and approve them for publication")
    .argument("<keyring>", "your key, with the certifiers' keys if you have them")
    .option("--add <id>", "approve this certification, or all by this fingerprint or key ID (repeatable)", collect)
    .option("--all", "approve all that are not forged or revoked")
    .addOption(
      new Option("--withdraw <id>", "withdraw this approval (repeatable)").argParser(collect).conflicts("withdrawAll"),
    )
    .option("--withdraw-all", "withdraw all earlier approvals, even of certifications that are not in the keyring")
    .option("--user-id <text>", "only on this User ID, by its text or address (repeatable)", collect)
    .option("--holder <fingerprint>", "which key in the keyring is yours")
    .option("--key <file>", "your secret key (default: in the keyring, else through gpg-agent)")
    .option("--send", "start from the approvals that the CA has, and publish the result there")
    .option("--server <url>", "the CA (default: the one from bootstrap)", cmpUrl)
    .option("--trust <file>", "its root, for HTTPS (repeatable; default: the one from bootstrap)", collect)
    .option("--binary", "write packets, not armor")
    .option("-o, --output <file>", "write the keyring to a file")
    .addHelpText(
      "after",
      examples(
        "gpg --export alice@example.org bob@example.org | certbridge approve -",
        "gpg --export alice@example.org bob@example.org | certbridge approve - --add 9C1D… --send",
        "certbridge approve alice.asc --key alice.key.asc --withdraw-all -o alice.asc",
      ),
    )
    .action(run(approveCommand));
}
