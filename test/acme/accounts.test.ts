import { generateKeyPairSync, randomBytes } from "node:crypto";
import { get } from "node:http";
import { describe, expect, it, vi } from "vitest";
import { removeCredential } from "../../src/ca/holders/credentials.js";
import { softwareSigner } from "../../src/crypto/signer.js";
import { forgetExpiredAcme } from "../../src/server/acme/door.js";
import { nonceLifetime } from "../../src/server/acme/nonces.js";
import { findCredential } from "../../src/store/credentials.js";
import { testCa } from "../support/ca.js";
import { acmeAt, behindProxy, encoded, jwkOf, jws, newKey, outcome, serveAcme } from "./support.js";

const world = await testCa({ edit: behindProxy });
const { ca, clock } = world;
const origin = await serveAcme(world);
const acme = acmeAt(world, origin);
const before = await acme.ask("directory");
const alice = await acme.account();
const order = { identifiers: [{ type: "dns", value: "a.example.org" }] };
const rowsIn = async (table) => (await ca.store.read.selectFrom(table).selectAll().execute()).length;

it("is off until a credential has been made for it", async () => {
  const { body } = await acme.ask("directory");
  expect([before.status, before.body.detail]).toEqual([404, expect.stringContaining("credential add --acme")]);
  expect(body).toMatchObject({ newOrder: `${acme.base}/new-order`, meta: { externalAccountRequired: true } });
});

it("is served only by HTTPS, on a trusted proxy's word, and under a host of the CA's", async () => {
  const statusOf = (headers, localAddress = "127.0.0.1") =>
    new Promise((resolve) =>
      get(`${origin}/acme/directory`, { headers, localAddress }, (reply) => resolve(reply.resume().statusCode)),
    );
  const secure = { "x-forwarded-proto": "https" };
  const statuses = [
    await statusOf({ ...secure, host: "ca.example.org" }),
    await statusOf({}),
    await statusOf({ "x-forwarded-proto": "http" }),
    await statusOf(secure, "127.0.0.2"),
    await statusOf({ ...secure, host: "another-ca.example" }),
  ];
  expect(statuses).toEqual([200, 401, 401, 401, 401]);
});

describe("a nonce", () => {
  it("costs no write, for HEAD or GET", async () => {
    const writing = vi.spyOn(ca.store, "write");
    const replies = [await acme.ask("new-nonce", { method: "HEAD" }), await acme.ask("new-nonce")];
    expect([replies.map(({ status }) => status), writing.mock.calls]).toEqual([[200, 204], []]);
    expect(replies[0].headers.get("cache-control")).toBe("no-store");
    writing.mockRestore();
  });

  it("is taken once, by whichever node", async () => {
    const elsewhere = acmeAt(world, await serveAcme(await world.secondWorker()));
    const [there, nonce] = [elsewhere.client(alice.key, alice.kid), await acme.nonce()];
    const replies = await Promise.all([alice, there].map((each) => each.post("new-order", order, { nonce })));
    expect(replies.map(outcome).sort()).toEqual(["201 ready", "400 badNonce"]);
    const fresh = replies.find(({ status }) => status === 400).headers.get("replay-nonce");
    expect(outcome(await there.post("new-order", order, { nonce: fresh }))).toBe("201 ready");
  });

  it("is refused if it is missing, made up, changed or old, and is forgotten only after that", async () => {
    const [good, used] = [await acme.nonce(), await alice.sign("new-order", order)];
    await acme.send("new-order", used);
    const later = Buffer.from(good, "base64url").fill(1, 0, 1).toString("base64url");
    for (const nonce of [undefined, randomBytes(36).toString("base64url"), later, `${good}AAAA`])
      expect(outcome(await alice.post("new-order", order, { nonce }))).toBe("400 badNonce");
    await forgetExpiredAcme(ca);
    expect(outcome(await acme.send("new-order", used))).toBe("400 badNonce");
    clock.now += nonceLifetime + 3601;
    await forgetExpiredAcme(ca);
    expect([await rowsIn("acme_nonces"), outcome(await acme.send("new-order", used))]).toEqual([0, "400 badNonce"]);
  });
});

