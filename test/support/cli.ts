import { spawn } from "node:child_process";
import { once } from "node:events";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { fileURLToPath } from "node:url";
import { run, succeed } from "./programs.js";
import { onCleanUp, scratchFile, scratchFolder } from "./scratch.js";

export const bin = fileURLToPath(new URL("../../dist/cli/main.js", import.meta.url));

export const certbridge = (args, options?) => run(process.execPath, [bin, ...args], options);

/** A CA that is driven only through the built CLI. */
export async function cliCa(...initFlags) {
  const folder = join(scratchFolder(), "ca");
  const env = { CERTBRIDGE_DIR: folder, CERTBRIDGE_PASSPHRASE: "correct horse battery staple" };
  let credentials = 0;
  const ca = {
    folder,
    env,
    root: join(folder, "root.pem"),
    url: "",
    log: "",
    process: undefined,
    run: (args, input?, more = {}) => certbridge(args, { env: { ...env, ...more }, input }),
    json: async (...args) => JSON.parse((await succeed(process.execPath, [bin, ...args, "--json"], { env })).stdout),
    configure(edit) {
      const path = join(folder, "certbridge.toml");
      writeFileSync(path, edit(readFileSync(path, "utf8")));
    },
    async start(...flags) {
      const args = [bin, "serve", "--json", "--listen", ca.url.replace("http://", "") || "127.0.0.1:0", ...flags];
      ca.process = spawn(process.execPath, args, { env: { ...process.env, ...env } });
      ca.process.stderr.on("data", (chunk) => {
        ca.log += chunk;
      });
      ca.url = JSON.parse((await once(createInterface(ca.process.stdout), "line"))[0]).url;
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
  ca.fingerprints = await ca.json("init", "--name", "Example", "--domain", "example.org", ...initFlags);
  return ca;
}
