import { createHash } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:http";
import { createServer as createTlsServer } from "node:tls";
import { beforeEach, describe, expect, it } from "vitest";
import { offboard } from "../../src/admin/offboard.js";
import { softwareSigner } from "../../src/crypto/signer.js";
import { octetString } from "../../src/der/index.js";
import { shares } from "../../src/server/acme/shares.js";
import { isOffLimits } from "../../src/server/acme/validation/network.js";
import { validate } from "../../src/server/acme/validation/validate.js";
import { certificatesPem } from "../../src/x509/certificate.js";
import { subjectAltName } from "../../src/x509/extensions.js";
import { parseGeneralName } from "../../src/x509/general-name.js";
import { byOperator, testCa, x509Request } from "../support/ca.js";
import { x509 } from "../support/keys.js";
import { onCleanUp } from "../support/scratch.js";
import { acmeAt, behindProxy, loopbackDns, newKey, outcome, serveAcme } from "./support.js";

// Every name leads to this file's own servers, on loopback.

let [serve, visits, texts, protocol] = [undefined, [], {}, undefined];
beforeEach(() => {
  [visits, texts, protocol] = [[], {}, "acme-tls/1"];
});

async function portOf(server) {
  await once(server.listen(0, "127.0.0.1"), "listening");
  onCleanUp(() => server.close());
  return server.address().port;
}
const web = createServer((request, response) => {
  visits.push(request.headers.host.split(":")[0]);
  serve(request, response);
});
const tls = createTlsServer({ ALPNCallback: () => protocol }, (socket) => socket.on("error", () => undefined));
const settings = {
  resolvers: [await loopbackDns((name) => texts[name] ?? [])],
  http_port: await portOf(web),
  tls_port: await portOf(tls),
};

const world = await testCa({
  edit: behindProxy,
  config: `[acme]\nresolvers = ["${settings.resolvers}"]\nhttp_port = ${settings.http_port}\ntls_port = ${settings.tls_port}
[profiles.any.acme]\nchallenges = ["http-01", "dns-01", "tls-alpn-01"]\n[profiles.web.acme]\nchallenges = ["http-01"]`,
});
const acme = acmeAt(world, await serveAcme(world));
const alice = await acme.account({ profile: "any", allow: ["*.example.org", "*.w.example.org", "127.0.0.1"] });
const sha256 = (text) => createHash("sha256").update(text).digest();
const marker = "what the host knows";

async function begin(name, type, account = alice) {
  const order = await account.order([name]);
  const { challenges } = (await account.post(order.body.authorizations[0])).body;
  const { url, token } = challenges.find((each) => each.type === type);
  return { order, url, token, challenges, proof: account.authorizationFor(token) };
}

/** Gives the error's type, or "valid" if a certificate came of it. */
async function attempt(name, type, prepare) {
  const { order, url, proof, token } = await begin(name, type);
  await prepare(proof, token);
  const [{ body, headers }, final] = [await alice.post(url, {}), await alice.finalize(order)];
  expect(headers.get("link")).toContain(`<${order.body.authorizations[0]}>;rel="up"`);
  expect(outcome(final)).toBe(body.status === "valid" ? "200 valid" : "403 orderNotReady");
  expect(JSON.stringify([body, (await alice.post(order.location)).body])).not.toMatch(/knows|elsewhere|secret/);
  return body.error?.type.split(":").at(-1) ?? body.status;
}

