import { execFileSync } from "node:child_process";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { startServer } from "./cli.js";

const program = `
import { writeFileSync } from "node:fs";
import { type Enrollment, enroll, openPgpTemplate } from "certbridge";

const [server = "", secret = ""] = process.argv.slice(2);
const template = openPgpTemplate({ key: { generate: "ed25519" }, userIds: ["Alice <alice@example.org>"] });
const { certificate }: Enrollment = await enroll(template, { server, credential: { reference: "alice", secret } });
writeFileSync("alice.gpg", certificate);
// @ts-expect-error It would pass if the types were missing.
() => openPgpTemplate({ key: { generate: "rot13" } });
`;

/** Enrols both formats with the certbridge in a folder's node_modules, and compiles and runs a program on its library. @param {string} folder */
export async function tryInstalled(folder) {
  const env = { ...process.env, CERTBRIDGE_DIR: join(folder, "ca"), CERTBRIDGE_PASSPHRASE: "only for this check" };
  const installed = (/** @type {string} */ name) => join(folder, "node_modules", ".bin", name);
  const run = (/** @type {string} */ file, /** @type {string[]} */ ...args) =>
    execFileSync(file, args, { cwd: folder, env, encoding: "utf8", stdio: "pipe" });
  const certbridge = (/** @type {string[]} */ ...args) => JSON.parse(run(installed("certbridge"), ...args, "--json"));

  certbridge("init", "--name", "Example", "--domain", "example.org");
  const { secret } = certbridge("credential", "add", "alice", "--allow", "alice@example.org", "--uses", "3");
  writeFileSync(join(folder, "secret"), secret);
  writeFileSync(join(folder, "program.mts"), program);
  run(installed("tsc"), "--strict", "--module", "nodenext", "--target", "es2023", "--types", "node", "program.mts");
  const { url = "", stop } = await startServer(["--listen", "127.0.0.1:0"], env, "ignore", installed("certbridge"));
  try {
    run(process.execPath, "program.mjs", url, secret);
    const client = ["--server", url, "--ref", "alice", "--secret-file", "secret"];
    certbridge("enroll", "openpgp", "alice.gpg", ...client);
    certbridge("enroll", "x509", ...client, "--san", "alice@example.org", "--new-key", "alice.key");
    const issued = certbridge("list", "--status", "valid").map((/** @type {{ kind: string }} */ { kind }) => kind);
    if (issued.join() !== "openpgp,x509") throw new Error(`It issued ${issued.join(" and ")}.`);
    return issued;
  } finally {
    await stop();
  }
}
