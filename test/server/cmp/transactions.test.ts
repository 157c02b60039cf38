import { createHash } from "node:crypto";
import { sql } from "kysely";
import { beforeEach, describe, expect, it, vi } from "vitest";
import { approvePending, listPending, rejectPending } from "../../../src/admin/pending.js";
import { auditEntries } from "../../../src/ca/audit/log.js";
import { removeCredential } from "../../../src/ca/holders/credentials.js";
import { entryFor, findIssuances } from "../../../src/ca/holders/inventory.js";
import { currentCrl } from "../../../src/ca/revocation/crl.js";
import { CmpCertificate, freshNonce, infoTypes } from "../../../src/cmp/message.js";
import { hashes } from "../../../src/crypto/hashes.js";
import { decode, generalizedTime } from "../../../src/der/index.js";
import { timeSubpacket } from "../../../src/openpgp/subpackets.js";
import { closeOverdue } from "../../../src/server/cmp/transactions.js";
import { pgpRequest, testCa, x509Request } from "../../support/ca.js";
import { epoch, newSigner, pgpKey } from "../../support/keys.js";
import { failure } from "../../support/scratch.js";

const world = await testCa({ config: "[profiles.explicit]\nimplicit_confirm = false" });
const { ca } = world;
const client = await world.credential();
const request = await x509Request();
const explicit = { generalInfo: undefined };
beforeEach(() => {
  world.clock.now = epoch;
});

const hashOf = (reply, name = "sha256") => createHash(name).update(CmpCertificate.write(reply.delivered)).digest();
const certConf = (reply, change = {}) => ({
  kind: "certConf",
  value: [{ certHash: hashOf(reply), certReqId: 0n, ...change }],
});
const statusOf = async (reply) => entryFor(await findIssuances(ca, reply.certificate.serial), world.clock.now).status;
const isOnCrl = async (reply) =>
  (await currentCrl(ca, ca.issuing)).content.includes(Buffer.from(reply.certificate.serial, "hex"));

async function auditLog() {
  const entries = [];
  for await (const entry of auditEntries(ca.store.read)) entries.push(entry);
  return entries;
}

