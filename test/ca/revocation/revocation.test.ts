import { describe, expect, it } from "vitest";
import { revoke } from "../../../src/admin/revocation/revoke.js";
import { auditEntries } from "../../../src/ca/audit/log.js";
import { entryFor, findIssuances, mergedOpenPgp } from "../../../src/ca/holders/inventory.js";
import { currentCrl } from "../../../src/ca/revocation/crl.js";
import { releaseHold } from "../../../src/ca/revocation/release.js";
import { AttCertTemplate } from "../../../src/cmp/attribute-template.js";
import { certificateHash } from "../../../src/cmp/certificate-hash.js";
import { alternativeRequest, attributeTemplateType } from "../../../src/cmp/crmf.js";
import { primaryKeyOf, userIdsOf } from "../../../src/openpgp/certificate.js";
import { createdAt, expiresAt, mayBeIssuedBy, parseSignature } from "../../../src/openpgp/signature.js";
import { signatureProblem } from "../../../src/openpgp/signing.js";
import { findSubpacket, subpacket, timeSubpacket } from "../../../src/openpgp/subpackets.js";
import { closeOverdue } from "../../../src/server/cmp/transactions.js";
import { parseAttributeCertificate } from "../../../src/x509/attribute-certificate.js";
import { parseCrl } from "../../../src/x509/crl.js";
import { pgpRequest, testCa, x509Request } from "../../support/ca.js";
import { epoch, newSigner, pgpKey, reason } from "../../support/keys.js";
import { failure } from "../../support/scratch.js";
import { signatureTemplate } from "../../support/templates.js";

const world = await testCa();
const { ca } = world;
const client = await world.credential();
const explicit = { generalInfo: undefined };
const [alice, other] = ["alice@example.org", "other@example.org"];

const as = (why) => ({ actor: "operator:test", reason: why });
const idOf = ({ key }) => key.fingerprint.toString("hex").toUpperCase();
const statusOf = async (id) => entryFor(await findIssuances(ca, id), world.clock.now).status;
const onCrl = async (id, authority = ca.issuing) => parseCrl((await currentCrl(ca, authority)).content).entries.get(id);
const confirming = (reply, status = 0) => ({
  kind: "certConf",
  value: [{ certReqId: 0n, certHash: certificateHash(reply.delivered), statusInfo: { status } }],
});

/** For each User ID, the CA's signatures from oldest to newest, once each is known to verify. */
async function history(key) {
  const certificate = mergedOpenPgp(await findIssuances(ca, idOf(key)));
  const authority = ca.openPgp[key.key.version].key;
  const entries = userIdsOf(certificate).map(({ packet: identity, followers }) => {
    const signatures = followers
      .map(({ body }) => parseSignature(body))
      .filter((each) => mayBeIssuedBy(each, authority));
    for (const each of signatures)
      expect(signatureProblem(each, authority, { primary: primaryKeyOf(certificate), identity })).toBeUndefined();
    return [identity.body.toString(), signatures.sort((left, right) => createdAt(left) - createdAt(right))];
  });
  return Object.fromEntries(entries);
}

/** Each as its type, or a revocation's reason code, and its age in seconds. */
const told = (signatures) =>
  signatures.map(
    (each) =>
      `${each.type === 0x30 ? `revoked ${findSubpacket(each.hashed, 29)[0]}` : "certified"} +${createdAt(each) - epoch}`,
  );

