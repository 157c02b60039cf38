import { hash } from "node:crypto";
import { generateKeyPair } from "jose";
import { beforeEach, describe, expect, it } from "vitest";
import { namedLeaver, offboard, readmit } from "../../src/admin/offboard.js";
import { approvePending, listPending, rejectPending } from "../../src/admin/pending.js";
import { pem } from "../../src/base/blocks.js";
import { listCredentials } from "../../src/ca/holders/credentials.js";
import { forgetOldLogins } from "../../src/ca/holders/logins.js";
import { armorPackets } from "../../src/openpgp/armor.js";
import { subjectAltName } from "../../src/x509/extensions.js";
import { parseName } from "../../src/x509/name.js";
import { signCertificationRequest } from "../../src/x509/request.js";
import { loopback, serving, tapped } from "../gateway/support.js";
import { byOperator, dns, email, outcome, poll, testCa, worldOf, x509Request } from "../support/ca.js";
import { newSigner, pgpKey } from "../support/keys.js";
import { failure, flipped } from "../support/scratch.js";
import { cookieJar, obligingProvider, signOnSettings } from "../support/sign-on.js";

const url = "https://ca.example.org";
const provider = await obligingProvider();
const profiles = `profile = "default"
groups = [{ name = "interns", profile = "careful" }, { name = "quick", profile = "curves" }, { name = "own", profile = "own" }]
[profiles.careful]
approval = "manual"
[profiles.curves]
key_types = ["p256"]
[profiles.own.generation]
max_keys = 0`;
const world = await testCa({ config: signOnSettings(url, provider.issuer, profiles) });
const server = await serving(world);

// The limit on failures starts anew each minute.
beforeEach(() => {
  world.clock.now += 60;
  Object.assign(provider, { signingKey: undefined, userInfo: {}, isAway: false });
});

async function signedIn(address, claims = {}, node = server.url) {
  provider.next = { email: address, ...claims };
  const browser = cookieJar(url, node);
  return Object.assign(browser, { page: await browser.visit("sign-in") });
}

async function csr(altNames = [], signer?) {
  const extensions = altNames.length > 0 ? [subjectAltName.create(altNames)] : [];
  const request = await signCertificationRequest(parseName("CN=Some One"), extensions, signer ?? (await newSigner()));
  return { text: pem("CERTIFICATE REQUEST", request) };
}

const idIn = ({ text }) => /certificate=(\w+)">Download the/.exec(text)[1];
const passphrases = { passphrase: "a long passphrase", again: "a long passphrase" };

async function expectRefused(work, status, text) {
  const before = await world.count();
  const answer = await work();
  expect([answer.status, answer.text, await world.count()]).toEqual([status, expect.stringMatching(text), before]);
}

async function expectOutside(browser) {
  expect(browser.cookies.has("__Host-certbridge-session")).toBe(false);
  await expectRefused(async () => browser.submit("paste", await csr()), 403, /not signed in/);
}

const step = async (fields, node = server.url) => JSON.parse((await cookieJar(url, node).ask("login", fields)).text);

async function logIn(browser) {
  const { ticket, code } = await step({ step: "code" });
  expect((await browser.submit("code", { code })).status).toBe(200);
  const { login } = await step({ step: "poll", ticket });
  return world.withSecret(login.reference, login.secret);
}

const requestFor = (address) => x509Request({ subject: "CN=Some One", altNames: [email(address)] });

