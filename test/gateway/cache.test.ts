import { randomBytes } from "node:crypto";
import { describe, expect, it } from "vitest";
import { day, hour } from "../../src/base/time.js";
import { asIssuer } from "../../src/ca/ca.js";
import { verdictOf } from "../../src/gateway/cache/dates.js";
import { Rounds } from "../../src/gateway/cache/rounds.js";
import { Crowd } from "../../src/gateway/link/crowd.js";
import { Link } from "../../src/gateway/link/link.js";
import { encodeCrlEntry, parseCrl, signCrl } from "../../src/x509/crl.js";
import { statusError } from "../../src/x509/ocsp.js";
import { testCa } from "../support/ca.js";
import { statusRequest, tapped } from "./support.js";

const [good, tryLater] = ["8000", statusError("tryLater")];

async function stage(options?) {
  const world = await testCa();
  const [holder, pgp] = [await world.holder(), await world.pgpHolder()];
  const front = await tapped(world, options);
  const { serial } = holder.certificate;
  const question = (nonce?, asked = serial) => statusRequest(world.ca.issuing.certificate, asked, nonce);
  const paths = {
    crl: `/crl/${world.ca.issuing.id}.crl`,
    crls: "/crls.pem",
    ocsp: `/ocsp/${encodeURIComponent(question().toString("base64"))}`,
    certificate: `/certificates/${serial}.pem`,
    root: "/root.pem",
    key: `/pks/lookup?op=get&search=0x${pgp.id}`,
    page: "/",
    search: `/?q=${serial}`,
  };
  /** The names of those that are served. */
  async function served() {
    const answers = await Promise.all(Object.values(paths).map((path) => front.ask(path)));
    return Object.keys(paths).filter(
      (_, index) => answers[index].status === 200 && !answers[index].content.equals(tryLater),
    );
  }
  const status = async (...terms) => (await front.ask("/ocsp", { body: question(...terms) })).content;
  return { world, holder, front, paths, served, status, serial };
}

describe("while the CA is up", () => {
  it("a revocation shows at once, and what has not changed does not cross the link again", async () => {
    const { holder, front, paths, served, status, serial } = await stage();
    expect(await served()).toEqual(Object.keys(paths));
    const [[crl, ocsp], seen] = await front.forwarded(async () => [
      await front.ask(paths.crl),
      await front.ask(paths.ocsp),
    ]);
    expect([crl.status, verdictOf(ocsp.content), seen.map((each) => each.status)]).toEqual([200, good, [304, 304]]);
    const known = { headers: { "if-none-match": crl.headers.etag } };
    const since = { headers: { "if-modified-since": crl.headers["last-modified"] } };
    expect([(await front.ask(paths.crl, known)).status, (await front.ask(paths.crl, since)).status]).toEqual([
      304, 304,
    ]);

    await holder.revoke(holder.certificate);
    expect(parseCrl((await front.ask(paths.crl, known)).content).entries.has(serial)).toBe(true);
    expect([verdictOf((await front.ask(paths.ocsp)).content), verdictOf(await status())]).not.toContain(good);
    expect((await front.ask(paths.certificate)).status).toBe(404);
    front.tap.refuse();
    expect((await front.ask(paths.certificate)).status).toBe(503);
  });

  it("a slow CRL is waited for, although there is a copy", async () => {
    const { holder, front, paths, serial } = await stage();
    await holder.revoke(holder.certificate);
    front.tap.act = async (_, deliver, { url }) => {
      if (url === paths.crl) await new Promise((resolve) => setTimeout(resolve, 1200));
      return deliver();
    };
    expect(parseCrl((await front.ask(paths.crl)).content).entries.has(serial)).toBe(true);
  });

  it("a large CRL passes, whether or not it fits the cache", async () => {
    const { world, front, paths } = await stage({ crlBytes: 2 ** 23 });
    const [now, entry] = [world.clock.now, encodeCrlEntry("41".repeat(16), world.clock.now, "superseded")];
    for (const [count, whenAway] of [
      [100_000, 200],
      [400_000, 503],
    ]) {
      const fields = {
        number: count,
        thisUpdate: now,
        nextUpdate: now + day,
        entries: [Buffer.alloc(count * entry.length, entry)],
      };
      const content = await signCrl(fields, asIssuer(world.ca.issuing));
      front.tap.act = (_, deliver, { url }) => (url === paths.crl ? { status: 200, content } : deliver());
      expect((await front.ask(paths.crl)).content.equals(content)).toBe(true);
      front.tap.act = () => ({ status: 503 });
      expect((await front.ask(paths.crl)).status).toBe(whenAway);
    }
  });
});

