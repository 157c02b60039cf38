import { describe, expect, it } from "vitest";
import { approvePending, listPending, rejectPending } from "../../../src/admin/pending.js";
import { freshNonce } from "../../../src/cmp/message.js";
import { closeOverdue } from "../../../src/server/cmp/transactions.js";
import { attributeFor, confirmationOf, outcome, poll, testCa, x509Request } from "../../support/ca.js";
import { newSigner } from "../../support/keys.js";

const world = await testCa({
  config: `[profiles.revocation_only.renewal]
old_certificate = "revocation_only"
[profiles.superseded.renewal]
old_certificate = "superseded"
[profiles.single.renewal]
one_at_a_time = true
[profiles.held]
approval = "manual"
renewal = { one_at_a_time = true, old_certificate = "superseded" }`,
});
const { ca, clock } = world;
const holderUnder = (profile, grants = {}) => world.holder({}, { profile, ...grants });
const renewing = (holder, request?, header?) => holder.request("kur", x509Request(request), header);
const confirming = (holder, reply, fields?) => holder.follow(reply, confirmationOf(reply, fields));

async function renewed(holder) {
  const signer = await newSigner();
  const reply = await renewing(holder, { signer });
  expect(outcome(await confirming(holder, reply))).toBe("pkiconf");
  return { ...world.withCertificate(signer, reply.certificate), certificate: reply.certificate, reply };
}

it("leaves a renewed certificate all its powers unless the profile says otherwise", async () => {
  const holder = await holderUnder("default");
  expect([outcome(await renewing(holder)), outcome(await renewing(holder))]).toEqual(["kup accepted", "kup accepted"]);
});

describe.each([
  ["revocation_only", "valid", "error signerNotTrusted", "rp accepted"],
  ["superseded", "revoked", "error certRevoked,signerNotTrusted", "rp certRevoked"],
])("under %s", (profile, status, refusal, revocation) => {
  it("the old certificate gets nothing more, and is told of its renewal", async () => {
    const old = await holderUnder(profile, { attributes: ["group=a"] });
    const attribute = await attributeFor(old);
    const next = await renewed(old);
    const replies = [
      await renewing(old),
      await old.request("cr", x509Request()),
      await old.send({ kind: "genm", value: [] }),
      await old.revoke(next.certificate),
      await old.revoke(attribute),
    ];
    expect(replies.map(outcome)).toEqual([...Array(3).fill(refusal), ...Array(2).fill("error signerNotTrusted")]);
    expect(replies[0].text).toContain(next.certificate.serial);
    expect(await world.statuses(old, next, attribute)).toEqual([status, "valid", "valid"]);
    expect(outcome(await old.revoke(old.certificate))).toBe(revocation);
    expect(await world.statuses(old, await renewed(next))).toEqual(["revoked", "valid"]);
    expect(await world.auditProblems()).toEqual([]);
  });

  it("the old certificate is not sent to a renewal that has lapsed in turn", async () => {
    const [first, second] = [await holderUnder(profile), await holderUnder(profile)];
    const revoked = await renewed(first);
    await revoked.revoke(revoked.certificate);
    await renewed(await renewed(second));
    expect([(await renewing(first)).text, (await renewing(second)).text]).toEqual([
      expect.stringContaining(`Its renewal, ${revoked.certificate.serial}, is revoked. Ask the CA's operator`),
      expect.stringContaining("has been renewed in turn. Use the newest"),
    ]);
  });

  it("nothing changes until the renewal is confirmed, which cannot be implicit", async () => {
    const holder = await holderUnder(profile);
    const [rejected, forgotten] = [await renewing(holder), await renewing(holder)];
    expect(await world.statuses(rejected)).toEqual(["unconfirmed"]);
    await confirming(holder, rejected, { statusInfo: { status: 2 } });
    clock.now += 301;
    await closeOverdue(ca);
    expect(await world.statuses(rejected, forgotten, await renewed(holder))).toEqual(["revoked", "revoked", "valid"]);
  });

  it("a confirmation whose answer was lost can be sent again, but no other", async () => {
    const holder = await holderUnder(profile);
    const other = await renewing(holder);
    const { reply } = await renewed(holder);
    expect(outcome(await confirming(holder, reply))).toBe("error certConfirmed");
    expect([outcome(await confirming(holder, other)), await world.statuses(other)]).toEqual([refusal, ["unconfirmed"]]);
  });

  it("one of two renewals wins when both are confirmed at one moment", async () => {
    const holder = await holderUnder(profile);
    const both = [await renewing(holder), await renewing(holder)];
    await Promise.all(both.map((reply) => confirming(holder, reply)));
    expect((await world.statuses(...both)).sort()).toEqual(["unconfirmed", "valid"]);
  });

  it("the old key's report of its theft still reaches a thief's renewal", async () => {
    const owner = await holderUnder(profile);
    const thief = await renewed(owner);
    expect([outcome(await owner.revoke(owner.certificate, 1)), await world.statuses(thief)]).toEqual([
      "rp accepted",
      ["revoked"],
    ]);
  });

  it("a registration authority's old certificate approves nothing more", async () => {
    const ra = await holderUnder(profile);
    await world.trust([ra.certificate], { role: "ra" });
    await renewed(ra);
    const transactionID = freshNonce();
    const inner = await (await holderUnder("default")).encode(
      { kind: "cr", value: [await x509Request()] },
      { transactionID },
    );
    expect(outcome(await ra.send({ kind: "nested", value: [inner] }, { transactionID }))).toBe(refusal);
  });
});

