import { join } from "node:path";
import { Readable } from "node:stream";
import { sql } from "kysely";
import { expect, it, vi } from "vitest";
import { readArchive } from "../../../src/admin/backup/archive.js";
import { backUp } from "../../../src/admin/backup/backup.js";
import { moveDatabase } from "../../../src/admin/backup/move.js";
import { restore } from "../../../src/admin/backup/restore.js";
import { offboard } from "../../../src/admin/offboard.js";
import { approvePending, listPending } from "../../../src/admin/pending.js";
import { revoke } from "../../../src/admin/revocation/revoke.js";
import { statusOfCa } from "../../../src/admin/status.js";
import { day, hour, minute } from "../../../src/base/time.js";
import { serverIdentity } from "../../../src/ca/issuance/https.js";
import { openCa } from "../../../src/ca/opening/open.js";
import { releaseHold } from "../../../src/ca/revocation/release.js";
import { followAuditLog } from "../../../src/server/notices/events.js";
import { mostWaiting } from "../../../src/server/notices/notice.js";
import { sendWaiting } from "../../../src/server/notices/outbox.js";
import { startServer } from "../../../src/server/server.js";
import { saveProgress } from "../../../src/store/notices.js";
import { byOperator, email, idOf, testCa, x509Request } from "../../support/ca.js";
import { headlines, mailing, mailingCa, never, person, reply } from "../../support/mail.js";
import { all, onCleanUp, scratchFolder } from "../../support/scratch.js";

const [ann, bob, operator] = ["ann@example.org", "bob@example.org", "pki@example.org"];
const issuedTo = (address) => `${address}: A certificate was issued in your name`;
const loopback = { host: "127.0.0.1", port: 0 };

/** The seconds until the last quarter of a certificate's life has begun, or its last 30 days. */
function untilDue({ clock }, { certificate: { notAfter } }) {
  const left = notAfter - clock.now;
  return left - Math.min(30 * day, Math.floor(left / 4)) + hour;
}

async function reopened(folder, clock) {
  const ca = await openCa(folder, () => clock.now);
  onCleanUp(() => ca.store.close());
  return [mailing(ca)];
}

it("mails each notice once from two running servers, and counts it", async () => {
  const { world, smtp, nodes } = await mailingCa();
  await world.holder(person(ann));
  await (await world.credential({ profile: "manual" })).enrol(x509Request());
  await followAuditLog(nodes[0], never);
  world.clock.now += 2 * minute;
  const servers = await Promise.all(nodes.map((ca) => startServer(ca, loopback, world.log)));
  await vi.waitFor(() => expect(world.logged.filter(({ to }) => to)).toHaveLength(2), { timeout: 60_000 });
  const reports = await Promise.all(servers.map(async ({ url }) => (await fetch(`${url}/metrics`)).text()));
  await Promise.all(servers.map((server) => server.close()));
  expect(headlines(smtp.take())).toEqual([issuedTo(ann), `${operator}: A request waits for your decision`]);
  const counts = [...reports.join().matchAll(/^certbridge_mails_total\{result="sent"\} (\d+)/gm)];
  expect(counts.reduce((sum, [, count]) => sum + Number(count), 0)).toBe(2);
  expect(reports[0]).toMatch(/^certbridge_notices_delay_seconds 0$/m);
});

it("does nothing without a mail server", async () => {
  const world = await testCa();
  const server = await startServer(world.ca, loopback, world.log);
  const report = await (await fetch(`${server.url}/metrics`)).text();
  await server.close();
  expect(report).not.toMatch(/notices|mails/);
  expect(await world.ca.store.read.selectFrom("notice_progress").selectAll().execute()).toEqual([]);
  expect((await statusOfCa(world.ca)).mail).toBeUndefined();
});

it("tells of each change in a certificate's life once, and of nothing from before it was turned on", async () => {
  const { world, round } = await mailingCa({ isStarted: false });
  await world.holder(person(bob));
  expect(await round()).toEqual([]);
  const id = idOf(await world.holder(person(ann)));
  const [issued, ...others] = await round();
  expect([headlines([issued]), others]).toEqual([[issuedTo(ann)], []]);
  expect(issued.body).toMatch(new RegExp(`${id}.*Asked for by: "credential:ref-1".*reply`, "s"));
  expect(issued.head).toMatch(/^Reply-To: pki@example.org/m);
  await revoke(world.ca, id, byOperator("certificateHold", { note: "between operators" }));
  const held = await round();
  expect(held).toMatchObject([{ to: ann, body: expect.stringContaining("it is on hold") }]);
  expect(held[0].body).not.toContain("between operators");
  await releaseHold(world.ca, id, "operator:test");
  expect(headlines(await round())).toEqual([`${ann}: A certificate in your name is no longer on hold`]);
  expect(await round(hour)).toEqual([]);
});

