import { randomBytes } from "node:crypto";
import { describe, expect, it, vi } from "vitest";
import { hour, minute } from "../../src/base/time.js";
import { freshNonce } from "../../src/cmp/message.js";
import { News } from "../../src/gateway/cache/news.js";
import { standingsInStatus } from "../../src/gateway/cache/standings.js";
import { armorPackets } from "../../src/openpgp/armor.js";
import { subpacket } from "../../src/openpgp/subpackets.js";
import { parseCrl } from "../../src/x509/crl.js";
import { parseStatusRequest, signStatus, statusError } from "../../src/x509/ocsp.js";
import { acmeAt, behindProxy } from "../acme/support.js";
import { revocationOf, testCa } from "../support/ca.js";
import { ask, form, statusRequest, tapped } from "./support.js";

/** Fetches each path once, so that the gateway has a copy. `leftWhenAway` names those that it then still serves. */
async function stocked(front, paths) {
  async function served() {
    const names = [];
    for (const [name, path] of Object.entries(paths)) {
      const { status, content } = await front.ask(path);
      if (status === 200 && !content.equals(statusError("tryLater"))) names.push(name);
    }
    return names;
  }
  expect(await served()).toEqual(Object.keys(paths));
  return () => {
    front.tap.refuse();
    return served();
  };
}

describe("the revocation of a certificate", () => {
  const untouched = ["otherStatus", "otherShard", "attributeCrl"];
  const crls = ["shard", "crl", "crls"];

  async function stage() {
    const world = await testCa();
    const [holder, other] = [await world.holder(), await world.holder({ subject: "CN=other.example.org" })];
    const front = await tapped(world);
    const { issuing, attribute } = world.ca;
    const { serial } = holder.certificate;
    const ocsp = (asked, hash, nonce?) =>
      `/ocsp/${encodeURIComponent(statusRequest(issuing.certificate, asked, nonce, hash).toString("base64"))}`;
    const paths = {
      sha1: ocsp(serial, "sha1"),
      sha256: ocsp(serial, "sha256"),
      pem: `/certificates/${serial}.pem`,
      cer: `/certificates/${serial}.cer`,
      search: `/?q=${serial}`,
      shard: `/crl/${issuing.id}/${serial.at(-1)}.crl`,
      crl: `/crl/${issuing.id}.crl`,
      crls: "/crls.pem",
      otherStatus: ocsp(other.certificate.serial, "sha1"),
      otherShard: `/crl/${issuing.id}/${serial.endsWith("0") ? 1 : 0}.crl`,
      attributeCrl: `/crl/${attribute.id}.crl`,
    };
    const leftWhenAway = await stocked(front, paths);
    /** Keeps the gateway from fetching CRLs of its own accord. */
    const withholdCrls = () => {
      front.tap.act = (_, deliver, { url, headers }) =>
        url.startsWith("/crl") && !headers["x-forwarded-for"] ? { status: 503 } : deliver();
    };
    const withNonce = () => front.ask(ocsp(serial, "sha1", randomBytes(16)));
    return { world, holder, other, front, paths, leftWhenAway, withholdCrls, withNonce, serial };
  }

  async function nested(world, certificate, isBatch) {
    const authority = await world.authority();
    const header = { transactionID: freshNonce(), senderNonce: freshNonce() };
    const inner = await authority.encode(revocationOf(certificate), header);
    if (!isBatch) return authority.encode({ kind: "nested", value: [inner] }, header);
    return authority.encode({ kind: "nested", value: [Buffer.from("3000", "hex"), inner] });
  }

  it.each([
    ["its holder's rr", ({ holder }) => holder.encode(revocationOf(holder.certificate))],
    ["an approved rr", ({ world, holder }) => nested(world, holder.certificate, false)],
    ["an rr in a batch", ({ world, holder }) => nested(world, holder.certificate, true)],
  ])("by %s outdates every copy that hides it, and no other", async (_, request) => {
    const scene = await stage();
    scene.withholdCrls();
    await scene.front.post(await request(scene));
    expect(await scene.world.statusOf(scene.serial)).toBe("revoked");
    expect(await scene.leftWhenAway()).toEqual(untouched);
  });

  it.each([
    ["an OCSP answer", ({ front, paths }) => front.ask(paths.sha1), ["sha1"]],
    ["an OCSP answer with a nonce", ({ withNonce }) => withNonce(), []],
    ["a CRL", ({ front, paths }) => front.ask(paths.shard), crls],
    ["the loss of its file", ({ front, paths }) => front.ask(paths.pem), ["sha1", "sha256", "search", ...crls]],
  ])("made elsewhere is learnt from %s", async (_, look, left) => {
    const scene = await stage();
    scene.withholdCrls();
    await scene.holder.revoke(scene.holder.certificate);
    await look(scene);
    expect(await scene.leftWhenAway()).toEqual([...left, ...untouched]);
  });

  it("has the gateway fetch the CRLs anew, which no later question outdates", async () => {
    const { holder, front, paths, leftWhenAway, withNonce, serial } = await stage();
    const start = front.tap.seen.length;
    await front.post(await holder.encode(revocationOf(holder.certificate)));
    const fetched = () => front.tap.seen.slice(start).filter(({ url, status }) => url.startsWith("/crl") && status);
    await vi.waitFor(() => expect(fetched()).toHaveLength(crls.length), 20_000);
    // A client's request shares the round after the gateway's own, so that one has ended by then.
    await front.ask(fetched().at(-1).url);
    await withNonce();
    expect(await leftWhenAway()).toEqual([...crls, ...untouched]);
    expect(parseCrl((await front.ask(paths.shard)).content).entries.has(serial)).toBe(true);
  });

  it("that the CA refuses outdates nothing", async () => {
    const { holder, other, front, paths, leftWhenAway } = await stage();
    await front.post(await other.encode(revocationOf(holder.certificate)));
    expect(await leftWhenAway()).toEqual(Object.keys(paths));
  });

  it("outdates no CRL that was signed after it, though that has dropped the entry", async () => {
    const { world, front, serial, leftWhenAway, withholdCrls, withNonce } = await stage();
    const content = await revokedAnswer(world, serial, { revocationTime: world.clock.now - 24 * hour });
    front.tap.act = (_, deliver, { url }) => (url.startsWith("/ocsp") ? { status: 200, content } : deliver());
    await withNonce();
    withholdCrls();
    expect(await leftWhenAway()).toEqual([...crls, ...untouched]);
  });
});