it("puts the replacement and its reason in the audit log", async () => {
  const old = await holderUnder("superseded");
  const [id, replaces] = [(await renewed(old)).certificate.serial, old.certificate.serial];
  expect((await world.audited("certificate.confirm")).at(-1).details).toEqual({ id, replaces });
  expect((await world.audited("certificate.revoke")).at(-1).details).toMatchObject({
    id: replaces,
    reason: "superseded",
  });
});

describe("one renewal at a time", () => {
  const explicit = { generalInfo: undefined };

  it("refuses a second until the first is confirmed or has run out, and leaves other certificates alone", async () => {
    const holder = await holderUnder("single");
    const first = await renewing(holder, {}, explicit);
    const second = await renewing(holder);
    expect([outcome(second), second.text]).toEqual([
      "kup badRequest",
      expect.stringContaining("one renewal at a time"),
    ]);
    expect(outcome(await renewing(await holderUnder("single")))).toBe("kup accepted");
    await confirming(holder, first);
    expect(outcome(await renewing(holder, {}, explicit))).toBe("kup accepted");
    clock.now += 301;
    expect(outcome(await renewing(holder))).toBe("kup accepted");
  });

  it("holds when two workers race", async () => {
    const holder = await holderUnder("single");
    const senders = [holder, (await world.secondWorker()).client(holder.protector)];
    const replies = await Promise.all(senders.map((sender) => renewing(sender, {}, explicit)));
    expect(replies.map(outcome).sort()).toEqual(["kup accepted", "kup badRequest"]);
  });

  it("counts a renewal that waits for an operator, until that rejects it", async () => {
    const [requester, signer] = [await world.credential({ profile: "held" }), await newSigner()];
    const decide = async (how) => how(ca, "operator:test", (await listPending(ca))[0].id);
    const enrolment = await requester.enrol(x509Request({ signer }));
    await decide(approvePending);
    const { certificate } = await requester.follow(enrolment, poll);
    const holder = world.withCertificate(signer, certificate);
    expect([outcome(await renewing(holder)), outcome(await renewing(holder))]).toEqual([
      "kup waiting",
      "kup badRequest",
    ]);
    await decide(rejectPending);
    const waiting = await renewing(holder);
    await decide(approvePending);
    const reply = await holder.follow(waiting, poll);
    await confirming(holder, reply);
    expect(await world.statuses(certificate, reply)).toEqual(["revoked", "valid"]);
  });
});

it("has the audit report a certificate that was given its powers back in the database", async () => {
  const old = await holderUnder("revocation_only");
  const { serial } = (await renewed(old)).certificate;
  const mark = (replaced_by) =>
    ca.store.write((writer) =>
      writer.updateTable("certificates").set({ replaced_by }).where("id", "=", old.certificate.serial).execute(),
    );
  await mark(null);
  expect(await world.auditProblems()).toEqual([expect.stringContaining(`was replaced by ${serial}`)]);
  await mark(serial);
  expect(await world.auditProblems()).toEqual([]);
});