describe("while the CA is away", () => {
  it("each copy is served until its own end, and no longer", async () => {
    const { world, holder, front, paths, served } = await stage();
    await served();
    front.tap.refuse();
    const start = world.clock.now;
    const at = (time) => Object.assign(world.clock, { now: time }) && served();
    expect(await at(start + hour - 1)).toEqual(Object.keys(paths));
    const { headers } = await front.ask(paths.crl);
    expect([headers.age, headers["cache-control"], headers.expires]).toEqual([`${hour - 1}`, "no-cache", undefined]);
    expect(await at(start + hour)).toEqual(["crl", "crls", "certificate", "root", "key", "page"]);
    expect(await at(start + day - 1)).toEqual(["crl", "crls", "certificate", "root", "key", "page"]);
    expect(await at(start + day)).toEqual(["certificate", "root"]);
    expect(await at(holder.certificate.notAfter + 1)).toEqual(["root"]);
    expect(await at(world.ca.root.notAfter + 1)).toEqual([]);
    expect(await front.ask("/")).toMatchObject({
      status: 503,
      text: expect.stringMatching(/<html.*cannot reach the CA/s),
    });
  });

  it("the CA's certificates and CRLs are there, though nobody has asked for them", async () => {
    const { front, served } = await stage();
    await front.ask("/crls.pem");
    front.tap.refuse();
    expect(await served()).toEqual(["crl", "crls", "root", "page"]);
  });

  it("a silent CA counts as away, and is used again once it is back", async () => {
    const { holder, front, paths, served, serial } = await stage({ deadlines: { probe: 1000 } });
    await served();
    const held = [];
    front.tap.act = (response) => void held.push(response);
    expect(await served()).toEqual(Object.keys(paths));
    expect((await front.ask("/metrics")).text).toMatch(/stale_answers_total 8$.*upstream_up 0$/ms);
    await holder.revoke(holder.certificate);
    front.tap.act = undefined;
    for (const response of held) response.destroy();
    await front.untilUpstream("up");
    expect(parseCrl((await front.ask(paths.crl)).content).entries.has(serial)).toBe(true);
  });

  it("tryLater counts as away, and a nonce is never answered from the cache or into it", async () => {
    const { front, status } = await stage();
    const nonce = randomBytes(16);
    const away = () =>
      Object.assign(front.tap, {
        act: (_, deliver, { url }) => (url === "/ocsp" ? { status: 200, content: tryLater } : deliver()),
      });
    expect((await status(nonce)).includes(nonce)).toBe(true);
    away();
    expect([await status(), await status(nonce)]).toEqual([tryLater, tryLater]);
    front.tap.act = undefined;
    const plain = await status();
    await status(nonce);
    away();
    expect([await status(), await status(nonce), await status(undefined, "05")]).toEqual([plain, tryLater, tryLater]);
  });

  it('a "good" that the gateway has seen overtaken does not come back', async () => {
    const { holder, front, status } = await stage();
    expect(verdictOf(await status())).toBe(good);
    await holder.revoke(holder.certificate);
    await status(randomBytes(16));
    front.tap.refuse();
    expect(await status()).toEqual(tryLater);
  });

  it("no flood of lookups or of spellings has pushed out a CRL or a CA's certificate", async () => {
    const { front, paths, served, status } = await stage({ lookupBytes: 20_000, crlBytes: 20_000 });
    await served();
    for (let count = 0; count < 40; count++) {
      const spelled = paths.crl.replace(/[A-F]/g, (letter) => (Math.random() < 0.5 ? letter : letter.toLowerCase()));
      const asked = [`/?q=${count}.example.org`, `${spelled}?${count}`, `/root.pem?${count}`, `/crl/${count}.crl`];
      await Promise.all([status(undefined, `${1000 + count}`), ...asked.map((path) => front.ask(path))]);
    }
    front.tap.refuse();
    expect(await served()).toEqual(["crl", "crls", "root", "page"]);
    const [, bytes] = /cache_bytes\{shelf="lookups"\} (\d+)/.exec((await front.ask("/metrics")).text);
    expect(Number(bytes)).toSatisfy((size) => size > 0 && size <= 20_000);
  });
});

it("lets those who come during a fetch share the next one, and never the one that is running", async () => {
  const rounds = new Rounds();
  let count = 0;
  const ask = () => rounds.run("crl", async () => ++count);
  expect([await Promise.all([ask(), ask(), ask()]), await ask()]).toEqual([[1, 2, 2], 3]);
});

it("bounds the requests that wait, for each address and in all", async () => {
  const crowd = new Crowd();
  const wait = (address) =>
    crowd
      .join(address, () => new Promise(setImmediate))
      .then(
        () => 1,
        () => 0,
      );
  const admitted = async (count, addressOf) =>
    (await Promise.all(Array.from({ length: count }, (_, index) => wait(addressOf(index))))).filter(Boolean).length;
  expect(await admitted(600, (index) => `2001:db8::${index}`)).toBe(512);
  expect([await admitted(5000, (index) => `192.0.2.${index % 250}`), crowd.size]).toEqual([4096, 0]);
});

it("bounds the queue of each lane", async () => {
  const { front } = await stage();
  front.tap.act = () => undefined;
  const link = new Link({ upstream: new URL(front.tap.url), trusted: [], maxRequests: 1 });
  const outcomes = Array.from({ length: 1100 }, () =>
    link.ask("lookups", { path: "/" }).catch(({ message }) => message),
  );
  link.close();
  const busy = (await Promise.all(outcomes)).filter((message) => /Too many/.test(message));
  expect(1100 - busy.length).toBe(1 + 1024);
});
