import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, it } from "vitest";
import { routes as described } from "../../scripts/schemas/routes.js";
import { openCa, unlockWith } from "../../src/ca/opening/open.js";
import { findRoute } from "../../src/gateway/routes.js";
import { armorPackets } from "../../src/openpgp/armor.js";
import { makePacket } from "../../src/openpgp/packet.js";
import { certificatesPem } from "../../src/x509/certificate.js";
import { statusError } from "../../src/x509/ocsp.js";
import { testCa, worldOf } from "../support/ca.js";
import { reason } from "../support/keys.js";
import { ask, form, statusRequest, tapped } from "./support.js";

const world = await testCa();
const front = await tapped(world, { trustedProxies: ["127.0.0.3"] });
const [holder, pgp] = [await world.holder(), await world.pgpHolder(["Joe <joe.doe@example.org>"])];
const { id } = world.ca.issuing;
const [wkd, joe] = ["/.well-known/openpgpkey", "iy9q119eutrkn8s1mk4r39qejnbu3n5q"];

it("has every route that the CA has", () => {
  const filled = (path) =>
    path
      .replace("{hash}", joe)
      .replace("{curve}", "x25519")
      .replace(/\{\w+\}/g, "0a");
  const missing = described
    .map(({ route }) => route.split(" "))
    .filter(([method, path]) => !findRoute(method.toUpperCase(), filled(path)));
  expect(missing).toEqual([]);
});

it.each([
  ...["root", "chain", "attribute-authority", "crls"].map((name) => `/${name}.pem`),
  ...["/ca.asc", "/ca-v6.asc", "/", "/revocation", "/page.css", "/?q=joe.doe@example.org", "/?q=%3Cb%3E"],
  ...[`/issuer/${id.toLowerCase()}.cer`, `//CRL/${id}.crl/`, `/crl/${id}/a.crl`, "/crl/01.crl"],
  ...["pem", "cer"].map((type) => `/certificates/${holder.certificate.serial}.${type}`),
  ...[`/openpgp/0x${pgp.id}.asc`, "/pks/lookup?op=index&options=mr&search=joe.doe@example.org", "/pks/lookup?op=stats"],
  ...[`${wkd}/hu/${joe}?l=joe.doe`, `${wkd}/Example.org/hu/${joe}`, `${wkd}/policy`, `${wkd}/example.org/policy`],
  "http://ca.example.org/root.pem",
])("answers %s as the CA does", async (path) => {
  const comparable = ({ status, text, headers: { date: _, ...headers } }) => ({ status, text, headers });
  expect(comparable(await front.ask(path))).toEqual(comparable(await ask(front.ca.url, path)));
  expect(comparable(await front.ask(path, { method: "HEAD" }))).toMatchObject({ text: "" });
});

it("keeps each host's Web Key Directory apart, in the cache too, and believes only a proxy about the host", async () => {
  const gateway = await tapped(world, { trustedProxies: ["127.0.0.3"] });
  const statuses = () =>
    Promise.all(
      [
        { headers: { host: "Example.org:443" } },
        { headers: { host: "ca.example.org" } },
        { headers: { host: "example.net" } },
        { headers: { host: "example.net", "x-forwarded-host": "example.org" } },
        { headers: { host: "example.net", "x-forwarded-host": "example.org" }, from: "127.0.0.3" },
      ].map(async (options) => (await gateway.ask(`${wkd}/hu/${joe}`, options)).status),
    );
  expect(await statuses()).toEqual([200, 200, 404, 404, 200]);
  gateway.tap.refuse();
  expect(await statuses()).toEqual([200, 200, 503, 503, 200]);
});

it.each([
  ...[
    "/metrics",
    "//metrics",
    "/METRICS/",
    "/%6detrics",
    "http://ca.example.org/metrics",
    "/healthz",
    "/acme/directory",
  ],
  ...["/ocsp/../metrics", "/ocsp/..%2Fmetrics", "/crl/..%2F..%2Fmetrics%3F.crl", "/.well-known/cmp/../../metrics"],
  ...[`${wkd}/../policy`, `${wkd}/..%2F..%2Fmetrics%3F/policy`, `${wkd}/%ff/policy`, "/root.pem/../metrics"],
])("asks the CA nothing for %s, though that would show loopback its metrics", async (path) => {
  expect((await ask(front.ca.url, "/metrics")).text).toContain("certbridge_database_up");
  const [{ text, status }, seen] = await front.forwarded(() => front.ask(path));
  expect([text.includes("certbridge_database_up"), status < 500, seen]).toEqual([false, true, []]);
});

it("shows its own metrics to the addresses that it was given, whatever a stranger claims", async () => {
  const claim = { headers: { "x-forwarded-for": "127.0.0.1" } };
  expect((await front.ask("/metrics")).text).toMatch(/^certbridge_gateway_upstream_up 1$/m);
  expect((await front.ask("/metrics", { ...claim, from: "127.0.0.2" })).status).toBe(403);
});

it("passes only the headers that it knows, in either direction", async () => {
  const headers = {
    cookie: "a",
    authorization: "b",
    forwarded: "c",
    "x-forwarded-for": "127.0.0.9",
    "x-forwarded-host": "d",
    host: "e",
  };
  front.tap.act = async (_, deliver) => {
    const answer = await deliver();
    return { ...answer, headers: { ...answer.headers, "set-cookie": "f", server: "g", location: "/h" } };
  };
  const [answer, [seen]] = await front.forwarded(() => front.ask("/ca.asc?i", { headers }));
  front.tap.act = undefined;
  expect([seen.url, seen.headers]).toEqual([
    "/ca.asc",
    { host: new URL(front.tap.url).host, connection: "keep-alive", "x-forwarded-for": "127.0.0.1" },
  ]);
  expect(Object.keys(answer.headers).sort().join()).toBe(
    "cache-control,connection,content-length,content-type,date,x-content-type-options",
  );
});