describe("an OpenPGP revocation", () => {
  it.each([4, 6])(
    "is later than what it revokes, and earlier than what comes after, within one second (v%i)",
    async (version) => {
      const key = await pgpKey({ version });
      const request = pgpRequest(await key.certificate(alice));
      await client.granted(request);
      await revoke(ca, idOf(key), as("superseded"));
      expect(await statusOf(idOf(key))).toBe("revoked");
      await client.granted(request);
      expect([await statusOf(idOf(key)), told((await history(key))[alice])]).toEqual([
        "valid",
        ["certified +0", "revoked 32 +1", "certified +2"],
      ]);
    },
  );

  it("of a rejected issuance leaves an earlier one standing, to the same end", async () => {
    const key = await pgpKey();
    await client.granted(pgpRequest(await key.certificate(alice)));
    const reply = await client.granted(pgpRequest(await key.certificate(alice, other)), explicit);
    await client.follow(reply, confirming(reply, 2));
    const signatures = await history(key);
    expect([told(signatures[alice]), told(signatures[other])]).toEqual([
      ["certified +0", "certified +2"],
      ["certified +0", "revoked 32 +1"],
    ]);
    expect(expiresAt(signatures[alice].at(-1))).toBe(expiresAt(signatures[alice][0]));
  });

  it("keeps its order through a hundred changes in one second", async () => {
    const key = await pgpKey();
    const request = pgpRequest(await key.certificate(alice));
    await client.granted(request);
    for (let round = 0; round < 50; round++) {
      const reply = await client.granted(request, explicit);
      await client.follow(reply, confirming(reply, 2));
    }
    const signatures = (await history(key))[alice];
    expect(new Set(signatures.map(createdAt)).size).toBe(signatures.length);
    expect(signatures.slice(-2).map(({ type }) => type)).toEqual([0x13, 0x13]);
  });

  it("never makes the CA sign what a self-signature in its name says", async () => {
    const key = await pgpKey();
    const claims = [subpacket(16, ca.openPgp[4].key.keyId), subpacket(5, Buffer.of(255, 120)), timeSubpacket(3, 1e8)];
    await client.granted(pgpRequest([key.packet, ...(await key.userId(alice, { subpackets: claims }))]));
    await revoke(ca, idOf(key), as("certificateHold"));
    await releaseHold(ca, idOf(key), "operator:test");
    const [{ followers }] = userIdsOf(mergedOpenPgp(await findIssuances(ca, idOf(key))));
    expect(followers.map(({ body }) => findSubpacket(parseSignature(body).hashed, 5) !== undefined)).toEqual([
      true,
      false,
      false,
      false,
    ]);
  });

  it("cannot be planted in the future, nor a long certification cut off by a short one", async () => {
    const key = await pgpKey();
    const base = await key.certificate(alice);
    await client.granted(pgpRequest(base));
    const short = signatureTemplate({ created: epoch + 9000, subpackets: [timeSubpacket(3, 60)] });
    expect((await client.granted(pgpRequest([...base, short]))).text).toContain("cannot start in the future");
    const newest = async () => (await history(key))[alice].at(-1);
    expect([createdAt(await newest()), expiresAt(await newest())]).toEqual([epoch + 2, epoch + 365 * 86400]);
    await revoke(ca, idOf(key), as("certificateHold"));
    await client.refused(pgpRequest(base), "certRevoked", /on hold/);
    await releaseHold(ca, idOf(key), "operator:test");
    expect(expiresAt(await newest())).toBe(epoch + 365 * 86400);
    await revoke(ca, idOf(key), as("keyCompromise"));
    expect(told([await newest()])).toEqual(["revoked 0 +6"]);
  });
});

describe("a compromise", () => {
  it("reaches all that rests on the key, and nothing else, and blocks it in every place", async () => {
    const grants = { attributes: ["group=a"] };
    const holder = await world.holder({}, grants);
    const { signer, certificate } = holder;
    const second = (await client.granted(x509Request({ signer }))).certificate;
    const attribute = await holder.granted({
      certReq: alternativeRequest(attributeTemplateType, AttCertTemplate.write({})),
    });
    const { serial } = parseAttributeCertificate(attribute.delivered.value);
    const [same, older, above, bystander] = [
      await pgpKey({ signer }),
      await pgpKey({ signer, version: 6, created: 5 }),
      await pgpKey(),
      await pgpKey(),
    ];
    const withSubkey = [
      ...(await above.certificate(alice)),
      ...(await above.subkey(same, undefined)),
      ...(await above.subkey(bystander)),
    ];
    const requests = [await same.certificate(alice), await older.certificate(alice), withSubkey].map((packets) =>
      pgpRequest(packets),
    );
    const bare = pgpRequest(await above.certificate(alice));
    for (const request of [...requests, bare, pgpRequest(await bystander.certificate(other))])
      await client.granted(request);

    expect((await failure(() => revoke(ca, serial, as("keyCompromise")))).message).toContain("has no key");
    const revoked = await revoke(ca, idOf(same), as("keyCompromise"));
    expect(revoked.map(({ id }) => id)).toEqual([
      certificate.serial,
      second.serial,
      serial,
      ...[same, older, above, above].map(idOf),
    ]);
    expect([await onCrl(second.serial), await onCrl(serial, ca.attribute)]).toMatchObject(
      Array(2).fill({ reason: "keyCompromise" }),
    );
    expect(await statusOf(idOf(bystander))).toBe("valid");

    for (const request of [...requests, bare, x509Request({ signer })])
      await client.refused(request, "certRevoked", /compromised/);
    await holder.refused(x509Request(), "certRevoked,signerNotTrusted", /revoked/);
    await client.granted(
      pgpRequest([...withSubkey, await above.sign(0x28, { subkey: same.key }, { subpackets: [reason(2)] })]),
    );
    expect(told((await history(above))[alice])).toEqual(["certified +0", "revoked 32 +1", "certified +2"]);
    const actions = [];
    for await (const { action, details } of auditEntries(ca.store.read))
      if (details.id === idOf(same)) actions.push(action);
    expect(actions).toEqual(["certificate.issue", "key.block", "certificate.revoke"]);
  });

  it.each([
    ["keyCompromise", "certRevoked"],
    ["superseded", "systemUnavail"],
  ])("or other revocation (%s) stops a certificate that was being signed", async (why, failInfo) => {
    const key = await pgpKey({ signer: await newSigner() });
    const request = pgpRequest(await key.certificate(alice));
    await client.granted(request);
    const { signer } = ca.openPgp[4];
    const { sign } = signer;
    signer.sign = async (...args) => {
      signer.sign = sign;
      await revoke(ca, idOf(key), as(why));
      return sign(...args);
    };
    const reply = await client.enrol(request);
    expect([reply.failInfo, reply.delivered, await statusOf(idOf(key))]).toEqual([failInfo, undefined, "revoked"]);
  });
});