it.each([
  ["for another URL", () => alice.sign("key-change", order), "401 unauthorized"],
  [
    "for another CA",
    () => alice.sign("new-order", order, { url: "https://other.example/acme/new-order" }),
    "401 unauthorized",
  ],
  [
    "with alg none",
    async () => ({ ...(await alice.sign("new-order", order, { alg: "none" })), signature: "" }),
    "400 badSignatureAlgorithm",
  ],
  [
    "with a MAC",
    () => acme.client(Buffer.from("key"), alice.kid).sign("new-order", order),
    "400 badSignatureAlgorithm",
  ],
  ["by another key", () => acme.client(newKey(), alice.kid).sign("new-order", order), "401 unauthorized"],
  [
    "with a changed payload",
    async () => ({ ...(await alice.sign("new-order", {})), payload: encoded(order) }),
    "401 unauthorized",
  ],
  [
    "by an unknown account",
    () => alice.sign("new-order", order, { kid: `${acme.base}/account/${"0".repeat(32)}` }),
    "400 accountDoesNotExist",
  ],
  ["with both kid and jwk", () => alice.sign("new-order", order, { jwk: jwkOf(alice.key) }), "400 malformed"],
  ["with only a jwk", () => alice.sign("new-order", order, { jwk: jwkOf(alice.key), kid: undefined }), "400 malformed"],
  [
    "with an unprotected header",
    async () => ({ ...(await alice.sign("new-order", order)), header: {} }),
    "400 malformed",
  ],
  ["with an unencoded payload", () => alice.sign("new-order", order, { b64: false, crit: ["b64"] }), "400 malformed"],
  ["that is no JWS", async () => order, "400 malformed"],
])("refuses a request %s, and makes no order", async (_, make, expected) => {
  const count = await rowsIn("acme_orders");
  const reply = await acme.send("new-order", await make());
  expect([outcome(reply), reply.headers.get("content-type")]).toEqual([expected, "application/problem+json"]);
  expect([await rowsIn("acme_orders"), "algorithms" in reply.body]).toEqual([count, expected.includes("Algorithm")]);
});

it("refuses a GET, and another media type", async () => {
  const body = JSON.stringify(await alice.sign(alice.kid));
  const replies = [
    await acme.ask(alice.kid),
    await acme.ask(alice.kid, { method: "POST", body, headers: { "content-type": "application/json" } }),
  ];
  expect(replies.map(outcome)).toEqual(["405 malformed", "415 malformed"]);
});

describe("registering", async () => {
  const [{ bind }, key] = [await acme.credential(), newKey()];
  const rsa = (modulusLength) => generateKeyPairSync("rsa", { modulusLength }).privateKey;
  const bound = (more = {}) => ({ externalAccountBinding: bind(key), ...more });

  it.each([
    ["no binding", () => ({}), "401 externalAccountRequired"],
    ["a binding for another key", () => ({ externalAccountBinding: bind(newKey()) }), "401 unauthorized"],
    [
      "a binding for another URL",
      () => ({ externalAccountBinding: bind(key, { url: acme.base }) }),
      "401 unauthorized",
    ],
    ["a binding with a nonce", () => ({ externalAccountBinding: bind(key, { nonce: "AA" }) }), "400 malformed"],
    [
      "a binding with alg none",
      () => ({ externalAccountBinding: { ...bind(key, { alg: "none" }), signature: "" } }),
      "401 unauthorized",
    ],
    [
      "a wrong HMAC key",
      () => ({ externalAccountBinding: { ...bind(key), signature: bind(newKey()).signature } }),
      "401 unauthorized",
    ],
    ["an unknown key ID", () => ({ externalAccountBinding: bind(key, { kid: "a\0b" }) }), "401 unauthorized"],
    ["a telephone number", () => bound({ contact: ["tel:1"] }), "400 unsupportedContact"],
    ["two addresses in one", () => bound({ contact: ["mailto:a@example.org,b@example.org"] }), "400 invalidContact"],
    ["onlyReturnExisting", () => bound({ onlyReturnExisting: true }), "400 accountDoesNotExist"],
  ])("fails with %s", async (_, make, expected) => {
    const count = await rowsIn("acme_accounts");
    expect([outcome(await acme.withKey(key, "new-account", make())), await rowsIn("acme_accounts")]).toEqual([
      expected,
      count,
    ]);
  });

  it("takes RSA and Ed25519 keys, but no short one", async () => {
    const keys = [rsa(2048), generateKeyPairSync("ed25519").privateKey, rsa(1024)];
    const replies = await Promise.all(
      keys.map((each) => acme.withKey(each, "new-account", { externalAccountBinding: bind(each) })),
    );
    expect(replies.map(outcome)).toEqual(["201 valid", "201 valid", "400 badPublicKey"]);
  });

  it("finds an account by its key", async () => {
    const { status, location } = await acme.withKey(alice.key, "new-account", { onlyReturnExisting: true });
    expect([status, location]).toEqual([200, alice.kid]);
  });

  it("needs a credential that is in date, and has room", async () => {
    const [short, single] = [await acme.credential({ lifetime: 10 }), await acme.credential({ maxUses: 1 })];
    for (let count = 0; count < 17; count++) await acme.register(single);
    clock.now += 10;
    const replies = [short, single].map((each) =>
      acme.withKey(key, "new-account", { externalAccountBinding: each.bind(key) }),
    );
    expect((await Promise.all(replies)).map(({ body }) => body.detail)).toEqual([
      expect.stringContaining("expired"),
      expect.stringContaining("too many"),
    ]);
  });
});