it("gives a person one mail for many certificates, and one for an offboarding", async () => {
  const { world, round, nodes } = await mailingCa();
  const ids = [(await world.pgpHolder([`Ann <${ann}>`])).id];
  await followAuditLog(nodes[0], never);
  world.clock.now += minute;
  await sendWaiting(nodes[0], never, () => undefined);
  for (let count = 0; count < 5; count++) ids.push(idOf(await world.holder(person(ann))));
  const namesAll = expect.toSatisfy((body) => ids.every((id) => body.includes(id)));
  expect(await round()).toMatchObject([{ to: ann, body: namesAll }]);
  await offboard(world.ca, { name: ann }, byOperator());
  expect(await round()).toMatchObject([{ to: ann, subject: expect.stringContaining("revoked"), body: namesAll }]);
});

it("writes to no address outside the domains, not even one that already waits", async () => {
  const { world, round, nodes } = await mailingCa();
  const strangers = ["eve@example.com", "eve@notexample.org", "eve@sub.example.org", "eve@example.org.example.com"];
  await world.holder(
    { subject: `CN=${ann}`, altNames: [ann, ...strangers].map(email) },
    { allow: [ann, ...strangers] },
  );
  expect(headlines(await round())).toEqual([issuedTo(ann)]);
  await world.holder(person(bob));
  world.clock.now += 10;
  await followAuditLog(nodes[0], never);
  await world.holder(person(strangers[0]), { allow: strangers });
  expect(headlines(await round(0, [mailing(world.ca, { domains: ["example.com"] })]))).toEqual([
    issuedTo(strangers[0]),
  ]);
});

it("tells a holder of what is due, and the operator of hosts and lost mailboxes in one digest", async () => {
  const { world, round, smtp } = await mailingCa();
  const [forgotten, renewed] = [await world.holder(person(ann)), await world.holder(person("cy@example.org"))];
  const [lost, host, late] = [await world.holder(person(bob)), await world.holder(), await world.holder()];
  await serverIdentity(world.ca, ["ca.example.org"]);
  await round();
  expect(await round(untilDue(world, forgotten) - day)).toEqual([]);
  await world.obtain(renewed, person("cy@example.org"), "cr");
  expect(headlines(await round())).toEqual([issuedTo("cy@example.org")]);
  smtp.refusals.set(bob, reply(550, "No such user"));
  const due = await round(day);
  expect(headlines(due)).toEqual([`${ann}: A certificate of yours ends soon`]);
  expect(due[0].body).toContain(idOf(forgotten));
  await world.obtain(late, {}, "cr");
  const [digest, ...others] = await round(day);
  expect([digest.to, others]).toEqual([operator, []]);
  expect(digest.body.match(/(?<=X.509 certificate )\w+/g).sort()).toEqual([idOf(lost), idOf(host)].sort());
  expect(await round(day)).toEqual([]);
});

it("tells of an OpenPGP key that is due, unless it was certified again", async () => {
  const { world, round } = await mailingCa();
  const [, renewed] = [await world.pgpHolder([`<${ann}>`]), await world.pgpHolder([`<${bob}>`])];
  await round();
  await round(world.ca.config.profiles.get("default").openpgp.validity - 31 * day);
  await world.obtainPgp(renewed, [`<${bob}>`], renewed.key);
  const mails = (await round(2 * day)).filter(({ to }) => to !== operator);
  expect(headlines(mails)).toEqual([`${ann}: A certificate of yours ends soon`, issuedTo(bob)]);
});

it("tells the operator of a request that still waits, and once of what status warns of", async () => {
  const { world, round } = await mailingCa();
  const requester = await world.credential({ profile: "manual" });
  await requester.enrol(x509Request());
  await requester.enrol(x509Request());
  const [decided, waiting] = await listPending(world.ca);
  await approvePending(world.ca, "operator:test", decided.id);
  const mails = await round();
  expect(mails.map(({ to, body }) => [to, body.match(/(?<=Request )\w+/g)])).toEqual([[operator, [waiting.id]]]);
  const warned = await round(world.ca.cmpSigner.notAfter - world.clock.now - 10 * day);
  expect(headlines(warned)).toEqual([`${operator}: The CA needs attention`]);
  expect(warned[0].body).toContain((await statusOfCa(world.ca)).warnings[0]);
  expect(await round(2 * hour)).toEqual([]);
});