describe("confirmation", () => {
  it("is implicit when asked for, unless the profile says no", async () => {
    const reply = await client.granted(request);
    expect([reply.header.generalInfo[0].infoType, await statusOf(reply)]).toEqual([infoTypes.implicitConfirm, "valid"]);
    expect((await client.follow(reply, certConf(reply))).failInfo).toBe("certConfirmed");
    const denied = await (await world.credential({ profile: "explicit" })).granted(request);
    expect([denied.header.generalInfo[0].infoType, await statusOf(denied)]).toEqual([
      infoTypes.confirmWaitTime,
      "unconfirmed",
    ]);
  });

  it("works once, although the credential is used up by then", async () => {
    const once = await world.credential({ maxUses: 1 });
    const reply = await once.granted(request, explicit);
    expect(decode(generalizedTime, reply.header.generalInfo[0].infoValue, "time")).toBe(epoch + 300);
    expect(await once.follow(reply, certConf(reply))).toMatchObject({ kind: "pkiconf", protection: "mac" });
    expect((await once.follow(reply, { kind: "certConf", value: [] })).failInfo).toBe("certConfirmed");
    expect(await statusOf(reply)).toBe("valid");
  });

  it("is refused for a wrong nonce, hash, request or transaction, and can then still succeed", async () => {
    const reply = await client.granted(request, explicit);
    const sha512 = { certHash: hashOf(reply, "sha512"), hashAlg: { algorithm: hashes.sha512.oid } };
    const attempts = [
      [certConf(reply), { recipNonce: freshNonce() }, "badRecipientNonce"],
      [certConf(reply), { recipNonce: undefined }, "badRecipientNonce"],
      [certConf(reply), { transactionID: freshNonce() }, "badRequest"],
      [certConf(reply, { certHash: freshNonce() }), {}, "badCertId"],
      [certConf(reply, { certReqId: 1n }), {}, "badCertId"],
      [certConf(reply, sha512), {}, "unsupportedVersion"],
      [certConf(reply, { hashAlg: { algorithm: "1.2.3" } }), { pvno: 3 }, "badAlg"],
      [
        certConf(reply, { certHash: hashOf(reply, "md5"), hashAlg: { algorithm: hashes.md5.oid } }),
        { pvno: 3 },
        "badAlg",
      ],
      [{ kind: "certConf", value: Array(2).fill(certConf(reply).value[0]) }, {}, "badRequest"],
      [{ kind: "pollReq", value: [{ certReqId: 0n }] }, {}, "badRequest"],
    ];
    for (const [body, header, failInfo] of attempts)
      expect((await client.follow(reply, body, header)).failInfo).toBe(failInfo);
    expect(await statusOf(reply)).toBe("unconfirmed");
    expect((await client.follow(reply, certConf(reply, sha512), { pvno: 3 })).kind).toBe("pkiconf");
  });

  it("belongs to the requester alone, not to a later credential with its reference", async () => {
    const owner = await world.credential();
    const reply = await owner.granted(request, explicit);
    await removeCredential(ca, "operator:test", owner.reference);
    const strangers = [client, await world.credential({ reference: owner.reference }), await world.holder()];
    const answers = await Promise.all(strangers.map((stranger) => stranger.follow(reply, certConf(reply))));
    expect(answers.map(({ failInfo }) => failInfo)).toEqual(["badRequest", "badRequest", "wrongIntegrity"]);
    expect(await statusOf(reply)).toBe("unconfirmed");
  });

  it("may leave the signer's certificate out, but not the signature", async () => {
    const holder = await world.holder();
    const reply = await holder.granted(request, explicit);
    const bare = { ...holder.protector, certificates: [] };
    const other = await newSigner();
    const forger = world.client({ ...bare, protect: (data) => other.sign({ key: "ec", hash: "sha256" }, data) });
    expect((await forger.follow(reply, certConf(reply))).failInfo).toBe("badMessageCheck");
    expect((await world.client(bare).follow(reply, certConf(reply))).kind).toBe("pkiconf");
  });

  it("hashes an OpenPGP certificate with its tag, under the hash of the certification", async () => {
    const reply = await client.granted(pgpRequest(await (await pgpKey()).certificate("alice@example.org")), explicit);
    expect(CmpCertificate.write(reply.delivered)[0]).toBe(0xa2);
    expect((await client.follow(reply, certConf(reply, { certHash: hashOf(reply, "sha512") }))).kind).toBe("pkiconf");
  });

  it.each([
    ["a rejection", (reply) => certConf(reply, { statusInfo: { status: 2 } })],
    ["an empty list", () => ({ kind: "certConf", value: [] })],
  ])("revokes on %s, at once", async (_name, body) => {
    const signer = await newSigner();
    const reply = await client.granted(x509Request({ signer }), explicit);
    expect(await isOnCrl(reply)).toBe(false);
    expect((await client.follow(reply, body(reply))).kind).toBe("pkiconf");
    expect([await statusOf(reply), await isOnCrl(reply)]).toEqual(["revoked", true]);
    await world.withCertificate(signer, reply.certificate).refused(request, "certRevoked,signerNotTrusted", /revoked/);
  });

  it("revokes on the requester's error message, and on nobody else's", async () => {
    const reply = await client.granted(request, explicit);
    const error = { kind: "error", value: { pKIStatusInfo: { status: 2 } } };
    expect([(await (await world.credential()).follow(reply, error)).kind, await statusOf(reply)]).toEqual([
      "pkiconf",
      "unconfirmed",
    ]);
    expect((await client.follow(reply, error, { recipNonce: freshNonce() })).failInfo).toBe("badRecipientNonce");
    expect([(await client.follow(reply, error)).kind, await statusOf(reply)]).toEqual(["pkiconf", "revoked"]);
    expect((await client.follow(reply, certConf(reply))).text).toContain("its certificate is revoked");
  });

  it("revokes when none comes in time", async () => {
    const reply = await client.granted(request, explicit);
    world.clock.now += 300;
    await closeOverdue(ca);
    expect(await statusOf(reply)).toBe("unconfirmed");
    world.clock.now += 1;
    expect((await client.follow(reply, certConf(reply))).text).toContain("ran out");
    await closeOverdue(ca);
    expect([await statusOf(reply), await isOnCrl(reply)]).toEqual(["revoked", true]);
  });
});

