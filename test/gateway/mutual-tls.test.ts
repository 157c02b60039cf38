import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, it } from "vitest";
import { systemClock } from "../../src/base/time.js";
import { parseConfig } from "../../src/ca/config/config.js";
import { openCa, unlockWith } from "../../src/ca/opening/open.js";
import { generatePrivateKey } from "../../src/crypto/generation.js";
import { softwareSigner } from "../../src/crypto/signer.js";
import { openClientKey } from "../../src/gateway/link/client-key.js";
import { certificatesPem } from "../../src/x509/certificate.js";
import { testCa, worldOf } from "../support/ca.js";
import { x509 } from "../support/keys.js";
import { failure, scratchFile } from "../support/scratch.js";
import { ask, gatewayTo, loopback, postCmp, serving } from "./support.js";

// A CA that listens to its gateways alone.

const [clientKey, stranger] = [await openClientKey(scratchFile()), await openClientKey(scratchFile())];

async function worldWith(settings) {
  const { ca, clock } = await testCa({
    time: systemClock(),
    config: '[server.https]\nlisten = "127.0.0.1:0"\nnames = ["127.0.0.1"]',
  });
  const file = join(ca.folder, "certbridge.toml");
  writeFileSync(file, readFileSync(file, "utf8").replace("trusted_proxies = []", settings));
  return worldOf(await unlockWith(await openCa(ca.folder, () => clock.now), ca.vault), clock);
}

const spelled = clientKey.fingerprint.toLowerCase().match(/../g).join(":");
const world = await worldWith(
  `gateways = ["${spelled}"]\nmax_failed_authentications = 3\ntrusted_proxies = ["127.0.0.3"]`,
);
const ca = await serving(world, { https: loopback });
const root = { ca: certificatesPem([world.ca.root.certificate]) };
const asGateway = { ...root, cert: clientKey.cert, key: clientKey.key };
const genm = { kind: "genm", value: [] };

it("refuses every other TLS peer, even one that it has certified, and reads nothing of theirs", async () => {
  const key = await generatePrivateKey("p256");
  const holder = await world.credential();
  const { certificate } = await world.obtain(holder, { signer: softwareSigner(key) });
  const pem = key.export({ type: "pkcs8", format: "pem" });
  const own = await x509("CN=certbridge gateway", { signer: softwareSigner(key) });
  const peers = [
    {},
    { cert: stranger.cert, key: stranger.key },
    { cert: certificatesPem([certificate]), key: pem },
    // The gateway's certificate is public, and anyone can send it after their own.
    { cert: certificatesPem([own.certificate]) + clientKey.cert, key: pem },
  ];
  for (const peer of peers) {
    const { status, text } = await postCmp(ca.httpsUrl, await holder.encode(genm), { ...root, ...peer });
    expect([status, text]).toEqual([403, expect.stringContaining("server.gateways")]);
  }
  await expect(ask(ca.httpsUrl, "/root.pem", { ...asGateway, maxVersion: "TLSv1.2" })).rejects.toThrow();
  expect(world.logged.filter(({ request }) => request === "genm")).toEqual([]);
  expect(world.logged.filter(({ msg }) => /TLS peer/.test(msg))).toHaveLength(1);
  expect((await postCmp(ca.httpsUrl, await holder.encode(genm), asGateway)).status).toBe(200);
});

it("keeps its plain listener for the monitoring of the addresses in metrics_from", async () => {
  const statusOf = async (path, options?) => (await ask(ca.url, path, options)).status;
  expect([await statusOf("/healthz"), await statusOf("/metrics")]).toEqual([200, 200]);
  for (const path of ["/", "/root.pem", "/crls.pem", "/healthz/../root.pem", "/metrics/../root.pem"])
    expect(await statusOf(path), path).toBe(403);
  expect(await statusOf("/healthz", { from: "127.0.0.3", headers: { "x-forwarded-for": "198.18.0.1" } })).toBe(403);
  expect((await postCmp(ca.url, await (await world.holder()).encode(genm))).status).toBe(403);
});

it.each([{}, { "x-forwarded-for": "127.0.0.1" }, { "x-forwarded-for": "::1" }])(
  "shows a gateway no metrics, though that is on loopback and says %j",
  async (headers) => {
    for (const path of ["/metrics", "/Metrics/"])
      expect((await ask(ca.httpsUrl, path, { ...asGateway, headers })).status).toBe(403);
  },
);

it("counts failures against the client's address, and not against the gateway's", async () => {
  const gateway = await gatewayTo(world, ca.httpsUrl, { clientKey });
  const client = await world.credential();
  const statusOf = async (sender, from) =>
    (await gateway.post(await sender.encode(genm), { from, headers: { "x-forwarded-for": "127.0.0.9" } })).status;
  for (let count = 0; count < 3; count++) await statusOf(world.withSecret("nobody", "a guess"), "127.0.0.2");
  expect([
    await statusOf(client, "127.0.0.2"),
    await statusOf(client, "127.0.0.9"),
    await statusOf(client, "127.0.0.1"),
  ]).toEqual([429, 200, 200]);
});

it("checks the CA's name against --upstream, and not against the host that a client asks for", async () => {
  const gateway = await gatewayTo(world, ca.httpsUrl, { clientKey });
  expect((await gateway.ask("/.well-known/openpgpkey/policy", { headers: { host: "example.net" } })).status).toBe(200);
});

it.each([
  ["a key that is not pinned", () => [ca.httpsUrl, { clientKey: stranger }], stranger.fingerprint],
  ["no key", () => [ca.httpsUrl], "--client-key"],
  ["the plain listener", () => [ca.url], "listens only to its gateways"],
  ["https to the plain listener", () => [ca.url.replace("http", "https")], "does not speak HTTPS"],
  ["another name", () => [ca.httpsUrl.replace("127.0.0.1", "localhost"), { clientKey }], "server.https.names"],
  [
    "another root",
    async () => [ca.httpsUrl, { clientKey, trusted: [(await x509("CN=Other")).certificate] }],
    "--trust",
  ],
])("does not let a gateway start with %s", async (_, terms, cause) => {
  const { code, message } = await failure(async () => gatewayTo(world, ...(await terms())));
  expect([code, message]).toEqual(["bad_configuration", expect.stringContaining(cause)]);
});

it("stays closed once its last gateway has been taken off the list, and does not start without HTTPS", async () => {
  const closed = await worldWith("gateways = []");
  const { url, httpsUrl } = await serving(closed, { https: loopback });
  const asked = await ask(httpsUrl, "/root.pem", { ...asGateway, ca: certificatesPem([closed.ca.root.certificate]) });
  expect([asked.status, (await ask(url, "/root.pem")).status]).toEqual([403, 403]);
  expect((await failure(() => serving(closed))).message).toMatch(/server.gateways needs HTTPS/);
});

it("names a fingerprint that is none", async () => {
  const text = readFileSync("ca-config/default.toml", "utf8").replace("[server]", '[server]\ngateways = ["AB"]');
  expect((await failure(() => parseConfig(Buffer.from(text), "file"))).message).toMatch(
    /server.gateways.0: .*64 hexadecimal/,
  );
});
