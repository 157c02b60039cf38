import { describe, expect, it } from "vitest";
import { rollIssuing } from "../../src/admin/keys/rollover.js";
import { offboard } from "../../src/admin/offboard.js";
import { approvePending, listPending, rejectPending } from "../../src/admin/pending.js";
import { showCertificate } from "../../src/admin/show.js";
import { isoTime } from "../../src/base/time.js";
import { listCredentials } from "../../src/ca/holders/credentials.js";
import { softwareSigner } from "../../src/crypto/signer.js";
import { maximumUnfinished } from "../../src/server/acme/orders.js";
import { namesOf } from "../../src/x509/certificate.js";
import { byOperator, testCa } from "../support/ca.js";
import { newSigner } from "../support/keys.js";
import { acmeAt, behindProxy, csrFor, newKey, outcome, serveAcme } from "./support.js";

const world = await testCa({ edit: behindProxy });
const { ca, clock } = world;
const acme = acmeAt(world, await serveAcme(world));
const alice = await acme.account({
  allow: ["*.example.org", "*.shop.example.org", "192.0.2.0/24", "2001:db8::/32", "*@example.org"],
});
const usesOf = async ({ reference }) => (await listCredentials(ca)).find((each) => each.reference === reference).uses;
const renewalId = ({ serial }, { certificate } = ca.issuing) =>
  `${certificate.keyIdentifier.toString("base64url")}.${Buffer.from(serial, "hex").toString("base64url")}`;

it("issues for hosts, wildcards and IP addresses, with the chain, and nothing else from the subject", async () => {
  const names = ["WWW.example.org", "*.shop.example.org", "192.0.2.1", "2001:DB8:0::1"];
  const order = await alice.order(names);
  const csr = csrFor(names.slice(1), { subject: "CN=www.example.org,O=A Bank" });
  const [certificate, issuer] = await alice.download(await alice.finalize(order, csr));
  expect(namesOf(certificate)).toEqual([
    "CN=www.example.org",
    "www.example.org",
    "*.shop.example.org",
    "192.0.2.1",
    "2001:db8::1",
  ]);
  expect(issuer.der).toEqual(ca.issuing.certificate.der);
  expect((await alice.post(order.body.authorizations[1])).body).toMatchObject({
    identifier: { value: "shop.example.org" },
    wildcard: true,
    status: "valid",
    challenges: [],
  });
  expect((await alice.post(`${alice.kid}/orders`)).body.orders).toContain(order.location);
});

it.each([
  ["a name outside the patterns", { type: "dns", value: "example.com" }, "403 rejectedIdentifier"],
  ["the CA's own host", { type: "dns", value: "ca.example.org" }, "403 rejectedIdentifier"],
  ["an address outside the range", { type: "ip", value: "198.51.100.1" }, "403 rejectedIdentifier"],
  ["an address as a host", { type: "dns", value: "192.0.2.1" }, "400 rejectedIdentifier"],
  ["a name outside ASCII", { type: "dns", value: "bücher.example.org" }, "400 rejectedIdentifier"],
  ["a mailbox", { type: "email", value: "a@example.org" }, "400 unsupportedIdentifier"],
])("refuses an order for %s, and audits that once", async (_, identifier, expected) => {
  const count = (await world.audited("request.refuse")).length;
  for (const _ of [1, 2]) expect(outcome(await alice.post("new-order", { identifiers: [identifier] }))).toBe(expected);
  expect(await world.audited("request.refuse")).toHaveLength(count + 1);
});

it("gives exactly the validity that is asked for, or refuses", async () => {
  const asking = (days) => alice.order(["a.example.org"], { notAfter: isoTime(clock.now + days * 86_400) });
  const [certificate] = await alice.download(await alice.finalize(await asking(2)));
  expect([certificate.notAfter, outcome(await asking(91))]).toEqual([clock.now + 2 * 86_400, "400 malformed"]);
});

