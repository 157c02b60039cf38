// Runs the benchmarks that are named, or all of them.

import "./build.js";
import { mkdtempSync, rmSync } from "node:fs";
import { cpus, tmpdir } from "node:os";
import { join } from "node:path";

// It makes every Node.js process start several times slower, which would flatter a comparison.
delete process.env.NODE_EXTRA_CA_CERTS;

const known = ["enrol", "scale", "memory", "postgres", "start", "limits", "bridge", "flood"];
const wanted = process.argv.length > 2 ? process.argv.slice(2) : known;
if (!wanted.every((name) => known.includes(name))) {
  console.error(`The benchmarks are ${known.join(", ")}.`);
  process.exit(2);
}

console.log(`${cpus().length} × ${cpus()[0]?.model}, Node.js ${process.version}`);
for (const name of wanted) {
  const folder = mkdtempSync(join(tmpdir(), "certbridge-bench-"));
  try {
    const { run } = await import(`./bench/${name}.js`);
    console.log(`\n${name}`);
    console.table(await run(folder));
  } finally {
    rmSync(folder, { recursive: true, force: true });
  }
}
