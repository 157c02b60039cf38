// Compiles src/ into dist/, after installing the dependencies if they are missing or out of date.
// It uses Node.js alone, since it runs on a fresh clone.

import { spawnSync } from "node:child_process";
import { chmodSync, existsSync, readFileSync, rmSync } from "node:fs";
import { fileURLToPath } from "node:url";

process.chdir(fileURLToPath(new URL("..", import.meta.url)));

/** @param {string} command @param {string[]} args */
function run(command, args) {
  // Progress goes to standard error, so that the output of `npm start` and `npm run demo` stays their own.
  const { status } = spawnSync(command, args, {
    stdio: ["ignore", 2, 2],
    shell: command === "npm" && process.platform === "win32",
  });
  if (status !== 0) process.exit(status ?? 1);
}

/** @param {string} file @returns {Record<string, { version: string, optional?: boolean }>} */
function packagesIn(file) {
  try {
    return JSON.parse(readFileSync(file, "utf8")).packages;
  } catch {
    return {};
  }
}

const [major = 0, minor = 0] = process.versions.node.split(".").map(Number);
if (major < 20 || (major === 20 && minor < 19)) {
  console.error(`certbridge needs Node.js 20.19 or later. This is ${process.version}.`);
  process.exit(1);
}

// npm writes this record only once an installation has finished.
const installed = packagesIn("node_modules/.package-lock.json");
const wanted = Object.entries(packagesIn("package-lock.json")).filter(
  ([path, { optional }]) => path !== "" && !optional,
);
// With --installed, npm itself has called, and installing again would never end.
if (
  !process.argv.includes("--installed") &&
  wanted.some(([path, { version }]) => installed[path]?.version !== version)
) {
  console.error("Installing dependencies. Where SQLite has to be compiled, this takes a few minutes.");
  run("npm", ["ci", "--include=dev"]);
}

if (!existsSync("node_modules/typescript")) {
  console.error("TypeScript is not installed, so nothing was built. Run `npm ci --include=dev`.");
  process.exit(existsSync("dist/cli/main.js") ? 0 : 1);
}
rmSync("dist", { recursive: true, force: true });
run(process.execPath, ["node_modules/typescript/bin/tsc"]);
run(process.execPath, ["scripts/bundle.js"]);
chmodSync("dist/cli/main.js", 0o755);