describe("an account", () => {
  const changing = (account, key, { header = {}, ...more } = {}) =>
    account.post(
      "key-change",
      jws(
        key,
        { jwk: jwkOf(key), url: `${acme.base}/key-change`, ...header },
        { account: account.kid, oldKey: jwkOf(account.key), ...more },
      ),
    );

  it("changes its own contacts, and sees nobody else's", async () => {
    const [bob, contact] = [await acme.account(), ["mailto:bob@example.org"]];
    await bob.post(bob.kid, { contact, orders: "elsewhere" });
    expect((await bob.post(bob.kid)).body).toMatchObject({ contact, orders: `${bob.kid}/orders` });
    expect([await alice.post(bob.kid), await alice.post(`${bob.kid}/orders`)].map(outcome)).toEqual(
      Array(2).fill("403 unauthorized"),
    );
  });

  it("changes its key, after which the old one gets nothing", async () => {
    const [bob, next] = [await acme.account(), newKey()];
    const refusals = [
      await changing(bob, next, { account: alice.kid }),
      await changing(bob, next, { oldKey: jwkOf(alice.key) }),
      await changing(bob, next, { header: { jwk: jwkOf(newKey()) } }),
      await changing(bob, next, { header: { url: bob.kid } }),
      await changing(bob, alice.key),
    ];
    expect([...refusals.map(({ status }) => status), refusals[4].location]).toEqual([
      403,
      403,
      401,
      401,
      409,
      alice.kid,
    ]);
    expect(outcome(await changing(bob, next))).toBe("200 valid");
    expect([await bob.post(bob.kid), await acme.client(next, bob.kid).post(bob.kid)].map(outcome)).toEqual([
      "401 unauthorized",
      "200 valid",
    ]);
  });

  it("ends when it says so, and with its credential even if that is added again", async () => {
    const [bob, carol] = [await acme.account(), await acme.account()];
    expect(outcome(await bob.post(bob.kid, { status: "deactivated" }))).toBe("200 deactivated");
    await removeCredential(ca, "operator:test", carol.reference);
    await world.credential({ reference: carol.reference });
    for (const each of [bob, carol]) {
      const replies = [await each.post("new-order", order), await acme.withKey(each.key, "new-account", {})];
      expect(replies.map(outcome)).toEqual(Array(2).fill("401 unauthorized"));
    }
  });

  it("changes it five times a day, never to a certified key, and not once it is known to be stolen", async () => {
    const [bob, carol, certified] = [await acme.account(), await acme.account(), newKey()];
    await world.holder({ signer: softwareSigner(certified) });
    const statuses = [];
    for (const next of [certified, ...Array.from({ length: 6 }, newKey)]) {
      statuses.push((await changing(bob, next)).status);
      if (statuses.at(-1) === 200) bob.key = next;
    }
    expect(statuses).toEqual([400, 200, 200, 200, 200, 200, 429]);
    const stolen = await world.obtain(await world.credential(), { signer: softwareSigner(carol.key) });
    await stolen.revoke(stolen.certificate, 1);
    expect([await changing(carol, newKey()), await carol.post("new-order", order)].map(outcome)).toEqual(
      Array(2).fill("401 unauthorized"),
    );
  });

  it("cannot be revived in the database, nor its binding moved to another credential", async () => {
    const [bob, { bind }, key] = [await acme.account(), await acme.credential(), newKey()];
    await bob.post(bob.kid, { status: "deactivated" });
    const { id } = await findCredential(ca.store.read, alice.reference);
    await ca.store.write(async (writer) => {
      await writer.updateTable("acme_accounts").set({ status: "valid" }).execute();
      await writer.updateTable("acme_bindings").set({ credential_id: id }).execute();
    });
    const replies = [
      await bob.post("new-order", order),
      await acme.withKey(key, "new-account", { externalAccountBinding: bind(key) }),
    ];
    expect(replies.map(({ status }) => status)).toEqual([500, 401]);
  });

  it("cannot be taken over in the database", async () => {
    const [bob, thief] = [await acme.account(), newKey()];
    const jwk = JSON.stringify(jwkOf(thief));
    await ca.store.write((writer) =>
      writer.updateTable("acme_accounts").set({ jwk }).where("id", "=", bob.kid.slice(-32)).execute(),
    );
    expect(outcome(await acme.client(thief, bob.kid).post("new-order", order))).toBe("500 serverInternal");
  });
});
