import { spawn } from "node:child_process";
import { once } from "node:events";
import { cpSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { fileURLToPath } from "node:url";
import { expect } from "vitest";
import { outputs } from "../../scripts/schemas/output.js";
import { run } from "./programs.js";
import { onCleanUp, scratchFile, scratchFolder } from "./scratch.js";

export const bin = fileURLToPath(new URL("../../dist/cli/main.js", import.meta.url));

let credentials = 0;

/** Whatever it prints with --json must fit the published schema. */
export async function certbridge(args, options?) {
  const result = await run(process.execPath, [bin, ...args], options);
  if (args.includes("--json") && result.stdout !== "") {
    const printed = JSON.parse(result.stdout);
    const [first, second] = args.filter((word) => /^[a-z][a-z0-9-]*$/.test(word));
    outputs["error" in printed ? "error" : first in outputs ? first : `${first} ${second}`].parse(printed);
  }
  return result;
}

/** A CA folder, which need not exist yet, that is driven only through the built CLI. */
export function cliNode(more = {}) {
  const folder = join(scratchFolder(), "ca");
  const env = { CERTBRIDGE_DIR: folder, CERTBRIDGE_PASSPHRASE: "correct horse battery staple", ...more };
  const ca = {
    folder,
    env,
    root: join(folder, "root.pem"),
    url: "",
    httpsUrl: undefined,
    log: "",
    process: undefined,
    run: (args, input?, more = {}) => certbridge(args, { env: { ...env, ...more }, input }),
    async json(...args) {
      const { status, stdout, output } = await certbridge([...args, "--json"], { env });
      expect(status, `${args.join(" ")}\n${output}`).toBe(0);
      return JSON.parse(stdout);
    },
    configure(edit) {
      const path = join(folder, "certbridge.toml");
      writeFileSync(path, edit(readFileSync(path, "utf8")));
    },
    async start(...flags) {
      const args = [
        bin,
        "serve",
        "--json",
        "--listen",
        ca.url.replace("http://", "") || "127.0.0.1:0",
        "--workers",
        "1",
        ...flags,
      ];
      ca.process = spawn(process.execPath, args, { env: { ...process.env, ...env } });
      ca.process.stderr.on("data", (chunk) => {
        ca.log += chunk;
      });
      Object.assign(ca, { url: undefined }, JSON.parse((await once(createInterface(ca.process.stdout), "line"))[0]));
      if (ca.url === undefined) throw new Error(ca.log);
      return ca;
    },
    async stop(signal = "SIGTERM") {
      const child = ca.process;
      ca.process = undefined;
      return child?.kill(signal) && (await once(child, "exit"))[0];
    },
    /** Adds a credential, and returns the flags that each client needs for it. */
    async credential(...flags) {
      const { reference, secret } = await ca.json("credential", "add", `client-${credentials++}`, ...flags);
      const file = scratchFile(`${secret}\n`);
      return {
        reference,
        secret,
        file,
        ours: ["--server", ca.url, "--ref", reference, "--secret-file", file],
        openssl: ["-server", `${ca.url}/.well-known/cmp`, "-ref", reference, "-secret", `file:${file}`],
      };
    },
    get: async (path) =>
      Buffer.from(await (await fetch(ca.url + path, { headers: { connection: "close" } })).arrayBuffer()),
    fingerprints: undefined,
  };
  onCleanUp(() => ca.stop());
  return ca;
}

export async function cliCa(...initFlags) {
  const ca = cliNode();
  ca.fingerprints = await ca.json("init", "--name", "Example", "--domain", "example.org", ...initFlags);
  return ca;
}

/** Runs the CLI on a terminal, and types each answer once its question has appeared. */
export async function onTerminal(args, env, dialogue) {
  const command = [process.execPath, bin, ...args].map((word) => `'${word}'`).join(" ");
  const child = spawn("script", ["-qec", command, "/dev/null"], { env: { ...process.env, ...env } });
  let [output, unread] = ["", ""];
  const turns = [...dialogue];
  child.stdout.on("data", (chunk) => {
    output += chunk;
    unread += chunk;
    if (!turns[0]?.[0].test(unread)) return;
    unread = "";
    child.stdin.write(`${turns.shift()[1]}\r`);
  });
  const [status] = await once(child, "close");
  return { status, output, unasked: turns.length };
}

/** Enrols a new key in both formats, with our client. */
export async function enrolBoth(ca, client, address = "alice@example.org") {
  const [key, pem, asc] = [scratchFile(), scratchFile(), scratchFile()];
  const flags = ["--subject", "CN=Alice", "--san", address, "--with-openpgp", "--openpgp-output", asc];
  const { id, openpgp } = await ca.json("enroll", "x509", ...client.ours, ...flags, "--new-key", key, "-o", pem);
  return { id, fingerprint: openpgp.id, key, pem, asc };
}

/** Another node of the same CA, with only what a node needs. */
export function secondNode(first) {
  const node = cliNode();
  for (const name of ["certbridge.toml", "keys/master.json"]) cpSync(join(first.folder, name), join(node.folder, name));
  return Object.assign(node, { root: first.root });
}
