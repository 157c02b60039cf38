import { spawn } from "node:child_process";

import { readFileSync, writeFileSync } from "node:fs";

import { beforeAll, expect, it, vi } from "vitest";
import { certbridge, cliCa } from "../support/cli.js";
import { isBehindGateway } from "../support/privileges.js";
import { describeWith, freePort, gnupg, openssl, run } from "../support/programs.js";
import { onCleanUp, scratchFile } from "../support/scratch.js";

const p256 = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-noenc"];

/** A key and a certificate that OpenSSL alone made. Without an issuer it is self-signed. */
async function outside(subject, issuer?, ...flags) {
  const [key, certificate] = [scratchFile(), scratchFile()];
  const signing = issuer
    ? ["-CA", issuer.certificate, "-CAkey", issuer.key, "-addext", "basicConstraints=CA:FALSE"]
    : [];
  await openssl("req", "-x509", ...p256, "-subj", subject, "-keyout", key, "-out", certificate, ...signing, ...flags);
  return { key, certificate };
}

async function newKey(...algorithm) {
  const key = scratchFile();
  await openssl(
    "genpkey",
    "-algorithm",
    ...(algorithm.length > 0 ? algorithm : ["EC", "-pkeyopt", "ec_paramgen_curve:P-256"]),
    "-out",
    key,
  );
  return key;
}

const shown = async (certificate, ...flags) => (await openssl("x509", "-in", certificate, "-noout", ...flags)).stdout;