describe("http-01", () => {
  const redirect = (response, location) => response.writeHead(302, { location }).end();
  const once = (location) => (request, response, proof) =>
    request.url === "/secret" ? response.end(proof) : redirect(response, location);

  it.each([
    ["the key authorization, and a new line", (_, response, proof) => response.end(`${proof}\r\n`), "valid", 1],
    ["something else", (_, response) => response.end(marker), "incorrectResponse", 1],
    [
      "it under another status",
      (_, response, proof) => response.writeHead(404, marker).end(proof),
      "incorrectResponse",
      1,
    ],
    ["it and far more", (_, response, proof) => response.end(proof + " ".repeat(5000)), "incorrectResponse", 1],
    ["no HTTP", (request) => request.socket.end(marker), "connection", 1],
    ["a redirect on its own host", once("/secret"), "valid", 2],
    ["a redirect to a host that is allowed", once("http://b.example.org/secret"), "valid", 2],
    ["a redirect to one that is not", once("http://elsewhere.example/secret"), "incorrectResponse", 1],
    ["a redirect to the CA's own", once("http://ca.example.org/secret"), "incorrectResponse", 1],
    ["a redirect to one without an address", once("http://nowhere-secret.example.org/"), "connection", 1],
    ["a redirect to another port", once(`http://a.example.org:${settings.tls_port}/secret`), "incorrectResponse", 1],
    ["a redirect to another protocol", once("ftp://a.example.org/secret"), "incorrectResponse", 1],
    ["redirects without end", (_, response) => redirect(response, "/secret"), "incorrectResponse", 6],
  ])("with %s", async (_, answer, expected, count) => {
    const result = await attempt("a.example.org", "http-01", (proof) => {
      serve = (request, response) => answer(request, response, proof);
    });
    expect([result, visits.length]).toEqual([expected, count]);
  });

  it("asks an IP address for the token's path, and names a host without an address", async () => {
    const answering = (proof, token) => {
      serve = ({ url }, response) => response.end(url === `/.well-known/acme-challenge/${token}` ? proof : "");
    };
    expect([
      await attempt("127.0.0.1", "http-01", answering),
      await attempt("nowhere.example.org", "http-01", answering),
    ]).toEqual(["valid", "dns"]);
  });

  it("gives up on a host that never answers, and hangs up", async () => {
    const hungUp = new Promise((resolve) => {
      serve = ({ socket }) => socket.on("close", resolve);
    });
    const task = { identifier: { type: "ip", value: "127.0.0.1" }, token: "t", keyAuthorization: "k", settings };
    await expect(validate("http-01", task, 1000)).rejects.toThrow(/did not answer within/);
    if (visits.length > 0) await hungUp;
  });
});

it("dns-01 proves a wildcard, with the right one of its records", async () => {
  const publishing = (name, make) => (proof) => {
    texts[`_acme-challenge.${name}`] = [marker, make(proof)];
  };
  const right = (proof) => sha256(proof).toString("base64url");
  const results = [
    await attempt("*.w.example.org", "dns-01", publishing("w.example.org", right)),
    await attempt("x.example.org", "dns-01", publishing("x.example.org", String)),
    await attempt("y.example.org", "dns-01", publishing("example.org", right)),
  ];
  expect(results).toEqual(["valid", "incorrectResponse", "dns"]);
});

it.each([
  ["the right certificate", {}, "valid"],
  ["that of an IP address", { names: ["127.0.0.1"], ordered: "127.0.0.1" }, "valid"],
  ["another name", { names: ["b.example.org"] }, "incorrectResponse"],
  ["a second name", { names: ["a.example.org", "b.example.org"] }, "incorrectResponse"],
  ["another digest", { more: "x" }, "incorrectResponse"],
  ["an extension that is not critical", { critical: false }, "incorrectResponse"],
  ["no agreement on the protocol", { agrees: false }, "tls"],
])(
  "tls-alpn-01 with %s",
  async (_, { ordered = "a.example.org", names = [ordered], critical = true, more = "", agrees = true }, expected) => {
    const result = await attempt(ordered, "tls-alpn-01", async (proof) => {
      const [key, extnValue] = [newKey(), octetString.write(sha256(proof + more))];
      const extensions = [
        subjectAltName.create(names.map(parseGeneralName)),
        { extnID: "1.3.6.1.5.5.7.1.31", critical, extnValue },
      ];
      const { certificate } = await x509("CN=challenge", { signer: softwareSigner(key), extensions });
      tls.setSecureContext({ cert: certificatesPem([certificate]), key: key.export({ type: "pkcs8", format: "pem" }) });
      if (!agrees) protocol = undefined;
    });
    expect(result).toBe(expected);
  },
);

