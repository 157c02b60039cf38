// What the pages say must exist first: a CA, holders with certificates, and other people's roots.

import { randomBytes } from "node:crypto";
import { cpSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { parse, stringify } from "smol-toml";
import { cliNode } from "../support/cli.js";
import { onCleanUp, scratchFile } from "../support/scratch.js";
import { answering, url } from "./page.js";

export const passphrase = "what the operator types";

export const newKey = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc";

let original: ReturnType<typeof makeOriginal> | undefined;

/** One CA for a test file. The credential `setup` enrols what a page starts with, and pages may remove `staff`. */
async function makeOriginal() {
  const ca = cliNode({ CERTBRIDGE_PASSPHRASE: passphrase });
  const fingerprints = await ca.json("init", "--name", "Example", "--domain", "example.org", "--url", url);
  onCleanUp(() => {
    original = undefined;
  });
  const secret = randomBytes(20).toString("hex");
  const rows = ["setup", "staff"].map((reference) => `${reference},*@example.org *.example.org,unlimited,${secret}`);
  await ca.json("credential", "import", scratchFile(["reference,allow,uses,secret", ...rows].join("\n")));
  ca.configure((text) => text.replace('poll_interval = "10s"', 'poll_interval = "1s"'));
  return { ca, fingerprints, secretFile: scratchFile(secret), pinned: undefined };
}

async function originalFor(page) {
  original ??= makeOriginal();
  const { ca, fingerprints } = await original;
  page.fill({ ROOT_FINGERPRINT: fingerprints.rootFingerprint, CA_FINGERPRINT: fingerprints.openpgpFingerprint });
  return ca;
}

const merged = (table, changes) => ({
  ...table,
  ...Object.fromEntries(
    Object.entries(changes).map(([name, value]) => [
      name,
      typeof value === "object" && !Array.isArray(value) ? merged(table?.[name], value) : value,
    ]),
  ),
});

/** Edits `certbridge.toml` as a reader would who was shown these settings. */
export function configure(operator, settings) {
  const path = join(operator.env.CERTBRIDGE_DIR, "certbridge.toml");
  writeFileSync(path, stringify(merged(parse(readFileSync(path, "utf8")), parse(settings))));
}

/** An operator who has chosen a folder and a passphrase, and has no CA yet. */
export function newOperator(page, env = {}) {
  const operator = page.person({ CERTBRIDGE_PASSPHRASE: passphrase, ...env });
  operator.env.CERTBRIDGE_DIR = operator.path("ca");
  return operator;
}

export async function serve(operator) {
  const server = operator.start("exec certbridge serve --workers 1");
  await answering(url);
  return server;
}

/** The operator of a CA that is this page's alone, and that does not serve yet. */
export async function operatorOfOwnCa(page, env = {}) {
  const operator = newOperator(page, env);
  cpSync((await originalFor(page)).folder, operator.env.CERTBRIDGE_DIR, { recursive: true });
  return operator;
}

/** The operator of a running CA that all pages of the test file use, as a reader's CA would be. */
export async function operatorOfSharedCa(page) {
  const [operator, ca] = [newOperator(page), await originalFor(page)];
  if (ca.process === undefined) await Object.assign(ca, { url }).start();
  symlinkSync(ca.folder, operator.env.CERTBRIDGE_DIR);
  return operator;
}

export async function restartSharedCa() {
  const { ca } = await original;
  await ca.stop();
  await ca.start();
}

/** Someone who has run `bootstrap`, and has `root.pem`. */
export async function bootstrapped(page, env = {}) {
  const [made, person] = [await original, page.person(env)];
  if (made.pinned === undefined) {
    await person.shell(
      page.localised("certbridge bootstrap --server http://ca.example.org --fingerprint ROOT_FINGERPRINT"),
    );
    made.pinned = person.read("client.json");
  }
  person.write("client.json", made.pinned);
  cpSync(made.ca.root, person.path("root.pem"));
  return person;
}

/** The secret in what `credential add` printed. */
export const secretIn = (printed) => /^Secret: +(\S+)/m.exec(printed)[1];

/** A command that enrols FILE.key as FILE.pem. It uses OpenSSL, which starts far sooner than our client. */
export const x509Enrolment = (file, name, reference, secretFile) => `
  openssl genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-256 -out ${file}.key
  openssl cmp -cmd ir -server ${url}/.well-known/cmp -ref ${reference} -secret file:${secretFile} \\
    -subject /${name.includes("@") ? "emailAddress" : "CN"}=${name} -newkey ${file}.key -certout ${file}.pem`;

export const enrolmentAs = async (reference, file, name) =>
  x509Enrolment(file, name, reference, (await original).secretFile);

export async function enrolX509(holder, file, name) {
  await holder.shell(await enrolmentAs("setup", file, name));
}

/** Makes a GnuPG key that the CA has certified, and returns its fingerprint. */
export async function enrolGnupg(holder, userId) {
  const fingerprint = await holder.gpg.generate(userId);
  await holder.shell(`gpg --export ${fingerprint} |
    certbridge enroll openpgp - --server ${url} --ref setup --secret-file ${(await original).secretFile} | gpg --import`);
  return fingerprint;
}

/** Makes NAME.key and NAME.pem: a root of someone else's. */
export const outsideRoot = (person, name) =>
  person.shell(`openssl req -x509 ${newKey} -days 3650 -subj /CN=${name} -keyout ${name}.key -out ${name}.pem \\
    -addext keyUsage=critical,keyCertSign,cRLSign`);

/** What OpenSSL says of a certificate, given the CRLs that the CA serves now. */
export async function verdict(person, file, root = "root.pem") {
  const { output } = await person.attempt(`curl -fsS -O ${url}/chain.pem -O ${url}/crls.pem
    openssl verify -CAfile ${root} -untrusted chain.pem -crl_check_all -CRLfile crls.pem ${file}`);
  return output;
}

/** Imports a key from the CA's keyserver, with all its signatures. */
export const fetchKey = (person, search) =>
  person.shell(`curl -fsS '${url}/pks/lookup?op=get&search=${search}' | gpg --import`);

/** Someone whose GnuPG believes all that the CA says. */
export async function gnupgUser(page) {
  const person = page.person();
  await person.gpg.trust(await person.shell(`curl -fsS ${url}/ca.asc`));
  return person;
}
