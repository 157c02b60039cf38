import { constants, createHash, createHmac, privateDecrypt } from "node:crypto";
import { describe, expect, it } from "vitest";
import { approvePending, listPending } from "../../../src/admin/pending.js";
import { hex } from "../../../src/base/bytes.js";
import { agreementKey, renewAgreementKeys } from "../../../src/ca/issuance/agreement-keys.js";
import { Rand } from "../../../src/cmp/challenge.js";
import { challengeResp } from "../../../src/cmp/crmf.js";
import { freshNonce, infoTypes, SuppLangTagsValue } from "../../../src/cmp/message.js";
import { deriveMacKey, newMacAlgorithm } from "../../../src/cmp/password-mac.js";
import { generatePrivateKey } from "../../../src/crypto/generation.js";
import { keyToSpki } from "../../../src/crypto/spki.js";
import * as der from "../../../src/der/index.js";
import { closeOverdue } from "../../../src/server/cmp/transactions.js";
import { findCertificates } from "../../../src/store/certificates.js";
import { contentTypes } from "../../../src/x509/bundle.js";
import { parseCertificate } from "../../../src/x509/certificate.js";
import { openEnvelope } from "../../../src/x509/cms/enveloped-data.js";
import { keyUsage } from "../../../src/x509/extensions.js";
import { parseName } from "../../../src/x509/name.js";
import { outcome, pgpRequest, poll, testCa, vouched, x509Request } from "../../support/ca.js";
import { pgpKey, x509 } from "../../support/keys.js";
import { agreeMacRequest, agreementKeyPair, agreementRequest, agreeWith, withAgreement } from "../../support/proofs.js";

const world = await testCa({ pvno: 3 });
const { ca, clock } = world;
const alice = await world.credential();
const possessionOf = async ({ certificate }) =>
  (await findCertificates(ca.store.read, certificate.serial))[0].possession;
const asking = (type, infoValue?) => ({ kind: "genm", value: [{ infoType: infoTypes[type], infoValue }] });
const answerIn = ({ message }) => message.body.value.value[0].infoValue;

describe("agreeMAC", () => {
  const withMac = (key, algId, value) => agreementRequest(key, { kind: "agreeMAC", value: { algId, value } });

  it.each(["x25519", "x448", "p256", "brainpoolP384r1"])("proves a key on %s", async (curve) => {
    expect(await possessionOf(await alice.granted(agreeMacRequest(ca, await agreementKeyPair(curve))))).toBe("proved");
  });

  it("takes a password-based MAC under the agreed secret", async () => {
    const [key, algId] = [await agreementKeyPair(), newMacAlgorithm(100)];
    const mac = deriveMacKey((await agreeWith(ca, key)).secret, algId).compute(agreementRequest(key).certReq.der);
    await alice.granted(withMac(key, algId, mac));
  });

  it.each([
    [3, "sha1"],
    [16, "sha256"],
    [27, "sha384"],
  ])("takes the static proof %i in both readings, bare or wrapped, and no other names", async (arc, hash) => {
    const key = await agreementKeyPair("p256");
    const [{ peer, secret }, { certReq }] = [await agreeWith(ca, key), agreementRequest(key)];
    const algId = { algorithm: `1.3.6.1.5.5.7.6.${arc}` };
    const between = (leading, trailing) =>
      createHmac(hash, createHash(hash).update(leading.der).update(secret).update(trailing.der).digest())
        .update(certReq.der)
        .digest();
    const wrapped = der.writeElement(0x30, [
      der.octetString.write(between(certReq.value.certTemplate.subject, peer.subject)),
    ]);
    await alice.granted(withMac(key, algId, between(peer.subject, peer.issuer)));
    await alice.granted(withMac(key, algId, wrapped));
    await alice.refused(withMac(key, algId, between(peer.issuer, peer.issuer)), "badPOP", /does not verify/);
  });

  it("refuses another key's MAC, a MAC over another request, and an unknown algorithm", async () => {
    const key = await agreementKeyPair();
    await alice.refused(agreeMacRequest(ca, key, await agreementKeyPair()), "badPOP", /\/agreement\/x25519\.pem/);
    const { popo } = await agreeMacRequest(ca, key);
    const { certReq } = agreementRequest(key, undefined, { subject: parseName("CN=other.example.org") });
    await alice.refused({ certReq, popo }, "badPOP", /does not verify/);
    await alice.refused(withMac(key, { algorithm: "1.2.3" }, Buffer.alloc(32)), "badAlg", /1\.2\.3/);
  });

  it("refuses a point of small order, whose secret anyone knows, and keys that agree nothing", async () => {
    const key = await agreementKeyPair();
    const { popo } = await agreeMacRequest(ca, key);
    const publicKey = keyToSpki({ type: "x25519", bytes: Buffer.alloc(32) });
    await alice.refused({ ...agreementRequest(key, undefined, { publicKey }), popo }, "badCertTemplate", /No secret/);
    await alice.refused({ ...agreementRequest(await generatePrivateKey("ed25519")), popo }, "badPOP", /key agreement/);
    await alice.refused(
      { ...pgpRequest(await (await pgpKey()).certificate("A <a@example.org>")), popo },
      "badPOP",
      /key agreement/,
    );
  });
});

