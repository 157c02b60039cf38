import { randomBytes } from "node:crypto";
import { expect, it, vi } from "vitest";
import { rollRoot } from "../../../src/admin/keys/rollover.js";
import { approvePending, listPending, rejectPending } from "../../../src/admin/pending.js";
import { CertRequest, controlTypes, oldCertIdControl, PoposkInput } from "../../../src/cmp/crmf.js";
import { CertReqTemplateContent, CrlStatusList, Crls, RootCaKeyUpdateContent } from "../../../src/cmp/general.js";
import { CmpCertificates, findInfo, freshNonce, implicitConfirmInfo, infoTypes } from "../../../src/cmp/message.js";
import { signatureProtector, unprotectedMessage } from "../../../src/cmp/protection.js";
import { schemeIdentifier } from "../../../src/crypto/signature.js";
import { AlgorithmIdentifier, SubjectPublicKeyInfo, sameKey } from "../../../src/crypto/spki.js";
import * as der from "../../../src/der/index.js";
import { closeOverdue } from "../../../src/server/cmp/transactions.js";
import { parseCertificate } from "../../../src/x509/certificate.js";
import { parseCrl } from "../../../src/x509/crl.js";
import { keyUsage } from "../../../src/x509/extensions.js";
import { directoryName } from "../../../src/x509/general-name.js";
import { emptyName, parseName } from "../../../src/x509/name.js";
import { signCertificationRequest } from "../../../src/x509/request.js";
import {
  confirmationOf,
  dns,
  outcome,
  poll,
  revocationOf,
  signedRequest,
  testCa,
  vouched,
  x509Request,
} from "../../support/ca.js";
import { caExtensions, newSigner, x509 } from "../../support/keys.js";
import { generationRequest, withExactMac } from "../../support/proofs.js";

// What RFC 9483 demands of a CA, under the strict profile that `init` writes. The rules that only a strict profile
// enforces are in strict.test.ts, and generated keys in envelopes.test.ts. The manual has a table of these names.

const world = await testCa({ config: '[profiles.held]\nstrict = true\napproval = "manual"' });
const { ca, clock } = world;
const ra = await world.authority({ profile: "strict" });
const newHolder = (request?) => world.obtain(ra, request);
const holder = await newHolder();

async function newCredential(profile = "strict") {
  const { reference, secret } = await world.credential({ profile });
  return withExactMac(world, reference, secret);
}
const newcomer = await newCredential();

const host = parseName("CN=gw.example.org");
const explicit = { generalInfo: undefined };
const asking = (header?, sender = holder) => sender.request("cr", x509Request(), header);
const question = (type, infoValue?) => ({ kind: "genm", value: [{ infoType: infoTypes[type], infoValue }] });
const answersIn = ({ message }) => message.body.value.value;
const extraCertsOf = ({ message }) => message.extraCerts?.map(({ value }) => value);
const outcomes = async (...replies) => (await Promise.all(replies)).map(outcome);
const changed = (changes, sender = holder) => world.client({ ...sender.protector, ...changes }, sender.macKey);

async function held() {
  const requester = await newCredential("held");
  const waiting = await requester.enrol(x509Request());
  return { requester, waiting, decide: async (how) => how(ca, "operator:test", (await listPending(ca)).at(-1).id) };
}

async function wrapping(authority, sender, body) {
  const header = { transactionID: freshNonce(), senderNonce: freshNonce() };
  return authority.send({ kind: "nested", value: [await sender.encode(body, header)] }, header);
}

it("3.1: a reply has its request's version, and the time", async () => {
  const headers = [(await asking({ pvno: 2 })).header, (await asking({ pvno: 3 })).header];
  expect(headers.map(({ pvno, messageTime }) => [pvno, messageTime])).toEqual([
    [2, clock.now],
    [3, clock.now],
  ]);
});

it("3.1: a signed reply names its signer's subject, key and algorithm", async () => {
  const [{ header }, { certificate }] = [await asking(), ca.cmpSigner];
  expect([header.sender.value.der, header.senderKID, header.protectionAlg.algorithm]).toEqual([
    certificate.subject.der,
    certificate.keyIdentifier,
    "1.2.840.10045.4.3.2",
  ]);
});

