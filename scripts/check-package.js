// Installs certbridge in empty folders, from its packed file and from its git URL, and uses it as a stranger would.
// It takes some minutes where SQLite has to be compiled. The git URL gives the last commit.

import { execFileSync } from "node:child_process";
import { mkdtempSync, rmSync, statSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath, pathToFileURL } from "node:url";
import { tryInstalled } from "./try-installed.js";

const project = fileURLToPath(new URL("..", import.meta.url));
/** @param {string} cwd @param {string[]} args */
const npm = (cwd, ...args) =>
  execFileSync("npm", args, { cwd, encoding: "utf8", stdio: ["ignore", "pipe", "inherit"] });

const scratch = mkdtempSync(join(tmpdir(), "certbridge-package-"));
try {
  const packed = join(scratch, npm(project, "pack", "--silent", "--pack-destination", scratch).trim());
  console.log(`The packed file has ${statSync(packed).size} bytes.`);
  for (const source of [packed, `git+${pathToFileURL(project)}`]) {
    const folder = mkdtempSync(join(scratch, "user-"));
    writeFileSync(join(folder, "package.json"), "{}");
    npm(folder, "install", source, "typescript", "@types/node@20");
    await tryInstalled(folder);
    console.log(`${source} works.`);
  }
} finally {
  rmSync(scratch, { recursive: true, force: true });
}
