import { copyFileSync, existsSync, readdirSync, readFileSync, rmSync, statSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, it } from "vitest";
import { createCa } from "../../src/admin/init.js";
import { rootsInFiles } from "../../src/admin/keys/root-keys.js";
import { parseConfig } from "../../src/ca/config/config.js";
import { initialConfig } from "../../src/ca/config/template.js";
import { openCa, unlockCa } from "../../src/ca/opening/open.js";
import { testCa } from "../support/ca.js";
import { epoch } from "../support/keys.js";
import { failure, scratchFile, scratchFolder } from "../support/scratch.js";

const settings = {
  name: 'The "Example" \\ Co',
  domain: "example.org",
  url: "http://ca.example.org",
  database: "sqlite:ca.db",
};
const options = { ...settings, keyType: "p256", passphrase: "passphrase", actor: "operator:test", now: epoch };

describe("the configuration", () => {
  const text = initialConfig(settings);
  const read = (content) => parseConfig(Buffer.from(content), "ca.toml");

  it("has five profiles, and shows the real defaults", () => {
    const { name, profiles } = read(
      `${text}\n[profiles.empty]\n[profiles.shown]\nverify_original = true\n[profiles.shown.openpgp]\nwithhold_weak_subkeys = true\n[profiles.shown.x509]\ncrl_shards = 16`,
    );
    expect(name).toBe(settings.name);
    expect([...profiles.keys()]).toEqual(["default", "legacy", "smime", "strict", "manual", "empty", "shown"]);
    // The exceptions, so that an earlier configuration keeps its meaning.
    expect(profiles.get("empty").x509.crl_shards).toBe(1);
    expect(profiles.get("empty").verify_original).toBe(false);
    expect(profiles.get("empty").openpgp.withhold_weak_subkeys).toBe(false);
    expect({ ...profiles.get("shown"), name: "default" }).toEqual(profiles.get("default"));
    expect(profiles.get("manual").approval).toBe("manual");
  });

  it("reads the same as Windows saves it", () => {
    expect(read(Buffer.from(`\ufeff${text.replaceAll("\n", "\r\n")}`, "utf16le"))).toEqual(read(text));
  });

  it.each([
    [`colour = 1\n${text}`, 'ca.toml: unknown setting "colour" (those here are format, name,'],
    [
      text.replace("proxies = []", 'proxies = ["10.0.0.0/33"]'),
      /server.trusted_proxies.0: .* not an IP address or range/,
    ],
    [`${text}[server.https]\nlisten = "127.0.0.1:1"\nkey = "k"`, "server.https: give both certificate and key"],
    [text.replace("confirm = true", 'confirm = "yes"'), "implicit_confirm: it must be true or false"],
    [text.replace("validity", "validty"), 'unknown setting "profiles.default.x509.validty" (did you mean "validity"?)'],
    [text.replace("listen", "lisen"), 'unknown setting "server.lisen"'],
    [text.replace('"90d"', '"90 days"'), /profiles.default.x509.validity: .* not a duration/],
    [text.replace('"automatic"', '"auto"'), 'profiles.default.approval: it must be one of "automatic", "manual"'],
    [text.replace('"serverAuth"', '"cmcRA"'), "key_purposes"],
    [text.replace('"sha224"', '"md5"'), "profiles.default.hashes"],
    [text.replace("= 1024", "= 512"), "profiles.legacy.min_modulus_bits"],
    [text.replace("= 8192", "= 1024"), "above max_modulus_bits"],
    [text.replace(/^domain.*/m, ""), "domain: it is missing"],
    [`${text}[profiles."A b"]`, "lower-case letters"],
    [text.replace("format = 1", "format = 2"), "Upgrade certbridge"],
    [text.replace("format = 1", "format = = 1"), "ca.toml, line 3"],
  ])("names what is wrong (%#)", (content, message) => {
    expect(() => read(content)).toThrow(message);
  });
});

describe("the folder", async () => {
  const world = await testCa();
  const { folder } = world.ca;
  const path = (name) => join(folder, name);

  it("holds no key or secret in the clear, and lets only its owner read them", async () => {
    const { secret } = await world.credential();
    const key = world.ca.custody.unseal(world.ca.issuing.keyRecord, world.ca.issuing.publicKey, "it");
    const scalar = Buffer.from(key.export({ format: "jwk" }).d, "base64url");
    const files = readdirSync(folder, { recursive: true }).filter((name) => statSync(path(name)).isFile());
    expect(files.filter((name) => name.startsWith("keys"))).toHaveLength(2);
    for (const name of files) {
      const content = readFileSync(path(name));
      const sealed = name.endsWith(".json") ? Buffer.from(JSON.parse(content).sealed, "base64") : content;
      expect([content.includes(secret), sealed.includes(scalar)], name).toEqual([false, false]);
      if (!name.endsWith(".pem")) expect(statSync(path(name)).mode & 0o077, name).toBe(0);
    }
  });

  it("opens only with the passphrase, and without the root's key", async () => {
    expect((await failure(() => unlockCa(world.ca, "Passphrase"))).code).toBe("wrong_passphrase");
    rmSync(path(`keys/${JSON.parse(world.ca.root.keyRecord).file}`));
    expect((await unlockCa(world.ca, "passphrase")).issuing.signer.publicKey).toEqual(
      world.ca.issuing.certificate.publicKey,
    );
  });

  it("notices a swapped, damaged or newer key file", async () => {
    const open = async (content) => {
      return (await failure(() => rootsInFiles(world.ca, [scratchFile(content)]))).message;
    };
    expect(await open(world.ca.issuing.keyRecord)).toContain("is another key");
    expect(await open("{")).toContain("is damaged");
    expect(await open('{"format":2}')).toContain("Upgrade certbridge");
  });

  it("is never overwritten", async () => {
    const before = readFileSync(path("keys/master.json"));
    expect((await failure(() => createCa(folder, options))).code).toBe("already_exists");
    expect(readFileSync(path("keys/master.json"))).toEqual(before);
  });

  it("is made by one of two simultaneous runs", async () => {
    const shared = scratchFolder();
    const results = await Promise.allSettled([createCa(shared, options), createCa(shared, options)]);
    expect(results.map(({ status }) => status).sort()).toEqual(["fulfilled", "rejected"]);
    await (await unlockCa(await openCa(shared), "passphrase")).store.close();
  });

  it("is left empty by an init that fails", async () => {
    const empty = scratchFolder();
    expect((await failure(() => createCa(empty, { ...options, database: "sqlite:missing/ca.db" }))).code).toBe(
      "file_error",
    );
    expect(readdirSync(empty)).toEqual([]);
  });

  it("does not get a new database when its own is missing", async () => {
    const copy = scratchFolder();
    copyFileSync(path("certbridge.toml"), join(copy, "certbridge.toml"));
    expect((await failure(() => openCa(copy))).message).toContain("cannot be opened");
    expect(existsSync(join(copy, "ca.db"))).toBe(false);
  });
});
