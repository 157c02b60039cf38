import { spawn } from "node:child_process";
import { once } from "node:events";
import { cpSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { fileURLToPath } from "node:url";
import { expect } from "vitest";
import { outputs } from "../../scripts/schemas/output.js";
import { openClientKey } from "../../src/gateway/link/client-key.js";
import { isolatedNetwork } from "./network.js";
import { isBehindGateway } from "./privileges.js";
import { freePort, run } from "./programs.js";
import { onCleanUp, scratchFile, scratchFolder } from "./scratch.js";

export const bin = fileURLToPath(new URL("../../dist/cli/main.js", import.meta.url));

let credentials = 0;

/** Whatever it prints with --json must fit the published schema. */
export async function certbridge(args, options?) {
  const result = await run(options?.node ?? process.execPath, [bin, ...args], options);
  if (args.includes("--json") && result.stdout !== "") {
    const printed = JSON.parse(result.stdout);
    const [first, second] = args.filter((word) => /^[a-z][a-z0-9-]*$/.test(word));
    outputs["error" in printed ? "error" : first in outputs ? first : `${first} ${second}`].parse(printed);
  }
  return result;
}

/** Starts a command that serves, and gives what it prints once it listens. `launcher` is a command that runs it. */
async function startProcess(owner, args, env, { launcher = [], cwd = undefined } = {}) {
  const [program, ...words] = [...launcher, owner.node ?? process.execPath, bin, ...args, "--json"];
  const child = spawn(program, words, { cwd, env: { ...process.env, ...env } });
  owner.process = child;
  child.stderr.on("data", (chunk) => {
    owner.log += chunk;
  });
  const closed = once(child, "close").then(() => [""]);
  const [line] = await Promise.race([once(createInterface(child.stdout), "line"), closed]);
  if (!line.startsWith('{"url"')) throw new Error(await closed.then(() => owner.log));
  return outputs[args[0]].parse(JSON.parse(line));
}

async function stopProcess(owner, signal = "SIGTERM") {
  const child = owner.process;
  owner.process = undefined;
  return child?.kill(signal) && (await once(child, "exit"))[0];
}

const addressIn = (url, host = "127.0.0.1") => url.replace(/^https?:\/\//, "") || `${host}:0`;

export async function startDirectly(ca, flags, launcher?) {
  return Object.assign(
    ca,
    await startProcess(ca, ["serve", "--listen", addressIn(ca.url), "--workers", "1", ...flags], ca.env, { launcher }),
  );
}

/** It gets neither a CA's folder nor a passphrase. */
export async function cliGateway(flags, { env = {}, ...place } = {}) {
  const gateway = { log: "", process: undefined, stop: () => stopProcess(gateway) };
  onCleanUp(gateway.stop);
  const none = { CERTBRIDGE_DIR: scratchFile(), CERTBRIDGE_PASSPHRASE: "" };
  const args = ["gateway", "--listen", "127.0.0.1:0", ...flags];
  return Object.assign(gateway, await startProcess(gateway, args, { ...none, ...env }, place));
}

/** Has a CA admit only a new gateway's key, on HTTPS at `host`. Gives the key's file. */
export async function pinGateway(ca, host = "127.0.0.1", key = scratchFile()) {
  const { fingerprint } = await openClientKey(key);
  const https = `[server.https]\nlisten = "${host}:0"\nnames = ["${host}"]\n`;
  ca.configure((text) => `${text.replace("[server]", `[server]\ngateways = ["${fingerprint}"]`)}\n${https}`);
  return key;
}

/** Starts a CA and its gateway, each in its own network namespace, with mutual TLS between them. */
export async function startIsolated(ca, caFlags = [], gatewayFlags = []) {
  const [network, publicUrl] = [isolatedNetwork(), ca.url];
  const key = await pinGateway(ca, network.ca);
  await startDirectly(ca, ["--listen", `${network.ca}:0`, ...caFlags], network.besideCa);
  const link = ["--upstream", ca.httpsUrl, "--trust", scratchFile(readFileSync(ca.root)), "--client-key", key];
  const flags = [...link, "--listen", addressIn(publicUrl, network.gateway), ...gatewayFlags];
  ca.gateway = await cliGateway(flags, { launcher: network.besideGateway });
  return Object.assign(ca, { url: ca.gateway.url, monitoringUrl: ca.url });
}

/** An address for a CA that must know it before it starts. */
export const freeUrl = async () =>
  `http://${isBehindGateway() ? isolatedNetwork().gateway : "127.0.0.1"}:${await freePort()}`;

/** A CA folder, which need not exist yet, that is driven only through the built CLI. */
export function cliNode(more = {}, folder = join(scratchFolder(), "ca")) {
  // It is made first, so that it is removed after the CA has stopped.
  if (isBehindGateway()) isolatedNetwork();
  const env = { CERTBRIDGE_DIR: folder, CERTBRIDGE_PASSPHRASE: "correct horse battery staple", ...more };
  const ca = {
    folder,
    env,
    root: join(folder, "root.pem"),
    url: "",
    httpsUrl: undefined,
    log: "",
    process: undefined,
    /** Another Node.js to run it with. */
    node: undefined,
    run: (args, input?, more = {}) => certbridge(args, { env: { ...env, ...more }, input, node: ca.node }),
    async json(...args) {
      const { status, stdout, output } = await ca.run([...args, "--json"]);
      expect(status, `${args.join(" ")}\n${output}`).toBe(0);
      return JSON.parse(stdout);
    },
    configure(edit) {
      const path = join(folder, "certbridge.toml");
      writeFileSync(path, edit(readFileSync(path, "utf8")));
    },
    /** In the project "gateway", its `url` is that of a gateway, which is the only way to it. */
    start: (...flags) => (isBehindGateway() ? startIsolated(ca, flags) : startDirectly(ca, flags)),
    async stop(signal = "SIGTERM") {
      await ca.gateway?.stop();
      return stopProcess(ca, signal);
    },
    gateway: undefined,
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
