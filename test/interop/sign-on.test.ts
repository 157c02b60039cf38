import { X509Certificate } from "node:crypto";
import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { delimiter, join } from "node:path";
import { exportJWK, generateKeyPair } from "jose";
import { chromium } from "playwright-core";
import { beforeAll, expect, it, vi } from "vitest";
import { cliCa, cliGateway, freeUrl } from "../support/cli.js";
import { describeWith, gnupg, openssl } from "../support/programs.js";
import { onCleanUp, scratchFile, scratchFolder } from "../support/scratch.js";
import { clientId, clientSecret, listening, signOnSettings } from "../support/sign-on.js";

/** With a page of our own, since the package's loads a font from elsewhere. */
async function realProvider(redirectUri) {
  const [{ default: Provider }, { server, issuer }] = [await import("oidc-provider"), await listening()];
  const { privateKey } = await generateKeyPair("RS256", { extractable: true });
  const provider = new Provider(issuer, {
    clients: [{ client_id: clientId, client_secret: clientSecret, redirect_uris: [redirectUri] }],
    jwks: { keys: [await exportJWK(privateKey)] },
    cookies: { keys: ["the provider's own"] },
    claims: { email: ["email", "email_verified"] },
    features: { devInteractions: { enabled: false } },
    pkce: { required: () => true },
    ttl: { AccessToken: 600, Grant: 600, IdToken: 600, Interaction: 600, Session: 600 },
    findAccount: (_, sub) => ({
      accountId: sub,
      claims: () => ({ sub, email: `${sub}@example.org`, email_verified: true }),
    }),
  });
  const serve = provider.callback();
  server.on("request", async (request, response) => {
    const { pathname, searchParams } = new URL(request.url, issuer);
    if (!pathname.startsWith("/interaction/")) return serve(request, response);
    const accountId = searchParams.get("user");
    if (accountId === null)
      return response
        .setHeader("content-type", "text/html")
        .end('<form><input name="user"><button>Go on</button></form>');
    const grant = new provider.Grant({ accountId, clientId });
    grant.addOIDCScope("openid email");
    await provider.interactionFinished(request, response, {
      login: { accountId },
      consent: { grantId: await grant.save() },
    });
  });
  return issuer;
}

describeWith(["chromium", "gpg", "openssl"], "sign-on, in Chromium, through a gateway", () => {
  const [userId, passphrase, events] = ["Alice <alice@example.org>", "a passphrase for the file", []];
  let ca;
  let url;
  let page;
  let fingerprint;
  beforeAll(async () => {
    url = await freeUrl();
    const issuer = await realProvider(`${url}/signed-in`);
    ca = await cliCa("--url", url);
    ca.configure((text) => text + signOnSettings(url, issuer));
    await ca.start();
    await cliGateway(["--upstream", ca.url, "--trust", ca.root, "--listen", new URL(url).host]);
    const executablePath = process.env.PATH.split(delimiter)
      .map((folder) => join(folder, "chromium"))
      .find(existsSync);
    const args = ["--disable-quic", "--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"];
    const browser = await chromium.launch({ executablePath, args });
    onCleanUp(() => browser.close());
    page = await browser.newPage({ javaScriptEnabled: false, viewport: { width: 360, height: 740 } });
    page.on("console", (message) => /Content Security/.test(message.text()) && events.push(message.text()));
  });

  const press = (name, role = "button") => page.getByRole(role, { name, exact: true }).click();

  async function downloaded(...control) {
    const [download] = await Promise.all([page.waitForEvent("download"), press(...control)]);
    return download.path();
  }

  async function expectPkcs12(file) {
    const { stdout } = await openssl("pkcs12", "-in", file, "-passin", `pass:${passphrase}`, "-noenc");
    const bundle = scratchFile(stdout);
    await openssl("verify", "-purpose", "smimeencrypt", "-CAfile", ca.root, "-untrusted", bundle, bundle);
    const certificate = new X509Certificate(stdout);
    expect(certificate.subjectAltName).toBe("email:alice@example.org");
    const { stdout: publicKey } = await openssl("pkey", "-in", bundle, "-pubout");
    expect(certificate.publicKey.export({ type: "spki", format: "pem" })).toBe(publicKey);
  }

  async function validityForColleague(id) {
    const colleague = gnupg();
    await colleague.trust(await ca.get("/ca.asc"));
    await colleague(["--import"], await ca.get(`/pks/lookup?op=get&search=0x${id}`));
    return colleague.validity(id);
  }

  it("ends with a GnuPG key that a colleague finds valid, and a .p12", async () => {
    const alice = gnupg();
    fingerprint = await alice.generate(userId);
    await page.goto(url);
    await press("Sign in", "link");
    await page.locator("[name=user]").fill("alice");
    await press("Go on");
    await page.getByLabel("Paste a public").fill((await alice(["--export", "--armor"])).stdout);
    await press("Certify it");
    const { stderr } = await alice(["--import", await downloaded("Download the certificate", "link")]);
    expect([stderr, await validityForColleague(fingerprint)]).toEqual([
      expect.stringMatching(/1 new signature/),
      { [userId]: "f" },
    ]);

    for (const label of ["A new passphrase", "The same again"]) await page.getByLabel(label).fill(passphrase);
    await expectPkcs12(await downloaded("Download a .p12"));
    expect(events).toEqual([]);
  });

  it("signs a command in through the browser that it opens, for both formats", async () => {
    const [folder, opened] = [scratchFolder(), scratchFile()];
    const [opener, file, key] = ["browser", "alice.p12", "alice.asc"].map((name) => join(folder, name));
    writeFileSync(opener, `#!/bin/sh\necho "$1" > ${opened}\n`, { mode: 0o755 });
    const flags = ["--server", url, "--login", "-o", file, "--with-openpgp", "--openpgp-output", key, "--json"];
    const command = ca.run(["enroll", "x509", ...flags], "", {
      BROWSER: opener,
      CERTBRIDGE_KEY_PASSPHRASE: passphrase,
    });
    await page.goto(await vi.waitFor(() => /^http.*(?=\n)/.exec(readFileSync(opened, "utf8"))[0], 30_000));
    await press("I ran this command myself", "link");
    const { status, stdout, output } = await command;
    expect(status, output).toBe(0);
    await expectPkcs12(file);
    expect(JSON.parse(stdout).openpgp.names.join()).toContain("alice@example.org");
  });

  it("gives nothing after offboard, in the open session or in a new one", async () => {
    await page.goto(`${url}/account`);
    await ca.json("offboard", "alice@example.org", "--yes");
    const before = await ca.json("list");
    for (const label of ["A new passphrase", "The same again"]) await page.getByLabel(label).fill(passphrase);
    await press("Download a .p12");
    expect(await page.getByRole("alert").innerText()).toContain("was offboarded");
    await press("Sign in", "link");
    await page.waitForURL(/signed-in/);
    expect(await page.getByRole("alert").innerText()).toContain("was offboarded");
    expect([await ca.json("list"), await validityForColleague(fingerprint)]).toEqual([before, { [userId]: "-" }]);
  });
});