function revokedAnswer({ ca, clock }, serial, value) {
  const [certID] = parseStatusRequest(statusRequest(ca.issuing.certificate, serial)).ids;
  const statuses = [{ certID, certStatus: { kind: "revoked", value } }];
  return signStatus({ statuses, thisUpdate: clock.now, nextUpdate: clock.now + hour }, ca.issuing.signer);
}

it("takes no news from a stolen issuer, under which a client can have any serial number called revoked", async () => {
  const world = await testCa();
  const reports = async (revocationReason) =>
    standingsInStatus(await revokedAnswer(world, "05", { revocationTime: world.clock.now, revocationReason })).revoked;
  expect([await reports(1), await reports(2)]).toMatchObject([[{ id: "05" }], []]);
});

describe("the revocation of an OpenPGP key", () => {
  async function stage() {
    const world = await testCa();
    const [joe, ann] = [await world.pgpHolder(["<joe.doe@example.org>"]), await world.pgpHolder(["<ann@example.org>"])];
    const front = await tapped(world);
    const paths = {
      hkp: "/pks/lookup?op=get&search=joe.doe@example.org",
      index: "/pks/lookup?op=index&search=joe.doe@example.org",
      wkd: "/.well-known/openpgpkey/example.org/hu/iy9q119eutrkn8s1mk4r39qejnbu3n5q",
      search: "/?q=joe.doe@example.org",
      other: `/pks/lookup?op=get&search=0x${ann.id}`,
    };
    const revocation = await joe.key.sign(0x20, [], { subpackets: [subpacket(29, Buffer.of(3))] });
    return {
      joe,
      ann,
      front,
      paths,
      revocation,
      text: armorPackets([revocation]),
      leftWhenAway: await stocked(front, paths),
    };
  }

  function inForm({ front, text }) {
    const body = new FormData();
    body.set("text", text);
    return fetch(`${front.url}/revocation`, { method: "POST", body });
  }
  const atCa = ({ front, text }) => ask(front.ca.url, "/pks/add", form({ keytext: text }));

  it.each([
    ["the keyserver", ({ front, text }) => front.ask("/pks/add", form({ keytext: text }))],
    ["the page", inForm],
    ["CMP", async ({ front, joe }) => front.post(await joe.encode(revocationOf(joe.key)))],
  ])("through %s outdates every form of that key, and no other key", async (_, revoke) => {
    const scene = await stage();
    expect((await revoke(scene)).status).toBe(200);
    expect(await scene.leftWhenAway()).toEqual(["other"]);
  });

  it.each(["hkp", "index"])("made elsewhere is learnt from the answer for %s, which stays", async (name) => {
    const scene = await stage();
    await atCa(scene);
    await scene.front.ask(scene.paths[name]);
    expect(await scene.leftWhenAway()).toEqual([name, "other"]);
  });

  it.each([
    ["counts if the CA had it already", true],
    ["outdates nothing if it is forged", false],
  ])("%s", async (_, isGenuine) => {
    const scene = await stage();
    const { front, joe, paths, revocation, text } = scene;
    const encoded = Buffer.from(revocation.encoded);
    encoded[encoded.length - 1] ^= 1;
    if (isGenuine) await atCa(scene);
    const keytext = isGenuine ? text : armorPackets([{ ...revocation, encoded }]);
    expect((await front.ask("/pks/add", form({ keytext }))).text).toContain(`${joe.id}: nothing new`);
    await expect.poll(async () => (await front.ask("/metrics")).text).toMatch(/waiting_requests 0/);
    expect(await scene.leftWhenAway()).toEqual(isGenuine ? ["other"] : Object.keys(paths));
  });
});

