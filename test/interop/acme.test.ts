import { spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { connect, createServer } from "node:tls";
import { describe, expect, it } from "vitest";
import { loopbackDns } from "../acme/support.js";
import { cliCa, cliGateway, cliNode, startDirectly } from "../support/cli.js";
import { describeWith, freePort, openssl, run, succeed } from "../support/programs.js";
import { onCleanUp, scratchFile, scratchFolder } from "../support/scratch.js";

// Each client is told the CA's address and a resolver on loopback, since its defaults name outside ones.

describeWith(["certbot", "lego", "caddy", "openssl"], "ACME clients", async () => {
  const records = scratchFolder();
  const recordAt = (name) =>
    existsSync(join(records, `${name}.`)) ? [readFileSync(join(records, `${name}.`), "utf8")] : [];
  const [resolver, httpPort, tlsPort] = [await loopbackDns(recordAt), await freePort(), await freePort()];
  const url = `http://127.0.0.1:${await freePort()}`;
  const ca = Object.assign(await cliCa("--url", url), { url });
  const profiles = ["http-01", "dns-01", "tls-alpn-01"].map(
    (type) => `[profiles.${type}.acme]\nchallenges = ["${type}"]`,
  );
  const acme = `[acme]\nresolvers = ["${resolver}"]\nhttp_port = ${httpPort}\ntls_port = ${tlsPort}`;
  ca.configure((text) =>
    [text.replace("trusted_proxies = []", 'trusted_proxies = ["127.0.0.1"]'), acme, ...profiles].join("\n"),
  );
  await startDirectly(ca, ["--https", "127.0.0.1:0"]);
  const direct = `${ca.httpsUrl}/acme/directory`;

  let hosts = 0;
  async function binding(profile) {
    const host = `host-${hosts++}.example.org`;
    const { acme } = await ca.json("credential", "add", host, "--acme", "--allow", host, "--profile", profile);
    return { host, ...acme };
  }

  /** The serial number that a TLS client is shown, and takes. */
  async function servedAt(port, servername) {
    const socket = connect({ host: "127.0.0.1", port, servername, ca: readFileSync(ca.root) });
    await once(
      socket.on("error", () => undefined),
      "secureConnect",
    );
    return socket.end().getPeerCertificate().serialNumber;
  }

  async function serving(host, certificate, key) {
    const server = createServer({ cert: readFileSync(certificate), key: readFileSync(key) }, (socket) =>
      socket.on("error", () => undefined).end(),
    );
    await once(server.listen(0, "127.0.0.1"), "listening");
    return servedAt(server.address().port, host).finally(() => server.close());
  }

  async function expectLifeCycle(host, files, { obtain, renew, revoke }) {
    await obtain();
    const first = await serving(host, ...files);
    await renew();
    const second = await serving(host, ...files);
    await revoke();
    const shown = await Promise.all([first, second].map((id) => ca.json("show", id)));
    expect(shown.map(({ status }) => status)).toEqual(["valid", "revoked"]);
  }

  it.each(["default", "http-01"])("certbot gets, renews and revokes under %s", async (profile) => {
    const [{ host, keyId, hmacKey }, folder] = [await binding(profile), scratchFolder()];
    const common = [
      "-n",
      "--server",
      direct,
      ...["config", "work", "logs"].flatMap((each) => [`--${each}-dir`, folder]),
    ];
    const certbot = (...args) => succeed("certbot", [...args, ...common], { env: { REQUESTS_CA_BUNDLE: ca.root } });
    const listening = ["--standalone", "--http-01-address", "127.0.0.1", "--http-01-port", String(httpPort)];
    const account = ["--agree-tos", "--register-unsafely-without-email", "--eab-kid", keyId, "--eab-hmac-key", hmacKey];
    const files = ["fullchain", "privkey"].map((name) => join(folder, "live", host, `${name}.pem`));
    await expectLifeCycle(host, files, {
      obtain: () => certbot("certonly", ...listening, ...account, "-d", host),
      renew: () => certbot("renew", "--force-renewal", "--no-random-sleep-on-renew"),
      revoke: () => certbot("revoke", "--cert-name", host, "--no-delete-after-revoke", "--reason", "superseded"),
    });
  });

  async function withLego(profile, directory, root = ca.root) {
    const [{ host, keyId, hmacKey }, folder] = [await binding(profile), scratchFolder()];
    const hook = scratchFile();
    writeFileSync(hook, `#!/bin/sh\nprintf %s "$3" > "${records}/$2"\n`, { mode: 0o755 });
    const solvers = {
      "dns-01": ["--dns", "exec", "--dns.disable-cp"],
      "tls-alpn-01": ["--tls", "--tls.port", `127.0.0.1:${tlsPort}`],
    };
    const solver = solvers[profile] ?? ["--http", "--http.port", `127.0.0.1:${httpPort}`];
    const account = ["--accept-tos", "--email", "ops@example.org", "--eab", "--kid", keyId, "--hmac", hmacKey];
    const common = ["--server", directory, "--dns.resolvers", resolver, "--path", folder, ...account, ...solver];
    const env = { LEGO_CA_CERTIFICATES: root, EXEC_PATH: hook, EXEC_POLLING_INTERVAL: "1" };
    const lego = (...args) => succeed("lego", [...common, "-d", host, ...args], { env });
    const files = ["crt", "key"].map((type) => join(folder, "certificates", `${host}.${type}`));
    await expectLifeCycle(host, files, {
      obtain: () => lego("run"),
      renew: () => lego("renew", "--days", "999", "--no-random-sleep"),
      revoke: () => lego("revoke"),
    });
    return run("lego", [...common, "-d", "other.example.org", "run"], { env });
  }

  it.each(["default", "http-01", "dns-01", "tls-alpn-01"])(
    "lego gets, renews and revokes under %s",
    async (profile) => {
      expect((await withLego(profile, direct)).output).toContain("no uses left");
    },
  );

  it("lego does so through a gateway", async () => {
    const [key, certificate] = [scratchFile(), scratchFile()];
    const newKey = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", key];
    await openssl(
      "req",
      "-x509",
      ...newKey,
      "-subj",
      "/CN=gateway",
      "-addext",
      "subjectAltName=IP:127.0.0.1",
      "-out",
      certificate,
    );
    const https = ["--https", "127.0.0.1:0", "--https-certificate", certificate, "--https-key", key];
    const gateway = await cliGateway(["--upstream", ca.url, "--trust", ca.root, ...https]);
    expect((await withLego("http-01", `${gateway.httpsUrl}/acme/directory`, certificate)).output).toContain(
      "no uses left",
    );
    const plain = await fetch(`${gateway.url}/acme/directory`, { headers: { "x-forwarded-proto": "https" } });
    expect([plain.status, (await plain.json()).detail]).toEqual([401, expect.stringContaining("needs HTTPS")]);
  });

  it("a restore names the used-up credentials whose accounts can renew", async () => {
    const [backup, copy] = [scratchFile(), cliNode()];
    await withLego("default", direct);
    const host = `host-${hosts - 1}.example.org`;
    const mail =
      '\n[mail]\nhost = "127.0.0.1"\nfrom = "ca@example.org"\noperators = ["ops@example.org"]\ntrust = "mail.pem"';
    ca.configure((text) => text + mail);
    await ca.json("backup", backup).finally(() => ca.configure((text) => text.replace(mail, "")));
    const { stderr } = await copy.run(["restore", backup]);
    expect(stderr).toContain(`the credential ${host} (used-up, and renewing by ACME)`);
    expect(stderr).toContain("mail.pem, which a backup does not have");
    expect((await ca.run(["revoke", "--name", host, "--yes"])).stderr).toMatch(new RegExp(`credential.*${host}`));
  });

  describe.each(["default", "http-01", "tls-alpn-01"])("Caddy under %s", (profile) => {
    it("gets, serves and renews", async () => {
      const [{ host, keyId, hmacKey }, folder] = [await binding(profile), scratchFolder()];
      const issuer = {
        module: "acme",
        ca: direct,
        test_ca: direct,
        trusted_roots_pem_files: [ca.root],
        external_account: { key_id: keyId, mac_key: hmacKey },
        challenges: { bind_host: "127.0.0.1" },
      };
      const policy = { subjects: [host], issuers: [issuer], renewal_window_ratio: 1, disable_ocsp_stapling: true };
      const listening = (port, more = {}) => ({
        listen: [`127.0.0.1:${port}`],
        protocols: ["h1"],
        automatic_https: { disable: true },
        ...more,
      });
      const servers = { plain: listening(httpPort), secure: listening(tlsPort, { tls_connection_policies: [{}] }) };
      const config = {
        admin: { disabled: true, config: { persist: false } },
        storage: { module: "file_system", root: folder },
        apps: {
          http: { http_port: httpPort, https_port: tlsPort, servers },
          tls: { certificates: { automate: [host] }, automation: { policies: [policy], renew_interval: "1s" } },
        },
      };
      const env = { PATH: process.env.PATH, HOME: folder };
      const caddy = spawn("caddy", ["run", "--config", scratchFile(JSON.stringify(config))], { env });
      const [ended, log] = [once(caddy, "close"), []];
      caddy.stderr.on("data", (chunk) => log.push(chunk));
      onCleanUp(() => caddy.kill());
      const serials = new Set();
      async function look() {
        await servedAt(tlsPort, host).then(
          (serial) => serials.add(serial),
          () => undefined,
        );
        return serials.size >= 2 || log.join("");
      }
      try {
        await expect.poll(look, { timeout: 60_000, interval: 200 }).toBe(true);
      } finally {
        caddy.kill("SIGKILL");
        await ended;
      }
      for (const serial of serials) expect((await ca.json("show", serial)).names).toContain(host);
    });
  });
});