describe("signing in", () => {
  it.each([
    ["a token from another issuer", { iss: "http://127.0.0.1:1" }, /iss/],
    ["a token for another audience", { aud: "wiki" }, /aud/],
    ["a token that was issued to another client", { aud: ["certbridge", "wiki"], azp: "wiki" }, /azp/],
    ["a token from another sign-in", { nonce: "other" }, /nonce/],
    ["an expired token", { exp: 1 }, /exp/],
    ["an unverified address", { email_verified: false }, /has not verified/],
    ["a verification that is text", { email_verified: "false" }, /has not verified/],
    ["no address", { email: undefined }, /did not give your address/],
    ["another domain", { email: "ann@example.net" }, /outside the domains/],
    ["a subdomain", { email: "ann@mail.example.org" }, /outside the domains/],
    ["a domain that ends alike", { email: "ann@badexample.org" }, /outside the domains/],
    ["a pattern", { email: "*@example.org" }, /not one address/],
    ["a subject", { email: "cn=bob@example.org" }, /more than an address/],
  ])("refuses %s", async (_, claims, text) => {
    const browser = await signedIn("ann@example.org", claims);
    expect([browser.page.status, browser.page.text]).toEqual([403, expect.stringMatching(text)]);
    await expectOutside(browser);
  });

  it("refuses a token that another key has signed", async () => {
    provider.signingKey = (await generateKeyPair("ES256")).privateKey;
    const browser = await signedIn("ann@example.org");
    expect(browser.page.text).toMatch(/signature/);
    await expectOutside(browser);
  });

  it("does not let the verification of one address count for another", async () => {
    provider.userInfo = { email_verified: true };
    await expectOutside(await signedIn("ann@example.org", { email_verified: undefined }));
  });

  it("refuses a wrong state, another browser's answer, and an answer that comes late", async () => {
    provider.next = { email: "ann@example.org" };
    const [browser, other] = [cookieJar(url, server.url), cookieJar(url, server.url)];
    const { location } = await browser.ask((await browser.ask("sign-in")).location);
    await expectRefused(() => browser.ask(location.replace("state=", "state=x")), 403, /state/);
    await expectRefused(() => other.ask(location), 403, /did not start/);
    await other.ask("sign-in");
    await expectRefused(() => other.ask(location), 403, /state/);
    world.clock.now += 600;
    await expectRefused(() => browser.ask(location), 403, /did not start/);
    for (const each of [browser, other]) await expectOutside(each);
  });

  it("has its host kept from a wildcard pattern, and so has ACME", async () => {
    const config = `[acme]\nurl = "https://acme.example.org"${signOnSettings("https://login.example.org", provider.issuer)}`;
    const anyHost = await (await testCa({ config })).credential();
    for (const host of ["acme", "login"])
      await anyHost.refused(
        x509Request({ subject: `CN=${host}.example.org` }),
        "notAuthorized",
        /host of the CA itself/,
      );
  });

  it("is not shut by visits that began no sign-in", async () => {
    for (let count = 0; count < 61; count++) await cookieJar(url, server.url).ask("signed-in");
    expect((await signedIn("ann@example.org")).page.status).toBe(200);
  });

  it("keeps the provider's text as text", async () => {
    const { page } = await signedIn("<b>@example.org");
    expect([page.text.includes("<b>"), page.bytes.includes("<b>")]).toEqual([true, false]);
  });

  it("says that the provider is away, and works once it is back", async () => {
    provider.isAway = true;
    expect((await signedIn("ann@example.org")).page.status).toBe(503);
    provider.isAway = false;
    expect((await signedIn("Ann@Example.org")).page.text).toContain("<bdi>ann@example.org</bdi>");
  });

  it("admits only the groups if there is no other profile, and takes no codes if they are off", async () => {
    const settings = 'device_codes = false\ngroups = [{ name = "staff", profile = "default" }]';
    const node = (await serving(await testCa({ config: signOnSettings(url, provider.issuer, settings) }))).url;
    expect((await signedIn("ann@example.org", { groups: ["staffer"] }, node)).page.text).toMatch(/in no group/);
    provider.userInfo = { groups: ["staff"] };
    const browser = await signedIn("ann@example.org", {}, node);
    expect((await browser.submit("code", await step({ step: "code" }))).text).toMatch(/takes no device codes/);
    expect((await step({ step: "code" }, node)).error.code).toBe("sign_in_refused");
  });

  it("is off until it is configured, and refuses unsafe or wrong settings", async () => {
    const browser = cookieJar(url, (await serving(await testCa())).url);
    for (const path of ["sign-in", "account", "login"]) expect((await browser.ask(path)).status).toBe(404);
    const start = (...settings) =>
      failure(async () => serving(await testCa({ config: signOnSettings(...settings) }), {}, loopback));
    expect((await start("http://ca.example.org", provider.issuer)).message).toMatch(/sign_on.url: .* https/);
    expect((await start(url, provider.issuer, 'profile = "default"\nsession = "2h"')).message).toMatch(/at most 1h/);
    expect((await start(url, provider.issuer, 'profile = "nope"')).message).toMatch(/no profile "nope"/);
  });
});