describe("a CSR", () => {
  const names = ["a.example.org", "b.example.org"];
  const forged = async () => {
    const bytes = Buffer.from(await csrFor(names), "base64url");
    return bytes.fill(bytes.at(-1) ^ 1, bytes.length - 1).toString("base64url");
  };

  it.each([
    ["a name beyond its order", () => csrFor([...names, "c.example.org"]), /c\.example\.org/],
    ["such a name as its common name", () => csrFor(names, { subject: "CN=c.example.org" }), /c\.example\.org/],
    ["a mailbox that the credential allows", () => csrFor([...names, "a@example.org"]), /no host/],
    ["too few names", () => csrFor(names.slice(1)), /lacks/],
    ["the account's key", () => csrFor(names, { signer: softwareSigner(alice.key) }), /own key/],
    ["a bad signature", forged, /does not verify/],
    ["no DER", async () => "AAAA", /CSR/],
  ])("with %s issues nothing, and leaves the order ready", async (_, make, text) => {
    const [order, count] = [await alice.order(names), await world.count()];
    const reply = await alice.finalize(order, make());
    expect([outcome(reply), reply.body.detail, await world.count()]).toEqual([
      "400 badCSR",
      expect.stringMatching(text),
      count,
    ]);
    expect(outcome(await alice.finalize(order))).toBe("200 valid");
  });
});

describe("an order", () => {
  it("is no other account's, even under the same credential", async () => {
    const shared = await acme.credential();
    const [bob, carol] = [await acme.register(shared), await acme.register(shared)];
    const order = await bob.order(["bob.example.org"]);
    const replies = [
      await carol.post(order.location),
      await carol.finalize(order),
      await carol.post(order.body.authorizations[0], { status: "deactivated" }),
    ];
    const done = await bob.finalize(order);
    replies.push(await carol.revoke((await bob.download(done))[0]), await carol.post(done.body.certificate));
    expect(replies.map(({ status }) => status)).toEqual([403, 403, 403, 403, 404]);
  });

  it("gives one certificate, however many ask at once", async () => {
    const [order, count] = [await alice.order(["a.example.org"]), await world.count()];
    const replies = await Promise.all([1, 2, 3].map(() => alice.finalize(order)));
    expect([replies.map(outcome).sort(), await world.count()]).toEqual([
      ["200 valid", "403 orderNotReady", "403 orderNotReady"],
      count + 1,
    ]);
  });

  it("gives none once it has expired, or an authorization was given up", async () => {
    const [late, dropped] = [await alice.order(["a.example.org"]), await alice.order(["a.example.org"])];
    await alice.post(dropped.body.authorizations[0], { status: "deactivated" });
    expect(outcome(await alice.finalize(dropped))).toBe("403 orderNotReady");
    clock.now += 86_401;
    expect([await alice.finalize(late), await alice.post(late.location)].map(outcome)).toEqual([
      "403 orderNotReady",
      "200 invalid",
    ]);
  });

  it("is refused once the account has too many that led nowhere", async () => {
    const bob = await acme.account();
    const first = await bob.order(["a.example.org"]);
    const row = await ca.store.read
      .selectFrom("acme_orders")
      .selectAll()
      .where("id", "=", first.location.slice(-32))
      .executeTakeFirst();
    const copies = Array.from({ length: maximumUnfinished - 1 }, (_, index) => ({ ...row, id: `copy ${index}` }));
    await ca.store.write((writer) => writer.insertInto("acme_orders").values(copies).execute());
    expect(outcome(await bob.order(["a.example.org"]))).toBe("429 rateLimited");
    await bob.finalize(first);
    expect(outcome(await bob.order(["a.example.org"]))).toBe("201 ready");
  });
});