describe("the manual profile", () => {
  const pollReq = { kind: "pollReq", value: [{ certReqId: 0n }] };

  async function held(what = request) {
    const requester = await world.credential({ profile: "manual", maxUses: 1 });
    const reply = await requester.enrol(what);
    expect(reply).toMatchObject({ kind: "ip", status: 3, delivered: undefined });
    return { requester, reply, id: reply.header.transactionID.toString("hex") };
  }

  it("issues once, and only after approval", async () => {
    const before = await world.count();
    const { requester, reply, id } = await held();
    await requester.refused(request, "notAuthorized", /no uses left/);
    expect(await listPending(ca)).toMatchObject([
      { id: id.toUpperCase(), names: ["CN=gw.example.org", "gw.example.org"] },
    ]);
    const waiting = await requester.follow(reply, pollReq);
    expect([waiting.message.body.value.value[0].checkAfter, await world.count()]).toEqual([10, before]);
    expect((await requester.follow(waiting, { kind: "certConf", value: [] })).failInfo).toBe("badRequest");

    await approvePending(ca, "operator:test", id);
    expect((await requester.follow(reply, pollReq, { recipNonce: Buffer.alloc(16) })).failInfo).toBe(
      "badRecipientNonce",
    );
    expect((await client.follow(waiting, pollReq)).failInfo).toBe("badRequest");
    expect((await requester.follow(waiting, { kind: "pollReq", value: [{ certReqId: 5n }] })).failInfo).toBe(
      "badRequest",
    );
    const results = await Promise.all([requester.follow(waiting, pollReq), requester.follow(waiting, pollReq)]);
    expect(results.map(({ status }) => status).sort()).toEqual([0, 2]);
    expect([await world.count(), await requester.uses(), await listPending(ca)]).toEqual([before + 1, 1, []]);
  });

  it("refuses at once what policy forbids", async () => {
    await (await world.credential({ profile: "manual" })).refused(
      x509Request({ subject: "CN=example.net" }),
      "notAuthorized",
      /example.net/,
    );
  });

  it("passes a rejection on, and gives the use back", async () => {
    const { requester, reply, id } = await held();
    await rejectPending(ca, "operator:test", id, "Not ours.");
    expect((await failure(() => approvePending(ca, "operator:test", id))).code).toBe("not_found");
    expect(await requester.follow(reply, pollReq)).toMatchObject({
      kind: "ip",
      failInfo: "notAuthorized",
      text: expect.stringContaining("Not ours."),
    });
    expect(await requester.uses()).toBe(0);
  });

  it("checks again after approval", async () => {
    const key = await pgpKey();
    const { requester, reply, id } = await held(
      pgpRequest([key.packet, ...(await key.userId("a@example.org", { subpackets: [timeSubpacket(9, 5000)] }))]),
    );
    await approvePending(ca, "operator:test", id);
    world.clock.now += 5000;
    expect([(await requester.follow(reply, pollReq)).failInfo, await requester.uses()]).toEqual(["badCertTemplate", 0]);
  });

  it("lets a request lapse", async () => {
    const { requester, id } = await held();
    world.clock.now += 7 * 86400 + 1;
    expect((await failure(() => approvePending(ca, "operator:test", id))).code).toBe("not_found");
    await closeOverdue(ca);
    expect(await requester.uses()).toBe(0);
  });
});

describe("the record", () => {
  it("has each issuance and each refusal once", async () => {
    const requester = await world.credential();
    const { certificate } = await requester.granted(request);
    const refused = await requester.encode({ kind: "ir", value: [await x509Request({ subject: "CN=example.net" })] });
    for (let replay = 0; replay < 3; replay++) await requester.post(refused);
    const late = await requester.encode({ kind: "genm", value: [] }, { messageTime: 1 });
    for (let replay = 0; replay < 3; replay++) await requester.post(late);
    await world.withSecret(requester.reference, "a stranger's guess").enrol(request);
    expect((await auditLog()).filter(({ actor }) => actor === `credential:${requester.reference}`)).toMatchObject([
      { action: "certificate.issue", time: "2030-01-01T00:00:00Z", details: { id: certificate.serial } },
      { action: "request.refuse", details: { code: "name_not_allowed" } },
      { action: "request.refuse", details: { code: "transaction_in_use" } },
      { action: "request.refuse", details: { code: "bad_time", request: "genm" } },
    ]);
    expect(JSON.stringify([await auditLog(), world.logged])).not.toContain(requester.secret);
  });

  it.each(["certificates", "transactions", "audit"])("releases nothing while %s cannot be written", async (table) => {
    const once = await world.credential({ maxUses: 1 });
    const isSqlite = ca.config.database.kind === "sqlite";
    const change = (text) => ca.store.write((transaction) => sql.raw(text).execute(transaction));
    await change(
      isSqlite
        ? `create trigger broken before insert on ${table} begin select raise(abort, 'inner detail'); end`
        : `alter table ${table} add constraint "inner detail" check (false) not valid`,
    );
    const { text } = await once.refused(request, "systemUnavail", /cannot use its database/);
    await change(isSqlite ? "drop trigger broken" : `alter table ${table} drop constraint "inner detail"`);
    expect([text.includes("inner detail"), JSON.stringify(world.logged.at(-1)).includes("inner detail")]).toEqual([
      false,
      true,
    ]);
    await once.granted(request);
  });

  it("spends nothing when the signer fails, and keeps the cause to the log", async () => {
    const once = await world.credential({ maxUses: 1 });
    vi.spyOn(ca.issuing.signer, "sign").mockRejectedValueOnce(new Error("token removed"));
    expect((await once.refused(request, "systemFailure", /in the log/)).text).not.toContain("token");
    expect(world.logged.at(-1).err.message).toBe("token removed");
    await once.granted(request);
  });
});
