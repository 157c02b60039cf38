// The project "gateway" in vitest.config.ts runs the clients' suites and the fuzzer on the network that is proved here.

import { describe, expect, it } from "vitest";
import { cliCa, enrolBoth, startIsolated } from "../support/cli.js";
import { isolatedNetwork } from "../support/network.js";
import { mayMakeNamespaces } from "../support/privileges.js";
import { describeWith, run } from "../support/programs.js";

const title = "a CA in a network namespace";

async function connects(launcher, url) {
  const { hostname, port } = new URL(url);
  const script = `require("net").connect(${port}, "${hostname}", () => process.exit(0)).on("error", () => process.exit(3));
    setTimeout(() => process.exit(3), 1500);`;
  const [program, ...args] = [...launcher, process.execPath, "-e", script];
  const { status, output } = await run(program, args);
  expect([0, 3], output).toContain(status);
  return status === 0;
}

function suite() {
  it("is reached by its gateway, and by clients through that alone", async () => {
    const network = isolatedNetwork();
    const ca = await startIsolated(await cliCa());
    const urls = [ca.httpsUrl, ca.monitoringUrl];
    const from = (launcher) => Promise.all(urls.map((url) => connects(launcher, url)));
    expect([await from(network.besideGateway), await from([])]).toEqual([
      [true, true],
      [false, false],
    ]);
    await enrolBoth(ca, await ca.credential("--allow", "alice@example.org", "--uses", "2"));
    expect(ca.log).toContain(`"address":"${network.clients}"`);
  });
}

// Under CI too, since .ci/run need not be run by root.
if (mayMakeNamespaces) describeWith(["ip"], title, suite);
else {
  process.stderr.write(`Skipped "${title}", and the suites that run behind a gateway: they need root.\n`);
  describe.skip(`${title} (needs root)`, suite);
}
