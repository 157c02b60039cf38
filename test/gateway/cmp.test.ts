import { afterEach, describe, expect, it } from "vitest";
import { systemClock } from "../../src/base/time.js";
import { httpTransport } from "../../src/client/cmp/transport.js";
import { enrolX509 } from "../../src/client/requests/x509.js";
import { alternativeRequest, attributeTemplateType, controlTypes } from "../../src/cmp/crmf.js";
import { decodeMessage, freshNonce, PkiMessage } from "../../src/cmp/message.js";
import { newMacAlgorithm } from "../../src/cmp/password-mac.js";
import { keyToSpki } from "../../src/crypto/spki.js";
import { writeElement } from "../../src/der/index.js";
import { makePacket, writePackets } from "../../src/openpgp/packet.js";
import { parseName } from "../../src/x509/name.js";
import { confirmationOf, outcome, pgpRequest, revocationOf, testCa, x509Request } from "../support/ca.js";
import { newSigner, pgpKey, x509 } from "../support/keys.js";
import { flipped } from "../support/scratch.js";
import { errorIn, tapped } from "./support.js";

const world = await testCa({ time: systemClock() });
const front = await tapped(world);
const [client, holder, authority] = [await world.credential(), await world.holder(), await world.authority()];
const pgp = await world.pgpHolder(undefined, {}, { created: world.clock.now - 1000 });
afterEach(() => {
  front.tap.act = undefined;
  return front.tap.listen();
});

const genm = { kind: "genm", value: [] };
const ir = async (request) => ({ kind: "ir", value: [await request] });
const junk = writeElement(0x30, [Buffer.of(2, 1, 0)]);
const changed = async (bytes, change) => {
  const message = decodeMessage(await bytes);
  return PkiMessage.write({ ...message, ...change(message) });
};
const forged = (bytes) => changed(bytes, ({ protection }) => ({ protection: flipped(protection, -1) }));
const claiming = (sender, algorithm) => world.client({ ...sender.protector, algorithm });
const batch = async (...messages) => authority.encode({ kind: "nested", value: await Promise.all(messages) });

async function wrapped(bytes, times = 1, header = {}) {
  const { transactionID, senderNonce } = decodeMessage(await bytes).header.value;
  const once = authority.encode({ kind: "nested", value: [await bytes] }, { transactionID, senderNonce, ...header });
  return times === 1 ? once : wrapped(once, times - 1);
}

/** Asserts that the bytes reach the CA unchanged, and gives its answer. */
async function through(sender, bytes, gateway = front, options = undefined) {
  const [answer, seen] = await gateway.forwarded(async () => gateway.post(await bytes, options));
  expect(seen.map(({ body }) => body)).toEqual([await bytes]);
  return world.read(answer.content, sender.macKey);
}