describe("a challenge", () => {
  const challenged = (key, template?) =>
    agreementRequest(key, { kind: "subsequentMessage", value: challengeResp }, template);
  const challengeIn = ({ message }) => message.body.value.value[0];
  const answer = (...value) => ({ kind: "popdecr", value });

  async function begin(requester, key) {
    const reply = await requester.enrol(challenged(key));
    const content = await openEnvelope(challengeIn(reply).encryptedRand, key, contentTypes.data);
    return { reply, ...der.decode(Rand, content, "Rand") };
  }

  it.each(["x25519", "x448", "p384", "rsa2048"])("proves a key of the type %s, and spends one use", async (type) => {
    const requester = await world.credential({ maxUses: 1 });
    const key = await (type === "rsa2048" ? generatePrivateKey(type) : agreementKeyPair(type));
    const before = await world.count();
    const { reply, int, sender } = await begin(requester, key);
    expect([reply.kind, await world.count(), await requester.uses()]).toEqual(["popdecc", before, 0]);
    const { witness, challenge } = challengeIn(reply);
    expect([witness, challenge.length, sender]).toEqual([
      createHash("sha256").update(der.bigInteger.write(int)).digest(),
      0,
      reply.header.sender,
    ]);
    const issued = await requester.follow(reply, answer(int));
    expect([outcome(issued), await possessionOf(issued), await requester.uses()]).toEqual(["ip accepted", "proved", 1]);
    expect(outcome(await requester.follow(reply, answer(int)))).toBe("error badRequest");
  });

  it("is encrypted directly for RSA in version 2, where a curve needs version 3", async () => {
    const key = await generatePrivateKey("rsa2048");
    const reply = await alice.enrol(challenged(key), { pvno: 2 });
    const padded = privateDecrypt({ key, padding: constants.RSA_NO_PADDING }, challengeIn(reply).challenge);
    const { int } = der.decode(Rand, padded.subarray(padded.indexOf(0, 2) + 1), "Rand");
    expect(outcome(await alice.follow(reply, answer(int), { pvno: 2 }))).toBe("ip accepted");
    await alice.refused(challenged(await agreementKeyPair()), "unsupportedVersion", /version 3/, { pvno: 2 });
  });

  it.each([
    ["a wrong number", (int) => [int + 1n]],
    ["no number", () => []],
    ["several guesses", (int) => [int, 1n]],
  ])("gives one try, and nothing for %s", async (_, numbers) => {
    const [before, { reply, int }] = [await world.count(), await begin(alice, await agreementKeyPair())];
    expect(outcome(await alice.follow(reply, answer(...numbers(int))))).toBe("ip badPOP");
    expect([outcome(await alice.follow(reply, answer(int))), await world.count()]).toEqual([
      "error badRequest",
      before,
    ]);
    expect((await world.audited("request.refuse")).map(({ details }) => details)).toContainEqual(
      expect.objectContaining({ transaction: hex(reply.header.transactionID), code: "bad_proof" }),
    );
  });

  it("cannot be skipped by a poll or an operator, or answered by another, with a stale nonce or too late", async () => {
    const [other, before] = [await world.credential(), await world.count()];
    const { reply, int } = await begin(alice, await agreementKeyPair());
    expect(outcome(await alice.follow(reply, poll))).toBe("error badRequest");
    await expect(approvePending(ca, "operator:test", hex(reply.header.transactionID))).rejects.toThrow(/No request/);
    expect(outcome(await other.follow(reply, answer(int)))).toBe("error badRequest");
    expect(outcome(await alice.follow(reply, answer(int), { recipNonce: freshNonce() }))).toBe(
      "error badRecipientNonce",
    );
    clock.now += 301;
    expect((await alice.follow(reply, answer(int))).text).toContain("ran out");
    await closeOverdue(ca);
    expect([outcome(await alice.follow(reply, answer(int))), await world.count()]).toEqual([
      "error badRequest",
      before,
    ]);
  });

  it("is not sent for a request that would be refused, nor to a key that cannot decrypt", async () => {
    const subject = parseName("CN=gw.elsewhere.example");
    await alice.refused(challenged(await agreementKeyPair(), { subject }), "notAuthorized", /elsewhere/);
    await alice.refused(challenged(await generatePrivateKey("ed25519")), "badPOP", /Nothing can be encrypted/);
  });

  it("does not stretch a credential of one use over two requests", async () => {
    const requester = await world.credential({ maxUses: 1 });
    const both = [await begin(requester, await agreementKeyPair()), await begin(requester, await agreementKeyPair())];
    const replies = await Promise.all(both.map(({ reply, int }) => requester.follow(reply, answer(int))));
    expect(replies.map(outcome).sort()).toEqual(["ip accepted", "ip notAuthorized"]);
  });

  it("comes before the wait for an operator", async () => {
    const requester = await world.credential({ profile: "manual" });
    const { reply, int } = await begin(requester, await agreementKeyPair());
    expect(await listPending(ca)).toEqual([]);
    const waiting = await requester.follow(reply, answer(int));
    await approvePending(ca, "operator:test", (await listPending(ca))[0].id);
    expect([outcome(waiting), outcome(await requester.follow(waiting, poll))]).toEqual(["ip waiting", "ip accepted"]);
  });
});