describe("the credential", () => {
  it("gives a use for new names, and none for a renewal, which outlasts it", async () => {
    const shared = await acme.credential({ maxUses: 2, lifetime: 100 });
    const [bob, carol] = [await acme.register(shared), await acme.register(shared)];
    const [first, early] = [
      await bob.obtain(["one.example.org", "two.example.org"]),
      await bob.order(["three.example.org"]),
    ];
    clock.now += 100;
    const renewal = await bob.obtain(["one.example.org", "two.example.org"]);
    const refusals = [
      await bob.order(["one.example.org", "three.example.org"]),
      await bob.finalize(early),
      await carol.order(["one.example.org"]),
    ];
    expect([...refusals.map(outcome), await usesOf(shared)]).toEqual([...Array(3).fill("403 unauthorized"), 1]);
    expect((await showCertificate(ca, first.serial)).renewedBy).toBe(renewal.serial);
  });

  it("gives its last use to one of two orders", async () => {
    const bob = await acme.account({ maxUses: 1 });
    const orders = [await bob.order(["x.example.org"]), await bob.order(["y.example.org"])];
    const replies = await Promise.all(orders.map((order) => bob.finalize(order)));
    expect(replies.map(outcome).sort()).toEqual(["200 valid", "403 unauthorized"]);
  });

  it("takes the account and its renewals with it when it is offboarded", async () => {
    const bob = await acme.account();
    const issued = [await bob.obtain(["gone.example.org"]), await bob.obtain(["gone.example.org"])];
    await offboard(ca, { credential: bob.reference }, byOperator());
    expect([await world.statuses(...issued), outcome(await bob.order(["gone.example.org"]))]).toEqual([
      ["revoked", "revoked"],
      "401 unauthorized",
    ]);
  });

  it("gets nothing for a host that was offboarded, even with an order from before", async () => {
    const [issued, order] = [await alice.obtain(["left.example.org"]), await alice.order(["left.example.org"])];
    await offboard(ca, { name: "left.example.org" }, byOperator());
    const replies = [await alice.finalize(order), await alice.order(["left.example.org"])];
    expect([await world.statuses(issued), ...replies.map(outcome)]).toEqual([
      ["revoked"],
      ...Array(2).fill("403 rejectedIdentifier"),
    ]);
  });
});

describe("under a manual profile", () => {
  async function held() {
    const bob = await acme.account({ profile: "manual", maxUses: 1 });
    const order = await bob.order(["held.example.org"]);
    expect([await bob.finalize(order), await bob.post(order.location)].map(outcome)).toEqual(
      Array(2).fill("200 processing"),
    );
    const [{ id, names }] = await listPending(ca);
    expect([names, await usesOf(bob)]).toEqual([["held.example.org"], 1]);
    return { bob, id, look: () => bob.post(order.location) };
  }

  it("an order is issued once after its approval", async () => {
    const [{ bob, id, look }, count] = [await held(), await world.count()];
    await approvePending(ca, "operator:test", id);
    expect((await Promise.all([look(), look()])).map(outcome)).toEqual(Array(2).fill("200 valid"));
    expect([await world.count(), await usesOf(bob)]).toEqual([count + 1, 1]);
  });

  it("a rejection reaches the client, and gives the use back", async () => {
    const { bob, id, look } = await held();
    await rejectPending(ca, "operator:test", id, "not this host");
    expect([(await look()).body, await usesOf(bob)]).toMatchObject([
      { status: "invalid", error: { detail: expect.stringContaining("not this host") } },
      0,
    ]);
  });
});

it.each(["authorization", "account"])("takes a held order out of the queue when its %s is given up", async (what) => {
  const bob = await acme.account({ profile: "manual" });
  const order = await bob.order(["held.example.org"]);
  await bob.finalize(order);
  await bob.post(what === "account" ? bob.kid : order.body.authorizations[0], { status: "deactivated" });
  expect([await listPending(ca), await usesOf(bob)]).toEqual([[], 0]);
});

it("lets one account keep only so many orders before the operator", async () => {
  const bob = await acme.account({ profile: "manual" });
  const replies = [];
  for (let count = 0; count < 21; count++) replies.push(await bob.finalize(await bob.order(["held.example.org"])));
  expect(replies.slice(-2).map(outcome)).toEqual(["200 processing", "429 rateLimited"]);
});

it("takes no name for an account's own on the database's word", async () => {
  const bob = await acme.account({ maxUses: 1 });
  await bob.obtain(["own.example.org"]);
  const row = { account: bob.kid.slice(-32), name: "more.example.org", certificate: 1 };
  await ca.store.write((writer) => writer.insertInto("acme_names").values(row).execute());
  expect(outcome(await bob.order([row.name]))).toBe("403 unauthorized");
  expect((await listCredentials(ca)).find(({ reference }) => reference === bob.reference)).toMatchObject({
    status: "used-up",
    acmeAccounts: 1,
  });
});