describe("the page", () => {
  it("certifies a CSR and a key for the person's own address alone, on any worker", async () => {
    const browser = await signedIn("bea@example.org");
    browser.node = (await serving(await world.secondWorker())).url;
    const id = idIn(await browser.submit("paste", await csr()));
    expect((await browser.ask(`account?certificate=${id}`)).text).toMatch(/^-----BEGIN CERTIFICATE/);
    const key = async (...userIds) => ({ text: armorPackets(await (await pgpKey()).certificate(...userIds)) });
    await browser.submit("paste", await key("Bea <bea@example.org>", "Boss <boss@example.org>"));
    const issued = (await world.audited("certificate.issue")).filter(({ actor }) => actor === "person:bea@example.org");
    expect(issued.map(({ details }) => details.names)).toEqual([
      ["CN=Some One", "bea@example.org"],
      ["Bea <bea@example.org>"],
    ]);

    for (const pasted of [await csr([email("boss@example.org")]), await csr([dns("www.example.org")])])
      await expectRefused(() => browser.submit("paste", pasted), 403, /not among the names/);
    await expectRefused(
      async () => browser.submit("paste", await key("Boss <boss@example.org>")),
      400,
      /cannot be used/,
    );
    const refusals = (await world.audited("request.refuse")).filter(({ actor }) => actor === "person:bea@example.org");
    expect(refusals).toHaveLength(2);
  });

  it("refuses a missing, a forged and another session's form token", async () => {
    const [browser, other, fields] = [await signedIn("cy@example.org"), await signedIn("cy@example.org"), await csr()];
    await expectRefused(() => browser.ask("account", { act: "paste", ...fields }), 403, /not from this session/);
    for (const token of ["", "x".repeat(43), other.token])
      await expectRefused(() => browser.submit("paste", { ...fields, token }), 403, /not from this session/);
  });

  it("refuses a changed cookie, one for another purpose, and an expired or closed session", async () => {
    const [browser, fields, name] = [await signedIn("di@example.org"), await csr(), "__Host-certbridge-session"];
    const real = browser.cookies.get(name);
    const changed = flipped(Buffer.from(real, "base64url"), 20).toString("base64url");
    const expectEnded = () => expectRefused(() => browser.submit("paste", fields), 403, /session has ended/);
    for (const forged of [changed, browser.cookies.get("__Host-certbridge-attempt")]) {
      browser.cookies.set(name, forged);
      await expectEnded();
    }
    browser.cookies.set(name, real);
    expect((await browser.submit("sign-out")).headers.get("set-cookie")).toMatch(
      /Max-Age=0.*HttpOnly; SameSite=Lax; Secure/,
    );
    await expectEnded();
    browser.cookies.set(name, real);
    world.clock.now += 15 * 60;
    await expectEnded();
  });

  it("generates a key only as the profile allows, and only under a good passphrase", async () => {
    const browser = await signedIn("ed@example.org", { groups: ["quick"] });
    await expectRefused(() => browser.submit("pkcs12", { passphrase: "short", again: "short" }), 400, /12 to 256/);
    await expectRefused(() => browser.submit("pkcs12", { ...passphrases, again: "another" }), 400, /differ/);
    const { headers } = await browser.submit("pkcs12", passphrases);
    expect([headers.get("content-type"), headers.get("cache-control")]).toEqual(["application/x-pkcs12", "no-store"]);
    expect((await world.audited("certificate.issue")).at(-1).details).toMatchObject({
      profile: "curves",
      keyGenerated: true,
    });
    const other = await signedIn("ed@example.org", { groups: "own" });
    await expectRefused(() => other.submit("pkcs12", passphrases), 403, /does not generate keys/);
  });

  it("revokes a lost key whoever enrolled it, and neither shows nor revokes someone else's", async () => {
    const names = { subject: "CN=Flo", altNames: [email("flo@example.org")] };
    const { certificate, signer } = await world.holder(names);
    const thief = await world.obtain(world.withCertificate(signer, certificate), names, "cr");
    const [flo, gus, id] = [await signedIn("flo@example.org"), await signedIn("gus@example.org"), certificate.serial];
    expect([flo.page.text.includes(id), gus.page.text.includes(id)]).toEqual([true, false]);
    expect((await gus.ask(`account?certificate=${id}`)).status).toBe(404);
    await expectRefused(() => gus.submit("lost", { id }), 403, /not yours/);
    expect(await world.statusOf(id)).toBe("valid");
    await flo.submit("lost", { id });
    expect(await world.statuses(certificate, thief)).toEqual(["revoked", "revoked"]);
    await expectRefused(async () => flo.submit("paste", await csr([], signer)), 400, /compromised/);
  });

  it("does not take someone else's CSR for a proof of whose key it is", async () => {
    const [mal, vic, copied] = [await signedIn("mal@example.org"), await signedIn("vic@example.org"), await csr()];
    await mal.submit("lost", { id: idIn(await mal.submit("paste", copied)) });
    const own = idIn(await vic.submit("paste", copied));
    await offboard(world.ca, namedLeaver("person:mal@example.org"), byOperator("keyCompromise"));
    expect([await world.statusOf(own), (await mal.ask("account")).status]).toEqual(["valid", 403]);
  });

  it("takes the report of an OpenPGP key whose certification has ended", async () => {
    const { id } = await world.pgpHolder(["Old <old@example.org>"]);
    world.clock.now += 366 * 86_400;
    const browser = await signedIn("old@example.org");
    expect(browser.page.text).toContain("I have lost this key");
    await browser.submit("lost", { id });
    world.clock.now -= 366 * 86_400;
    expect(await world.statusOf(id)).toBe("revoked");
  });

  it("leaves a CSR's country out, and says what to paste", async () => {
    const browser = await signedIn("pat@example.org");
    const request = await signCertificationRequest(parseName("CN=Pat,O=Internet Widgits,C=AU"), [], await newSigner());
    await browser.submit("paste", { text: pem("CERTIFICATE REQUEST", request) });
    expect((await world.audited("certificate.issue")).at(-1).details.names).toEqual(["CN=Pat", "pat@example.org"]);
    await expectRefused(() => browser.submit("paste", { text: "hello" }), 400, /BEGIN line/);
    await expectRefused(
      () => browser.submit("paste", { text: pem("PGP PRIVATE KEY BLOCK", request) }),
      400,
      /make a new one/,
    );
  });

  it("holds requests under a manual profile, and gives each out once, to its owner, after approval", async () => {
    const [hal, other] = [
      await signedIn("hal@example.org", { groups: ["interns"] }),
      await signedIn("ida@example.org"),
    ];
    await expectRefused(() => hal.submit("pkcs12", passphrases), 403, /keeps no key that long/);
    for (let count = 0; count < 5; count++)
      await expectRefused(async () => hal.submit("paste", await csr()), 200, /waits/);
    await expectRefused(async () => hal.submit("paste", await csr()), 429, /5 requests open/);
    const [{ id }, rejected] = await listPending(world.ca);
    await expectRefused(() => hal.submit("collect", { id }), 404, /no such approved/);
    await approvePending(world.ca, "operator:test", id);
    await rejectPending(world.ca, "operator:test", rejected.id, "one is enough");
    await expectRefused(() => other.submit("collect", { id }), 404, /no such approved/);
    expect(await world.statusOf(idIn(await hal.submit("collect", { id })))).toBe("valid");
    for (const each of [id, rejected.id])
      await expectRefused(() => hal.submit("collect", { id: each }), 404, /one is enough/);
    await offboard(world.ca, { name: "hal@example.org" }, byOperator());
    expect(await listPending(world.ca)).toEqual([]);
  });

  it("shuts an offboarded person out, with their open session and their command", async () => {
    const browser = await signedIn("jo@example.org");
    const [id, command] = [idIn(await browser.submit("paste", await csr())), await logIn(browser)];
    await offboard(world.ca, { name: "jo@example.org" }, byOperator());
    expect(await world.statusOf(id)).toBe("revoked");
    await expectRefused(async () => browser.submit("paste", await csr()), 403, /was offboarded/);
    expect((await listCredentials(world.ca)).map(({ reference }) => reference)).not.toContain(command.reference);
    await expectOutside(await signedIn("JO@example.org"));
    await readmit(world.ca, "operator:test", "jo@example.org");
    await expectRefused(async () => browser.submit("paste", await csr()), 403, /session has ended/);
    expect((await signedIn("jo@example.org")).page.status).toBe(200);
  });
});