it("3.1: each reply has a fresh senderNonce of 128 bits", async () => {
  const first = await asking(explicit);
  const replies = [first, await holder.follow(first, confirmationOf(first)), await asking()];
  const nonces = new Set(replies.map(({ header }) => header.senderNonce.toString("hex")));
  expect([...nonces].map(({ length }) => length * 4)).toEqual([128, 128, 128]);
});

it("3.1: a signature's algorithm fits its key", async () => {
  const sender = changed({ algorithm: schemeIdentifier({ key: "rsa", hash: "sha256" }) });
  expect(outcome(await asking({}, sender))).toBe("error badMessageCheck");
});

it("3.1: a certProfile names the requester's profile", async () => {
  const naming = (name) => ({
    generalInfo: [{ infoType: infoTypes.certProfile, infoValue: der.sequenceOf(der.utf8String).write([name]) }],
  });
  expect(await outcomes(asking(naming("strict")), asking(naming("default")))).toEqual([
    "cp accepted",
    "error notAuthorized",
  ]);
});

it("3.1: only a certificate's reply has implicitConfirm or confirmWaitTime, and never both", async () => {
  const [implicit, waiting] = [await asking(), await asking(explicit)];
  const replies = [
    implicit,
    waiting,
    await holder.follow(waiting, confirmationOf(waiting)),
    await holder.send(question("caCerts")),
  ];
  expect(replies.map(({ header }) => header.generalInfo)).toEqual([
    [implicitConfirmInfo],
    [{ infoType: infoTypes.confirmWaitTime, infoValue: der.generalizedTime.write(clock.now + 300) }],
    undefined,
    undefined,
  ]);
});

it("3.2: a transaction keeps to one kind of protection", async () => {
  const [signed, maced] = [await asking(explicit), await newcomer.enrol(x509Request(), explicit)];
  expect([signed.protection, maced.protection]).toEqual(["signature", "mac"]);
  const crossed = [newcomer.follow(signed, confirmationOf(signed)), holder.follow(maced, confirmationOf(maced))];
  expect(await outcomes(...crossed)).toEqual(["error wrongIntegrity", "error wrongIntegrity"]);
});

it("3.3: a signed first message brings its certificate, and what leads from there to a root", async () => {
  const maker = await x509("CN=Maker", { extensions: caExtensions() });
  const factory = await x509("CN=Factory", { issuer: maker, extensions: caExtensions() });
  const { signer, certificate } = await x509("CN=device", { issuer: factory });
  await world.trust([maker.certificate], { profile: "strict", sharesNames: true });
  const senders = [[], [factory.certificate]].map((chain) => world.withCertificate(signer, certificate, chain));
  expect(
    await outcomes(...[changed({ certificates: [] }), ...senders].map((each) => each.enrol(x509Request()))),
  ).toEqual(["error signerNotTrusted", "error signerNotTrusted", "ip accepted"]);
});

it("3.3: a reply's extraCerts has its signer first, and then the chain", async () => {
  expect(extraCertsOf(await asking())).toEqual([ca.cmpSigner.certificate.der, ca.issuing.certificate.der]);
});

it("3.3: a self-signed certificate is not trusted for being sent", async () => {
  const root = await x509("CN=Stranger", { extensions: caExtensions() });
  const { signer, certificate } = await x509("CN=device", { issuer: root });
  const reply = await world.withCertificate(signer, certificate, [root.certificate]).enrol(x509Request());
  expect(outcome(reply)).toBe("error signerNotTrusted");
});

it("3.5: a message is well-formed", async () => {
  const bytes = await holder.encode(question("caCerts"));
  const broken = [bytes.subarray(0, -1), Buffer.concat([bytes, Buffer.of(0)])];
  expect(await outcomes(...broken.map((each) => holder.post(each)))).toEqual([
    "error badDataFormat",
    "error badDataFormat",
  ]);
});

it("3.5: the version is 2 or 3", async () => {
  const replies = [await asking({ pvno: 1 }), await asking({ pvno: 4 })];
  expect(replies.map((reply) => [outcome(reply), reply.header.pvno])).toEqual([
    ["error unsupportedVersion", 2],
    ["error unsupportedVersion", 3],
  ]);
});