describe("uploads", () => {
  const key = armorPackets(pgp.packets);
  const armored = (...packets) => armorPackets(packets.map(([type, ...body]) => makePacket(type, Buffer.from(body))));

  it.each([
    ["/pks/add", form({ other: "" }), /form field keytext/],
    ["/pks/add", form({ keytext: key.replace(/\n\n./, "\n\n!") }), /cannot be used/],
    ["/pks/add", form({ keytext: armored([6, 4, 0]) }), /primary key/],
    ["/pks/add", form({ keytext: armored([5, 4]) }), /secret key/],
    ["/revocation", form({ text: key }), /<html.*no revocation/s],
    ["/revocation", { body: "x", headers: { "content-type": "multipart/form-data" } }, /<html.*form cannot be read/s],
    ["/revocation", { ...form({}), body: `text=x${"\n".repeat(1_000_000)}` }, /<html.*cannot be used/s],
    ["/", form({ text: "<script>" }), /<html.*no certificate/s],
    ["/", form({ text: "-----BEGIN PRIVATE KEY-----" }), /<html.*secret key/s],
    ["/", form({ text: "-----BEGIN CERTIFICATE-----\nMAA=\n-----END CERTIFICATE-----\n" }), /<html/],
    ["/", form({ text: "-----BEGIN <b>-----\nMAA=\n-----END <b>-----\n" }), /^(?!.*<b>).*<html/s],
  ])("that are malformed stay at the gateway: %s %#", async (path, options, text) => {
    const [answer, seen] = await front.forwarded(() => front.ask(path, options));
    expect([answer.status, answer.text, seen]).toEqual([400, expect.stringMatching(text), []]);
    expect((await ask(front.ca.url, path, options)).status).toBe(400);
  });

  it("that are malformed OCSP get OCSP's own refusal", async () => {
    const [answers, seen] = await front.forwarded(() =>
      Promise.all([front.ask("/ocsp", { body: "x" }), front.ask("/ocsp/MAA=")]),
    );
    expect([answers.map(({ content }) => content), seen]).toEqual([Array(2).fill(statusError("malformedRequest")), []]);
  });

  it.each([
    ["/pks/add", form({ keytext: key })],
    ["/", form({ text: key + certificatesPem([holder.certificate]) })],
    ["/ocsp", { body: statusRequest(world.ca.issuing.certificate, "05") }],
  ])("that are well formed reach the CA unchanged: %s", async (path, options) => {
    const [{ status }, seen] = await front.forwarded(() => front.ask(path, options));
    expect([status, seen.map(({ body }) => body)]).toEqual([200, [Buffer.from(options.body)]]);
  });

  it("from an address that is turned away pass only with a revocation", async () => {
    const gateway = await tapped(world, { maxFailures: 2 });
    const leaver = await world.pgpHolder(["Ann <ann@example.org>"]);
    const revocation = armorPackets([await leaver.key.sign(0x20, [], { subpackets: [reason(3)] })]);
    for (const path of ["/pks/add", "/"]) await gateway.ask(path, form({ other: "" }));
    const large = revocation + "\n".repeat(100_000);
    const tries = [
      ["/pks/add", { keytext: key }],
      ["/pks/add", { keytext: large }],
      ["/", { text: key }],
      ["/revocation", { text: key }],
    ];
    const [answers, seen] = await gateway.forwarded(() =>
      Promise.all(tries.map(([path, fields]) => gateway.ask(path, form(fields)))),
    );
    expect([answers.map(({ status }) => status), seen]).toEqual([[429, 429, 429, 429], []]);

    // Nor does it wait behind lookups that fill their lane.
    gateway.tap.act = (_, deliver, { url }) => !url.includes("?q=") && deliver();
    const lookups = Array.from({ length: 9 }, (_, count) => gateway.ask(`/?q=${count}`));
    await expect.poll(async () => (await gateway.ask("/metrics")).text).toMatch(/waiting_requests 9/);
    const body = new FormData();
    body.set("file", new Blob([revocation]));
    expect((await fetch(`${gateway.url}/revocation`, { method: "POST", body })).status).toBe(200);
    expect(await world.statusOf(leaver.id)).toBe("revoked");
    expect((await gateway.ask("/metrics")).text).toMatch(/waiting_requests 9/);
    gateway.tap.refuse();
    await Promise.all(lookups);
  });
});

it("serves a CA whose url has a path, with that prefix or without it", async () => {
  const { ca, clock } = await testCa();
  const file = join(ca.folder, "certbridge.toml");
  writeFileSync(file, readFileSync(file, "utf8").replace("http://ca.example.org", "http://example.org/pki"));
  const prefixed = worldOf(await unlockWith(await openCa(ca.folder, () => clock.now), ca.vault), clock);
  const gateway = await tapped(prefixed, { prefix: "/pki" });
  const [answers, seen] = await gateway.forwarded(async () => [
    await gateway.ask("/pki/root.pem"),
    await gateway.ask("/root.pem"),
  ]);
  expect([answers.map(({ status }) => status), seen.map(({ url }) => url)]).toEqual([
    [200, 200],
    ["/pki/root.pem", "/pki/root.pem"],
  ]);
  expect((await gateway.ask("/pki")).headers.location).toBe("/pki/");
  expect((await gateway.ask("/pki/metrics")).text).not.toContain("certbridge_database_up");
  const requester = await prefixed.holder();
  const { content } = await gateway.post(await requester.encode({ kind: "genm", value: [] }), {
    path: "/pki/.well-known/cmp",
  });
  expect(prefixed.read(content).kind).toBe("genp");
});
