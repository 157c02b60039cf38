import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import * as proton from "@protontech/openpgp";
import { beforeAll, describe, expect, it } from "vitest";
import { systemClock } from "../../src/base/time.js";
import { runsInJavaScript } from "../../src/crypto/post-quantum/operations.js";
import { keyPairFrom } from "../../src/crypto/private-key.js";
import { armorPackets, readKeyPackets } from "../../src/openpgp/armor.js";
import { parseKey } from "../../src/openpgp/key.js";
import { withSecrets } from "../../src/openpgp/secret/packet.js";
import { bin, cliCa, cliNode, enrolBoth, startDirectly } from "../support/cli.js";
import { newHsm, softHsm } from "../support/hsm.js";
import { node24, node24Env } from "../support/node24.js";
import { postQuantumKey } from "../support/post-quantum.js";
import { describeWith, succeed } from "../support/programs.js";
import { scratchFile, scratchFolder } from "../support/scratch.js";

const passphrase = "a passphrase for the new key";
const ca = await cliCa("--key-type", "mldsa65");
ca.env.CERTBRIDGE_KEY_PASSPHRASE = passphrase;
await ca.start();
const credential = () => ca.credential("--allow", "*@example.org");
const text = (path) => readFileSync(path, "utf8");
const algorithmsIn = (bytes) =>
  readKeyPackets(bytes).flatMap(({ type, body }) => ([6, 14].includes(type) ? parseKey(body).algorithm : []));
const caAlgorithms = async (node) => [
  algorithmsIn(await node.get("/ca.asc")),
  algorithmsIn(await node.get("/ca-v6.asc")),
];

async function generate(address, ...flags) {
  const [key, asc] = [scratchFile(), scratchFile()];
  const { id } = await ca.json(
    "enroll",
    "openpgp",
    ...(await credential()).ours,
    "--user-id",
    `<${address}>`,
    "--new-key",
    key,
    "-o",
    asc,
    ...flags,
  );
  return { id, key, asc };
}

describe("@protontech/openpgp", () => {
  let alice;
  beforeAll(async () => {
    alice = await generate("alice@example.org", "--generate", "mldsa65-ed25519", "--approve");
  }, 60_000);
  const servedKey = async (address) =>
    proton.readKey({ armoredKey: String(await ca.get(`/pks/lookup?op=get&search=${address}`)) });

  it("verifies our certification of algorithm 30", async () => {
    expect(await caAlgorithms(ca)).toEqual([[22], [30]]);
    const authority = await proton.readKey({ armoredKey: String(await ca.get("/ca-v6.asc")) });
    const results = await (await servedKey("alice@example.org")).verifyPrimaryUser([authority]);
    expect(results.filter(({ keyID }) => keyID.equals(authority.getKeyID())).map(({ valid }) => valid)).toEqual([true]);
  });

  it("signs with a key that we generated, and decrypts with its subkey", async () => {
    expect(algorithmsIn(readFileSync(alice.asc))).toEqual([30, 35]);
    const open = await servedKey("alice@example.org");
    const secret = await proton.decryptKey({
      privateKey: await proton.readPrivateKey({ armoredKey: text(alice.key) }),
      passphrase,
    });
    const armoredMessage = await proton.encrypt({
      message: await proton.createMessage({ text: "Hello" }),
      encryptionKeys: open,
      signingKeys: secret,
    });
    const message = await proton.readMessage({ armoredMessage });
    const { data } = await proton.decrypt({
      message,
      decryptionKeys: secret,
      verificationKeys: open,
      expectSigned: true,
    });
    expect(data).toBe("Hello");
  });

  it("makes a key that our client enrols, renews and revokes", async () => {
    const { privateKey } = await proton.generateKey({
      type: "pqc",
      userIDs: [{ email: "bob@example.org" }],
      config: { v6Keys: true },
    });
    const [file, asc] = [scratchFile(privateKey), scratchFile()];
    const { id } = await ca.json("enroll", "openpgp", file, ...(await credential()).ours, "-o", asc);
    expect(algorithmsIn(readFileSync(asc))).toEqual([30, 35]);
    const reach = ["--server", ca.url, "--trust", ca.root];
    await ca.json("renew", file, ...reach, "--user-id", "bob@example.org");
    await ca.json("request-revocation", file, ...reach, "--reason", "keyCompromise");
    const { status, keyBlocks, issuances } = await ca.json("show", id);
    expect([status, keyBlocks.length, issuances.length]).toEqual(["revoked", 1, 2]);
  });
});

