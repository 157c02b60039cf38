import { spawn } from "node:child_process";
import { readdirSync, renameSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, it } from "vitest";
import { cliCa, enrolBoth } from "../support/cli.js";
import { describeWith, freePort, gnupg, openssl, run } from "../support/programs.js";
import { onCleanUp, scratchFile, scratchFolder } from "../support/scratch.js";

const nginx = "/usr/sbin/nginx";
const waiting = { timeout: 60_000, interval: 250 };

/** Mutual TLS on loopback, with a CRL from every CA on the path. Returns the status that a client gets. */
async function mutualTls(ca, server, chain, crls) {
  const [folder, port] = [scratchFolder(), await freePort()];
  const paths = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map((kind) => `${kind}_temp_path ${folder};`);
  writeFileSync(
    join(folder, "nginx.conf"),
    `daemon off; master_process off; pid ${folder}/pid; events {}
    http { access_log off; ${paths.join(" ")} server {
      listen 127.0.0.1:${port} ssl; ssl_certificate ${server.pem}; ssl_certificate_key ${server.key};
      ssl_client_certificate ${chain}; ssl_verify_client on; ssl_verify_depth 2; ssl_crl ${crls}; return 200; } }`,
  );
  const child = spawn(nginx, ["-e", join(folder, "log"), "-p", folder, "-c", join(folder, "nginx.conf")]);
  onCleanUp(() => child.kill());
  const host = `gw.example.org:${port}`;
  return async ({ pem, key }) => {
    const flags = [
      "--noproxy",
      "*",
      "--retry",
      "30",
      "--retry-connrefused",
      "--retry-delay",
      "1",
      "--resolve",
      `${host}:127.0.0.1`,
    ];
    const identity = ["--cacert", ca.root, "--cert", pem, "--key", key];
    return (
      await run("curl", ["-s", "-o", "/dev/null", "-w", "%{http_code}", ...flags, ...identity, `https://${host}/`])
    ).stdout;
  };
}

describeWith(["openssl", "curl", nginx], "the root's CRL", () => {
  it("lets nginx and OpenSSL check a whole path, and ends a stolen issuing CA for them", async () => {
    const ca = await cliCa();
    const name = readdirSync(join(ca.folder, "keys")).find((each) => each.startsWith("root-"));
    const rootKey = scratchFile();
    renameSync(join(ca.folder, "keys", name), rootKey);
    await ca.start();
    const client = await ca.credential("--allow", "gw.example.org", "--uses", "unlimited");
    const unlocked = { CERTBRIDGE_PASSPHRASE: "" };
    async function enrol() {
      const files = { key: scratchFile(), pem: scratchFile() };
      const flags = ["--new-key", files.key, "--san", "gw.example.org", "-o", files.pem];
      expect((await ca.run(["enroll", "x509", ...client.ours, ...flags], "", unlocked)).status).toBe(0);
      return files;
    }
    const [good, revoked] = [await enrol(), await enrol()];
    await ca.json("revoke", revoked.pem);
    const fetched = async (path) => scratchFile(await ca.get(path));
    const verify = async ({ pem }, crls) =>
      (await run("openssl", ["verify", "-CAfile", ca.root, "-untrusted", pem, "-crl_check_all", "-CRLfile", crls, pem]))
        .output;

    const [chain, crls] = [await fetched("/chain.pem"), await fetched("/crls.pem")];
    const before = await mutualTls(ca, good, chain, crls);
    expect([await before(good), await before(revoked), await verify(good, crls)]).toEqual([
      "200",
      "400",
      expect.stringContaining("OK"),
    ]);
    const named = /\/crl\/\S+/.exec((await openssl("x509", "-in", chain, "-noout", "-text")).stdout)[0];
    expect(
      (await openssl("crl", "-inform", "DER", "-in", await fetched(named), "-CAfile", ca.root, "-noout")).output,
    ).toContain("verify OK");

    const roll = ["rollover", "issuing", "--compromised", "--root-key", rootKey];
    expect([(await ca.run(roll)).status, (await ca.json(...roll, "--dry-run")).certificates]).toEqual([2, 1]);
    await ca.json(...roll, "--yes");
    await expect.poll(async () => (await ca.get("/crls.pem")).toString().match(/BEGIN/g).length, waiting).toBe(5);
    const later = await fetched("/crls.pem");
    expect(await verify(good, later)).toMatch(/at 1 depth lookup: certificate revoked/);
    const ocsp = [
      "ocsp",
      "-CAfile",
      ca.root,
      "-verify_other",
      chain,
      "-issuer",
      chain,
      "-cert",
      good.pem,
      "-url",
      `${ca.url}/ocsp`,
    ];
    expect((await run("openssl", ocsp)).output).toMatch(/revoked.*cACompromise/s);

    const renewed = { key: good.key, pem: scratchFile() };
    await ca.json("renew", good.pem, "--key", good.key, "--server", ca.url, "--trust", ca.root, "-o", renewed.pem);
    const after = await mutualTls(ca, renewed, await fetched("/chain.pem"), later);
    expect([await after(renewed), await after(good)]).toEqual(["200", "400"]);
    expect((await ca.json("root-crl", "--root-key", rootKey)).renewed).toHaveLength(1);
    expect((await ca.json("audit", "verify")).valid).toBe(true);
  });
});

