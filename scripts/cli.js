// Runs the built CLI, for the scripts beside this one.

import { spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import { createInterface } from "node:readline";
import { fileURLToPath } from "node:url";

export const bin = fileURLToPath(new URL("../dist/cli/main.js", import.meta.url));

/** A word as a POSIX shell needs it written. @param {string} word */
export function shellWord(word) {
  return /^[\w@%+=:,./-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`;
}

/** Runs a command with --json, and returns its result. @param {string[]} args @param {NodeJS.ProcessEnv} env */
export function certbridgeJson(args, env) {
  const { status, stdout } = spawnSync(process.execPath, [bin, ...args, "--json"], {
    env,
    encoding: "utf8",
    stdio: ["inherit", "pipe", "inherit"],
  });
  if (status !== 0) process.exit(status ?? 1);
  return JSON.parse(stdout);
}

/**
 * Starts the server, and resolves once it listens. `url` is undefined if it stopped instead.
 * @param {string[]} args
 * @param {NodeJS.ProcessEnv} env
 * @param {"inherit" | "ignore" | number} log
 */
export async function startServer(args, env, log, main = bin) {
  const child = spawn(process.execPath, [main, "serve", "--json", ...args], { env, stdio: ["inherit", "pipe", log] });
  const exited = once(child, "exit").then(([status]) => Number(status ?? 1));
  const [line] = await Promise.race([
    once(createInterface(/** @type {import("node:stream").Readable} */ (child.stdout)), "line"),
    exited.then(() => [""]),
  ]);
  /** @type {string | undefined} */
  const url = line.startsWith('{"url"') ? JSON.parse(line).url : undefined;
  return { url, child, exited, stop: () => child.kill("SIGTERM") && exited };
}

/** One of the build's own modules, which the type checker cannot count on. @param {string} path */
export const built = (path) => import(new URL(`../dist/${path}.js`, import.meta.url).href);