describe("a gateway refuses, and the CA never sees", () => {
  const controlled = (type) => x509Request({ controls: [{ type, value: Buffer.of(5, 0) }] });
  const many = (count, item) => Array(count).fill(item);
  it.each([
    ["another version", "unsupportedVersion", () => client.encode(genm, { pvno: 1 })],
    ["no transactionID", "badDataFormat", () => client.encode(genm, { transactionID: undefined })],
    ["a long transactionID", "badDataFormat", () => client.encode(genm, { transactionID: Buffer.alloc(65) })],
    ["a short nonce", "badSenderNonce", () => client.encode(genm, { senderNonce: Buffer.alloc(15) })],
    ["no protection", "badMessageCheck", () => changed(client.encode(genm), () => ({ protection: undefined }))],
    ["a forged signature", "badMessageCheck", () => forged(holder.encode(genm))],
    ["a forged OpenPGP signature", "badMessageCheck", () => forged(pgp.encode(genm))],
    [
      "an OpenPGP signer that is no key",
      "signerNotTrusted",
      () => changed(pgp.encode(genm), () => ({ extraCerts: [{ kind: "openPGPCert", value: junk }] })),
    ],
    ["too many iterations", "badAlg", () => claiming(client, newMacAlgorithm(10_000_001)).encode(genm)],
    [
      "broken MAC parameters",
      "badDataFormat",
      () => claiming(client, { ...newMacAlgorithm(), parameters: junk }).encode(genm),
    ],
    [
      "broken PBMAC1 parameters",
      "badDataFormat",
      () => claiming(client, { algorithm: "1.2.840.113549.1.5.14", parameters: junk }).encode(genm),
    ],
    ["a response", "badRequest", () => client.encode({ kind: "pkiconf", value: null })],
    ["a broken PKCS#10 request", "badDataFormat", () => client.encode({ kind: "p10cr", value: junk })],
    [
      "a broken key",
      "badDataFormat",
      async () => {
        const publicKey = { ...keyToSpki((await newSigner("rsa2048")).publicKey), subjectPublicKey: junk };
        return client.encode(await ir(x509Request({ publicKey })));
      },
    ],
    [
      "a broken control",
      "badDataFormat",
      async () => client.encode(await ir(controlled(controlTypes.pkiPublicationInfo))),
    ],
    [
      "a broken oldCertID",
      "badDataFormat",
      async () => holder.encode({ kind: "kur", value: [await controlled(controlTypes.oldCertID)] }),
    ],
    ["a broken OpenPGP template", "badDataFormat", async () => client.encode(await ir(pgpRequest(junk)))],
    ["a secret key", "badDataFormat", async () => client.encode(await ir(pgpRequest([makePacket(5, junk)])))],
    [
      "too many packets",
      "badRequest",
      async () => client.encode(await ir(pgpRequest(many(10_001, makePacket(13, Buffer.from("a")))))),
    ],
    [
      "a broken attribute template",
      "badDataFormat",
      async () => client.encode(await ir({ certReq: alternativeRequest(attributeTemplateType, Buffer.of(5, 0)) })),
    ],
    [
      "a broken second request",
      "badDataFormat",
      async () => client.encode({ kind: "ir", value: [await x509Request(), pgpRequest(junk)] }),
    ],
    ["a forgery that is wrapped", "badMessageCheck", () => wrapped(forged(holder.encode(genm)), 3)],
    ["a forged wrapper", "badMessageCheck", () => forged(wrapped(holder.encode(genm)))],
    ["four wrappers", "badRequest", () => wrapped(holder.encode(genm), 4)],
    ["a batch of nothing but faults", "badDataFormat", () => batch(junk, forged(holder.encode(genm)))],
    ["a batch in a batch", "badRequest", () => batch(batch(client.encode(genm)))],
    ["a batch of 101", "badRequest", () => batch(...many(101, client.encode(genm)))],
  ])("%s", async (_, failInfo, make) => {
    const bytes = await make();
    const { transactionID, senderNonce } = decodeMessage(bytes).header.value;
    const [answer, seen] = await front.forwarded(() => front.post(bytes));
    const error = errorIn(answer);
    expect(error).toMatchObject({ status: 200, isProtected: false, failInfo, pvno: 2, recipNonce: senderNonce });
    expect([error.transactionID, error.senderNonce.length, seen]).toEqual([transactionID, 16, []]);
    // The CA would not have granted it either.
    expect(world.read(await world.transport(bytes), client.macKey).status ?? 2).toBe(2);
  });

  it("a message that is cut short, and still echoes its header", async () => {
    const [transactionID, senderNonce] = [freshNonce(), freshNonce()];
    const bytes = (await client.encode(genm, { pvno: 3, transactionID, senderNonce })).subarray(0, -5);
    const [answer, seen] = await front.forwarded(() => front.post(bytes));
    expect([errorIn(answer), seen]).toMatchObject([
      { failInfo: "badDataFormat", pvno: 3, transactionID, recipNonce: senderNonce },
      [],
    ]);
  });

  it.each([
    [405, { method: "PUT" }],
    [415, { headers: { "content-type": "text/plain" } }],
    [415, { headers: { "content-encoding": "gzip" } }],
    [413, { headers: { "content-length": 2 ** 20 + 1 } }],
  ])("with HTTP status %i: %j", async (status, options) => {
    const [answer, seen] = await front.forwarded(async () => front.post(await client.encode(genm), options));
    expect([answer.status, seen]).toEqual([status, []]);
  });
});