it("3.5: a message has a transactionID", async () => {
  expect(outcome(await asking({ transactionID: undefined }))).toBe("error badDataFormat");
});

it("3.5: a body's type is one that the transaction's state allows", async () => {
  const done = await asking();
  const replies = [
    holder.send({ kind: "pkiconf", value: null }),
    holder.send(confirmationOf(done), { recipNonce: freshNonce() }),
    holder.follow(done, poll),
    holder.follow(await asking(explicit), { kind: "popdecr", value: [1n] }),
  ];
  expect(await outcomes(...replies)).toEqual(Array(4).fill("error badRequest"));
});

it("3.5: a senderNonce has at least 128 bits", async () => {
  const replies = [undefined, randomBytes(15)].map((senderNonce) => asking({ senderNonce }));
  expect(await outcomes(...replies)).toEqual(["error badSenderNonce", "error badSenderNonce"]);
});

it("3.5: a later message echoes the CA's nonce", async () => {
  for (const recipNonce of [undefined, freshNonce()]) {
    const reply = await asking(explicit);
    expect(outcome(await holder.follow(reply, confirmationOf(reply), { recipNonce }))).toBe("error badRecipientNonce");
  }
});

it("3.5: a message is protected, and its protection verifies", async () => {
  const header = {
    pvno: 2,
    recipient: directoryName(emptyName),
    transactionID: freshNonce(),
    senderNonce: freshNonce(),
  };
  const replies = [
    holder.post(unprotectedMessage(header, host, question("caCerts"))),
    asking({}, world.withCertificate(await newSigner(), holder.certificate)),
    withExactMac(world, newcomer.reference, "another secret").enrol(x509Request()),
  ];
  expect(await outcomes(...replies)).toEqual(Array(3).fill("error badMessageCheck"));
});

it("3.5: only an enrolment has a MAC", async () => {
  const { certificate } = await newcomer.granted(x509Request());
  const replies = [
    newcomer.request("kur", x509Request()),
    newcomer.revoke(certificate),
    newcomer.send(question("caCerts")),
  ];
  expect(await outcomes(...replies)).toEqual(Array(3).fill("error wrongIntegrity"));
});

it("3.5: a senderKID names the key that protects the message", async () => {
  expect(outcome(await asking({}, changed({ senderKID: randomBytes(20) })))).toBe("error badMessageCheck");
});

it("3.5: the sender is the signer's subject", async () => {
  expect(outcome(await asking({}, changed({ sender: parseName("CN=other") })))).toBe("error badMessageCheck");
});

it("3.5: the signer is in date, and may sign", async () => {
  const brief = await newHolder({ validity: { notAfter: clock.now + 10 } });
  const mute = await newHolder({ extensions: [keyUsage.create(["keyAgreement"], true)] });
  clock.now += 11;
  expect(await outcomes(asking({}, brief), asking({}, mute))).toEqual([
    "error signerNotTrusted",
    "error signerNotTrusted",
  ]);
});

it("3.5: the signer is not revoked", async () => {
  const revoked = await newHolder();
  await revoked.revoke(revoked.certificate);
  const replies = [await asking({}, revoked), await revoked.revoke(holder.certificate)];
  expect(replies.map(outcome)).toEqual(["error certRevoked,signerNotTrusted", "error signerNotTrusted"]);
  for (const { text } of replies) expect(text).toContain("is revoked");
});

it("3.5: a messageTime is close to the CA's", async () => {
  const replies = [-301, 301, 300].map((offset) => asking({ messageTime: clock.now + offset }));
  expect(await outcomes(...replies)).toEqual(["error badTime", "error badTime", "cp accepted"]);
});

it("3.6.2: a fault in a body is reported in that body's response", async () => {
  const request = x509Request({ subject: "CN=gw.elsewhere.example" });
  const pkcs10 = signCertificationRequest(parseName("CN=gw.elsewhere.example"), [], await newSigner());
  const replies = [
    ...["ir", "cr", "kur"].map((kind) => holder.request(kind, request)),
    holder.request("p10cr", pkcs10),
  ];
  expect(await outcomes(...replies, holder.send({ kind: "rr", value: [] }))).toEqual([
    "ip notAuthorized",
    "cp notAuthorized",
    "kup badCertTemplate",
    "cp notAuthorized",
    "rp badRequest",
  ]);
});

