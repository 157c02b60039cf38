// The how-to page on signing in.

import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { clientSecret, cookieJar, obligingProvider } from "../support/sign-on.js";
import { describePage, eventually, url } from "./page.js";
import { configure, fetchKey, gnupgUser, operatorOfOwnCa, serve } from "./prerequisites.js";

describePage("how-to/sign-in.md", [], async (page) => {
  const [operator, provider] = [await operatorOfOwnCa(page), await obligingProvider()];
  page.fill({ "https://ca.example.org": url, "https://id.example.org": provider.issuer });
  writeFileSync(join(operator.env.CERTBRIDGE_DIR, "sign-on.secret"), clientSecret);
  configure(operator, page.snippet("toml"));
  await serve(operator);

  const [alice, userId] = [page.person({ BROWSER: "", SSH_CONNECTION: "yes" }), "Alice <alice@example.org>"];
  const fingerprint = await alice.gpg.generate(userId);
  await alice.gpg(["--quick-add-uid", fingerprint, "Alice <alice@home.example>"]);
  await alice.follow("bootstrap");
  const command = alice.begin("--login");
  const [, address, code] = await eventually(() => [.../Open (\S+) .* code (\S+)\n/.exec(command.output)]);
  provider.next = { email: "alice@example.org" };
  const browser = cookieJar(url);
  await browser.visit(address);
  await browser.submit("code", { code });
  expect(await command.ended).toMatchObject({ status: 0, output: expect.stringContaining("Signed in as alice@") });
  const colleague = await gnupgUser(page);
  await fetchKey(colleague, "alice@example.org");
  expect(await colleague.gpg.validity(fingerprint)).toEqual({ [userId]: "f" });

  await operator.follow("offboard");
  expect((await browser.visit("sign-in")).text).toContain("was offboarded");
  const inTheClear = await alice.attempt(
    "certbridge enroll x509 --login --new-key k --server 'http://[::ffff:127.0.0.1]:1'",
  );
  expect(inTheClear).toMatchObject({ status: 2, output: expect.stringContaining("needs HTTPS") });
});