describe("a command's login", () => {
  it("needs its own code to be typed, and gives one certificate for that address", async () => {
    const browser = await signedIn("kim@example.org");
    const [{ ticket, code }, other] = [await step({ step: "code" }), await step({ step: "code" })];
    await expectRefused(() => browser.submit("code", { code: code.slice(0, -1) }), 400, /slip/);
    expect((await browser.ask(`login?code=${code}`)).text).not.toContain(code);
    expect(await step({ step: "poll", ticket })).toEqual({});
    await browser.submit("code", { code: code.toLowerCase() });
    expect(await step({ step: "poll", ticket: other.ticket })).toEqual({});
    for (const forged of [code, `${ticket}=`])
      expect((await step({ step: "poll", ticket: forged })).error.code).toBe("sign_in_refused");
    const { login } = await step({ step: "poll", ticket });
    const command = world.withSecret(login.reference, login.secret);
    await command.refused(requestFor("boss@example.org"), "notAuthorized", /boss/);
    await command.granted(requestFor("kim@example.org"));
    await command.refused(requestFor("kim@example.org"), "notAuthorized", /no uses left/);
    world.clock.now += 600;
    expect((await step({ step: "poll", ticket })).error.code).toBe("sign_in_refused");
  });

  it("ends with its domain's place in the settings", async () => {
    const { reference, secret } = await logIn(await signedIn("lee@example.org"));
    const { config } = world.ca;
    const changed = { ...world.ca, config: { ...config, sign_on: { ...config.sign_on, domains: ["example.com"] } } };
    const command = worldOf(changed, world.clock).withSecret(reference, secret);
    await command.refused(requestFor("lee@example.org"), "notAuthorized", /outside the domains/);
  });

  it("goes only to loopback, and works once, for the command that asked", async () => {
    const [browser, verifier] = [await signedIn("lee@example.org"), "the command's own"];
    const challenge = hash("sha256", verifier, "base64url");
    expect((await browser.ask(`login?port=4000@example.net&challenge=${challenge}`)).status).toBe(400);
    const { text } = await browser.ask(`login?port=4000&challenge=${challenge}`);
    const [, grant] = /"http:\/\/127\.0\.0\.1:4000\/\?grant=(.*?)"/.exec(text);
    expect((await step({ step: "grant", grant, verifier: "another" })).error.code).toBe("sign_in_refused");
    expect((await step({ step: "grant", grant, verifier })).login.address).toBe("lee@example.org");
    expect((await step({ step: "grant", grant, verifier })).error.code).toBe("already_exists");
  });

  it("resumes the person's held request, and nobody else's", async () => {
    const browser = await signedIn("max@example.org", { groups: ["interns"] });
    const waiting = await (await logIn(browser)).enrol(requestFor("max@example.org"));
    await approvePending(world.ca, "operator:test", (await listPending(world.ca))[0].id);
    const stranger = await logIn(await signedIn("ned@example.org", { groups: ["interns"] }));
    expect(outcome(await stranger.follow(waiting, poll))).toBe("error badRequest");
    expect((await (await logIn(browser)).follow(waiting, poll)).certificate).toBeDefined();
  });

  it("is bounded for each person, is removed once it has expired, and leaves the audit log whole", async () => {
    const browser = await signedIn("oz@example.org");
    for (let count = 0; count < 10; count++) await logIn(browser);
    await expectRefused(async () => browser.submit("code", await step({ step: "code" })), 429, /10 commands/);
    const logins = async () => (await listCredentials(world.ca)).filter(({ allow }) => allow[0] === "oz@example.org");
    await forgetOldLogins(world.ca);
    expect(await logins()).toHaveLength(10);
    world.clock.now += 600;
    await forgetOldLogins(world.ca);
    expect([await logins(), await world.auditProblems()]).toEqual([[], []]);
  });
});

it("works through a gateway, which passes on only its cookies and keeps nothing of it", async () => {
  const front = await tapped(world);
  const browser = await signedIn("pat@example.org", {}, front.url);
  const id = idIn(await browser.submit("paste", await csr()));
  browser.cookies.set("wiki", "secret");
  const [{ headers }, [seen]] = await front.forwarded(() => browser.ask(`account?certificate=${id}`));
  expect([headers.get("content-disposition"), headers.get("cache-control")]).toEqual([
    `attachment; filename="${id}.pem"`,
    "no-store",
  ]);
  expect(seen.headers.cookie).not.toContain("wiki");
  expect(await step({ step: "code" }, front.url)).toHaveProperty("ticket");
  expect((await browser.ask("account")).text).toContain("pat@");
  front.tap.refuse();
  const away = await browser.ask("account");
  expect([away.status, away.text.includes("pat@")]).toEqual([503, false]);
});
