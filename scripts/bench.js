// Runs the benchmarks that are named, or all of them.

import "./build.js";
import { spawnSync } from "node:child_process";
import { mkdtempSync, rmSync } from "node:fs";
import { cpus, tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";

// It makes every Node.js process start several times slower, which would flatter a comparison.
delete process.env.NODE_EXTRA_CA_CERTS;

const known = [
  "enrol",
  "post-quantum",
  "acme",
  "scale",
  "commands",
  "memory",
  "postgres",
  "start",
  "limits",
  "bridge",
  "flood",
];
const wanted = process.argv.length > 2 ? process.argv.slice(2) : known;
if (!wanted.every((name) => known.includes(name))) {
  console.error(`The benchmarks are ${known.join(", ")}.`);
  process.exit(2);
}

console.log(`${cpus().length} × ${cpus()[0]?.model}, Node.js ${process.version}`);
// Each has a fresh process, since one that has grown large is slow to start others.
const part = fileURLToPath(new URL("bench/part.js", import.meta.url));
for (const name of wanted) {
  console.log(`\n${name}`);
  const folder = mkdtempSync(join(tmpdir(), "certbridge-bench-"));
  const { status } = spawnSync(process.execPath, [part, name, folder], { stdio: "inherit" });
  rmSync(folder, { recursive: true, force: true });
  if (status !== 0) process.exit(1);
}