describeWith(["openssl", "gpg"], "the life cycle", () => {
  let ca;
  let secret;
  let chain;
  beforeAll(async () => {
    ca = await (await cliCa()).start();
    secret = await ca.credential("--allow", "*.example.org", "*@example.org", "--uses", "unlimited");
    chain = scratchFile(await ca.get("/chain.pem"));
  });
  const signed = ({ certificate, key }) => [
    "-server",
    `${ca.url}/.well-known/cmp`,
    "-trusted",
    ca.root,
    "-cert",
    certificate,
    "-key",
    key,
  ];
  const cmp = (command, access, ...flags) => run("openssl", ["cmp", "-cmd", command, ...access, ...flags]);
  async function enrolled(command, access, ...flags) {
    const [key, certificate] = [await newKey(), scratchFile()];
    const { status, output } = await cmp(command, access, "-newkey", key, "-certout", certificate, ...flags);
    expect(status, output).toBe(0);
    return { key, certificate };
  }
  const gateway = () => enrolled("ir", secret.openssl, "-subject", "/CN=gw.example.org", "-sans", "vpn.example.org");
  const ocsp = async ({ certificate }) =>
    (await openssl("ocsp", "-CAfile", chain, "-issuer", chain, "-cert", certificate, "-url", `${ca.url}/ocsp`)).stdout;

  it("with openssl cmp: kur keeps the names, and rr ends the old certificate alone", async () => {
    const old = await gateway();
    const renewed = await enrolled("kur", signed(old));
    expect(await shown(renewed.certificate, "-ext", "subjectAltName")).toMatch(/vpn.example.org, DNS:gw.example.org/);
    expect((await cmp("rr", signed(renewed), "-oldcert", old.certificate)).output).toMatch(/notAuthorized/);
    expect((await cmp("rr", signed(old), "-oldcert", old.certificate, "-revreason", "4")).output).toMatch(
      /revocation accepted/,
    );
    expect([await ocsp(old), await ocsp(renewed)]).toEqual([
      expect.stringMatching(/revoked.*superseded/s),
      expect.stringMatching(/: good/),
    ]);
    expect((await cmp("rr", signed(old), "-oldcert", old.certificate)).output).toMatch(/certRevoked/);
    expect((await cmp("kur", signed(old), "-certout", scratchFile())).output).toMatch(/signerNotTrusted/);
  });

  it("with openssl cmp and with ours: p10cr", async () => {
    const [request, certificate] = [scratchFile(), scratchFile()];
    await openssl(
      "req",
      "-new",
      ...p256,
      "-keyout",
      scratchFile(),
      "-subj",
      "/CN=gw.example.org",
      "-addext",
      "subjectAltName=DNS:vpn.example.org",
      "-out",
      request,
    );
    const { status, output } = await cmp("p10cr", secret.openssl, "-csr", request, "-certout", certificate);
    expect(status, output).toBe(0);
    expect(
      (await openssl("verify", "-CAfile", chain, "-verify_hostname", "vpn.example.org", certificate)).stdout,
    ).toContain(": OK");
    expect((await ca.json("enroll", "x509", ...secret.ours, "--csr", request)).names).toContain("vpn.example.org");
    expect((await ca.run(["enroll", "x509", ...secret.ours, "--csr", certificate])).stderr).toMatch(
      /certificate request/,
    );
  });

  it("with openssl cmp: genm", async () => {
    const holder = signed(await gateway());
    for (const type of ["signKeyPairTypes", "encKeyPairTypes", "currentCRL", "caCerts", "certReqTemplate"])
      for (const access of [holder, secret.openssl])
        expect((await cmp("genm", access, "-infotype", type)).output).toContain(
          `genp contains ITAV of type: id-it-${type}`,
        );
    expect((await cmp("genm", secret.openssl)).status).toBe(0);
  });

  it("with openssl cmp and with ours: a key that only decrypts", async () => {
    const [rsa, certificate] = [await newKey("RSA", "-pkeyopt", "rsa_keygen_bits:2048"), scratchFile()];
    const { status, output } = await cmp(
      "ir",
      secret.openssl,
      "-subject",
      "/CN=gw.example.org",
      "-newkey",
      rsa,
      "-popo",
      "2",
      "-certout",
      certificate,
    );
    expect(status, output).toBe(0);
    const key = await newKey("x25519");
    await ca.json("enroll", "x509", ...secret.ours, "--key", key, "--san", "alice@example.org", "-o", certificate);
    expect(await shown(certificate, "-pubkey")).toBe((await openssl("pkey", "-in", key, "-pubout")).stdout);
  });

  it("with openssl cmp: an authority enrols with -popo 0 and revokes, from trust add to trust remove", async () => {
    const ra = await outside("/CN=Branch RA");
    const vouching = ["-popo", "0", "-newkey", await newKey(), "-certout", scratchFile(), "-subject"];
    expect((await cmp("cr", signed(ra), ...vouching, "/CN=a.branch.example.org")).output).toMatch(/signerNotTrusted/);
    expect(await ca.json("trust", "add", ra.certificate, "--ra", "--allow", "*.branch.example.org")).toMatchObject({
      name: "Branch RA",
      role: "ra",
    });
    expect((await ca.run(["trust", "list"])).stdout).toMatch(/Branch RA +ra .* \*.branch.example.org/);
    const issued = await enrolled("cr", signed(ra), "-popo", "0", "-subject", "/CN=a.branch.example.org");
    expect((await cmp("cr", signed(ra), ...vouching, "/CN=gw.example.org")).output).toMatch(/notAuthorized/);

    const asRa = ["--server", ca.url, "--trust", ca.root, "--cert", ra.certificate, "--cert-key", ra.key];
    expect((await cmp("rr", signed(ra), "-oldcert", issued.certificate, "-revreason", "6")).status).toBe(0);
    expect(await ocsp(issued)).toMatch(/certificateHold/);
    expect(await ca.json("request-revocation", issued.certificate, ...asRa, "--release")).toMatchObject({
      status: "valid",
    });
    expect(await ocsp(issued)).toMatch(/: good/);
    await ca.json("trust", "remove", "Branch RA");
    expect((await cmp("rr", signed(ra), "-oldcert", issued.certificate)).output).toMatch(/signerNotTrusted/);
  });

  it("with openssl cmp: a device enrols with its maker's certificate, until the maker revokes it", async () => {
    const root = await outside("/CN=Vendor Root");
    const device = await outside("/O=Vendor/serialNumber=SN17", root);
    await ca.json(
      "trust",
      "add",
      root.certificate,
      "--name",
      "vendor",
      "--allow",
      "{serialNumber}.devices.example.org",
    );
    await enrolled("ir", signed(device), "-subject", "/CN=sn17.devices.example.org");
    const asking = (host) =>
      cmp("ir", signed(device), "-subject", `/CN=${host}.devices.example.org`, "-certout", scratchFile());
    expect((await asking("sn18")).output).toMatch(/notAuthorized/);

    const crl = scratchFile();
    const asVendor = [
      "ca",
      "-config",
      scratchFile(`[ca]\ndefault_ca=v\n[v]\ndatabase=${scratchFile("")}\ndefault_md=sha256\n`),
      "-cert",
      root.certificate,
      "-keyfile",
      root.key,
    ];
    await openssl(...asVendor, "-revoke", device.certificate);
    await openssl(...asVendor, "-gencrl", "-crldays", "1", "-out", crl);
    expect(await ca.json("trust", "crl", "vendor", crl)).toMatchObject({ name: "vendor", revoked: 1 });
    expect((await asking("sn17")).output).toMatch(/signerNotTrusted.*was revoked/);
  });

  it("with ours: bootstrap, enrol, renew and revoke", async () => {
    const [key, certificate, env] = [scratchFile(), scratchFile(), { CERTBRIDGE_CLIENT_CONFIG: scratchFile() }];
    async function holder(...args) {
      const { status, output } = await certbridge(args, { env });
      expect(status, output).toBe(0);
    }
    await holder("bootstrap", "--server", ca.url, "--fingerprint", ca.fingerprints.rootFingerprint);
    await holder("enroll", "x509", ...secret.ours, "--new-key", key, "--san", "gw.example.org", "-o", certificate);
    const first = await shown(certificate, "-serial");
    await holder("renew", certificate, "--key", key);
    expect([await shown(certificate, "-serial"), await ocsp({ certificate })]).toEqual([
      expect.not.stringContaining(first),
      expect.stringMatching(/: good/),
    ]);
    await holder("request-revocation", certificate, "--key", key);
    expect(await ocsp({ certificate })).toMatch(/: revoked/);
  });

  it("with GnuPG: its key renews and revokes its own certification", async () => {
    const [holder, reader] = [gnupg(), gnupg()];
    const fingerprint = await holder.generate("Alice <alice@example.org>");
    await holder(["--quick-add-uid", fingerprint, "Alice <alice@home.example>"]);
    const first = await ca.run(
      ["enroll", "openpgp", "-", ...secret.ours, "--user-id", "alice@example.org", "--validity", "1h"],
      await holder.exported(fingerprint),
    );
    await holder(["--import"], first.bytes);
    const secretKey = (await holder(["--export-secret-keys"])).bytes;
    const access = ["--server", ca.url, "--trust", ca.root];
    const renewed = await ca.run(["renew", "-", ...access], secretKey);
    expect(renewed.stdout, renewed.stderr).toMatch(/^-----BEGIN PGP PUBLIC KEY BLOCK/);
    await reader.trust(await ca.get("/ca.asc"));
    await reader(["--import"], renewed.bytes);
    const tomorrow = String(Math.floor(Date.now() / 1000) + 86400);
    expect((await reader(["--faked-system-time", tomorrow, "--check-trustdb", "--yes"])).stderr).toMatch(
      /depth: 1 +valid: +1/,
    );

    expect((await ca.run(["request-revocation", "-", ...access, "--reason", "superseded"], secretKey)).status).toBe(0);
    await reader(["--import"], (await ca.run(["export", fingerprint])).bytes);
    await vi.waitFor(async () => {
      await reader(["--check-trustdb", "--yes"]);
      expect((await reader.validity(fingerprint))["Alice <alice@example.org>"]).toBe("-");
    }, 10_000);
  });
});

