// Joins the command line into a few files for each command. Loading its many modules one by one took longer than most
// commands' work. The library is left as the compiler wrote it.

import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { setFlagsFromString } from "node:v8";
import { build } from "rolldown";
import { built } from "./cli.js";

const { bundleFolder, cacheOf, compile } = await built("cli/bundle");

/** Native modules, and whatever faces the network or is seldom loaded. npm can update these without a new build. */
const external = [
  "pkcs11js",
  "express",
  "pg",
  "pino",
  "prom-client",
  "node-forge",
  "fflate",
  /^jose/,
  "openid-client",
  /^nodemailer/,
  /^pg[-p]/,
  /^read-excel-file/,
];

const { output } = await build({
  input: { commands: "dist/cli/commands.js", worker: "dist/server/worker.js" },
  platform: "node",
  external,
  output: {
    dir: bundleFolder,
    format: "cjs",
    strict: true,
    dynamicImportInCjs: false,
    entryFileNames: "[name].cjs",
    chunkFileNames: "part-[name].cjs",
    comments: false,
  },
});

// The server starts its workers from a file of this name beside its own code.
writeFileSync(
  join(bundleFolder, "worker.js"),
  'import { loadBundled } from "../cli/bundle.js";\n\nloadBundled("worker.cjs");\n',
);

// An HSM's driver process is started in the same way.
writeFileSync(join(bundleFolder, "driver-main.js"), 'import "../crypto/pkcs11/driver-main.js";\n');

// V8 would otherwise compile a function only at its first call. It takes a cache only under the flags that saved it.
setFlagsFromString("--no-lazy");
const scripts = output
  .map(({ fileName }) => join(bundleFolder, fileName))
  .map((file) => ({ file, script: compile(file) }));
setFlagsFromString("--lazy");
for (const { file, script } of scripts) writeFileSync(cacheOf(file), script.createCachedData());

// For the test of what a command loads.
const parts = output.flatMap((chunk) => (chunk.type === "chunk" ? [[chunk.fileName, chunk.moduleIds]] : []));
writeFileSync(join(bundleFolder, "parts.json"), JSON.stringify(Object.fromEntries(parts)));

const modules = output.flatMap((chunk) => (chunk.type === "chunk" ? chunk.moduleIds : []));
const packages = new Set(modules.flatMap((id) => /^.*node_modules.(@[^/\\]+.)?[^/\\]+/.exec(id)?.[0] ?? []));
const licences = [...packages].flatMap((folder) =>
  readdirSync(folder)
    .filter((name) => /^licen[cs]e/i.test(name))
    .map((name) => `${folder.replace(/^.*node_modules./, "")}\n\n${readFileSync(join(folder, name), "utf8")}`),
);
writeFileSync(join(bundleFolder, "LICENSES.txt"), licences.join("\n\n"));
