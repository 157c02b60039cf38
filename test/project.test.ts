import { spawn } from "node:child_process";
import { once } from "node:events";
import { cpSync, mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { dirname, join, resolve } from "node:path";
import { expect, it, vi } from "vitest";
import { generatedFiles } from "../scripts/schemas/generated.js";
import { routes } from "../scripts/schemas/routes.js";
import { tryInstalled } from "../scripts/try-installed.js";
import { errorTable } from "../src/base/errors.js";
import { parseConfig } from "../src/ca/config/config.js";
import { createApp } from "../src/server/routes.js";
import { isAcme } from "../src/server/runtime/acme-requests.js";
import { isCmp } from "../src/server/runtime/cmp-requests.js";
import { testCa } from "./support/ca.js";
import { describeWith, run, succeed } from "./support/programs.js";
import { onCleanUp, scratchFolder } from "./support/scratch.js";

/** A copy of the project that shares only its dependencies, since the scripts rebuild dist/. */
function checkout() {
  const folder = scratchFolder();
  for (const name of [
    "src",
    "scripts",
    "package.json",
    "package-lock.json",
    "tsconfig.json",
    "biome.json",
    ".gitignore",
    "LICENSE",
  ]) {
    cpSync(name, join(folder, name), { recursive: true });
  }
  symlinkSync(resolve("node_modules"), join(folder, "node_modules"));
  return folder;
}

it("lints imports that point the wrong way", async () => {
  const cwd = checkout();
  const imports = [
    ["x509", "../openpgp/key.js"],
    ["openpgp", "../x509/name.js"],
    ["ca/policy", "../holders/requester.js"],
    ["ca/keys", "../../admin/status.js"],
    ["ca/issuance", "../../cmp/message.js"],
    ["der", "../crypto/hashes.js"],
    ["store", "../ca/ca.js"],
    ["client", "../server/routes.js"],
  ];
  for (const [layer, target] of imports) {
    mkdirSync(join(cwd, "src", layer), { recursive: true });
    writeFileSync(join(cwd, "src", layer, "wrong.ts"), `import type { Wrong } from "${target}";\n`);
  }
  const { status, output } = await run(process.execPath, ["scripts/lint-imports.js"], { cwd });
  expect(output.match(/wrong\.ts: \S+ may not import/g)).toHaveLength(imports.length);
  expect(status).toBe(1);
});

it.each([
  "import(`../cli/main.js`)",
  'import(/* late */ "../cli/main.js")',
  'import( // late\n"../cli/main.js")',
  'import\n* as main from "../cli/main.js"',
  'import main = require("../cli/main.js")',
  '/// <reference path="../cli/main.ts" />',
  'declare module "../cli/main.js" {}',
  'export * from "../cli/main.ts"',
  'export * from "certbridge"',
  "export * from '../../dist/cli/main.js'",
  'export * from "../ca/issuance/record.js"',
])("lints %s in the server", async (code) => {
  const cwd = scratchFolder();
  mkdirSync(join(cwd, "src/server"), { recursive: true });
  writeFileSync(join(cwd, "src/server/wrong.mts"), code);
  const { status, output } = await run(process.execPath, [resolve("scripts/lint-imports.js")], { cwd });
  expect([status, output]).toEqual([1, expect.stringContaining("may not import")]);
});

/** Each file imports the one that it is given. */
async function lint(files) {
  const cwd = scratchFolder();
  for (const [name, target] of Object.entries(files)) {
    mkdirSync(dirname(join(cwd, "src", name)), { recursive: true });
    writeFileSync(join(cwd, "src", name), `export type Wrong = import("${target}").Wrong;\n`);
  }
  const { status, output } = await run(process.execPath, [resolve("scripts/lint-imports.js")], { cwd });
  return [status, output];
}

it.each([
  ["files", { "base/a.ts": "./b.js", "base/b.ts": "./c.js", "base/c.ts": "./a.js" }],
  ["folders", { "cli/one/a.ts": "../two/b.js", "cli/two/c.ts": "../one/d.js" }],
  ["a folder and one inside it", { "cli/a.ts": "./one/b.js", "cli/one/c.ts": "../d.js" }],
])("lints a circle of %s", async (_, files) => {
  expect(await lint(files)).toEqual([1, expect.stringMatching(/^A circle/)]);
});

it.each([
  { "gateway/routes.ts": "../ca/ca.js" },
  {
    "gateway/routes.ts": "../server/runtime/a.js",
    "server/runtime/a.ts": "./b.js",
    "server/runtime/b.ts": "../../store/c.js",
  },
  { "cli/admin/gateway.ts": "./shared/a.js", "cli/admin/shared/a.ts": "../../../admin/b.js" },
])("lints a gateway that loads the CA's code: %j", async (files) => {
  expect(await lint(files)).toEqual([1, expect.stringMatching(/^The gateway may not load/)]);
});

it("documents every error code with its failInfo", () => {
  const rows = readFileSync("docs/reference/errors.md", "utf8").matchAll(/^\| `(\w+)` \| (\w*) ?\|/gm);
  const documented = Object.fromEntries([...rows].map(([, code, failInfo]) => [code, failInfo]));
  expect(Object.keys(documented).sort()).toEqual(Object.keys(errorTable).sort());
  for (const [code, failInfo] of Object.entries(documented))
    if (failInfo) expect(errorTable[code].failInfo, code).toBe(failInfo);
});

describeWith(["openssl", "gpg"], "the scripts", () => {
  it("plays the demo", async () => {
    const { stdout } = await succeed(process.execPath, ["scripts/demo.js"], { cwd: checkout() });
    expect(stdout).toMatch(/alice.pem: OK.*Hello, Alice.*INVALID.*The demo is over/s);
  });

  it("starts a CA whose printed commands work, and keeps it for the next start", async () => {
    const cwd = checkout();
    for (const issued of [2, 4]) {
      const env = { ...process.env, CERTBRIDGE_DIR: "", CERTBRIDGE_PASSPHRASE: "" };
      const child = spawn(process.execPath, ["scripts/start.js", "--listen", "127.0.0.1:0"], {
        cwd,
        env,
        stdio: ["ignore", "pipe", "ignore"],
      });
      onCleanUp(() => child.kill());
      let printed = "";
      child.stdout.on("data", (chunk) => {
        printed += chunk;
      });
      await vi.waitFor(() => expect(printed).toContain(" list --dir"), { timeout: 120_000 });
      const commands = [...printed.match(/^ {2}.*/gm), "gpgconf --kill all"].join("\n");
      const { stdout } = await succeed("bash", ["-e", "-o", "pipefail", "-c", commands], {
        cwd,
        env: { TMPDIR: scratchFolder() },
      });
      expect(stdout.match(/ valid /g)).toHaveLength(issued);
      child.kill();
      expect((await once(child, "exit"))[0]).toBe(0);
    }
  });
});

it("has schemas and a default configuration that `npm run schemas` would not change", async () => {
  for (const [path, content] of Object.entries(await generatedFiles()))
    expect(readFileSync(path, "utf8"), path).toBe(content);
});

it.each(["default", "devices", "legacy", "postgres", "pkcs11"])("loads the example configuration %s", (name) => {
  expect(parseConfig(readFileSync(`ca-config/${name}.toml`), name).profiles.has("default")).toBe(true);
});

it("describes exactly the routes that the server has", async () => {
  const app = createApp((await testCa()).ca, {});
  const served = app.router.stack
    .flatMap(({ handle }) => handle.stack ?? [])
    .flatMap(({ route: { path, methods } }) =>
      [path.replace(/\{.*\}/, ""), path.replace(/[{}]/g, "")].map(
        (each) => `${Object.keys(methods)} ${each.replace(/[:*](\w+)/g, "{$1}")}`,
      ),
    );
  const described = routes
    .map(({ route }) => route)
    .filter((route) => ![isCmp, isAcme].some((is) => is({ url: route.split(" ")[1] })));
  expect([...new Set(served)].sort()).toEqual(described.sort());
});

it("packs a package whose command and typed library work with its dependencies alone", async () => {
  const [cwd, folder] = [checkout(), scratchFolder()];
  const { stdout } = await succeed("npm", ["pack", "--silent"], { cwd });
  const home = join(folder, "node_modules", "certbridge");
  for (const path of [
    home,
    join(folder, "node_modules", ".bin"),
    join(folder, "node_modules", "@noble"),
    join(folder, "node_modules", "@types"),
  ])
    mkdirSync(path, { recursive: true });
  await succeed("tar", ["-xzf", join(cwd, stdout.trim()), "-C", home, "--strip-components", "1"]);
  expect(readdirSync(home).sort()).toEqual(["LICENSE", "dist", "package.json", "scripts"]);
  const {
    dependencies,
    optionalDependencies,
    bin: commands,
  } = JSON.parse(readFileSync(join(home, "package.json"), "utf8"));
  for (const name of [...Object.keys({ ...dependencies, ...optionalDependencies }), "@types/node", ".bin/tsc"])
    symlinkSync(resolve("node_modules", name), join(folder, "node_modules", name));
  symlinkSync(join(home, commands.certbridge), join(folder, "node_modules", ".bin", "certbridge"));
  expect(await tryInstalled(folder)).toEqual(["openpgp", "x509"]);
});