it("3.6.3: a fault in a batch is answered for the whole batch", async () => {
  const [before, inner] = [await world.count(), await holder.encode({ kind: "cr", value: [await x509Request()] })];
  const reply = await ra.send({ kind: "nested", value: [inner] }, { messageTime: 0 });
  expect([outcome(reply), await world.count()]).toEqual(["error badTime", before]);
});

it("3.6.4: an error has the status rejection, and is protected", async () => {
  const { kind, status, protection } = await holder.post(Buffer.from("no message"));
  expect([kind, status, protection]).toEqual(["error", 2, "signature"]);
});

it("4.1.1: a message has one request, with certReqId 0", async () => {
  const { certReq } = await x509Request({ signer: holder.signer });
  const numbered = signedRequest(CertRequest.of({ ...certReq.value, certReqId: 1n }), holder.signer);
  const both = { kind: "cr", value: [await x509Request(), await x509Request()] };
  expect(await outcomes(holder.send(both), holder.request("cr", numbered))).toEqual(["cp badRequest", "cp badRequest"]);
});

it("4.1.1: a template has a subject, and no version but 2", async () => {
  const requests = [{ subject: null, altNames: [dns("gw.example.org")] }, { version: 1 }];
  const replies = requests.map((each) => holder.request("cr", x509Request(each)));
  expect(await outcomes(...replies)).toEqual(["cp badCertTemplate", "cp badCertTemplate"]);
});

it("4.1.1: a proof of possession is there, signs the certReq, and fits the key", async () => {
  const { certReq, popo } = await x509Request();
  const algorithmIdentifier = schemeIdentifier({ key: "ed25519" });
  const requests = [
    { certReq },
    await x509Request({ prover: await newSigner() }),
    { certReq, popo: { ...popo, value: { ...popo.value, algorithmIdentifier } } },
  ];
  expect(await outcomes(...requests.map((each) => holder.request("cr", each)))).toEqual(Array(3).fill("cp badPOP"));
});

it("4.1.1: a proof of possession has no poposkInput", async () => {
  const { certReq, popo } = await x509Request();
  const input = {
    authInfo: { kind: "sender", value: directoryName(host) },
    publicKey: der.kept(SubjectPublicKeyInfo).of(certReq.value.certTemplate.publicKey),
  };
  const reply = await holder.request("cr", {
    certReq,
    popo: { ...popo, value: { ...popo.value, poposkInput: PoposkInput.of(input) } },
  });
  expect([outcome(reply), reply.text]).toEqual(["cp badPOP", expect.stringContaining("poposk_input")]);
});

it("4.1.1: a request for a generated key has no proof of possession", async () => {
  const request = { ...generationRequest(), popo: (await x509Request()).popo };
  expect(outcome(await holder.request("cr", request, { pvno: 3 }))).toBe("cp badPOP");
});

it("4.1.1: a grant has one response, with its certificate and chain, and no failInfo or key", async () => {
  const reply = await newcomer.granted(x509Request());
  const [{ certReqId, status, certifiedKeyPair }, second] = answersIn(reply).response;
  expect([certReqId, status, certifiedKeyPair.privateKey, second]).toEqual([0n, { status: 0 }, undefined, undefined]);
  expect([certifiedKeyPair.certOrEncCert.kind, extraCertsOf(reply)]).toEqual([
    "certificate",
    [ca.issuing.certificate.der],
  ]);
});

it("4.1.1: caPubs has only the certificate's root", async () => {
  expect(answersIn(await newcomer.granted(x509Request())).caPubs.map(({ value }) => value)).toEqual([
    ca.root.certificate.der,
  ]);
});