it("says on an old copy of the page that it is one", async () => {
  const world = await testCa();
  const front = await tapped(world);
  const paths = ["/", "/revocation", `/?q=${(await world.holder()).certificate.serial}`];
  const notices = async () =>
    Promise.all(
      paths.map(async (path) => /This is a copy from up to (.*?) ago/.exec((await front.ask(path)).text)?.[1]),
    );
  expect(await notices()).toEqual([undefined, undefined, undefined]);
  front.tap.refuse();
  world.clock.now += 10 * minute;
  expect(await notices()).toEqual(Array(3).fill("10 minutes"));
});

it("counts a revocation as news once, and again after a hold has ended, and keeps only so many reports", () => {
  const news = new News();
  const revoked = { good: [], revoked: [{ about: "key", id: "A" }] };
  for (const standings of [revoked, revoked, { good: ["A"], revoked: [] }, revoked]) news.hear(standings);
  expect(news.mark).toBe(2);
  for (let count = 0; count < 60_000; count++) news.add({ about: "key", id: `${count}` });
  expect([news.mark, news.since(0).length, news.since(60_001)]).toEqual([
    60_002,
    35_002,
    [{ about: "key", id: "59999" }],
  ]);
});

it("takes a revocation by ACME for news, but not one that was refused", async () => {
  const world = await testCa({ edit: behindProxy });
  const front = await tapped(world, { trustedProxies: ["127.0.0.1"] });
  const acme = acmeAt(world, front.url);
  const [alice, bob] = [await acme.account(), await acme.account()];
  const [revoked, kept] = [await alice.obtain(["a.example.org"]), await alice.obtain(["b.example.org"])];
  const pathOf = ({ serial }) => `/certificates/${serial}.pem`;
  const leftWhenAway = await stocked(front, { revoked: pathOf(revoked), kept: pathOf(kept) });
  expect([(await alice.revoke(revoked)).status, (await bob.revoke(kept)).status]).toEqual([200, 403]);
  expect(await leftWhenAway()).toEqual(["kept"]);
});
