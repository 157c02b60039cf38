import { spawn } from "node:child_process";
import { once } from "node:events";
import { text } from "node:stream/consumers";
import { pathToFileURL } from "node:url";
import { expect, it } from "vitest";
import { Metrics } from "../../src/server/node/metrics.js";
import { sharesFor } from "../../src/server/node/shares.js";
import { Totals } from "../../src/server/node/totals.js";
import { cliCa } from "../support/cli.js";

it("drops whole lines while its log's reader stalls, counts them, and goes on", async () => {
  const script = `import { createLog, logWriter } from "${pathToFileURL("dist/server/runtime/log.js")}";
    const log = createLog();
    for (let count = 0; count < 50000; count++) log.info("a line");
    console.log(logWriter.dropped);
    process.stdin.on("end", async () => { await logWriter.flush(60000); log.info("the last"); }).resume();`;
  const child = spawn(process.execPath, ["--input-type=module", "-e", script]);
  const dropped = Number((await once(child.stdout, "data"))[0]);
  child.stdin.end();
  const lines = (await text(child.stderr))
    .trim()
    .split("\n")
    .map((line) => JSON.parse(line));
  expect([dropped > 0, lines.filter(({ msg }) => msg === "a line").length + dropped]).toEqual([true, 50_000]);
  expect(lines.slice(-2)).toMatchObject([{ level: "warn", dropped }, { msg: "the last" }]);
});

it.each(["1", "2"])("serves and stops with %s workers although nobody reads its log", async (workers) => {
  const ca = await cliCa();
  ca.configure((settings) => settings.replace("[server]", "[server]\nmax_failed_authentications = 0"));
  (await ca.start("--workers", workers)).process.stderr.pause();
  await ca.credential("--allow", "a.example.org");
  const line = { method: "POST", headers: { "content-type": "application/pkixcmp" }, body: "x" };
  for (let count = 0; count < 2000; count++) await (await fetch(`${ca.url}/.well-known/cmp`, line)).arrayBuffer();
  expect((await fetch(`${ca.url}/healthz`)).status).toBe(200);
  await ca.stop();
  const { entries, signedUpTo } = await ca.json("audit", "verify");
  expect(signedUpTo).toBe(entries);
});

it("keeps a worker's counts after it has gone, and not its gauges", async () => {
  const totals = new Totals();
  for (const worker of [1, 2, 3]) {
    const metrics = new Metrics();
    metrics.messages.inc({ request: "ir", result: "ok" }, worker);
    metrics.requests.observe({ route: "other", status: 200 }, 0.5);
    metrics.databaseUp.set(Number(worker === 3));
    totals.update(worker, JSON.parse(JSON.stringify(await metrics.registry.getMetricsAsJSON())));
    if (worker < 3) totals.retire(worker);
  }
  await expect.poll(() => totals.text()).toMatch(/^certbridge_database_up 1$/m);
  expect(await totals.text()).toMatch(/messages_total\{.*\} 6$[\s\S]*seconds_count\{.*\} 3$/m);
});

it.each([
  ["postgres", undefined, 64, { workers: 8, connections: 4, sessions: 1 }],
  ["postgres", undefined, 2, { workers: 2, connections: 8, sessions: 1 }],
  ["sqlite", undefined, 64, { workers: 64 }],
  ["sqlite", { sessions: 5 }, 64, { workers: 5, sessions: 1 }],
  ["sqlite", { sessions: 5 }, 2, { workers: 2, sessions: 2 }],
])("shares out %s and the HSM %j on %i cores", (kind, pkcs11, cores, shares) => {
  expect(
    sharesFor({ database: { kind }, server: { database_connections: 32 }, pkcs11 }, undefined, cores),
  ).toMatchObject(shares);
});