it("4.1.1: a rejection has no certificate, and ends the transaction", async () => {
  const reply = await newcomer.enrol(x509Request({ subject: "CN=gw.elsewhere.example" }));
  expect([reply.status, reply.response.certifiedKeyPair, answersIn(reply).caPubs]).toEqual([2, undefined, undefined]);
  const again = await newcomer.enrol(x509Request(), { transactionID: reply.header.transactionID });
  expect(outcome(again)).toBe("error transactionIdInUse");
});

it("4.1.1: implicit confirmation is granted only where it was asked for and is allowed", async () => {
  const profile = ca.config.profiles.get("strict");
  const replies = [await asking(), await asking(explicit)];
  const profiles = vi.spyOn(ca.config.profiles, "get").mockReturnValue({ ...profile, implicit_confirm: false });
  replies.push(await asking().finally(() => profiles.mockRestore()));
  expect(replies.map(({ header }) => findInfo(header, infoTypes.implicitConfirm) !== undefined)).toEqual([
    true,
    false,
    false,
  ]);
  expect(await world.statuses(...replies)).toEqual(["valid", "unconfirmed", "unconfirmed"]);
});

it("4.1.1: a valid certConf gets a pkiConf from the same signer", async () => {
  const first = await asking(explicit);
  const reply = await holder.follow(first, confirmationOf(first));
  expect([reply.kind, reply.header.senderKID, await world.statuses(first)]).toEqual([
    "pkiconf",
    first.header.senderKID,
    ["valid"],
  ]);
});

it("4.1.1: a certConf that does not come in time counts as a rejection", async () => {
  const reply = await asking(explicit);
  clock.now += 301;
  await closeOverdue(ca);
  expect(await world.statuses(reply)).toEqual(["revoked"]);
});

it.each([
  [{ certHash: randomBytes(32) }, "error badCertId"],
  [{ certReqId: 1n }, "error badCertId"],
  [{ statusInfo: { status: 1 } }, "error badRequest"],
  [{ statusInfo: { status: 0, failInfo: ["badPOP"] } }, "error badRequest"],
  [{ hashAlg: { algorithm: "2.16.840.1.101.3.4.2.1" } }, "error unsupportedVersion"],
])("4.1.1: a certConf has the right hash, certReqId, status and version", async (fields, refusal) => {
  const reply = await asking(explicit);
  expect(outcome(await holder.follow(reply, confirmationOf(reply, fields)))).toBe(refusal);
});

it("4.1.1: a certConf has the request's credentials", async () => {
  const reply = await asking(explicit);
  expect(outcome(await (await newHolder()).follow(reply, confirmationOf(reply)))).toBe("error badRequest");
});

it("4.1.2: a cp or a kup has no caPubs", async () => {
  const replies = [await asking(), await asking({}, newcomer), await holder.request("kur", x509Request())];
  expect(replies.map((reply) => [reply.status, answersIn(reply).caPubs])).toEqual(Array(3).fill([0, undefined]));
});

it("4.1.3: a kur is protected by the certificate that it renews", async () => {
  const naming = (certificate) => x509Request({ controls: [oldCertIdControl(certificate)] });
  const unknown = { issuer: holder.certificate.issuer, serial: "01" };
  const replies = [(await newHolder()).certificate, unknown, holder.certificate].map((each) =>
    holder.request("kur", naming(each)),
  );
  expect(await outcomes(...replies, ra.request("kur", naming(holder.certificate)))).toEqual([
    "kup notAuthorized",
    "kup badCertId",
    "kup accepted",
    "kup notAuthorized",
  ]);
});

it("4.1.3: a kur keeps the certificate's names", async () => {
  const requests = [{ subject: "CN=other.example.org" }, { altNames: [dns("other.example.org")] }];
  const replies = requests.map((each) => holder.request("kur", x509Request(each)));
  expect(await outcomes(...replies)).toEqual(["kup badCertTemplate", "kup badCertTemplate"]);
});

it("4.1.4: a p10cr is signed by its key, and is answered by a cp with certReqId -1", async () => {
  const pkcs10 = await signCertificationRequest(host, [], await newSigner());
  const forged = Buffer.concat([pkcs10.subarray(0, -1), Buffer.of(pkcs10.at(-1) ^ 1)]);
  const replies = [await holder.request("p10cr", pkcs10), await holder.request("p10cr", forged)];
  expect(replies.map((reply) => [outcome(reply), reply.response.certReqId])).toEqual([
    ["cp accepted", -1n],
    ["cp badPOP", -1n],
  ]);
});