describe("a certificate that cannot sign", () => {
  async function newHolder(curve = "x25519", template = {}) {
    const key = await agreementKeyPair(curve);
    return withAgreement(world, key, (await alice.granted(agreeMacRequest(ca, key, key, template))).certificate);
  }

  it("renews and revokes itself with DHBasedMac, and is answered in kind", async () => {
    const [holder, key] = [await newHolder(), await agreementKeyPair()];
    const reply = await holder.request("kur", agreeMacRequest(ca, key));
    expect([outcome(reply), reply.protection]).toEqual(["kup accepted", "mac"]);
    expect(outcome(await holder.revoke(holder.certificate))).toBe("rp accepted");
    const refusal = await holder.request("kur", agreeMacRequest(ca, key));
    expect([outcome(refusal), refusal.protection]).toEqual(["error certRevoked,signerNotTrusted", "signature"]);
  });

  it("never leads to one that signs, or to a second one", async () => {
    const holder = await newHolder();
    const replies = [
      await holder.request("kur", x509Request()),
      await holder.request("cr", agreeMacRequest(ca, await agreementKeyPair())),
    ];
    expect(replies.map(outcome)).toEqual(["kup notAuthorized", "cp notAuthorized"]);
  });

  it("is not for a certificate that can sign as well", async () => {
    const holder = await newHolder("p256");
    expect([outcome(await holder.request("cr", x509Request())), holder.certificate.keyUsage]).toEqual([
      "error wrongIntegrity",
      ["digitalSignature", "keyAgreement"],
    ]);
  });

  it("reports its theft although it has been revoked", async () => {
    const holder = await newHolder();
    await holder.revoke(holder.certificate, 4);
    const stranger = await withAgreement(world, await agreementKeyPair(), holder.certificate);
    const replies = [await stranger.revoke(holder.certificate, 1), await holder.revoke(holder.certificate, 1)];
    expect(replies.map(outcome)).toEqual(["error badMessageCheck", "rp accepted"]);
    await alice.refused(agreeMacRequest(ca, holder.key), "certRevoked", /compromised/);
  });

  it("is refused with another key, a wrong recipKID, a foreign issuer, or no leave to agree", async () => {
    const { certificate, key } = await newHolder();
    const signing = await newHolder("p256", { extensions: [keyUsage.create(["digitalSignature"], true)] });
    const foreign = await x509("CN=gw.example.org", { publicKey: certificate.publicKey });
    const replies = [
      await (await withAgreement(world, await agreementKeyPair(), certificate)).revoke(certificate),
      await (await withAgreement(world, key, certificate)).revoke(certificate, 0, { recipKID: freshNonce() }),
      await (await withAgreement(world, key, foreign.certificate)).revoke(certificate),
      await signing.revoke(signing.certificate),
    ];
    const failInfos = ["badMessageCheck", "badMessageCheck", "signerNotTrusted", "signerNotTrusted"];
    expect(replies.map(({ failInfo }) => failInfo)).toEqual(failInfos);
    expect(await world.statuses(certificate, signing)).toEqual(["valid", "valid"]);
  });
});

