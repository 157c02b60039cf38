import { spawn } from "node:child_process";
import { createPrivateKey, X509Certificate } from "node:crypto";
import { once } from "node:events";
import { existsSync, readdirSync, readFileSync, statSync } from "node:fs";
import { createServer } from "node:http";
import { dirname, join } from "node:path";
import { buffer } from "node:stream/consumers";
import { expect, it, vi } from "vitest";
import { approvePending, listHeld, rejectPending } from "../../../src/admin/pending.js";
import { decodeMessage } from "../../../src/cmp/message.js";
import { closeOverdue } from "../../../src/server/cmp/transactions.js";
import { startServer } from "../../../src/server/server.js";
import { certificatesPem } from "../../../src/x509/certificate.js";
import { poll, testCa, x509Request } from "../../support/ca.js";
import { bin, certbridge } from "../../support/cli.js";
import { onCleanUp, scratchFile, scratchFolder } from "../../support/scratch.js";

// A request that waits for an operator outlives the command that made it.

const day = 86_400;
const world = await testCa({
  time: Math.floor(Date.now() / 1000),
  config: '[profiles.ending.renewal]\nold_certificate = "superseded"',
});
const server = await startServer(world.ca, { host: "127.0.0.1", port: 0 }, world.log);
onCleanUp(() => server.close());
const trust = ["--server", server.url, "--trust", scratchFile(certificatesPem([world.ca.root.certificate]))];
const text = (path) => readFileSync(path, "utf8");

async function holder(profile = "manual") {
  const [folder, client] = [scratchFolder(), await world.credential({ profile, maxUses: 1 })];
  const env = { CERTBRIDGE_CLIENT_CONFIG: join(folder, "client.json"), CERTBRIDGE_KEY_PASSPHRASE: "locked" };
  const [key, pem, waiting] = ["gw.key", "gw.pem", "waiting"].map((name) => join(folder, name));
  return {
    client,
    key,
    pem,
    enrol: (...args) => [
      "enroll",
      ...args,
      ...trust,
      "--ref",
      client.reference,
      "--secret-file",
      scratchFile(client.secret),
    ],
    run: (args) => certbridge(args, { env }),
    start: (args) => spawn(process.execPath, [bin, ...args], { env: { ...process.env, ...env } }),
    saved: () => readdirSync(waiting).map((name) => join(waiting, name)),
    /** Presses Ctrl-C once the request waits, and returns its ID. */
    async interrupt(args) {
      const child = this.start(args);
      let output = "";
      child.stderr.on("data", (chunk) => {
        output += chunk;
      });
      const id = await vi.waitFor(() => /request (\w+) waits/.exec(output)[1], { timeout: 60_000 });
      child.kill("SIGINT");
      await once(child, "close");
      return id;
    },
    hasItsKey: () =>
      new X509Certificate(text(pem)).checkPrivateKey(createPrivateKey({ key: text(key), passphrase: "locked" })),
  };
}

/** The flags for a way to the CA that delivers every message, and leaves the answer to one type to `instead`. */
async function throughProxy(kind, instead) {
  const proxy = createServer(async (request, response) => {
    const bytes = await buffer(request);
    const reply = await world.transport(bytes);
    if (decodeMessage(bytes).body.value.kind === kind) instead(response);
    else response.setHeader("content-type", "application/pkixcmp").end(reply);
  }).listen(0, "127.0.0.1");
  await once(proxy, "listening");
  onCleanUp(() => proxy.close());
  return [...trust, "--server", `http://127.0.0.1:${proxy.address().port}`];
}

const approve = (id) => approvePending(world.ca, "operator:test", id);
const gateway = ({ enrol, key, pem }) => enrol("x509", "--san", "gw.example.org", "--new-key", key, "-o", pem);

it("keeps the new key locked, and collects the certificate with the same command and no second use", async () => {
  const user = await holder();
  const id = await user.interrupt(gateway(user));
  const [saved] = user.saved();
  expect([text(saved), statSync(saved).mode & 0o777]).toEqual([expect.stringContaining("ENCRYPTED PRIVATE"), 0o600]);
  expect((await user.run([...gateway(user), "--wait", "1s"])).stderr).toMatch(/still waits. Run the same command/);

  await approve(id);
  expect(await listHeld(world.ca)).toMatchObject([{ id, state: "approved" }]);
  expect((await user.run(gateway(user))).status).toBe(0);
  expect([user.hasItsKey(), user.saved(), await user.client.uses(), await listHeld(world.ca)]).toEqual([
    true,
    [],
    1,
    [],
  ]);

  const renewal = ["renew", user.pem, "--rekey", ...trust];
  const before = text(user.key);
  await approve(await user.interrupt(renewal));
  expect(text(user.key)).toBe(before);
  expect((await user.run(renewal)).status).toBe(0);
  expect([user.hasItsKey(), text(user.key) === before, user.saved()]).toEqual([true, false, []]);
});