it("4.1.5: a MAC has its reference as sender and as senderKID, in both directions", async () => {
  const senders = [{ sender: emptyName }, { senderKID: undefined }].map((changes) => changed(changes, newcomer));
  expect(await outcomes(...senders.map((each) => each.enrol(x509Request())))).toEqual(
    Array(2).fill("error badMessageCheck"),
  );
  const { sender, senderKID } = (await newcomer.granted(x509Request())).header;
  expect([sender.value.der, String(senderKID)]).toEqual([
    parseName(`CN=${newcomer.reference}`).der,
    newcomer.reference,
  ]);
});

it("4.2: an rr has one request, with an issuer, a serial number and a reason", async () => {
  const [details] = revocationOf(holder.certificate).value;
  const lists = [
    [details, details],
    [{ ...details, certDetails: { issuer: details.certDetails.issuer } }],
    [{ ...details, certDetails: { serialNumber: details.certDetails.serialNumber } }],
    [{ ...details, crlEntryDetails: undefined }],
  ];
  expect(await outcomes(...lists.map((value) => holder.send({ kind: "rr", value })))).toEqual([
    "rp badRequest",
    "rp badCertId",
    "rp badCertId",
    "rp badRequest",
  ]);
});

it("4.2: an rr is signed by its certificate, or by an authority", async () => {
  const [first, second] = [await newHolder(), await newHolder()];
  expect(outcome(await first.revoke(second.certificate))).toBe("rp notAuthorized");
  expect(await outcomes(first.revoke(first.certificate), ra.revoke(second.certificate))).toEqual([
    "rp accepted",
    "rp accepted",
  ]);
});

it("4.2: an rp has one status, with no failInfo if it accepts", async () => {
  expect(answersIn(await ra.revoke((await newHolder()).certificate)).status).toEqual([{ status: 0 }]);
});

it("4.3: a genm has one question, and its genp one answer", async () => {
  const lists = [[], [...question("caCerts").value, ...question("rootCaCert").value]];
  expect(await outcomes(...lists.map((value) => holder.send({ kind: "genm", value })))).toEqual(
    Array(2).fill("error badRequest"),
  );
  expect(answersIn(await holder.send(question("caCerts"))).map(({ infoType }) => infoType)).toEqual([
    infoTypes.caCerts,
  ]);
});

it("4.3.1: caCerts is asked for without a value, and answered with certificates", async () => {
  expect(outcome(await holder.send(question("caCerts", der.nothing.write(null))))).toBe("error badRequest");
  const [{ infoValue }] = answersIn(await holder.send(question("caCerts")));
  expect(der.decode(CmpCertificates, infoValue, "caCerts")[0].value).toEqual(ca.issuing.certificate.der);
});

it("4.3.2: a root update has the new root and its link from the old, or is absent", async () => {
  const rolling = await testCa();
  const sender = await rolling.authority({ profile: "strict" });
  const updateFor = async ({ certificate }) => answersIn(await sender.send(question("rootCaCert", certificate.der)));
  const roots = [rolling.ca.root];
  for (const linksOld of [true, false]) {
    await rollRoot(rolling.ca, { actor: "operator:test" }, linksOld);
    roots.push((await rolling.refresh()).root);
  }
  const [{ infoType, infoValue }] = await updateFor(roots[0]);
  const update = der.decode(RootCaKeyUpdateContent, infoValue, "update");
  const [newWithOld, oldWithNew] = [update.newWithOld, update.oldWithNew].map(({ value }) => parseCertificate(value));
  expect([infoType, update.newWithNew.value]).toEqual([infoTypes.rootCaKeyUpdate, roots[1].certificate.der]);
  expect([sameKey(newWithOld.publicKey, roots[1].publicKey), newWithOld.issuer.der]).toEqual([
    true,
    roots[0].certificate.subject.der,
  ]);
  expect([sameKey(oldWithNew.publicKey, roots[0].publicKey), oldWithNew.issuer.der]).toEqual([
    true,
    roots[1].certificate.subject.der,
  ]);
  for (const root of roots.slice(1)) expect(await updateFor(root)).toEqual([{ infoType }]);
});

