import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, it, vi } from "vitest";
import { checkedSuccessor } from "../../../src/client/requests/root-update.js";
import { RootCaKeyUpdateContent } from "../../../src/cmp/general.js";
import { x509Choice } from "../../../src/cmp/message.js";
import { readCertificates } from "../../../src/x509/files.js";
import { cliCa } from "../../support/cli.js";
import { caExtensions, epoch, x509 } from "../../support/keys.js";
import { describeWith, openssl } from "../../support/programs.js";
import { scratchFile, scratchFolder } from "../../support/scratch.js";

// Our client under a new root, under a profile's rules for renewals, with a key that cannot sign, and as another CA.

const certificatesIn = (file) => readCertificates(readFileSync(file));

async function enrolled(ca, ...terms) {
  const { ours } = await ca.credential("--allow", "gw.example.org", ...terms);
  const folder = scratchFolder();
  const [pem, key] = [join(folder, "gw.pem"), join(folder, "gw.key")];
  const { id } = await ca.json("enroll", "x509", ...ours, "--san", "gw.example.org", "--new-key", key, "-o", pem);
  return { id, pem, key };
}

async function rollRoot(ca) {
  await ca.json("rollover", "root");
  await vi.waitFor(async () => expect(await ca.get("/root.pem")).toEqual(readFileSync(ca.root)), 30_000);
}

describeWith(["openssl"], "renew after a new root", () => {
  it("moves the pin across two rollovers, and keeps a chain to every root", async () => {
    const ca = await (await cliCa()).start();
    const pin = scratchFile();
    ca.env.CERTBRIDGE_CLIENT_CONFIG = pin;
    await ca.json("bootstrap", "--server", ca.url, "--fingerprint", ca.fingerprints.rootFingerprint);
    const [{ pem }, first] = [await enrolled(ca), scratchFile(readFileSync(ca.root))];
    expect((await ca.run(["renew", pem])).stderr).not.toContain("root");
    await rollRoot(ca);
    await rollRoot(ca);
    expect((await ca.run(["renew", pem])).stderr).toContain("The CA has a new root");
    expect(JSON.parse(readFileSync(pin, "utf8")).root).toBe(readFileSync(ca.root, "utf8"));
    expect((await ca.run(["renew", pem, "--rekey"])).stderr).not.toContain("root");
    for (const root of [first, ca.root]) await openssl("verify", "-CAfile", root, "-untrusted", pem, pem);
  });

  it("changes a --trust file only when told to, and keeps what was in it", async () => {
    const ca = await (await cliCa()).start();
    const other = (await x509("CN=Other", { extensions: caExtensions() })).certificate.der.toString("base64");
    const before = `-----BEGIN CERTIFICATE-----\n${other}\n-----END CERTIFICATE-----\n${readFileSync(ca.root, "utf8").trim()}`;
    const [{ pem }, trust] = [await enrolled(ca), scratchFile(before)];
    await rollRoot(ca);
    const renewing = ["renew", pem, "--server", ca.url, "--trust", trust];
    expect((await ca.run(renewing)).stderr).toMatch(/has a new root.*--update-trust/);
    expect(readFileSync(trust, "utf8")).toBe(before);
    for (const _ of ["adds it", "adds it once"]) await ca.json(...renewing, "--update-trust");
    expect(readFileSync(trust, "utf8")).toBe(`${before}\n${readFileSync(ca.root, "utf8")}`);
    expect((await ca.run(renewing)).stderr).not.toContain("root");
  });
});

it("takes no root that the old one has not certified as a root", async () => {
  const notBefore = epoch - 1e7;
  const old = await x509("CN=Old", { extensions: caExtensions(), notBefore });
  const next = await x509("CN=New", { extensions: caExtensions() });
  const stranger = await x509("CN=Old", { extensions: caExtensions() });
  const link = async (fields = {}, name = "CN=New") =>
    x509(name, { signer: next.signer, issuer: old, extensions: caExtensions(), ...fields });
  const taking = (root, by?) => () => {
    const update = { newWithNew: x509Choice(root.certificate), newWithOld: by && x509Choice(by.certificate) };
    return checkedSuccessor(RootCaKeyUpdateContent.write(update), old.certificate, epoch);
  };
  expect(taking(next, await link())().der).toEqual(next.certificate.der);
  expect(taking(next)).toThrow(/does not vouch/);
  expect(taking(next, await link({ issuer: stranger }))).toThrow(/sign|issuer/);
  expect(taking(next, await link({ notAfter: epoch - 1 }))).toThrow(/expired/);
  expect(taking(next, await link({ extensions: [] }))).toThrow(/as a root/);
  expect(taking(next, await link({ extensions: caExtensions(0) }))).toThrow(/as a root/);
  expect(taking(next, await link({ notBefore: notBefore - 1 }))).toThrow(/is older/);
  expect(taking(next, await link({}, "CN=Another"))).toThrow(/for another/);
  expect(taking(await x509("CN=New", { extensions: caExtensions() }), await link())).toThrow(/for another/);
});