describe("a gateway forwards", () => {
  it("a confirmation without extraCerts", async () => {
    const reply = await through(holder, holder.encode({ kind: "cr", value: [await x509Request()] }));
    const next = { transactionID: reply.header.transactionID, recipNonce: reply.header.senderNonce };
    const bare = changed(holder.encode(confirmationOf(reply), next), () => ({ extraCerts: undefined }));
    expect((await through(holder, bare)).kind).toBe("pkiconf");
  });

  it("an authority that sends another certificate and leaves its own out, and unreadable extras", async () => {
    const [other, unreadable] = [holder.certificate.der, junk].map((value) => ({ kind: "x509v3PKCert", value }));
    const without = changed(authority.encode(genm), () => ({ extraCerts: [other] }));
    const cluttered = changed(holder.encode(genm), () => ({ extraCerts: [unreadable, other] }));
    expect([(await through(authority, without)).kind, (await through(holder, cluttered)).kind]).toEqual([
      "genp",
      "genp",
    ]);
  });

  it("three wrappers, a wrapper without a nonce, and a batch with one good message", async () => {
    expect((await through(holder, wrapped(holder.encode(genm), 3))).kind).toBe("genp");
    expect((await through(holder, wrapped(holder.encode(genm), 1, { senderNonce: undefined }))).kind).toBe("genp");
    const { message } = await through(authority, batch(junk, holder.encode(genm)));
    expect(message.body.value.value.map((each) => decodeMessage(each).body.value.kind)).toEqual(["error", "genp"]);
  });

  it("an OpenPGP key with a packet that nobody knows", async () => {
    const packets = await (await pgpKey({ created: world.clock.now - 1000 })).certificate("Bob <bob@example.org>");
    const request = pgpRequest(writePackets([...packets, makePacket(60, junk)]));
    expect((await through(client, client.encode(await ir(request)))).delivered).toBeDefined();
  });

  it("a revoked key's report of its compromise, without a nonce and under a profile that cannot be", async () => {
    const lost = await world.holder();
    await lost.revoke(lost.certificate, 4);
    const report = lost.encode(revocationOf(lost.certificate, 1), { senderNonce: undefined });
    const reply = await through(lost, report, front, { path: "/.well-known/cmp/p/..%2F..%2Fmetrics/x?y" });
    expect([outcome(reply), front.tap.seen.findLast(({ method }) => method === "POST").url]).toEqual([
      "rp accepted",
      "/.well-known/cmp/p/~~~~~~metrics",
    ]);
  });

  it.each([
    ["ten million iterations", () => claiming(client, newMacAlgorithm(10_000_000)).encode(genm)],
    ["an unknown algorithm beside a certificate", () => claiming(holder, { algorithm: "1.2.3.4" }).encode(genm)],
    ["DHBasedMac", () => claiming(holder, { algorithm: "1.2.840.113533.7.66.30", parameters: junk }).encode(genm)],
    ["a request for key recovery", () => holder.encode({ kind: "krr", value: junk })],
    [
      "a template of an unknown type",
      async () => holder.encode(await ir({ certReq: alternativeRequest("1.2.3", junk) })),
    ],
    [
      "a signer whose key is too large to verify with",
      async () => {
        const publicKey = { type: "rsa", n: Buffer.alloc(2048, 0xff), e: Buffer.of(1, 0, 1) };
        const { certificate } = await x509("CN=Large", { signer: { publicKey }, issuer: await x509("CN=Root") });
        return world.withCertificate(await newSigner("rsa2048"), certificate).encode(genm);
      },
    ],
  ])("%s, for the CA to judge", async (_, make) => {
    expect((await through({}, make())).status).toBe(2);
  });

  it("the profile that the path names", async () => {
    const under = async (name) =>
      through(client, client.encode(genm), front, { path: `/.well-known/cmp/p/${name}/getcrls` });
    expect([(await under("default")).kind, (await under("manual")).failInfo]).toEqual(["genp", "notAuthorized"]);
  });

  it("over one connection that it keeps", async () => {
    const before = front.tap.connections;
    for (let count = 0; count < 10; count++) await through(holder, holder.encode(genm));
    expect(front.tap.connections - before).toBeLessThan(3);
  });
});