it("4.3.3: a template is asked for without a value, and names keys only in its keySpec", async () => {
  expect(outcome(await holder.send(question("certReqTemplate", der.nothing.write(null))))).toBe("error badRequest");
  const [{ infoValue }] = answersIn(await holder.send(question("certReqTemplate")));
  const { certTemplate, keySpec } = der.decode(CertReqTemplateContent, infoValue, "template");
  expect(Object.keys(certTemplate).sort()).toEqual(["extensions", "issuer", "subject"]);
  const valuesOf = (type, codec) =>
    keySpec.flatMap((each) => (each.type === type ? der.decode(codec, each.value, "spec") : []));
  const algorithms = valuesOf(controlTypes.algId, AlgorithmIdentifier);
  expect(valuesOf(controlTypes.rsaKeyLen, der.integer)).toEqual([2048, 3072, 4096]);
  expect(algorithms.map(({ algorithm }) => algorithm)).not.toContain("1.2.840.113549.1.1.1");
  expect(
    algorithms.filter(({ algorithm, parameters }) => algorithm === "1.2.840.10045.2.1" && parameters),
  ).toHaveLength(6);
});

it("4.3.4: a CRL is asked for by one source, and is sent only if it is newer", async () => {
  const status = ({ certificate }, thisUpdate?) => ({
    source: { kind: "issuer", value: [directoryName(certificate.subject)] },
    thisUpdate,
  });
  const askingFor = (...list) => holder.send(question("crlStatusList", CrlStatusList.write(list)));
  const refusals = [holder.send(question("crlStatusList")), askingFor(status(ca.issuing), status(ca.root))];
  expect(await outcomes(...refusals)).toEqual(["error badRequest", "error badRequest"]);
  for (const issuer of [ca.issuing, ca.root]) {
    const [answer] = answersIn(await askingFor(status(issuer)));
    const crls = der.decode(Crls, answer.infoValue, "crls").map((each) => parseCrl(each));
    expect([answer.infoType, crls.map((crl) => crl.issuer.der)]).toEqual([
      infoTypes.crls,
      [issuer.certificate.subject.der],
    ]);
    expect(answersIn(await askingFor(status(issuer, crls[0].thisUpdate - 1)))).toEqual([answer]);
    expect(answersIn(await askingFor(status(issuer, crls[0].thisUpdate)))).toEqual([{ infoType: infoTypes.crls }]);
  }
});

it("4.4: a request that waits is told so, and each poll gets its certReqId and a time", async () => {
  const { requester, waiting } = await held();
  expect([outcome(waiting), waiting.response.certifiedKeyPair]).toEqual(["ip waiting", undefined]);
  const reply = await requester.follow(waiting, poll);
  expect([reply.kind, reply.protection, answersIn(reply)]).toMatchObject([
    "pollRep",
    "mac",
    [{ certReqId: 0n, checkAfter: 10 }],
  ]);
});

it("4.4: a pollReq has the request's credentials and certReqId", async () => {
  const { requester, waiting } = await held();
  expect(outcome(await newcomer.follow(waiting, poll))).toBe("error badRequest");
  expect(outcome(await requester.follow(waiting, { kind: "pollReq", value: [{ certReqId: 1n }] }))).toBe(
    "error badRequest",
  );
});

it.each([
  [approvePending, "ip accepted"],
  [rejectPending, "ip notAuthorized"],
])("4.4: a poll gets the final response once there is one", async (decision, expected) => {
  clock.now += 1;
  const { requester, waiting, decide } = await held();
  await decide(decision);
  expect(outcome(await requester.follow(waiting, poll))).toBe(expected);
});

it("5.1: a new request has an unused transactionID", async () => {
  const { transactionID } = (await asking(explicit)).header;
  const replies = [
    asking({ transactionID }),
    holder.revoke(holder.certificate, 0, { transactionID }),
    holder.send(question("caCerts"), { transactionID }),
  ];
  expect(await outcomes(...replies)).toEqual(Array(3).fill("error transactionIdInUse"));
});