describeWith(["openssl"], "our client", async () => {
  const ca = await cliCa("--path-length", "1");
  const crossing = (name) => `[profiles.${name}.cross_certification]\ndomains = ["partner.example"]\n`;
  const ending = '[profiles.ending.renewal]\nold_certificate = "superseded"\none_at_a_time = true\n';
  const limiting = '[profiles.limiting.renewal]\nold_certificate = "revocation_only"\n';
  ca.configure((text) => `${text}\n${limiting}${ending}${crossing("partner")}${crossing("strict")}`);
  await ca.start();
  const server = ["--server", ca.url, "--trust", ca.root];
  const statusOf = async (id) => (await ca.json("show", id)).status;

  it("renews under a profile that supersedes, and an old copy is told what replaced it", async () => {
    const { id, pem, key } = await enrolled(ca, "--profile", "ending");
    const copy = scratchFile(readFileSync(pem));
    const renewed = await ca.json("renew", pem, ...server, "--implicit-confirm");
    expect([await statusOf(id), await statusOf(renewed.id)]).toEqual(["revoked", "valid"]);
    expect((await ca.run(["renew", copy, "--key", key, ...server])).stderr).toContain(`Use its renewal, ${renewed.id}`);
  });

  it("shows what a renewal has left of a certificate, also once the renewal is revoked", async () => {
    const { id, pem } = await enrolled(ca, "--profile", "limiting");
    const renewed = await ca.json("renew", pem, ...server);
    await ca.json("revoke", renewed.id);
    expect(await ca.json("show", id)).toMatchObject({
      status: "valid",
      replacedBy: renewed.id,
      canOnlyRevokeItself: true,
    });
    const fields = new RegExp(`Renewed by:? +${renewed.id}\nRestriction:? +at this CA, it can only revoke itself`);
    expect((await ca.run(["show", id])).stdout).toMatch(fields);
  });

  it("lists the CA's key for key agreement as the CA's own, and no holder's", async () => {
    await enrolled(ca);
    const [{ serial }] = readCertificates(await ca.get("/agreement/p256.pem"));
    const marked = (await ca.run(["list"])).stdout.split("\n").filter((line) => line.includes("the CA's own, for key"));
    expect(marked).toEqual([expect.stringContaining(serial)]);
    expect(await ca.json("list", "--name", "CMP Signer")).toMatchObject([{ id: serial, ownUse: "key agreement" }]);
  });

  it.each(["X25519", "X448"])("renews, rekeys and revokes a certificate for %s", async (algorithm) => {
    const { ours } = await ca.credential("--allow", "gw.example.org", "--profile", "ending");
    const [key, pem] = ["gw.key", "gw.pem"].map((name) => join(scratchFolder(), name));
    await openssl("genpkey", "-algorithm", algorithm, "-out", key);
    await ca.json("enroll", "x509", ...ours, "--san", "gw.example.org", "--key", key, "-o", pem);
    await ca.json("renew", pem, "--key", key, ...server);
    const { id } = await ca.json("renew", pem, "--key", key, "--rekey", ...server);
    const keys = [await openssl("pkey", "-in", key, "-pubout"), await openssl("x509", "-in", pem, "-noout", "-pubkey")];
    expect([keys[0].stdout, await statusOf(id)]).toEqual([keys[1].stdout, "valid"]);

    const elsewhere = await cliCa();
    const misled = await ca.run(["renew", pem, "--key", key, "--server", ca.url, "--trust", elsewhere.root]);
    expect(misled.stderr).toMatch(/certificate for key agreement cannot be used.*not trusted/);
    await ca.json("request-revocation", pem, "--key", key, ...server);
    expect(await statusOf(id)).toBe("revoked");
  });

  it("opens a generated key in the form of RFC 9483, under a secret and under a certificate", async () => {
    const { ours } = await ca.credential("--allow", "gw.example.org", "--profile", "strict");
    const [first, second] = [0, 1].map(() => ({ key: scratchFile(), pem: scratchFile() }));
    const generating = ({ key, pem }) => ["--san", "gw.example.org", "--generate", "p256", "--new-key", key, "-o", pem];
    await ca.json("enroll", "x509", ...ours, "--mac", "pbmac1", ...generating(first));
    await ca.json("enroll", "x509", ...server, "--cert", first.pem, "--cert-key", first.key, ...generating(second));
    await ca.json("renew", second.pem, "--key", second.key, ...server);
  });

  it("gets a cross-certificate under a secret, and under the strict profile with the CA's own certificate", async () => {
    const [key, own, leaf] = [scratchFile(), scratchFile(), scratchFile()];
    const making = ["req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes"];
    await openssl(...making, "-keyout", key, "-out", own, "-subj", "/CN=Partner CA", "-days", "100");
    const issuing = [
      "-CA",
      own,
      "-CAkey",
      key,
      "-addext",
      "basicConstraints=CA:false",
      "-addext",
      "subjectAltName=DNS:a.partner.example",
    ];
    await openssl(...making, "-keyout", scratchFile(), "-out", leaf, "-subj", "/CN=a.partner.example", ...issuing);
    const { ours } = await ca.credential("--allow", "CN=Partner CA", "--profile", "partner");
    await ca.json("trust", "add", own, "--ra", "--profile", "strict", "--allow", "CN=Partner CA");
    for (const identity of [ours, server]) {
      const cross = scratchFile();
      const flags = ["--ca-cert", own, "--key", key, "--path-length", "0", "-o", cross];
      expect((await ca.json("enroll", "cross", ...identity, ...flags)).changes).toEqual([]);
      await openssl("verify", "-CAfile", ca.root, "-untrusted", cross, leaf);
      expect(certificatesIn(cross)[0].notAfter).toBe(certificatesIn(own)[0].notAfter);
      const { stdout } = await ca.run(["inspect", cross]);
      expect(stdout).toMatch(/Name constraints:\s+Permitted:\s+- DNS:partner\.example\s+- email:partner\.example/);
      expect(stdout).toMatch(/Excluded:\s+- IP:0\.0\.0\.0\/0\s+- IP:::\/0/);
      expect((await ca.run(["renew", cross, "--key", key, ...server])).stderr).toContain('"certbridge enroll cross"');
    }
    const wrong = await ca.run(["enroll", "cross", ...server, "--ca-cert", leaf, "--key", key]);
    expect([wrong.status, wrong.stderr]).toEqual([2, expect.stringContaining("belongs to no certificate")]);
  });
});