describe("our client", () => {
  it("has algorithms 31 and 36 generated, with a subkey that signs, and inspects, prunes and renews the key", async () => {
    const subkeys = ["mlkem1024-x448", "mldsa65-ed25519:sign"].flatMap((type) => ["--generate-subkey", type]);
    const { key } = await generate("carol@example.org", "--generate", "ML-DSA-87+Ed448", ...subkeys);
    await ca.json("renew", key, "--server", ca.url, "--trust", ca.root, "--approve");
    const described = (await ca.run(["inspect", key])).stdout;
    for (const type of ["mldsa87-ed448", "mlkem1024-x448", "mldsa65-ed25519"]) expect(described).toContain(type);
    expect(described).not.toMatch(/not valid|problem/i);
    const pruned = await ca.run(["prune", scratchFile(await ca.get(`/pks/lookup?op=get&search=carol@example.org`))]);
    expect(algorithmsIn(Buffer.from(pruned.stdout)).sort()).toEqual([30, 31, 36]);
  }, 60_000);

  it("enrols, renews and revokes with an SLH-DSA key", async () => {
    const { key, secret, certificate } = await postQuantumKey("slhdsa128f", { created: systemClock() - 10 });
    const file = scratchFile(
      armorPackets(await withSecrets(await certificate("<dave@example.org>"), [{ key, pair: keyPairFrom(secret) }])),
    );
    const { id } = await ca.json("enroll", "openpgp", file, ...(await credential()).ours, "-o", scratchFile());
    const reach = ["--server", ca.url, "--trust", ca.root];
    await ca.json("renew", file, ...reach, "--user-id", "dave@example.org");
    await ca.json("request-revocation", file, ...reach, "--reason", "superseded");
    expect((await ca.json("show", id)).status).toBe("revoked");
  }, 120_000);

  it("gets a classical key certified in both formats, and converted, under the ML-DSA issuer", async () => {
    const { id, pem, asc } = await enrolBoth(ca, await credential());
    const exported = scratchFile((await ca.run(["export", id, "--as", "openpgp"])).stdout);
    for (const keyring of [asc, exported])
      expect((await ca.json("verify", keyring, "--trust", ca.root, "--issuers", pem)).valid).toBe(true);
  });

  it("says what cannot be done with such keys, before it spends a credential", async () => {
    const { key, asc } = await generate("erin@example.org", "--generate", "mldsa65-ed25519");
    const { ours, reference } = await credential();
    const x509 = ["enroll", "x509", ...ours, "--san", "erin@example.org"];
    const attempts = [
      [
        ["enroll", "openpgp", ...ours, "--generate", "mldsa65-ed25519", "--key-version", "4"],
        /must be of version 6, not 4/,
      ],
      [
        ["enroll", "openpgp", ...ours, "--generate", "ed25519", "--generate-subkey", "mlkem1024-x448"],
        /ML-KEM-1024\+X448 key must be of version 6/,
      ],
      [
        ["enroll", "openpgp", ...ours, "--generate", "mldsa65-ed25519", "--generate-subkey", "mlkem768-x25519:sign"],
        /can only encrypt/,
      ],
      [["enroll", "openpgp", asc, ...ours, "--approve"], /gpg-agent cannot hold an ML-DSA-65\+Ed25519 key/],
      [[...x509, "--openpgp-key", key], /ML-DSA-65\+Ed25519 keys are supported only in OpenPGP/],
      [
        [...x509, "--key-type", "mldsa65", "--new-key", scratchFile(), "--with-openpgp"],
        /ML-DSA-65, which OpenPGP has only as half/,
      ],
    ];
    for (const [args, refusal] of attempts) {
      const { status, output } = await ca.run([
        ...args,
        ...(args[1] === "openpgp" && args.includes("--generate") ? ["--new-key", scratchFile()] : []),
      ]);
      expect([status > 0, output]).toEqual([true, expect.stringMatching(refusal)]);
    }
    expect((await ca.json("credential", "list")).find((each) => each.reference === reference).uses).toBe(0);
  }, 60_000);
});