it("5.1: every reply copies the sender, the senderNonce and the transactionID", async () => {
  const [transactionID, senderNonce] = [freshNonce(), freshNonce()];
  const bytes = await holder.encode(question("caCerts"), { transactionID, senderNonce });
  for (const { header } of [await holder.post(bytes), await holder.post(bytes.subarray(0, -1))])
    expect([header.recipient.value.der, header.recipNonce, header.transactionID]).toEqual([
      host.der,
      senderNonce,
      transactionID,
    ]);
});

it("5.1.1: a subject is its requester's own, unless an authority asks", async () => {
  const request = x509Request({ subject: "CN=other.example.org" });
  expect(await outcomes(holder.request("cr", request), ra.request("cr", request))).toEqual([
    "cp notAuthorized",
    "cp accepted",
  ]);
});

it("5.1.3: an rr names a certificate of this CA that is neither expired nor revoked", async () => {
  const [brief, revoked] = [await newHolder({ validity: { notAfter: clock.now + 10 } }), await newHolder()];
  await ra.revoke(revoked.certificate);
  clock.now += 11;
  const { issuer, serial } = holder.certificate;
  const targets = [{ issuer, serial: "01" }, { issuer: host, serial }, brief.certificate, revoked.certificate];
  expect(await outcomes(...targets.map((each) => ra.revoke(each)), revoked.revoke(revoked.certificate))).toEqual([
    "rp badCertId",
    "rp badCertId",
    ...Array(3).fill("rp certRevoked"),
  ]);
});

it("5.2.2.1: a wrapper is signed by an authority that may approve what it wraps", async () => {
  const body = { kind: "cr", value: [await x509Request()] };
  const narrow = await world.authority({ profile: "strict", allow: ["other.example.org"] });
  const forged = world.client(signatureProtector(await newSigner(), ra.certificate, []));
  expect(await outcomes(...[ra, forged, holder, newcomer, narrow].map((each) => wrapping(each, holder, body)))).toEqual(
    ["cp accepted", "error badMessageCheck", "error notAuthorized", "error wrongIntegrity", "cp notAuthorized"],
  );
});

it("5.2.2.2: a batch is answered by a batch, and approves nothing", async () => {
  const outsider = await x509("CN=unknown");
  const senders = [holder, world.withCertificate(outsider.signer, outsider.certificate)];
  const value = await Promise.all(
    senders.map(async (each) => each.encode({ kind: "ir", value: [await x509Request()] })),
  );
  const [transactionID, senderNonce] = [freshNonce(), freshNonce()];
  const reply = await ra.send({ kind: "nested", value }, { transactionID, senderNonce });
  expect([reply.kind, reply.header.transactionID, reply.header.recipNonce]).toEqual([
    "nested",
    transactionID,
    senderNonce,
  ]);
  expect(answersIn(reply).map((each) => outcome(world.read(each)))).toEqual(["ip accepted", "error signerNotTrusted"]);
});

it("5.2.3: an authority does not replace the protection of a renewal or of a request for a generated key", async () => {
  const replacing = async (kind, original, own) => {
    const header = { pvno: 3, transactionID: freshNonce(), senderNonce: freshNonce() };
    const infoValue = der.writeElement(0x30, [await holder.encode({ kind, value: [original] }, header)]);
    return ra.request("cr", own, { ...header, generalInfo: [{ infoType: infoTypes.origPKIMessage, infoValue }] });
  };
  const request = await x509Request();
  const replies = [
    replacing("kur", request, vouched(request)),
    replacing("cr", generationRequest(), generationRequest()),
    replacing("cr", request, vouched(request)),
  ];
  expect(await outcomes(...replies)).toEqual(["cp badRequest", "cp badRequest", "cp accepted"]);
});

it("5.2.3.2: only an authority claims raVerified", async () => {
  const replies = [holder, newcomer, ra].map((each) => each.enrol(vouched(x509Request())));
  expect(await outcomes(...replies)).toEqual(["ip notAuthorized", "ip notAuthorized", "ip accepted"]);
});
