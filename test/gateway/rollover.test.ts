import { readFileSync } from "node:fs";
import { expect, it } from "vitest";
import { certbridge, cliCa, cliGateway, pinGateway } from "../support/cli.js";
import { scratchFile } from "../support/scratch.js";
import { ask } from "./support.js";

// A gateway whose CA gets a new root.

it("tells the operator of a CA with gateways what they need, and that is enough", async () => {
  const ca = await cliCa();
  const rollOver = async (...terms) => (await ca.run(["rollover", ...terms])).stderr;
  expect(await rollOver("root")).not.toContain("gateway");
  const key = await pinGateway(ca);
  expect(await rollOver("issuing")).not.toContain("gateway");
  const before = readFileSync(ca.root, "utf8");
  const link = (roots) => ["--upstream", ca.httpsUrl, "--client-key", key, "--trust", scratchFile(roots)];

  expect(await rollOver("root")).toMatch(/each gateway's --trust.*before the old root ends/);
  await ca.start();
  expect((await ask((await cliGateway(link(before))).url, "/root.pem")).text).toBe(readFileSync(ca.root, "utf8"));
  await ca.stop();

  expect(await rollOver("root", "--without-old-root")).toMatch(/each gateway's --trust, and restart that gateway now/);
  await ca.start();
  const after = readFileSync(ca.root, "utf8");
  expect((await certbridge(["gateway", ...link(before)])).stderr).toMatch(/not trusted.*new one after a rollover/);
  expect((await ask((await cliGateway(link(before + after))).url, "/root.pem")).text).toBe(after);
});