describeWith([node24], "Node.js 24", () => {
  it("serves with the composite CA key that the other made, and its client's signatures pass", async () => {
    const other = cliNode({ ...node24Env, CERTBRIDGE_KEY_PASSPHRASE: passphrase });
    await other.json("init", "--name", "Example", "--domain", "example.org", "--openpgp-key-type", "mldsa87-ed448");
    await startDirectly(other, [], ["sh", "-c", `shift; exec '${node24}' "$@"`, "sh"]);
    const { key, secret, certificate } = await postQuantumKey("slhdsa128f", { created: systemClock() - 10 });
    const file = scratchFile(
      armorPackets(await withSecrets(await certificate("<frank@example.org>"), [{ key, pair: keyPairFrom(secret) }])),
    );
    const flags = async (node) => [...(await node.credential("--allow", "*@example.org")).ours, "-o", scratchFile()];
    await other.json("enroll", "openpgp", file, ...(await flags(other)));
    await succeed(node24, [bin, "enroll", "openpgp", file, ...(await flags(ca))], { env: ca.env });
    for (const node of [other, ca])
      expect(algorithmsIn(await node.get("/pks/lookup?op=get&search=frank@example.org"))).toEqual([33]);
    expect(await caAlgorithms(other)).toEqual([[22], [31]]);
  }, 120_000);
});

it("rolls only the version 6 key over to a composite, and keeps it so", async () => {
  const old = await cliCa("--openpgp-key-type", "p256");
  const { stdout, output } = await old.run(["rollover", "openpgp", "--key-type", "mldsa65-ed25519"]);
  expect(stdout).toContain(old.fingerprints.openpgpFingerprint);
  expect(stdout).not.toContain(old.fingerprints.openpgpV6Fingerprint);
  expect(output).toMatch(/GnuPG users need do nothing.*\/ca-v6\.asc/);
  expect((await old.run(["status"])).stdout).toMatch(/\(v4\).*p256 key.*\n.*\(v6\).*mldsa65-ed25519 key/);
  await old.json("rollover", "openpgp");
  await old.start();
  expect((await caAlgorithms(old)).map((each) => each.sort())).toEqual([
    [19, 19],
    [19, 30, 30],
  ]);
}, 60_000);

it("replaces a stolen version 4 key too, when a composite is asked for", async () => {
  const old = await cliCa();
  const next = await old.json("rollover", "openpgp", "--key-type", "mldsa65-ed25519", "--compromised", "--yes");
  expect(next.openpgpFingerprint).not.toBe(old.fingerprints.openpgpFingerprint);
}, 60_000);

describeWith([softHsm, "softhsm2-util"], "a token", () => {
  it("is not asked for a composite", async () => {
    const node = cliNode((await newHsm()).env);
    const token = ["--pkcs11-module", softHsm, "--pkcs11-token", "daily"];
    const { output } = await node.run([
      "init",
      "--name",
      "E",
      "--domain",
      "example.org",
      ...token,
      "--openpgp-key-type",
      "mldsa65-ed25519",
    ]);
    expect([output, existsSync(node.root)]).toEqual([
      expect.stringMatching(/cannot keep a key of the type mldsa65-ed25519 in a token/),
      false,
    ]);
  });
});

it("loads no post-quantum library for a classical enrolment or conversion", async () => {
  const spy = join(scratchFolder(), "spy.cjs");
  writeFileSync(
    spy,
    `const Module = require("node:module"), load = Module._load;
    Module._load = (name, ...rest) => (/post-quantum/.test(name) && console.error("Loads", name), load(name, ...rest));`,
  );
  const env = { NODE_OPTIONS: `--require ${spy}`, CERTBRIDGE_KEY_PASSPHRASE: passphrase };
  const plain = cliNode(env);
  await plain.json("init", "--name", "Example", "--domain", "example.org");
  await plain.start();
  const { ours } = await plain.credential("--allow", "*@example.org");
  const enrolled = await plain.run([
    "enroll",
    "openpgp",
    ...ours,
    "--generate",
    "ed25519",
    "--user-id",
    "<a@example.org>",
    "--new-key",
    scratchFile(),
  ]);
  const converted = await plain.run(["convert", plain.root]);
  expect([enrolled.status, converted.status]).toEqual([0, 0]);
  expect(enrolled.output + converted.output + plain.log).not.toContain("Loads");
  const control = await plain.run(["inspect", scratchFile(await ca.get("/ca-v6.asc"))]);
  expect(control.output.includes("Loads")).toBe(runsInJavaScript("mldsa65"));
}, 60_000);