it("keeps mail while the mail server is away, shows that, and sends it afterwards", async () => {
  const { world, round, smtp, nodes } = await mailingCa();
  smtp.isAway = true;
  for (const address of [ann, bob]) await world.holder(person(address));
  expect([await round(0, [nodes[0]]), smtp.connections]).toEqual([[], 1]);
  await round(hour);
  const { healthy, warnings, mail } = await statusOfCa(world.ca);
  expect([healthy, mail.waiting]).toEqual([true, 2]);
  expect(warnings).toEqual([expect.stringMatching(/^Mail has been stuck for \d+ minutes.*Come back later/)]);
  smtp.isAway = false;
  expect(headlines(await round())).toEqual([issuedTo(ann), issuedTo(bob)]);
  expect(await statusOfCa(world.ca)).toMatchObject({ warnings: [], mail: { waiting: 0, failure: undefined } });
});

it("goes on past recipients that are refused, and gives each up in the end", async () => {
  const { world, round, smtp } = await mailingCa();
  const [full, greylisted] = ["full@example.org", "grey@example.org"];
  smtp.refusals.set(ann, reply(550, "No such user"));
  for (const address of [full, greylisted]) smtp.refusals.set(address, reply(450, "Not now"));
  for (const address of [ann, full, greylisted, bob]) await world.holder(person(address));
  expect(headlines(await round())).toEqual([issuedTo(bob)]);
  for (const address of [ann, greylisted]) smtp.refusals.delete(address);
  expect(headlines(await round(10 * minute))).toEqual([issuedTo(greylisted)]);
  await world.holder(person(bob));
  expect(await round(8 * day)).toEqual([]);
  expect((await statusOfCa(world.ca)).mail).toMatchObject({ waiting: 0, unreached: [ann, full] });
  await round(30 * day);
  expect(await world.ca.store.read.selectFrom("notices").select("id").execute()).toEqual([]);
});

it("takes over from a process that died with a claim", async () => {
  const { world, round, nodes } = await mailingCa();
  await world.holder(person(ann));
  await followAuditLog(nodes[0], never);
  const claim = { state: "sending", next_try: world.clock.now + 10 * minute };
  await world.ca.store.write((writer) => writer.updateTable("notices").set(claim).execute());
  expect(await round()).toEqual([]);
  expect(headlines(await round(10 * minute))).toEqual([issuedTo(ann)]);
});

it("is not held up by a pause or a turn that a wrong clock has set", async () => {
  const { world, round } = await mailingCa();
  const far = world.clock.now + 300 * day;
  await world.ca.store.write((writer) => saveProgress(writer, { paused_until: far, next_follow: far }));
  await world.holder(person(ann));
  expect(headlines(await round())).toEqual([issuedTo(ann)]);
});

it("leaves news in the audit log while the queue is full", async () => {
  const { world, round } = await mailingCa();
  const later = sql.lit(world.clock.now + day);
  const filling = sql`with recursive each_one(number) as (select 1 union all select number + 1 from each_one where number < ${sql.lit(mostWaiting)})
    insert into notices select cast(number as text), 'x', '{}', 'waiting', ${later}, ${later}, 0 from each_one`;
  await world.ca.store.write((writer) => filling.execute(writer));
  await world.holder(person(ann));
  expect(await round()).toEqual([]);
  await world.ca.store.write((writer) => writer.deleteFrom("notices").where("id", "=", "1").execute());
  expect(headlines(await round())).toEqual([issuedTo(ann)]);
});

it("repeats nothing after a restore, and loses nothing in a move", async () => {
  const { world, round, nodes } = await mailingCa();
  const holder = await world.holder(person(ann));
  await followAuditLog(nodes[0], never);
  await world.holder(person(bob));
  let backup = [];
  await backUp(world.ca, world.ca.vault, "operator:test", async (bytes) => {
    backup = await all(bytes);
  });
  expect(await round()).toHaveLength(2);
  const folder = join(scratchFolder(), "ca");
  const restoreTo = async (target) =>
    restore(target, await readArchive(Readable.from(backup), "it", async () => "passphrase"), {
      actor: "operator:test",
      now: world.clock.now,
      database: "sqlite:restored.db",
    });
  await restoreTo(folder);
  expect(await round(0, await reopened(folder, world.clock))).toEqual([]);

  expect(await round(untilDue(world, holder))).toHaveLength(2);
  await restoreTo(`${folder}-later`);
  expect(await round(0, await reopened(`${folder}-later`, world.clock))).toEqual([]);

  await world.holder(person("cy@example.org"));
  await moveDatabase(world.ca, "operator:test", "sqlite:moved.db");
  expect(headlines(await round(hour, await reopened(world.ca.folder, world.clock)))).toEqual([
    issuedTo("cy@example.org"),
  ]);
});
