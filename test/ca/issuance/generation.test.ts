import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, it, vi } from "vitest";
import { approvePending, listPending } from "../../../src/admin/pending.js";
import { keysOf } from "../../../src/ca/holders/search-terms.js";
import { enrolX509 } from "../../../src/client/requests/x509.js";
import { CertRequest } from "../../../src/cmp/crmf.js";
import * as generation from "../../../src/crypto/generation.js";
import { namedSpecs } from "../../../src/crypto/key-spec.js";
import { describeKey } from "../../../src/crypto/public-key.js";
import { parseCertificate } from "../../../src/openpgp/certificate.js";
import { openEnvelope } from "../../../src/x509/cms/enveloped-data.js";
import { readKeyPackage } from "../../../src/x509/cms/key-package.js";
import { verifyContent } from "../../../src/x509/cms/signed-data.js";
import { keyUsage } from "../../../src/x509/extensions.js";
import { parseName } from "../../../src/x509/name.js";
import { pgpRequest, signedRequest, testCa, x509Request } from "../../support/ca.js";
import { epoch, newSigner } from "../../support/keys.js";
import { any, cv25519Template, ed25519Template, keyTemplate, ones, userId } from "../../support/templates.js";

const world = await testCa({
  pvno: 3,
  config: "[profiles.never.generation]\nmax_keys = 0\n[profiles.composite.generation]\nopenpgp_key = 'mldsa65-ed25519'",
});
const client = await world.credential();
const subject = parseName("CN=gw.example.org");
const keyless = { certReq: CertRequest.of({ certReqId: 0n, certTemplate: { subject } }) };
const opened = async (reply, by = client) =>
  readKeyPackage(verifyContent(await openEnvelope(reply.envelope, Buffer.from(by.secret))).content);

it("gives an X.509 request without a key the profile's", async () => {
  const reply = await client.granted(keyless);
  expect([reply.status, describeKey(reply.certificate.publicKey), (await opened(reply)).publicKey]).toEqual([
    0,
    "p256",
    reply.certificate.publicKey,
  ]);
});

it.each([
  [namedSpecs.rsa2048, "rsa2048"],
  [namedSpecs.p521, "p521"],
  [namedSpecs.ed448, "ed448"],
  [{ type: "x25519" }, "x25519"],
])("generates %j on request", async (generate, kind) => {
  const { pair, changes } = await enrolX509(
    { transport: world.transport, identity: client, trusted: [], clock: () => epoch },
    { subject, altNames: [], generate },
  );
  expect([describeKey(pair.publicKey), changes]).toEqual([kind, []]);
});

it("makes the profile's default OpenPGP key in version 6 if it is a composite", async () => {
  const composite = await world.credential({ profile: "composite" });
  const { delivered } = await composite.granted(pgpRequest([userId("<bob@example.org>")]));
  const keys = keysOf(parseCertificate(delivered.value));
  expect(keys.map(({ version, algorithm }) => [version, algorithm])).toEqual([
    [6, 30],
    [6, 35],
  ]);
});

it("neither stores nor logs the secret", async () => {
  const reply = await client.granted(keyless);
  const { secret } = await opened(reply);
  const { folder } = world.ca;
  const written = Buffer.concat([
    ...readdirSync(folder)
      .filter((name) => name.startsWith("ca.db"))
      .map((name) => readFileSync(join(folder, name))),
    Buffer.from(JSON.stringify(world.logged)),
  ]);
  expect(written.includes(reply.certificate.der)).toBe(true);
  for (const form of [secret, secret.toString("hex"), secret.toString("base64"), reply.envelope.subarray(-48)])
    expect(written.includes(form)).toBe(false);
  expect(reply.message.body.der.includes(secret)).toBe(false);
});

it("refuses whoever may not have a key, or could not receive it", async () => {
  await client.refused(keyless, "unsupportedVersion", /needs CMP version 3/, { pvno: 2 });
  await client.refused(signedRequest(keyless.certReq, await newSigner()), "badPOP", /no proof/);
  await (await world.credential({ profile: "never" })).refused(keyless, "notAuthorized", /does not generate/);
  const signingOnly = { extensions: [keyUsage.create(["digitalSignature"])] };
  for (const holder of [
    await world.holder({}, {}, "ed25519"),
    await world.holder(signingOnly),
    await world.holder(signingOnly, {}, "rsa2048"),
  ]) {
    await holder.refused(keyless, "notAuthorized", /cannot be encrypted to the certificate/);
  }
  await client.refused(
    pgpRequest([ed25519Template(), userId("a@example.org"), ...Array(4).fill(cv25519Template())]),
    "badRequest",
    /asks for 5 keys/,
  );
});

it("generates a held request's key only after approval", async () => {
  const held = await world.credential({ profile: "manual" });
  const waiting = await held.enrol(keyless);
  const [{ id, key }] = await listPending(world.ca);
  expect([waiting.envelope, key]).toEqual([undefined, "a new p256 key"]);
  await approvePending(world.ca, "operator:test", id);
  const reply = await held.follow(waiting, { kind: "pollReq", value: [{ certReqId: 0n }] });
  expect((await opened(reply, held)).publicKey).toEqual(reply.certificate.publicKey);
});

it("makes two slow keys at a time, queues a bounded number, and serves others meanwhile", async () => {
  const real = generation.generateKey;
  const pair = await real(namedSpecs.rsa2048);
  let release;
  const gate = new Promise((resolve) => {
    release = resolve;
  });
  let started = 0;
  const spy = vi.spyOn(generation, "generateKey").mockImplementation((spec) => {
    if (spec.type !== "rsa") return real(spec);
    started++;
    return gate.then(() => pair);
  });
  const holder = await world.holder();
  const slow = pgpRequest([keyTemplate(1, [ones(2048), any])]);
  const queued = Array.from({ length: 35 }, () => holder.enrol(slow));
  expect(await Promise.race(queued)).toMatchObject({
    failInfo: "systemUnavail",
    text: expect.stringContaining("too many keys"),
  });
  await client.granted(x509Request());
  await client.granted(keyless);
  expect(started).toBe(2);
  release();
  expect((await Promise.all(queued)).filter(({ status }) => status === 0)).toHaveLength(34);
  spy.mockRestore();
});