it("issues nothing to a holder who was revoked while it was being signed", async () => {
  const holder = await world.holder();
  const { signer } = ca.issuing;
  const { sign } = signer;
  signer.sign = async (...args) => {
    signer.sign = sign;
    await revoke(ca, holder.certificate.serial, as("superseded"));
    return sign(...args);
  };
  await holder.refused(x509Request(), "signerNotTrusted", /meanwhile/);
});

describe("a hold", () => {
  it("confirms nothing", async () => {
    const reply = await client.granted(x509Request(), explicit);
    const { serial } = reply.certificate;
    await revoke(ca, serial, as("certificateHold"));
    await releaseHold(ca, serial, "operator:test");
    expect(await statusOf(serial)).toBe("unconfirmed");
    await client.follow(reply, confirming(reply));
    expect(await statusOf(serial)).toBe("valid");
  });

  it("can be released, in both formats", async () => {
    const holder = await world.holder();
    const { serial } = holder.certificate;
    const key = await pgpKey();
    await client.granted(pgpRequest(await key.certificate(alice)));
    for (const id of [serial, idOf(key)]) await revoke(ca, id, as("certificateHold"));
    expect((await onCrl(serial)).reason).toBe("certificateHold");
    await holder.refused(x509Request(), "certRevoked,signerNotTrusted", /revoked/);
    for (const id of [serial, idOf(key)]) await releaseHold(ca, id, "operator:test");
    expect([await onCrl(serial), await statusOf(idOf(key))]).toEqual([undefined, "valid"]);
    expect(told((await history(key))[alice])).toEqual(["certified +0", "revoked 32 +1", "certified +3"]);
    await holder.granted(x509Request());
    expect((await failure(() => releaseHold(ca, serial, "operator:test"))).message).toMatch(/not on hold\.$/);
  });

  it("gives way to a reason, and that only to a compromise, from the first date", async () => {
    const { serial } = (await world.holder()).certificate;
    const seen = [];
    for (const why of [
      "certificateHold",
      "superseded",
      "certificateHold",
      "unspecified",
      "keyCompromise",
      "superseded",
    ]) {
      await revoke(ca, serial, as(why));
      seen.push((await onCrl(serial)).reason);
      world.clock.now++;
    }
    expect(seen).toEqual(["certificateHold", ...Array(3).fill("superseded"), ...Array(2).fill("keyCompromise")]);
    expect((await onCrl(serial)).time).toBe(epoch);
    expect((await failure(() => releaseHold(ca, serial, "operator:test"))).message).toContain("for good");
  });
});

it("gives a use back for a certificate that was rejected or never confirmed, but not for one that an operator revoked", async () => {
  const once = await world.credential({ maxUses: 1 });
  const lapse = async () => {
    world.clock.now += 301;
    await closeOverdue(ca);
    return once.uses();
  };
  const rejected = await once.granted(x509Request(), explicit);
  await once.follow(rejected, confirming(rejected, 2));
  await once.follow(rejected, confirming(rejected, 2));
  expect(await once.uses()).toBe(0);
  await once.granted(x509Request(), explicit);
  expect([await once.uses(), await lapse()]).toEqual([1, 0]);

  const reply = await once.granted(x509Request(), explicit);
  await revoke(ca, reply.certificate.serial, as("keyCompromise"));
  expect((await once.follow(reply, confirming(reply))).failInfo).toBe("certRevoked");
  expect([await lapse(), (await onCrl(reply.certificate.serial)).reason]).toEqual([1, "keyCompromise"]);
});