describe("without its CA, a gateway", () => {
  it.each([
    ["refuses connections", (tap) => tap.refuse()],
    ["answers 500", (tap) => Object.assign(tap, { act: () => ({ status: 500 }) })],
    ["redirects", (tap) => Object.assign(tap, { act: () => ({ status: 302, headers: { location: "/metrics" } }) })],
    ["hangs up", (tap) => Object.assign(tap, { act: (response) => void response.destroy() })],
    [
      "sends a page",
      (tap) =>
        Object.assign(tap, { act: (_, deliver, { method }) => (method === "GET" ? deliver() : { status: 200 }) }),
    ],
  ])("says systemUnavail, and not where the CA is, when that %s", async (_, breakLink) => {
    const gateway = await tapped(world);
    breakLink(gateway.tap);
    const senderNonce = freshNonce();
    const [answer, seen] = await gateway.forwarded(async () =>
      gateway.post(await client.encode(genm, { senderNonce })),
    );
    expect(errorIn(answer)).toMatchObject({ status: 200, failInfo: "systemUnavail", recipNonce: senderNonce });
    expect([answer.text.includes("127.0.0.1"), seen.length <= 1]).toEqual([false, true]);
  });

  it("gives up on a silent one at its deadline, and has no more requests there than it may", async () => {
    const gateway = await tapped(world, { maxRequests: 2, deadlines: { cmp: 1500 } });
    gateway.tap.act = (_, deliver, { method }) => method === "GET" && deliver();
    const messages = await Promise.all(Array.from({ length: 6 }, () => client.encode(genm)));
    const answers = Promise.all(messages.map((bytes) => gateway.post(bytes)));
    const posts = () => gateway.tap.seen.filter(({ method }) => method === "POST").length;
    await expect.poll(async () => (await gateway.ask("/metrics")).text).toMatch(/waiting_requests 6/);
    // The other lanes are free.
    expect([(await gateway.ask("/crls.pem")).status, posts()]).toEqual([200, 2]);
    expect((await answers).map((each) => errorIn(each).failInfo)).toEqual(Array(6).fill("systemUnavail"));
  });

  it.each([
    ["cr", true],
    ["cr", false],
    ["certConf", false],
  ])("loses no certificate of our client's with the answer to a %s (implicit: %s)", async (kind, implicitConfirm) => {
    const once = await world.credential({ maxUses: 1 });
    front.tap.act = async (response, deliver, { method, body }) => {
      const answer = await deliver();
      const asked = method === "POST" && decodeMessage(body).body.value.kind.replace("ir", "cr");
      if (asked !== kind) return answer;
      front.tap.act = undefined;
      response.destroy();
    };
    const server = { url: new URL(`${front.url}/.well-known/cmp`), trusted: [world.ca.root.certificate] };
    const connection = {
      ...server,
      transport: httpTransport(server),
      identity: { reference: once.reference, secret: once.secret },
    };
    const wish = { subject: parseName("CN=gw.example.org"), altNames: [], signer: await newSigner() };
    const { certificate } = await enrolX509(connection, wish, { implicitConfirm });
    expect([front.tap.act, await world.statusOf(certificate.serial), await once.uses()]).toEqual([
      undefined,
      "valid",
      1,
    ]);
  });
});

it("turns away an address that keeps failing, but for its revocations, and no other address", async () => {
  const gateway = await tapped(world, { maxFailures: 3, trustedProxies: ["127.0.0.3"] });
  const [leaver, guesser] = [await world.holder(), world.withSecret(client.reference, "a guess")];
  // Two that the gateway finds, and one that only the CA can.
  for (const bytes of [junk, await forged(holder.encode(genm)), await guesser.encode(genm)])
    await gateway.post(bytes, { from: "127.0.0.2" });
  const statusFor = async (from, claimed) =>
    (await gateway.post(await holder.encode(genm), { from, headers: { "x-forwarded-for": claimed } })).status;
  const [statuses, seen] = await gateway.forwarded(async () => [
    await statusFor("127.0.0.2", "127.0.0.9"),
    await statusFor("127.0.0.3", "127.0.0.2"),
    await statusFor("127.0.0.3", "127.0.0.9"),
    await statusFor("127.0.0.4", "127.0.0.2"),
  ]);
  expect([statuses, seen.map(({ headers }) => headers["x-forwarded-for"])]).toEqual([
    [429, 429, 200, 200],
    ["127.0.0.9", "127.0.0.4"],
  ]);
  const revocation = leaver.encode(revocationOf(leaver.certificate));
  expect((await gateway.post(await forged(revocation), { from: "127.0.0.2" })).status).toBe(429);
  expect(outcome(await through(leaver, revocation, gateway, { from: "127.0.0.2" }))).toBe("rp accepted");
});

it("finishes a request in flight before it stops", async () => {
  const gateway = await tapped(world);
  let closing: Promise<void> | undefined;
  gateway.tap.act = (_, deliver, { method }) => {
    if (method === "POST") closing = gateway.close();
    return deliver();
  };
  expect((await through(holder, holder.encode(genm), gateway)).kind).toBe("genp");
  await closing;
  await expect(gateway.ask("/healthz")).rejects.toThrow("ECONNREFUSED");
});