describe("a challenge", () => {
  it("is offered only where it can prove the name", async () => {
    const typesFor = async (name, type) => (await begin(name, type)).challenges.map((each) => each.type);
    expect([await typesFor("*.w.example.org", "dns-01"), await typesFor("127.0.0.1", "http-01")]).toEqual([
      ["dns-01"],
      ["http-01", "tls-alpn-01"],
    ]);
    const bob = await acme.account({ profile: "web", allow: ["*.example.org", "*.w.example.org"] });
    const { url } = await begin("a.example.org", "http-01", bob);
    expect(
      [await bob.order(["*.w.example.org"]), await bob.post(url.replace("http-01", "dns-01"), {})].map(
        ({ status }) => status,
      ),
    ).toEqual([403, 404]);
  });

  it("must be met for every name, and for a renewal too", async () => {
    const order = await alice.order(["a.example.org", "b.example.org"]);
    const [{ url, token }] = (await alice.post(order.body.authorizations[0])).body.challenges;
    serve = (_, response) => response.end(alice.authorizationFor(token));
    const replies = [await alice.post(url, {}), await alice.finalize(order), await alice.order(["a.example.org"])];
    expect([replies[0].body.status, outcome(replies[1]), outcome(replies[2])]).toEqual([
      "valid",
      "403 orderNotReady",
      "201 pending",
    ]);
  });

  it("is tried once, however often it is answered, and never for a look or for another account", async () => {
    const [{ url }, bob] = [await begin("a.example.org", "http-01"), await acme.account({ profile: "any" })];
    serve = (_, response) => response.end();
    expect([(await alice.post(url)).body.status, (await bob.post(url, {})).status, visits]).toEqual([
      "pending",
      403,
      [],
    ]);
    await Promise.all([1, 2, 3].map(() => alice.post(url, {})));
    expect([(await alice.post(url, {})).body.status, visits]).toEqual(["invalid", ["a.example.org"]]);
  });

  it("holds up only its own account while its host keeps silent", async () => {
    const [bob, open] = [await acme.account({ profile: "web" }), []];
    serve = (_, response) => open.push(response);
    const answering = async (account) => account.post((await begin("a.example.org", "http-01", account)).url, {});
    const stalled = Array.from({ length: shares.account }, () => answering(bob));
    await expect.poll(() => open.length, { timeout: 10_000 }).toBe(shares.account);
    serve = (_, response) => response.end();
    expect([(await answering(bob)).status, (await answering(alice)).status]).toEqual([503, 200]);
    for (const response of open) response.end();
    await Promise.all(stalled);
    expect((await answering(bob)).status).toBe(200);
  });

  it("cannot be got around with the credential's secret in CMP", async () => {
    await (await world.credential({ profile: "web" })).refused(x509Request(), "notAuthorized", /demands a challenge/);
  });

  it("connects to no host that was offboarded since its order", async () => {
    const { url } = await begin("left.example.org", "http-01");
    await offboard(world.ca, { name: "left.example.org" }, byOperator());
    expect([(await alice.post(url, {})).body.error.type, visits]).toEqual([
      expect.stringContaining("rejectedIdentifier"),
      [],
    ]);
  });

  it("takes private addresses, but not those of the link or of a group", () => {
    const refused = [
      "169.254.1.1",
      "::ffff:169.254.1.1",
      "64:ff9b::169.254.1.1",
      "fe80::1",
      "224.0.0.1",
      "0.0.0.0",
      "::",
    ];
    expect([refused.every(isOffLimits), ["10.0.0.1", "127.0.0.1", "fd12::1"].some(isOffLimits)]).toEqual([true, false]);
  });
});
