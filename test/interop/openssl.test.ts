import { readFileSync, writeFileSync } from "node:fs";
import { beforeAll, expect, it, vi } from "vitest";
import { cliCa } from "../support/cli.js";
import { isBehindGateway } from "../support/privileges.js";
import { describeWith, openssl, run } from "../support/programs.js";
import { scratchFile } from "../support/scratch.js";

const keyOptions = {
  RSA: ["RSA", "-pkeyopt", "rsa_keygen_bits:2048"],
  "P-256": ["EC", "-pkeyopt", "ec_paramgen_curve:P-256"],
  Ed25519: ["ed25519"],
  "P-384": ["EC", "-pkeyopt", "ec_paramgen_curve:P-384"],
  "P-521": ["EC", "-pkeyopt", "ec_paramgen_curve:P-521"],
  Brainpool: ["EC", "-pkeyopt", "ec_paramgen_curve:brainpoolP256r1"],
  Ed448: ["ed448"],
};

async function newKey(type = "P-256") {
  const key = scratchFile();
  await openssl("genpkey", "-algorithm", ...keyOptions[type], "-out", key);
  return key;
}

async function cmp(access, key, ...flags) {
  const [certificate, chain] = [scratchFile(), scratchFile()];
  const usual = [
    "-cmd",
    "ir",
    "-subject",
    "/CN=gw.example.org",
    "-newkey",
    key,
    "-certout",
    certificate,
    "-extracertsout",
    chain,
  ];
  return { ...(await run("openssl", ["cmp", ...usual, ...access, ...flags])), certificate, chain };
}

async function expectStrictlyValid(ca, { status, output, certificate, chain }, ...flags) {
  expect(status, output).toBe(0);
  expect(
    (await openssl("verify", "-x509_strict", "-CAfile", ca.root, "-untrusted", chain, ...flags, certificate)).stdout,
  ).toContain(": OK");
}

const signingWith = (ca, certificate, key) => [
  "-server",
  `${ca.url}/.well-known/cmp`,
  "-cmd",
  "cr",
  "-cert",
  certificate,
  "-key",
  key,
  "-trusted",
  ca.root,
];

