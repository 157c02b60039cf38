import { expect, it } from "vitest";
import { certbridge, cliCa } from "../support/cli.js";
import { scratchFile, scratchFolder } from "../support/scratch.js";

it("refuses a count that may have a thousands separator, and takes one with a cell's decimals", async () => {
  const ca = await cliCa();
  const importing = (uses) =>
    ca.run(["credential", "import", scratchFile(`reference;allow;uses\na;a.example.org;${uses}\n`), "--dry-run"]);
  for (const uses of ["1.000", "25,000"]) expect((await importing(uses)).stderr).toContain("digits alone");
  expect((await importing("2.00")).status).toBe(0);
});

it.each([
  ["hunter2", true],
  ["correct horse battery", false],
])("warns that the passphrase %s is short: %s", async (passphrase, isShort) => {
  const flags = ["--dir", `${scratchFolder()}/ca`, "--passphrase-file", scratchFile(passphrase)];
  const { status, stderr } = await certbridge(["init", "--name", "A", "--domain", "example.org", ...flags]);
  expect([status, stderr.includes("is short")]).toEqual([0, isShort]);
});
