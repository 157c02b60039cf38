import { spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { delimiter, join } from "node:path";
import { buffer } from "node:stream/consumers";
import { describe, expect, it } from "vitest";
import { freePort, hasPostgres } from "../../scripts/postgres.js";
import { onCleanUp, scratchFolder } from "./scratch.js";

/** Every server that a test talks to is on this machine, though not always on loopback. */
const noProxies = { http_proxy: undefined, HTTP_PROXY: undefined };

/** Runs a program to its end without blocking a server in this process. */
export async function run(program, args, { input = "", env = {}, cwd = undefined } = {}) {
  const child = spawn(program, args, {
    cwd,
    env: { ...process.env, LC_ALL: "C", no_proxy: "127.0.0.1", ...noProxies, ...env },
  });
  child.stdin.on("error", () => undefined).end(input);
  const [bytes, errors, [status]] = await Promise.all([
    buffer(child.stdout),
    buffer(child.stderr),
    once(child, "close"),
  ]);
  return { status, bytes, stdout: bytes.toString(), stderr: errors.toString(), output: `${bytes}${errors}` };
}

export async function succeed(program, args, options?) {
  const result = await run(program, args, options);
  expect(result.status, `${program} ${args.join(" ")}\n${result.output}`).toBe(0);
  return result;
}

function isInstalled(need) {
  if (need.startsWith("/")) return existsSync(need);
  if (need === "postgres") return hasPostgres;
  if (need === "openssl") return /^OpenSSL [3-9]/.test(spawnSync(need, ["version"], { encoding: "utf8" }).stdout ?? "");
  // Later versions of sq have other commands.
  if (need === "sq") return /^sq 0\.2\d/.test(spawnSync(need, ["--version"], { encoding: "utf8" }).stdout ?? "");
  return (process.env.PATH ?? "").split(delimiter).some((folder) => existsSync(join(folder, need)));
}

/** A suite that needs outside programs or files. Without them it says that it skips, and under CI it fails. */
export function describeWith(needs, title, suite) {
  const missing = needs.filter((need) => !isInstalled(need)).join(", ");
  if (missing === "") return describe(title, suite);
  if (process.env.CI === "true") return it(title, () => expect.fail(`CI needs ${missing}`));
  process.stderr.write(`Skipped "${title}": it needs ${missing}.\n`);
  return describe.skip(`${title} (needs ${missing})`, suite);
}

export function describeWithCorpus(title, suite) {
  const folder = process.env.CERTBRIDGE_CORPUS;
  if (folder) return describe(title, () => suite((name) => readFileSync(join(folder, name))));
  process.stderr.write(`Skipped "${title}": CERTBRIDGE_CORPUS is not set.\n`);
  return describe.skip(`${title} (needs CERTBRIDGE_CORPUS)`, () => suite());
}

export { freePort };

export const openssl = (...args) => succeed("openssl", args);

/** A GnuPG with a home of its own. It reaches no keyserver but the one at `url`, which is ours. */
export function gnupg(url?) {
  const home = scratchFolder();
  writeFileSync(
    join(home, "gpg.conf"),
    `batch\nutf8-strings\n${url ? "" : "disable-dirmngr\n"}auto-key-locate local\npinentry-mode loopback\n`,
  );
  // Otherwise each new agent spends a second or more on measuring how slow to make a passphrase.
  writeFileSync(join(home, "gpg-agent.conf"), "s2k-count 65536\n");
  if (url)
    writeFileSync(
      join(home, "dirmngr.conf"),
      `no-use-tor\nstandard-resolver\nkeyserver ${url.replace("http", "hkp")}\n`,
    );
  onCleanUp(() => spawnSync("gpgconf", ["--homedir", home, "--kill", "all"]));
  const env = { GNUPGHOME: home };
  const gpg = (args, input?) => succeed("gpg", ["--passphrase", "", ...args], { env, input });
  return Object.assign(gpg, {
    env,
    attempt: (args, input?) => run("gpg", args, { env, input }),
    /** Makes a key, and returns its fingerprint. */
    async generate(userId, primary = "ed25519", subkey = "cv25519", flags = []) {
      const { stdout } = await gpg([
        ...flags,
        "--status-fd",
        "1",
        "--quick-generate-key",
        userId,
        primary,
        "sign,cert",
        "1y",
      ]);
      const fingerprint = /KEY_CREATED . (\w+)/.exec(stdout)[1];
      if (subkey) await gpg([...flags, "--quick-add-key", fingerprint, subkey, "encr"]);
      return fingerprint;
    },
    exported: async (name) => (await gpg(["--export", name])).bytes,
    /** Imports a key, and trusts it to certify others. */
    async trust(key) {
      const { stdout } = await gpg(["--status-fd", "1", "--import"], key);
      await gpg(["--import-ownertrust"], `${/IMPORT_OK \d+ (\w+)/.exec(stdout)[1]}:6:\n`);
    },
    /** GnuPG's letter for the validity of each User ID: f is full, r is revoked, - is unknown. */
    async validity(name) {
      const { stdout } = await gpg(["--with-colons", "--list-keys", name]);
      const rows = stdout.split("\n").map((line) => line.split(":"));
      return Object.fromEntries(rows.filter(([type]) => type === "uid").map((fields) => [fields[9], fields[1]]));
    },
  });
}
