// Writes test/fixtures/format-N/: a small CA as this version stores it, which every later version must open.

import "./build.js";
import { cpSync, existsSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { gzipSync } from "node:zlib";
import { built, certbridgeJson, startServer } from "./cli.js";

const target = resolve(`test/fixtures/format-${(await built("store/migrations")).migrations.length}`);
if (existsSync(target)) throw new Error(`${target} exists, and a released format's fixture never changes.`);

const folder = mkdtempSync(join(tmpdir(), "certbridge-fixture-"));
process.chdir(folder);
const env = {
  ...process.env,
  CERTBRIDGE_DIR: "ca",
  CERTBRIDGE_PASSPHRASE: "fixture",
  CERTBRIDGE_CLIENT_CONFIG: "client.json",
};
const certbridge = (/** @type {string[]} */ ...args) => certbridgeJson(args, env);

const { rootFingerprint } = certbridge("init", "--name", "Fixture", "--domain", "example.org");
writeFileSync("secret", "the secret of the fixture");
certbridge(
  "credential",
  "add",
  "all",
  "--allow",
  "*@example.org",
  "--attribute",
  "group=a",
  "--uses",
  "unlimited",
  "--secret-file",
  "secret",
);
const { url = "", stop } = await startServer(
  ["--listen", "127.0.0.1:0", "--https", "127.0.0.1:0", "--workers", "1"],
  env,
  "ignore",
);
try {
  certbridge("bootstrap", "--server", url, "--fingerprint", rootFingerprint);
  const client = ["--ref", "all", "--secret-file", "secret"];
  certbridge(
    "enroll",
    "openpgp",
    ...client,
    "--generate",
    "ed25519",
    "--user-id",
    "Alice <alice@example.org>",
    "--new-key",
    "alice.key",
    "--approve",
  );
  certbridge("enroll", "attribute", ...client, "--holder", "alice@example.org");
  const both = ["--subject", "CN=Bob", "--san", "bob@example.org", "--with-openpgp", "--openpgp-output", "bob.asc"];
  certbridge(
    "revoke",
    certbridge("enroll", "x509", ...client, ...both, "--new-key", "bob.key").id,
    "--reason",
    "keyCompromise",
  );
} finally {
  await stop();
}
certbridge("rollover", "root");
writeFileSync("checkpoint.json", JSON.stringify(certbridge("audit", "checkpoint")));
const { time } = certbridge("backup", "ca.backup");
writeFileSync(
  "expected.json",
  `${JSON.stringify({ time, list: certbridge("list"), credentials: certbridge("credential", "list") }, undefined, 2)}\n`,
);
writeFileSync("ca/certbridge.db.gz", gzipSync(readFileSync("ca/certbridge.db")));
rmSync("ca/certbridge.db");
for (const name of ["ca", "ca.backup", "checkpoint.json", "client.json", "expected.json"])
  cpSync(name, join(target, name), { recursive: true });
rmSync(folder, { recursive: true });
