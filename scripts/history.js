// Writes test/histories/format-N/: a CA with renewals, outside parties and held requests, made by another checkout.
// Its upgrade must work out who holds what. Usage: node scripts/history.js BUILT_CHECKOUT

import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { cpSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { setTimeout } from "node:timers/promises";
import { gzipSync } from "node:zlib";
import { startServer } from "./cli.js";

const main = resolve(process.argv[2] ?? ".", "dist/cli/main.js");
const histories = resolve("test/histories");
const folder = mkdtempSync(join(tmpdir(), "certbridge-history-"));
process.chdir(folder);
const env = {
  ...process.env,
  CERTBRIDGE_DIR: "ca",
  CERTBRIDGE_PASSPHRASE: "fixture",
  CERTBRIDGE_CLIENT_CONFIG: "client.json",
};

/** No argument has a space. @param {string} line */
const certbridge = (line) =>
  JSON.parse(execFileSync(process.execPath, [main, ...line.split(" "), "--json"], { env, encoding: "utf8" }));
/** @param {string} line */
const openssl = (line) => execFileSync("openssl", line.split(" "), { stdio: "pipe" });

const { rootFingerprint } = certbridge("init --name History --domain example.org");
writeFileSync("secret", "the secret of the fixture");
for (const terms of [
  "staff --allow *@example.org *.example.org --attribute group=a",
  "alice --allow alice@example.org",
  "leaked --allow *.example.org",
  "manual --allow *@example.org --profile manual",
])
  certbridge(`credential add ${terms} --uses unlimited --secret-file secret`);
const newKey = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc";
openssl(`req -x509 ${newKey} -keyout ra.key -out ra.pem -subj /CN=RA -addext basicConstraints=CA:FALSE`);
openssl(`req -x509 ${newKey} -keyout maker.key -out maker.pem -subj /CN=Maker`);
openssl(
  `req -x509 ${newKey} -keyout made.key -out made.pem -subj /CN=d1.example.org -CA maker.pem -CAkey maker.key -addext basicConstraints=CA:FALSE`,
);
openssl("genpkey -algorithm RSA -pkeyopt rsa_keygen_pubexp:65539 -out odd.key");
certbridge("trust add ra.pem --ra --name branch/north --allow *@example.org");
certbridge("trust add maker.pem --name maker --allow *.example.org");

/** The ID of each certificate, by its part in the story. @type {Record<string, string>} */
const ids = {};
const by = (/** @type {string} */ reference) => `--ref ${reference} --secret-file secret`;
const as = (/** @type {string} */ name) => `--cert ${name}.pem --cert-key ${name}.key`;
/** @param {string} name @param {string} flags */
function enrol(name, flags) {
  ids[name] = certbridge(`enroll x509 ${flags} --new-key ${name}.key -o ${name}.pem`).id;
}

/** Leaves a request waiting, and returns its ID. @param {string} address */
async function hold(address) {
  const line = `enroll x509 ${by("manual")} --san ${address} --new-key ${address}.key`;
  const client = spawn(process.execPath, [main, ...line.split(" ")], { env, stdio: "ignore" });
  for (;;) {
    const request = certbridge("pending list").find((/** @type {{ names: string[] }} */ each) =>
      each.names.includes(address),
    );
    if (request && client.kill()) return once(client, "exit").then(() => request.id);
    await setTimeout(100);
  }
}

const { url = "", stop } = await startServer(["--listen", "127.0.0.1:0", "--workers", "1"], env, "ignore", main);
try {
  certbridge(`bootstrap --server ${url} --fingerprint ${rootFingerprint}`);
  enrol("alice", `${by("alice")} --subject CN=Pat --san Alice@example.org`);
  enrol("aliceRenewed", `${as("alice")} --subject CN=Pat --san Alice@example.org`);
  ids.aliceKey = certbridge(`enroll openpgp ${as("aliceRenewed")} --generate ed25519 --new-key alice.asc`).id;
  certbridge("renew alice.asc");
  ids.aliceByName = certbridge(`enroll attribute ${by("staff")} --holder alice@example.org`).id;
  ids.aliceByDigest = certbridge(`enroll attribute ${by("staff")} --holder-cert alice.pem --holder-form key-digest`).id;
  enrol("bob", `${by("staff")} --subject CN=Pat --san bob@example.org`);
  ids.bobByCertificate = certbridge(`enroll attribute ${as("bob")}`).id;
  certbridge(`revoke ${ids.bob} --reason certificateHold`);
  certbridge(`release ${ids.bob}`);

  enrol("gateway", `${by("leaked")} --san gw.example.org`);
  ids.gatewayRenewed = certbridge("renew gateway.pem --rekey").id;
  ids.gatewayAgain = certbridge("renew gateway.pem --rekey").id;
  certbridge("credential remove leaked");
  enrol("carol", `${as("ra")} --san carol@example.org`);
  ids.carolRenewed = certbridge("renew carol.pem").id;
  certbridge("trust remove branch/north");
  enrol("device", `${as("made")} --san d1.example.org`);

  ids.odd = certbridge(`enroll x509 ${by("staff")} --key odd.key --san odd.example.org`).id;
  certbridge(`revoke ${ids.odd} --reason keyCompromise`);
  ids.aliceRequest = await hold("alice@example.org");
  certbridge(`pending approve ${ids.aliceRequest}`);
  ids.bobRequest = await hold("bob@example.org");
} finally {
  await stop();
}
const { time } = certbridge("backup ca.backup");
const target = join(histories, `format-${certbridge("status").databaseFormat}`);
writeFileSync("story.json", `${JSON.stringify({ time, ids }, undefined, 2)}\n`);
writeFileSync("ca/certbridge.db.gz", gzipSync(readFileSync("ca/certbridge.db")));
rmSync("ca/certbridge.db");
for (const name of ["ca", "ca.backup", "story.json"])
  cpSync(name, join(target, name), { recursive: true, force: false, errorOnExist: true });
rmSync(folder, { recursive: true });