it("collects a certificate after being stopped while no answer came", async () => {
  const user = await holder("default");
  const swallow = vi.fn();
  const args = [...gateway(user), ...(await throughProxy("ir", swallow)), "--implicit-confirm"];
  const child = user.start(args);
  await vi.waitFor(() => expect([swallow.mock.calls.length, text(user.saved()[0]).at(-1)]).toEqual([1, "\n"]), {
    timeout: 60_000,
  });
  child.kill("SIGINT");
  await once(child, "close");
  expect((await user.run(args)).status).toBe(0);
  expect([user.hasItsKey(), await user.client.uses(), user.saved()]).toEqual([true, 1, []]);
});

it("keeps both keys of a rekey whose confirmation is never answered", async () => {
  const user = await holder("default");
  await user.run(gateway(user));
  const flags = [...(await throughProxy("certConf", (response) => response.destroy())), "--wait", "1s"];
  const before = text(user.key);
  const { status, stderr } = await user.run(["renew", user.pem, "--rekey", ...flags]);
  expect([status, text(user.key), user.hasItsKey()]).toEqual([1, before, true]);

  const name = readdirSync(dirname(user.pem)).find((each) => each.startsWith("gw.new-"));
  const spare = text(join(dirname(user.pem), name));
  const certificate = new X509Certificate(spare);
  expect(certificate.checkPrivateKey(createPrivateKey({ key: spare, passphrase: "locked" }))).toBe(true);
  expect(await world.statusOf(certificate.serialNumber)).toBe("valid");
  expect(stderr).toContain(name);
});

it.each([[[]], [["--rekey"]]])("finishes a renewal %j that was confirmed and has ended the old one", async (more) => {
  const user = await holder("ending");
  await user.run(gateway(user));
  const flags = [...(await throughProxy("certConf", (response) => response.destroy())), "--wait", "1s"];
  const statusNow = () => world.statusOf(new X509Certificate(text(user.pem)).serialNumber);
  await user.run(["renew", user.pem, ...more, ...flags]);
  expect(await statusNow()).toBe("revoked");

  const { status, stderr } = await user.run(["renew", user.pem, ...more, ...trust]);
  expect([status, await statusNow(), user.hasItsKey()], stderr).toEqual([0, "valid", true]);
  expect(readdirSync(dirname(user.pem)).filter((each) => each.startsWith("gw.new-"))).toEqual([]);
});

it("collects a key that the CA generates", async () => {
  const user = await holder();
  const args = user.enrol("openpgp", "--generate", "ed25519", "--user-id", "A <a@example.org>", "--new-key", user.key);
  await approve(await user.interrupt(args));
  expect([(await user.run(args)).status, text(user.key)]).toEqual([0, expect.stringContaining("PGP PRIVATE KEY")]);
});

it("does not take another command's request for its own", async () => {
  const user = await holder();
  const id = await user.interrupt(gateway(user));
  await approve(id);
  const other = await user.run(user.enrol("x509", "--san", "other.example.org", "--new-key", user.key));
  expect([other.status, existsSync(user.key), user.saved().length]).toEqual([1, false, 1]);
  await rejectPending(world.ca, "operator:test", id, "Not now.");
  expect([(await user.run(gateway(user))).stderr, user.saved()]).toEqual([expect.stringContaining("Not now."), []]);
});

it("has a week to be collected after a late approval, when its credential has long expired", async () => {
  const own = await testCa();
  const client = await own.credential({ profile: "manual", maxUses: 1, lifetime: day });
  const waiting = await client.enrol(x509Request());
  own.clock.now += 6 * day;
  await approvePending(own.ca, "operator:test", (await listHeld(own.ca))[0].id);
  own.clock.now += 6 * day;
  await closeOverdue(own.ca);
  expect((await client.follow(waiting, poll)).certificate).toBeDefined();
});
