import { readFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import * as openpgp from "openpgp";
import { beforeAll, expect, it } from "vitest";
import { decode, opaqueSequence, sequence, sequenceOf, writeElement } from "../../src/der/index.js";
import { Extensions } from "../../src/x509/extensions.js";
import { cliCa, enrolBoth } from "../support/cli.js";
import { describeWith, gnupg, openssl, run } from "../support/programs.js";
import { scratchFile } from "../support/scratch.js";

describeWith(["openssl", "gpg"], "one revocation", () => {
  let ca: Awaited<ReturnType<typeof cliCa>>;
  let client: { ours: string[] };
  let issuer: string;
  beforeAll(async () => {
    ca = await (await cliCa()).start();
    client = await ca.credential("--allow", "*@example.org", "--uses", "unlimited", "--attribute", "group=a");
    issuer = scratchFile(await ca.get("/chain.pem"));
  });

  const ocsp = (...flags) =>
    run("openssl", ["ocsp", "-CAfile", ca.root, "-verify_other", issuer, "-issuer", issuer, ...flags]);
  const ask = async (...flags) => (await ocsp(...flags, "-url", `${ca.url}/ocsp`)).output;

  async function underTest() {
    const { id, fingerprint, key, pem, asc } = await enrolBoth(ca, client);
    const gpg = gnupg();
    await gpg.trust(await ca.get("/ca.asc"));
    /** What OpenSSL, with the CRL and with OCSP, GnuPG and our verifier say now. */
    async function verdicts() {
      const { stdout: text } = await openssl("x509", "-in", pem, "-noout", "-text");
      expect(text).toMatch(/OCSP - URI:http:\S+\/ocsp\n/);
      const crl = scratchFile(await ca.get(/\/crl\/\S+/.exec(text)[0]));
      const checked = await run("openssl", ["verify", "-crl_check", "-CRLfile", crl, "-CAfile", issuer, pem]);
      const status = await ask("-cert", pem);
      expect(status).toContain("Response verify OK");
      expect(status).not.toContain("WARNING");
      await gpg(["--import"], (await ca.json("export", fingerprint)).certificate);
      await gpg(["--check-trustdb"]);
      return [
        /OK|certificate revoked/.exec(checked.output)?.[0],
        /: (good|revoked)/.exec(status)?.[1],
        /Reason: (\w+)/.exec(status)?.[1],
        Object.values(await gpg.validity(fingerprint))[0] === "f",
        (await ca.run(["verify", asc, "--trust", ca.root, "--crl", crl])).status,
      ];
    }
    return { id, fingerprint, key, pem, verdicts };
  }

  const accepted = ["OK", "good", undefined, true, 0];

  it.each(["id", "fingerprint"])("for keyCompromise, by %s, ends a key in OpenSSL and in GnuPG", async (by) => {
    const made = await underTest();
    expect(await made.verdicts()).toEqual(accepted);
    const { revoked } = await ca.json("revoke", made[by], "--reason", "keyCompromise");
    expect(revoked).toMatchObject([made.id, made.fingerprint].map((id) => ({ id, status: "revoked" })));
    expect(await made.verdicts()).toEqual(["certificate revoked", "revoked", "keyCompromise", false, 1]);
    const again = await ca.run(["enroll", "x509", ...client.ours, "--key", made.key, "--san", "alice@example.org"]);
    expect(again.stderr).toContain("reported compromised");
    expect(await ca.run(["revoke", made.id])).toMatchObject({
      status: 0,
      stderr: expect.stringContaining("revoked already"),
    });
  });

  it("can be a hold, which both then release", async () => {
    const { id, fingerprint, verdicts } = await underTest();
    for (const each of [id, fingerprint]) await ca.json("revoke", each, "--reason", "certificate-hold");
    expect(await verdicts()).toEqual(["certificate revoked", "revoked", "certificateHold", false, 1]);
    for (const each of [id, fingerprint])
      expect((await ca.json("release", each)).released).toMatchObject([{ status: "valid" }]);
    expect(await verdicts()).toEqual(accepted);
  });

  it("of a version 6 key is understood by OpenPGP.js", async () => {
    const { publicKey } = await openpgp.generateKey({
      type: "curve25519",
      userIDs: { email: "six@example.org" },
      config: { v6Keys: true },
    });
    const { id } = await ca.json("enroll", "openpgp", scratchFile(publicKey), ...client.ours);
    await ca.json("revoke", id);
    await sleep(1000);
    const [user] = (await openpgp.readKey({ armoredKey: (await ca.json("export", id)).certificate })).users;
    const authority = await openpgp.readKey({ armoredKey: `${await ca.get("/ca-v6.asc")}` });
    expect(await user.isRevoked(user.otherCertifications[0], authority.keyPacket)).toBe(true);
  });

  it("of an attribute certificate shows on its authority's CRL and in OCSP", async () => {
    const file = scratchFile();
    const { id } = await ca.json("enroll", "attribute", ...client.ours, "--holder", "a@example.org", "-o", file);
    const authority = scratchFile(await ca.get("/attribute-authority.pem"));
    const status = async () =>
      (
        await run("openssl", [
          "ocsp",
          "-VAfile",
          authority,
          "-issuer",
          authority,
          "-serial",
          `0x${id}`,
          "-url",
          `${ca.url}/ocsp`,
        ])
      ).output;
    expect(await status()).toMatch(/: good.*Response verify OK/s);
    expect(await ask("-serial", `0x${id}`, "-cert", authority)).toMatch(/: unknown.*: good/s);
    await ca.json("revoke", id, "--reason", "privilegeWithdrawn");
    expect(await status()).toContain(": revoked");
    const crl = scratchFile(await ca.get(`/crl/${(await ca.json("show", id)).issuances[0].issuer}.crl`));
    expect((await ca.run(["verify", file, "--trust", ca.root, "--crl", crl])).stdout).toMatch(
      /INVALID.*privilegeWithdrawn/s,
    );
  });

  it("needs the passphrase and a reason that exists", async () => {
    const { id } = await underTest();
    expect((await ca.run(["revoke", id, "--reason", "stolen"])).status).toBe(2);
    expect((await ca.run(["revoke", id, "--passphrase-file", "-"], "wrong")).status).toBe(1);
    expect((await ca.json("show", id)).status).toBe("valid");
  });

  it("is answered over GET too, never as good for an unknown serial, and not at all for what is malformed", async () => {
    const requestOf = async (...flags) => {
      const file = scratchFile();
      await ocsp(...flags, "-reqout", file);
      return readFileSync(file);
    };
    const read = async (bytes) => (await ocsp("-respin", scratchFile(bytes), "-resp_text")).output;
    const request = await requestOf("-sha256", "-serial", "0x1234");
    for (const text of [encodeURIComponent(request.toString("base64")), `/${request.toString("base64")}`])
      expect(await read(await ca.get(`/ocsp/${text}`))).toMatch(
        /Cert Status: unknown.*OCSP Nonce.*Response verify OK/s,
      );

    const post = async (body) =>
      read(Buffer.from(await (await fetch(`${ca.url}/ocsp`, { method: "POST", body })).arrayBuffer()));
    const plain = await requestOf("-no_nonce", "-serial", "1");
    const { list } = decode(sequence({ tbs: sequence({ list: sequenceOf(opaqueSequence) }) }), plain, "request").tbs;
    const built = (entries, ...extensions) =>
      writeElement(0x30, [
        writeElement(0x30, [
          writeElement(0x30, entries),
          ...extensions.map((each) => writeElement(0xa2, [Extensions.write([each])])),
        ]),
      ]);
    const nonce = (length) => ({
      extnID: "1.3.6.1.5.5.7.48.1.2",
      critical: false,
      extnValue: writeElement(4, [Buffer.alloc(length)]),
    });
    expect(await post(built(list, nonce(128)))).toContain("successful");
    for (const bad of [
      Buffer.alloc(0),
      plain.subarray(1),
      built([]),
      built(Array(33).fill(list[0])),
      built(list, nonce(129)),
      built(list, { ...nonce(1), extnID: "1.2.3", critical: true }),
    ])
      expect(await post(bad)).toContain("malformedrequest");
    expect(await post(await requestOf("-issuer", ca.root, "-serial", "1"))).toContain("unauthorized");
  });
});