describeWith(["gpg"], "GnuPG", () => {
  it("stops believing a stolen OpenPGP CA, and believes what the new one has certified again", async () => {
    const ca = await (await cliCa()).start();
    const { fingerprint } = await enrolBoth(ca, await ca.credential("--allow", "*@example.org", "--uses", "2"));
    const [ultimately, forDomain] = [gnupg(), gnupg()];
    const both = (work) => Promise.all([ultimately, forDomain].map(work));
    const validities = () =>
      both(
        async (gpg) =>
          (await gpg(["--yes", "--check-trustdb"])) && Object.values(await gpg.validity(fingerprint))[0] === "f",
      );
    const fetchInto = (path) => both(async (gpg) => gpg(["--import"], await ca.get(path)));
    async function trust(id) {
      await fetchInto("/ca.asc");
      await ultimately(["--import-ownertrust"], `${id}:6:\n`);
      await forDomain(["--command-fd", "0", "--edit-key", id, "ltsign", "save"], "2\n1\nexample.org\ny\n");
      await fetchInto(`/pks/lookup?op=get&search=0x${fingerprint}`);
    }
    await forDomain.generate("Relying <relying@other.example>");
    await trust(ca.fingerprints.openpgpFingerprint);
    expect(await validities()).toEqual([true, true]);

    const { openpgpFingerprint } = await ca.json("rollover", "openpgp", "--compromised", "--yes");
    const page = async () => (await ca.get("/")).toString();
    const edited = async () => [...(await page()).matchAll(/--edit-key (\w+)/g)].map(([, id]) => id);
    await expect.poll(edited, waiting).toEqual([openpgpFingerprint]);
    await expect.poll(page, waiting).toContain(`echo ${ca.fingerprints.openpgpFingerprint}:2: | gpg`);
    await ultimately(["--import-ownertrust"], `${ca.fingerprints.openpgpFingerprint}:2:\n`);
    await expect.poll(() => fetchInto("/ca.asc").then(validities), waiting).toEqual([false, false]);
    await trust(openpgpFingerprint);
    await expect.poll(validities, waiting).toEqual([true, true]);
  });

  it("finds nothing to encrypt to once a key is revoked, whatever its thief uploads", async () => {
    const ca = await (await cliCa()).start();
    const [thief, client] = [gnupg(), await ca.credential("--allow", "alice@example.org")];
    const past = ["--faked-system-time", `${Math.floor(Date.now() / 1000) - 600}`];
    const id = await thief.generate("Alice <alice@example.org>", "rsa2048", "cv25519", past);
    expect((await ca.run(["enroll", "openpgp", "-", ...client.ours], await thief.exported(id))).status).toBe(0);
    const routes = [
      `/.well-known/openpgpkey/example.org/hu/kei1q4tipxxu1yj79k9kfukdhfy631xe`,
      "/pks/lookup?op=get&search=alice@example.org",
      `/pks/lookup?op=get&search=0x${id}`,
    ];
    async function encrypts(route) {
      const sender = gnupg();
      await sender(["--import-options", "self-sigs-only", "--import"], await ca.get(route));
      return (await sender.attempt(["--trust-model", "always", "-r", "alice@example.org", "-e"], "x")).status === 0;
    }
    expect(await Promise.all(routes.map(encrypts))).toEqual([true, true, true]);
    await ca.json("revoke", id, "--reason", "keyCompromise");
    await thief(["--expert", "--command-fd", "0", "--edit-key", id], "change-usage\nE\nQ\nsave\n");
    const keytext = (await thief(["--armor", "--export", id])).stdout;
    expect((await fetch(`${ca.url}/pks/add`, { method: "POST", body: new URLSearchParams({ keytext }) })).status).toBe(
      422,
    );
    expect(await Promise.all(routes.map(encrypts))).toEqual([false, false, false]);
  });
});
