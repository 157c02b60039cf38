import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { createServer } from "node:net";
import { join } from "node:path";
import { afterEach, expect, it, vi } from "vitest";
import { mailWarnings } from "../../../src/admin/mail-status.js";
import { systemClock } from "../../../src/base/time.js";
import { parseConfig } from "../../../src/ca/config/config.js";
import { initialConfig } from "../../../src/ca/config/template.js";
import { tlsIdentity } from "../../../src/server/node/identity.js";
import { isHolderMailbox } from "../../../src/server/notices/notice.js";
import { deliver } from "../../../src/server/notices/smtp.js";
import { letterOf } from "../../../src/server/notices/wording.js";
import { testCa } from "../../support/ca.js";
import { cliNode } from "../../support/cli.js";
import { mailing, mailServer, mailTable, reply } from "../../support/mail.js";
import { onCleanUp } from "../../support/scratch.js";

const plain = await mailServer();
const { ca } = await testCa({ time: systemClock(), config: mailTable(plain.port) });
const identityFor = (url) => tlsIdentity({ ...ca, config: { ...ca.config, url } });
const identity = await identityFor("http://127.0.0.1");
writeFileSync(join(ca.folder, "password"), "open sesame\n");

const mail = { id: "1", to: "ann@example.org", subject: "Hello", text: "Hello" };
const login = { tls: "starttls", user: "ca", password_file: "password", trust: "root.pem" };
const send = ({ port }, settings = {}, patience?) => deliver(mailing(ca, { port, ...settings }), mail, patience);
const failedWith = (pattern) => ({ result: "failed", cause: expect.stringMatching(pattern) });

afterEach(() => {
  vi.unstubAllEnvs();
  plain.refusals.clear();
  plain.take();
});

it.each(["starttls", "implicit"])("logs in over %s, with the password from a file", async (tls) => {
  const server = await mailServer({ ...identity, secure: tls === "implicit" });
  expect(await send(server, { ...login, tls })).toEqual({ result: "sent" });
  expect(server.logins).toEqual([{ username: "ca", password: "open sesame", secure: true }]);
});

it("prefers the password in the environment, and names neither when it is wrong or missing", async () => {
  const server = await mailServer(identity);
  expect(await send(server, { ...login, password_file: undefined })).toEqual(failedWith(/CERTBRIDGE_MAIL_PASSWORD/));
  vi.stubEnv("CERTBRIDGE_MAIL_PASSWORD", "open barley");
  const delivery = await send(server, login);
  expect([delivery, server.logins[0].password]).toEqual([failedWith(/Wrong password/), "open barley"]);
  expect(delivery.cause).not.toContain("open ");
});

it("gives no password to a server without TLS, with an unknown root, or with another's certificate", async () => {
  const servers = [plain, await mailServer(identity), await mailServer(await identityFor("http://other.example.org"))];
  expect(await send(servers[0], login)).toEqual(failedWith(/STARTTLS/));
  expect(await send(servers[1], { ...login, trust: undefined })).toEqual(failedWith(/mail\.trust/));
  expect(await send(servers[2], login)).toEqual(failedWith(/does not match/));
  expect(servers.flatMap(({ logins, inbox }) => [...logins, ...inbox])).toEqual([]);
});

it.each([
  [mail.to, 550, "5.1.1 No such user", "refused"],
  [mail.to, 554, "5.7.1 Access denied", "deferred"],
  [mail.to, 550, "Relaying denied", "deferred"],
  [mail.to, 530, "Log in first", "deferred"],
  [mail.to, 421, "Closing", "failed"],
  ["ca@example.org", 550, "No such sender", "failed"],
])("takes the answer for %s, %i %s, as %s", async (address, code, text, result) => {
  plain.refusals.set(address, reply(code, text));
  expect(await send(plain)).toEqual({ result, cause: expect.stringContaining(text) });
});

it("hangs up on a server that never finishes its greeting, at the deadline or when stopping", async () => {
  const closings = [];
  const server = createServer((socket) => {
    closings.push(new Promise((resolve) => socket.on("error", () => undefined).on("close", resolve)));
    socket.resume().write("220-Wait\r\n");
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  onCleanUp(() => server.close());
  expect(await send(server.address(), {}, { milliseconds: 50 })).toEqual(failedWith(/in time/));
  const stop = new AbortController();
  server.once("connection", () => stop.abort());
  expect(await send(server.address(), {}, { signal: stop.signal })).toEqual(failedWith(/stopping/));
  await Promise.all(closings);
  await new Promise((resolve) => server.close(resolve));
});

it("keeps names as text, and a mail short", async () => {
  const name = "Zoë\r\nBcc: eve@example.com\r\n.\r\n<b>\u202e";
  const notices = Array.from({ length: 60 }, (_, id) => ({
    topic: "issued",
    kind: "x509",
    id,
    names: [name],
    ends: 0,
    by: name,
  }));
  await deliver(mailing(ca), { ...mail, ...letterOf(mailing(ca), notices) });
  const [{ to, head, body }] = plain.take();
  expect(to).toBe(mail.to);
  expect(head).toMatch(/^Content-Type: text\/plain/m);
  expect(head).not.toMatch(/eve|Zo/);
  expect(body).toContain(
    String.raw`Name: "Zoë\u{000D}\u{000A}Bcc: eve@example.com\u{000D}\u{000A}.\u{000D}\u{000A}<b>\u{202E}"`,
  );
  expect([body.match(/Name:/g).length, body.includes("and 10 more")]).toEqual([50, true]);
});

it.each(
  ["eve@example.com,ann@", "eve%example.com@", "example.com!eve@", "a b@", "*@"].map((start) => `${start}example.org`),
)("does not take %s for a holder's mailbox", (name) => expect(isHolderMailbox(mailing(ca), name)).toBe(false));

it("warns when an operator cannot be reached", () => {
  const status = { waiting: 0, delay: 0, unreached: ["ann@example.org", "pki@example.org"] };
  expect(mailWarnings(ca.config.mail, status)).toEqual([expect.stringContaining("the operator pki@example.org")]);
});

it.each([
  [mailTable(25, 'tls = "none"\nuser = "ca"'), /never sent without TLS/],
  [mailTable(25, 'password_file = "password"'), /needs a user/],
  [mailTable(25, 'password = "open sesame"'), /unknown setting "mail.password"/],
  [mailTable(25, 'gather = "2h"'), /mail.gather: it must be at most 1h/],
  [mailTable(25).replace("pki@", "eve@example.com, pki@"), /mail.operators.0: .* is not one mail address/],
])("refuses bad settings (%#)", (table, message) => {
  const usual = initialConfig({ name: "Example", domain: "example.org", url: ca.config.url, database: "sqlite:ca.db" });
  expect(() => parseConfig(Buffer.from(usual + table), "it")).toThrow(message);
});

it("tries the settings from the command line", async () => {
  const node = cliNode({}, ca.folder);
  expect(await node.json("test-mail")).toEqual({ sentTo: ["pki@example.org"] });
  expect(plain.take()).toMatchObject([{ to: "pki@example.org", subject: "[Example] Notices reach you" }]);
  expect((await node.run(["status"])).stdout).toMatch(/Notices:? +0 waiting/);
  plain.refusals.set("pki@example.org", reply(550, "No such user"));
  expect(await node.run(["test-mail"])).toMatchObject({ status: 1, output: expect.stringContaining("No such user") });
  node.configure((text) => text.replace(/^\[mail\].*/ms, ""));
  expect((await node.run(["test-mail"])).output).toContain("Notices are off");
});