describeWith(["openssl"], "our client, against OpenSSL's mock server", () => {
  // No CA of ours has a part in these.
  const direct = it.skipIf(isBehindGateway());
  let root;
  let leaf;
  beforeAll(async () => {
    root = await outside("/CN=Mock Root");
    leaf = await outside("/CN=gw.example.org", root);
  });

  async function mock(...flags) {
    const port = await freePort();
    const own = [
      "-srv_ref",
      "mock",
      "-srv_secret",
      "pass:the secret",
      "-rsp_cert",
      leaf.certificate,
      "-srv_trusted",
      root.certificate,
    ];
    const child = spawn("openssl", ["cmp", "-port", String(port), "-max_msgs", "10", ...own, ...flags]);
    onCleanUp(() => child.kill());
    let printed = "";
    child.stdout.on("data", (chunk) => {
      printed += chunk;
    });
    await vi.waitFor(() => expect(printed).toContain("ACCEPT"), 20_000);
    return ["--server", `http://127.0.0.1:${port}/pkix/`, "--trust", root.certificate];
  }
  const withSecret = () => ["--ref", "gw", "--secret-file", scratchFile("the secret")];
  const enroll = (server, ...flags) =>
    certbridge([
      "enroll",
      "x509",
      ...server,
      ...withSecret(),
      "--key",
      leaf.key,
      "--subject",
      "CN=gw.example.org",
      ...flags,
    ]);

  direct("enrols under a MAC, polling when told to wait", async () => {
    const { stdout, stderr } = await enroll(await mock("-poll_count", "2", "-check_after", "1"));
    expect(stdout, stderr).toBe(readFileSync(leaf.certificate, "utf8"));
    expect(stderr).toMatch(/wait/);
    expect((await enroll(await mock("-grant_implicitconf"), "--implicit-confirm")).status).toBe(0);
  });

  direct("renews and revokes under a signature", async () => {
    const server = await mock("-srv_cert", root.certificate, "-srv_key", root.key, "-srv_secret", "");
    const copy = scratchFile();
    writeFileSync(copy, readFileSync(leaf.certificate));
    for (const command of ["renew", "request-revocation"]) {
      const { status, stderr } = await certbridge([command, copy, "--key", leaf.key, ...server]);
      expect(status, stderr).toBe(0);
    }
  });

  direct("reports its refusal, and rejects a certificate that it did not ask for", async () => {
    expect(
      (await enroll(await mock("-pkistatus", "2", "-failure", "19", "-statusstring", "Not today"))).stderr,
    ).toMatch(/badCertTemplate.*Not today/);
    expect((await enroll(await mock(), "--san", "vpn.example.org")).stderr).toMatch(/lacks the name/);
    expect((await enroll(await mock("-send_unprotected"))).stderr).toMatch(/not authentic/);
  });
});