describe("revocation", () => {
  const byKey = (key, { der }, reason?) =>
    acme.withKey(key, "revoke-cert", { certificate: der.toString("base64url"), reason });

  it("is the account's to ask for, once, with a reason that is a holder's to give", async () => {
    const [certificate, other] = [await alice.obtain(["r.example.org"]), await world.holder()];
    const replies = [];
    for (const [target, reason] of [[other.certificate], [certificate, 6], [certificate, 4], [certificate, 4]])
      replies.push(await alice.revoke(target, reason));
    expect(replies.map(outcome)).toEqual(["403 unauthorized", "400 badRevocationReason", "200", "400 alreadyRevoked"]);
    expect(await world.statuses(certificate, other)).toEqual(["revoked", "valid"]);
  });

  it("for a stolen key spares the renewal that has replaced it", async () => {
    const [old, next] = [await alice.obtain(["t.example.org"]), await alice.obtain(["t.example.org"])];
    await alice.revoke(old, 1);
    expect(await world.statuses(old, next)).toEqual(["revoked", "valid"]);
  });

  it("is its key's too, whose theft blocks it for good", async () => {
    const key = newKey();
    const certificate = await alice.obtain(["s.example.org"], softwareSigner(key));
    const replies = [
      await byKey(newKey(), certificate),
      await byKey(key, certificate),
      await byKey(key, certificate),
      await byKey(key, certificate, 1),
    ];
    expect(replies.map(outcome)).toEqual(["403 unauthorized", "200", "400 alreadyRevoked", "200"]);
    const again = await alice.finalize(
      await alice.order(["s.example.org"]),
      csrFor(["s.example.org"], { signer: softwareSigner(key) }),
    );
    const asAccount = await acme.withKey(key, "new-account", {
      externalAccountBinding: (await acme.credential()).bind(key),
    });
    expect([again, asAccount].map(outcome)).toEqual(["400 badCSR", "400 badPublicKey"]);
    await alice.obtain(["s.example.org"], await newSigner());
  });
});

describe("renewal information", () => {
  const isNow = async (id, at = acme) =>
    Date.parse((await at.ask(`renewal-info/${id}`)).body.suggestedWindow.end) / 1000 < clock.now;

  it("says when a third is left, and now after a revocation", async () => {
    const certificate = await alice.obtain(["i.example.org"]);
    const { body, headers } = await acme.ask(`renewal-info/${renewalId(certificate)}`);
    const left = certificate.notAfter - Date.parse(body.suggestedWindow.start) / 1000;
    expect([Math.round(left / 86_400), headers.get("retry-after")]).toEqual([30, "3600"]);
    await alice.revoke(certificate);
    expect(await isNow(renewalId(certificate))).toBe(true);
    const others = [renewalId(certificate, ca.root), renewalId({ serial: "01" }), "no-dot"];
    expect(await Promise.all(others.map(async (id) => (await acme.ask(`renewal-info/${id}`)).status))).toEqual([
      404, 404, 400,
    ]);
  });

  it("lets one order replace a certificate", async () => {
    const replaces = renewalId(await alice.obtain(["j.example.org"]));
    const [order, rival] = await Promise.all([1, 2].map(() => alice.order(["j.example.org"], { replaces })));
    expect((await alice.finalize(order)).body).toMatchObject({ status: "valid", replaces });
    const replies = [
      await alice.order(["j.example.org"], { replaces }),
      await alice.order(["k.example.org"], { replaces }),
    ];
    replies.push(await alice.finalize(rival));
    expect(replies.map(outcome)).toEqual(["409 alreadyReplaced", "400 malformed", "409 alreadyReplaced"]);
  });

  it("counts that as its renewal, whatever came between", async () => {
    const names = ["m.example.org", "n.example.org"];
    const old = await alice.obtain(names);
    await alice.obtain(names.slice(1));
    const [next] = await alice.download(await alice.finalize(await alice.order(names, { replaces: renewalId(old) })));
    expect((await showCertificate(ca, old.serial)).renewedBy).toBe(next.serial);
  });

  it("says now after a rollover", async () => {
    const id = renewalId(await alice.obtain(["l.example.org"]));
    expect(await isNow(id)).toBe(false);
    await rollIssuing(ca, { actor: "operator:test" });
    await expect.poll(() => isNow(id), { timeout: 60_000 }).toBe(true);
  });
});

it("has left an audit log that fits the tables", async () => {
  await world.refresh();
  expect([await world.auditProblems(), (await world.audited("account.add")).length > 5]).toEqual([[], true]);
});
