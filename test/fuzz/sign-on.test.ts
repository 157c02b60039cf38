import { expect, it } from "vitest";
import { pem } from "../../src/base/blocks.js";
import { writePackets } from "../../src/openpgp/packet.js";
import { parseName } from "../../src/x509/name.js";
import { signCertificationRequest } from "../../src/x509/request.js";
import { serving } from "../gateway/support.js";
import { testCa } from "../support/ca.js";
import { newSigner, pgpKey } from "../support/keys.js";
import { cookieJar, obligingProvider, signOnSettings } from "../support/sign-on.js";
import { mutator } from "./mutations.js";

/** A round is several HTTP requests, so there are far fewer than of the other inputs. */
const rounds = Math.ceil(Number(process.env.CERTBRIDGE_FUZZ_INPUTS ?? 10_000) / 500);
const mutate = mutator(Number(process.env.CERTBRIDGE_FUZZ_SEED ?? 4212));

it("meets changed pastes, cookies and tickets with a refusal, or with the person's own name", async () => {
  const [url, provider] = ["https://ca.example.org", await obligingProvider()];
  const world = await testCa({ config: signOnSettings(url, provider.issuer) });
  const { url: node } = await serving(world);
  provider.next = { email: "ann@example.org" };
  const [browser, stranger, cookie] = [cookieJar(url, node), cookieJar(url, node), "__Host-certbridge-session"];
  await browser.visit("sign-in");
  const { ticket } = JSON.parse((await stranger.ask("login", { step: "code" })).text);
  const csr = await signCertificationRequest(parseName("CN=Ann Example"), [], await newSigner());
  const key = writePackets(await (await pgpKey()).certificate("Ann <ann@example.org>"));
  const changed = (sealed) => Buffer.from(mutate.der(Buffer.from(sealed, "base64url"))).toString("base64url");

  for (let round = 0; round < rounds; round++) {
    for (const text of [pem("CERTIFICATE REQUEST", mutate.der(csr)), pem("PGP PUBLIC KEY BLOCK", mutate.packets(key))])
      expect((await browser.submit("paste", { text })).status, text).not.toBe(500);
    stranger.cookies.set(cookie, changed(browser.cookies.get(cookie)));
    const isSame = stranger.cookies.get(cookie) === browser.cookies.get(cookie);
    expect((await stranger.ask("account")).status).toBe(isSame ? 200 : 403);
    expect((await stranger.ask("login", { step: "poll", ticket: changed(ticket) })).text).not.toMatch(
      /secret|internal/,
    );
  }
  const names = (await world.audited("certificate.issue")).flatMap(({ details }) => details.names);
  expect(names.filter((name) => !/^CN=Ann Example$|ann@example\.org/.test(name))).toEqual([]);
});