describeWith(["openssl"], "openssl cmp", () => {
  let ca;
  let client;
  beforeAll(async () => {
    ca = await cliCa();
    ca.configure((text) => text.replace('"10s"', '"1s"'));
    await ca.start();
    client = await ca.credential("--allow", "*.example.org", "192.0.2.0/24", "--uses", "unlimited");
  });

  it.each(Object.keys(keyOptions))(
    "enrols a %s key with and without implicit confirmation, and then signs a cr with it",
    async (type) => {
      const key = await newKey(type);
      const confirmed = await cmp(client.openssl, key);
      await expectStrictlyValid(ca, confirmed, "-purpose", "sslserver", "-verify_hostname", "gw.example.org");
      expect(confirmed.output).toContain("received PKICONF");
      const implicit = await cmp(client.openssl, key, "-implicit_confirm");
      await expectStrictlyValid(ca, implicit);
      expect(implicit.output).not.toContain("CERTCONF");
      // OpenSSL 3.0 cannot protect a message with EdDSA.
      if (type.startsWith("Ed")) return;
      const signed = await cmp(signingWith(ca, confirmed.certificate, key), await newKey());
      await expectStrictlyValid(ca, signed);
      expect(signed.output).toMatch(/received CP.*received PKICONF/s);
    },
  );

  it("gets the root under a MAC, alternative names, a shorter life, and other MAC algorithms", async () => {
    const root = scratchFile();
    const flags = [
      "-sans",
      "www.example.org 192.0.2.7",
      "-days",
      "2",
      "-cacertsout",
      root,
      "-digest",
      "sha512",
      "-mac",
      "hmacWithSHA256",
      "-keep_alive",
      "2",
    ];
    const result = await cmp(client.openssl, await newKey(), ...flags);
    await expectStrictlyValid(ca, result, "-verify_ip", "192.0.2.7", "-verify_hostname", "www.example.org");
    expect(readFileSync(root, "utf8")).toBe(readFileSync(ca.root, "utf8"));
    expect(
      (await run("openssl", ["x509", "-in", result.certificate, "-checkend", `${2 * 86400 + 60}`])).stdout,
    ).toContain("will expire");
  });

  it.each([
    [["-secret", "pass:a guess"], /badMessageCheck.*shared secret is wrong/],
    [["-ref", "nobody"], /badMessageCheck.*shared secret is wrong/],
    [["-sans", "www.example.net"], /notAuthorized.*www.example.net/],
    [["-popo", "-1"], /badPOP/],
    [["-popo", "0"], /notAuthorized.*registration authority/],
    [["-unprotected_requests"], /badMessageCheck.*not protected/],
  ])("can authenticate and read the refusal of %j", async (flags, text) => {
    const before = await ca.json("list");
    // A gateway refuses that one itself, and has no key to sign with.
    const unsigned = isBehindGateway() && flags.includes("-unprotected_requests") ? ["-unprotected_errors"] : [];
    const { status, output } = await cmp(client.openssl, await newKey(), "-trusted", ca.root, ...flags, ...unsigned);
    expect([status, output]).toEqual([1, expect.stringMatching(text)]);
    expect(await ca.json("list")).toEqual(before);
  });

  it("is refused a replay", async () => {
    const [key, request] = [await newKey(), scratchFile()];
    expect((await cmp(client.openssl, key, "-implicit_confirm", "-reqout", request)).status).toBe(0);
    expect((await cmp(client.openssl, key, "-implicit_confirm", "-reqin", request)).output).toContain(
      "transactionIdInUse",
    );
  });

  it("rejects a certificate, and then finds it on the CRL", async () => {
    const key = await newKey();
    const kept = await cmp(client.openssl, key);
    const otherRoot = scratchFile();
    await openssl("req", "-x509", "-key", key, "-subj", "/CN=Other", "-out", otherRoot);
    expect((await cmp(client.openssl, key, "-out_trusted", otherRoot)).output).toContain("received PKICONF");
    const { id, status } = (await ca.json("list")).at(-1);
    expect(status).toBe("revoked");

    const rejected = scratchFile((await ca.json("export", id)).certificate);
    const crlNamedBy = async (certificate) => {
      const { stdout } = await openssl("x509", "-in", certificate, "-noout", "-ext", "crlDistributionPoints");
      return ["-crl_check", "-CRLfile", scratchFile(await ca.get(/\/crl\/\S+/.exec(stdout)[0]))];
    };
    await expectStrictlyValid(ca, kept, ...(await crlNamedBy(kept.certificate)));
    const checking = await crlNamedBy(rejected);
    expect(
      (await run("openssl", ["verify", "-CAfile", ca.root, "-untrusted", kept.chain, ...checking, rejected])).output,
    ).toContain("certificate revoked");
  });

  it("polls until an operator approves", async () => {
    const held = await ca.credential("--allow", "gw.example.org", "--profile", "manual");
    const enrolment = cmp(held.openssl, await newKey(), "-total_timeout", "120");
    await vi.waitFor(() => expect(ca.log).toContain("pollRep"), { timeout: 60_000 });
    await ca.json("pending", "approve", (await ca.json("pending", "list"))[0].id);
    await expectStrictlyValid(ca, await enrolment);
  });

  // A gateway meets a CA's key only in TLS.
  it.each(isBehindGateway() ? ["ed448"] : ["rsa2048", "p384", "ed25519", "ed448"])(
    "works with a CA whose keys are %s",
    async (keyType) => {
      const other = await (await cliCa("--key-type", keyType)).start();
      const [access, key] = [await other.credential("--allow", "gw.example.org"), await newKey()];
      const first = await cmp(access.openssl, key);
      await expectStrictlyValid(other, first);
      await expectStrictlyValid(other, await cmp(signingWith(other, first.certificate, key), key));
      await other.stop();
    },
  );

  it("accepts what our client enrols for keys in OpenSSL's own forms", async () => {
    const [key, passphrase] = [await newKey("RSA"), scratchFile("open sesame\n")];
    const forms = [["-traditional"], ["-outform", "DER"], ["-aes256", "-passout", `file:${passphrase}`]];
    for (const form of forms) {
      const [file, certificate] = [scratchFile(), scratchFile()];
      await openssl("pkey", "-in", key, ...form, "-out", file);
      const result = await ca.run([
        "enroll",
        "x509",
        ...client.ours,
        "--key",
        file,
        "--passphrase-file",
        passphrase,
        "--san",
        "gw.example.org",
      ]);
      writeFileSync(certificate, result.stdout);
      await expectStrictlyValid(ca, { ...result, certificate, chain: certificate });
    }
  });
});