describe("the CA's key for key agreement", () => {
  it("is what caProtEncCert gives, on the requester's curve or else on X25519", async () => {
    const holder = await world.holder({}, {}, "p384");
    const answers = [await alice.send(asking("caProtEncCert")), await holder.send(asking("caProtEncCert"))].map(
      answerIn,
    );
    const expected = [await agreementKey(ca, "x25519"), await agreementKey(ca, "p384")];
    expect(answers).toEqual(expected.map(({ certificate }) => certificate.der));
    expect(parseCertificate(answers[1]).keyUsage).toEqual(["keyAgreement"]);
  });

  it("can ask for nothing itself, and no authority can revoke it", async () => {
    const { key, certificate } = await agreementKey(ca, "x25519");
    const reply = await (await withAgreement(world, key, certificate)).request("kur", agreeMacRequest(ca, key));
    expect([outcome(reply), outcome(await (await world.authority()).revoke(certificate))]).toEqual([
      "error notAuthorized",
      "rp notAuthorized",
    ]);
  });

  it("is replaced before its end, while the old one goes on working until that", async () => {
    const late = await testCa({ pvno: 3 });
    const [requester, key] = [await late.credential(), await agreementKeyPair()];
    const [old, request] = [await agreementKey(late.ca, "x25519"), await agreeMacRequest(late.ca, key)];
    late.clock.now += 300 * 86_400;
    await renewAgreementKeys(late.ca);
    expect(await late.count()).toBe(2);
    await requester.granted(request);
    late.clock.now = old.certificate.notAfter + 1;
    await requester.refused(request, "badPOP", /does not verify/);
    await requester.granted(agreeMacRequest(late.ca, key));
    expect(await late.auditProblems()).toEqual([]);
  });
});

it("chooses English of the languages on offer, and refuses where there is none", async () => {
  const offering = (...tags) => alice.send(asking("suppLangTags", SuppLangTagsValue.write(tags)));
  expect(answerIn(await offering("de", "en-GB", "en"))).toEqual(SuppLangTagsValue.write(["en-GB"]));
  const refusals = [await offering("de", "enm"), await alice.send(asking("suppLangTags"))];
  expect(refusals.map(outcome)).toEqual(["error badRequest", "error badRequest"]);
});

describe("origPKIMessage", async () => {
  const [ra, holder] = [await world.authority(), await world.holder()];
  const carrying = (...messages) => ({
    generalInfo: [{ infoType: infoTypes.origPKIMessage, infoValue: der.writeElement(0x30, messages) }],
  });
  const request = await x509Request();
  const original = (sender, value = request, kind = "ir") => sender.encode({ kind, value: [value] });

  it("bears out a request, under a signature or under a secret that only the authority knows", async () => {
    for (const sender of [holder, world.withSecret("theirs", "their secret")])
      expect(await possessionOf(await ra.granted(vouched(request), carrying(await original(sender))))).toBe("claimed");
  });

  it.each([
    ["another key", async () => [await original(holder, await x509Request())], "badPOP", /another key/],
    [
      "a false proof",
      async () => [await original(holder, { ...request, popo: (await x509Request()).popo })],
      "badPOP",
      /not verify/,
    ],
    ["no proof", async () => [await original(holder, { certReq: request.certReq })], "badPOP", /no proof/],
    [
      "a false signature",
      async () => [await original(world.withCertificate(ra.signer, holder.certificate))],
      "badMessageCheck",
      /signature/,
    ],
    ["a renewal", async () => [await original(holder, request, "kur")], "badRequest", /keep its own protection/],
    ["no request", async () => [await holder.encode(asking("caCerts"))], "badRequest", /one request/],
    ["two messages", async () => [await original(holder), await original(holder)], "badRequest", /exactly one/],
    ["something else", async () => [der.writeElement(0x30, [])], "badDataFormat", /origPKIMessage/],
  ])("stands in the way if it has %s, unless the profile has no such setting", async (_, make, failInfo, text) => {
    const header = carrying(...(await make()));
    await ra.refused(vouched(request), failInfo, text, header);
    await (await world.authority({ profile: "legacy" })).granted(vouched(request), header);
  });

  it("is for the same OpenPGP key", async () => {
    const asking = async () => pgpRequest(await (await pgpKey()).certificate("<ann@example.org>"));
    const [own, other] = [await asking(), await asking()];
    await ra.refused(own, "badPOP", /another key/, carrying(await original(holder, other)));
    await ra.granted(own, carrying(await original(holder, own)));
  });

  it("comes only from a registration authority", async () => {
    await alice.refused(request, "notAuthorized", /origPKIMessage/, carrying(await original(holder)));
  });
});
