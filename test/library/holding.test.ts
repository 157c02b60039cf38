import { createPrivateKey, generateKeyPairSync, X509Certificate } from "node:crypto";
import { readdirSync } from "node:fs";
import { expect, it } from "vitest";
import { attributeTemplate, enroll, openPgpTemplate, renew, requestRevocation, x509Template } from "../../src/index.js";
import { startServer } from "../../src/server/server.js";
import { testCa } from "../support/ca.js";
import { failure, onCleanUp } from "../support/scratch.js";

const world = await testCa({ time: Math.floor(Date.now() / 1000) });
const running = await startServer(world.ca, { host: "127.0.0.1", port: 0 }, world.log);
onCleanUp(() => running.close());
const { reference, secret } = await world.credential({ attributes: ["group=staff"] });
const ca = { server: running.url, trust: [world.ca.root.certificate.der] };
const withSecret = { ...ca, credential: { reference, secret } };

const gateway = (more = {}) => x509Template({ subject: "CN=gw.example.org", altNames: ["a.example.org"], ...more });
const newKey = () => generateKeyPairSync("ed25519").privateKey;
const pemOf = (key) => key.export({ type: "pkcs8", format: "pem" });
const opened = (key, passphrase?) => createPrivateKey({ key, format: "der", type: "pkcs8", passphrase });

it("enrols X.509 with a key of its own making, the caller's, or the CA's", async () => {
  const made = await enroll(gateway({ validitySeconds: 3600 }), withSecret);
  const certificate = new X509Certificate(made.certificate);
  expect(certificate.subjectAltName).toBe("DNS:a.example.org, DNS:gw.example.org");
  expect(certificate.checkPrivateKey(opened(made.secretKey))).toBe(true);
  expect(certificate.verify(new X509Certificate(made.chain[0]).publicKey)).toBe(true);
  expect(Date.parse(certificate.validTo)).toBeLessThan(Date.now() + 3_700_000);

  const key = newKey();
  const own = await enroll(gateway(), { ...withSecret, secretKey: pemOf(key) });
  expect([new X509Certificate(own.certificate).checkPrivateKey(key), own.secretKey]).toEqual([true, undefined]);

  const central = await enroll(gateway({ key: { generate: "rsa2048" } }), { ...withSecret, passphrase: "locked" });
  expect(() => opened(central.secretKey)).toThrow();
  expect(opened(central.secretKey, "locked").asymmetricKeyDetails.modulusLength).toBe(2048);
});

it("hands a new key over before it confirms, and has nothing issued that could not be kept", async () => {
  let seen;
  const keep = async (result) => {
    seen = { ...result, status: await world.statusOf(result.id) };
    throw new Error("disk full");
  };
  await expect(enroll(gateway(), { ...withSecret, keep })).rejects.toThrow("disk full");
  expect([seen.status, opened(seen.secretKey).type, await world.statusOf(seen.id)]).toEqual([
    "unconfirmed",
    "private",
    "revoked",
  ]);
  const before = await world.count();
  expect((await failure(() => enroll(gateway(), { ...withSecret, passphrase: "a".repeat(1024) }))).code).toBe("usage");
  expect(await world.count()).toBe(before);
});

it("renews X.509 with the same key or another, revokes it, and touches no file", async () => {
  const before = readdirSync(".");
  const first = await enroll(gateway(), { ...withSecret, passphrase: "locked" });
  const held = { ...ca, key: first.secretKey, passphrase: "locked" };
  const second = await renew(first.certificate, held);
  const key = newKey();
  const third = await renew(second.certificate, { ...held, newKey: pemOf(key), validitySeconds: 600 });
  expect(new X509Certificate(third.certificate).checkPrivateKey(key)).toBe(true);
  expect(third.notAfter.getTime()).toBeLessThan(Date.now() + 700_000);

  const bundle = third.certificate + pemOf(key);
  await requestRevocation(bundle, { ...ca, reason: "certificateHold" });
  expect(await requestRevocation(second.certificate, { ...held, reason: "superseded" })).toEqual({ id: second.id });
  expect(await world.statuses(first, second, third)).toEqual(["valid", "revoked", "revoked"]);
  expect((await failure(() => renew(second.certificate, held))).code).toBe("refused");
  expect(readdirSync(".")).toEqual(before);
});

it("renews and revokes an OpenPGP key and an attribute certificate", async () => {
  const template = openPgpTemplate({ key: { generate: "ed25519" }, userIds: ["Ann <ann@example.org>"] });
  const key = await enroll(template, withSecret);
  const renewed = await renew(key.certificate, { ...ca, key: key.secretKey });
  expect([renewed.id, renewed.certificate]).toEqual([key.id, expect.stringContaining("PGP PUBLIC KEY")]);
  await requestRevocation(key.secretKey, ca);

  const role = await enroll(attributeTemplate({ holder: { name: "bob@example.org" } }), withSecret);
  const next = await renew(role.certificate, withSecret);
  await requestRevocation(next.certificate, withSecret);
  expect(await world.statuses(key, role, next)).toEqual(["revoked", "valid", "revoked"]);
});

it("enrols, renews and revokes a composite OpenPGP key, which is of version 6 unless told otherwise", async () => {
  const wish = { key: { generate: "mldsa65-ed25519" }, userIds: ["Ann <ann@example.org>"] };
  const key = await enroll(openPgpTemplate(wish), withSecret);
  const renewed = await renew(key.certificate, { ...ca, key: key.secretKey });
  await requestRevocation(key.secretKey, ca);
  expect([key.id.length, renewed.id, await world.statuses(key)]).toEqual([64, key.id, ["revoked"]]);
  expect(() => openPgpTemplate({ ...wish, key: { ...wish.key, version: 4 } })).toThrow(/must be of version 6/);
});

it("names what is wrong, and revokes nobody else's certificate", async () => {
  const [own, other] = [
    await enroll(gateway(), { ...withSecret, passphrase: "a" }),
    await enroll(gateway(), withSecret),
  ];
  const asOther = { ...ca, credential: { certificate: other.certificate, key: other.secretKey } };
  for (const [work, cause] of [
    [() => renew(own.certificate, { ...ca, key: own.secretKey }), /`passphrase` is needed/],
    [() => renew(own.certificate, { ...ca, key: other.secretKey }), /does not belong/],
    [() => renew(own.certificate, { server: ca.server, key: own.secretKey }), /`trust`/],
    [() => renew("nonsense", ca), /Cannot use the certificate/],
    [() => requestRevocation(own.certificate, { ...ca, reason: "toString" }), /not a reason/],
    [() => requestRevocation(own.certificate, asOther), /not yours/],
    [() => enroll(x509Template({ altNames: ["bank.example"] }), withSecret), /not among the names/],
    [() => x509Template({ key: own.secretKey }), /`secretKey`/],
  ])
    expect((await failure(work)).message).toMatch(cause);
  expect(await world.statuses(own)).toEqual(["valid"]);
});
