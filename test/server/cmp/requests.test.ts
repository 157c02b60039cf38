import { createHash, createHmac, generateKeyPairSync, pbkdf2Sync } from "node:crypto";
import { describe, expect, it } from "vitest";
import { approvePending, rejectPending } from "../../../src/admin/pending.js";
import { CertRequest, PoposkInput } from "../../../src/cmp/crmf.js";
import { macProtector } from "../../../src/cmp/protection.js";
import { defaultScheme, schemeIdentifier } from "../../../src/crypto/signature.js";
import { AlgorithmIdentifier, fromKeyObject, keyToSpki, SubjectPublicKeyInfo } from "../../../src/crypto/spki.js";
import * as der from "../../../src/der/index.js";
import { parseCertificate, Signed } from "../../../src/x509/certificate.js";
import { openEnvelope } from "../../../src/x509/cms/enveloped-data.js";
import { Extensions, subjectAltName } from "../../../src/x509/extensions.js";
import { emptyName, parseName } from "../../../src/x509/name.js";
import { confirmationOf, dns, outcome, pgpRequest, signedRequest, testCa, x509Request } from "../../support/ca.js";
import { newSigner, pgpKey } from "../../support/keys.js";

const { ca, client, credential, holder, withCertificate, statusOf } = await testCa({
  config: "[profiles.intolerant]\ntolerate = []",
});
const alice = await credential();
const sequence = (...parts) => der.writeElement(0x30, parts);
const explicit = { generalInfo: undefined };

describe("p10cr (RFC 9483 section 4.1.4)", () => {
  async function pkcs10({
    version = 0,
    subject = "CN=gw.example.org",
    altNames = [dns("vpn.example.org")],
    prover = undefined,
    spki = undefined,
    algorithm = undefined,
  } = {}) {
    const signer = await newSigner();
    const wish = sequence(
      der.objectIdentifier.write("1.2.840.113549.1.9.14"),
      der.writeElement(0x31, [Extensions.write([subjectAltName.create(altNames)])]),
    );
    const toBeSigned = sequence(
      der.integer.write(version),
      parseName(subject).der,
      SubjectPublicKeyInfo.write({ ...keyToSpki(signer.publicKey), ...spki }),
      der.writeElement(0xa0, [wish]),
    );
    const scheme = defaultScheme(signer.publicKey);
    return Signed.write({
      toBeSigned,
      signatureAlgorithm: algorithm ?? schemeIdentifier(scheme),
      signatureValue: await (prover ?? signer).sign(scheme, toBeSigned),
    });
  }

  it.each([-1n, 0n])("is answered with certReqId -1, and polled and confirmed as %s", async (certReqId) => {
    const held = await credential({ profile: "manual" });
    const waiting = await held.request("p10cr", pkcs10(), explicit);
    await approvePending(ca, "operator:test", waiting.header.transactionID.toString("hex"));
    const reply = await held.follow(waiting, { kind: "pollReq", value: [{ certReqId }] });
    expect([outcome(reply), reply.response.certReqId, reply.certificate.altNames.length]).toEqual([
      "cp accepted",
      -1n,
      2,
    ]);
    expect(outcome(await held.follow(reply, confirmationOf(reply, { certReqId: 1n })))).toBe("error badCertId");
    expect(outcome(await held.follow(reply, confirmationOf(reply, { certReqId })))).toBe("pkiconf");
  });

  it("can leave its key to the CA", async () => {
    expect(
      (await alice.request("p10cr", pkcs10({ spki: { subjectPublicKey: Buffer.alloc(0) } }), { pvno: 3 })).envelope,
    ).toBeDefined();
  });

  it.each([
    ["another version", () => pkcs10({ version: 3 }), "badCertTemplate"],
    ["a signature by another key", async () => pkcs10({ prover: await newSigner() }), "badPOP"],
    ["an algorithm of another kind of key", () => pkcs10({ algorithm: { algorithm: "1.3.101.112" } }), "badPOP"],
    ["a subject that is not allowed", () => pkcs10({ subject: "CN=gw.example.net" }), "notAuthorized"],
    ["an alternative name that is not allowed", () => pkcs10({ altNames: [dns("gw.example.net")] }), "notAuthorized"],
    ["no PKCS#10 in it", () => sequence(), "badDataFormat"],
  ])("is refused with %s", async (_, request, failInfo) => {
    expect(outcome(await alice.request("p10cr", request()))).toBe(`cp ${failInfo}`);
  });
});

describe("the indirect proof (RFC 9810 section 5.2.8.3.2)", () => {
  const asking = async (publicKey, value = { kind: "subsequentMessage", value: 0 }) => ({
    certReq: (await x509Request({ publicKey: keyToSpki(publicKey) })).certReq,
    popo: { kind: "keyAgreement", value },
  });

  it.each([["x25519"], ["x448"], ["ec", { namedCurve: "P-384" }], ["rsa", { modulusLength: 2048 }]])(
    "for %s hides the certificate, which only its hash confirms",
    async (type, options) => {
      const { privateKey } = generateKeyPairSync(type, options);
      const reply = await alice.enrol(asking(fromKeyObject(privateKey)), { pvno: 3 });
      const { kind, value } = reply.response.certifiedKeyPair.certOrEncCert;
      expect([kind, value.kind]).toEqual(["encryptedCert", "envelopedData"]);
      const bytes = await openEnvelope(value.value, privateKey, "1.2.840.113549.1.7.1");
      const { serial, signed } = parseCertificate(bytes);
      expect(reply.message.body.der.includes(signed.signatureValue)).toBe(false);

      const confirmation = confirmationOf({ ...reply, delivered: { kind: "x509v3PKCert", value: bytes } });
      const guess = await alice.follow(reply, {
        ...confirmation,
        value: [{ certReqId: 0n, certHash: Buffer.alloc(32) }],
      });
      expect([outcome(guess), guess.text.includes(serial), await statusOf(serial)]).toEqual([
        "error badCertId",
        false,
        "unconfirmed",
      ]);
      await alice.follow(reply, confirmation);
      expect(await statusOf(serial)).toBe("valid");
    },
  );

  it("is refused where it could prove nothing", async () => {
    const x25519 = fromKeyObject(generateKeyPairSync("x25519").privateKey);
    await alice.refused(asking(x25519), "unsupportedVersion", /version 3/);
    await alice.refused(asking({ type: "x25519", bytes: Buffer.alloc(32) }), "badCertTemplate", /unsafe/, { pvno: 3 });
    await alice.refused(asking((await newSigner("ed25519")).publicKey), "badPOP", /Nothing can be encrypted/, {
      pvno: 3,
    });
    for (const value of [
      { kind: "subsequentMessage", value: 2 },
      { kind: "thisMessage", value: Buffer.of(0) },
    ])
      await alice.refused(asking(x25519, value), "badPOP", /must be a signature or, for a key/, { pvno: 3 });
    const unusable = { ...(await newSigner("rsa4096")).publicKey, e: Buffer.from("01000000000000000001", "hex") };
    for (const value of [0, 1])
      await alice.refused(asking(unusable, { kind: "subsequentMessage", value }), "badPOP", /so long an exponent/);
    const { popo } = await asking(x25519);
    await alice.refused(
      { ...pgpRequest(await (await pgpKey()).certificate("<alice@example.org>")), popo },
      "badPOP",
      /must sign/,
      { pvno: 3 },
    );
    await alice.refused(
      { certReq: (await x509Request({ publicKey: undefined })).certReq, popo },
      "badPOP",
      /can have no proof/,
      { pvno: 3 },
    );
  });
});

describe("PBMAC1", () => {
  const hmacs = {
    sha1: "1.2.840.113549.2.7",
    sha256: "1.2.840.113549.2.9",
    sha512: "1.2.840.113549.2.11",
    md5: "1.3.6.1.5.5.8.1.1",
  };
  function withPbmac1({
    secret = alice.secret,
    iterations = 1000,
    length = 32,
    prf = "sha256",
    mac = "sha512",
    kdf = "1.2.840.113549.1.5.12",
  } = {}) {
    const salt = Buffer.alloc(16, 7);
    const identifier = (name) => AlgorithmIdentifier.write({ algorithm: hmacs[name] });
    const parameters = sequence(
      der.octetString.write(salt),
      der.integer.write(iterations),
      ...(length === null ? [] : [der.integer.write(length)]),
      ...(prf ? [identifier(prf)] : []),
    );
    const algorithm = {
      algorithm: "1.2.840.113549.1.5.14",
      parameters: sequence(AlgorithmIdentifier.write({ algorithm: kdf, parameters }), identifier(mac)),
    };
    const derived = pbkdf2Sync(secret, salt, Math.min(iterations, 1000), length ?? 64, prf || "sha1");
    const key = { algorithm, compute: (data) => createHmac(mac, derived).update(data).digest() };
    return client(macProtector(key, emptyName, Buffer.from(alice.reference)), key);
  }

  it.each([{}, { prf: "" }, { length: null }])("protects a request and its reply with %j", async (options) => {
    expect((await withPbmac1(options).granted(x509Request())).protection).toBe("mac");
  });

  it.each([
    [{ secret: "wrong" }, "badMessageCheck"],
    [{ length: 1 }, "badAlg"],
    [{ length: 513 }, "badAlg"],
    [{ length: 512, iterations: 100_000 }, "badAlg"],
    [{ iterations: 300_001 }, "badAlg"],
    [{ iterations: 99 }, "badAlg"],
    [{ prf: "md5" }, "badAlg"],
    [{ mac: "md5" }, "badAlg"],
    [{ kdf: "1.3.6.1.4.1.11591.4.11" }, "badAlg"],
  ])("is refused with %j, under a signature", async (options, failInfo) => {
    expect((await withPbmac1(options).refused(x509Request(), failInfo, /./)).protection).toBe("signature");
  });
});

describe("a profile that tolerates nothing (RFC 9483 section 4.1)", async () => {
  const careless = await credential({ profile: "intolerant" });

  const sent = (changes) => client({ ...careless.protector, ...changes }, careless.macKey);
  const sender = parseName(`CN=${careless.reference}`);
  const signer = await newSigner();
  const exact = withCertificate(signer, (await sent({ sender }).granted(x509Request({ signer }))).certificate);
  const { certTemplate } = (await x509Request({ signer })).certReq.value;

  it("wants the reference as the sender and as the senderKID", async () => {
    for (const changes of [{}, { sender: parseName("CN=other") }, { sender, senderKID: undefined }])
      await sent(changes).refused(x509Request(), "badMessageCheck", /any_mac_sender/);
  });

  it("wants certReqId 0, a subject, and no poposkInput", async () => {
    await exact.refused(
      signedRequest(CertRequest.of({ certReqId: 7n, certTemplate }), signer),
      "badRequest",
      /any_request_id/,
    );
    await exact.refused(
      x509Request({ subject: null, altNames: [dns("gw.example.org")] }),
      "badCertTemplate",
      /missing_subject/,
    );
    const poposkInput = PoposkInput.of({
      authInfo: { kind: "sender", value: dns("gw.example.org") },
      publicKey: der.kept(SubjectPublicKeyInfo).of(certTemplate.publicKey),
    });
    const { certReq, popo } = await signedRequest(CertRequest.of({ certReqId: 0n, certTemplate }), signer, {
      data: poposkInput.der,
    });
    const request = { certReq, popo: { ...popo, value: { ...popo.value, poposkInput } } };
    await exact.refused(request, "badPOP", /poposk_input/);
    await (await holder()).granted(request);
  });
});

describe("certConf (RFC 9483 section 4.1.1)", () => {
  it("has one entry, a status that is allowed, and a hashAlg only in version 3", async () => {
    const reply = await alice.enrol(x509Request(), explicit);
    const [entry] = confirmationOf(reply).value;
    const send = async (value, header?) => outcome(await alice.follow(reply, { kind: "certConf", value }, header));
    expect(await send([entry, entry])).toBe("error badRequest");
    for (const statusInfo of [{ status: 3 }, { status: 1 }, { status: 0, failInfo: ["badAlg"] }])
      expect(await send([{ ...entry, statusInfo }])).toBe("error badRequest");
    const stated = {
      ...entry,
      certHash: createHash("sha512").update(reply.delivered.value).digest(),
      hashAlg: { algorithm: "2.16.840.1.101.3.4.2.3" },
    };
    expect(await send([stated])).toBe("error unsupportedVersion");
    expect(await send([{ ...stated, hashAlg: { algorithm: "1.3.14.3.2.26" } }], { pvno: 3 })).toBe("error badAlg");
    expect(await send([stated], { pvno: 3 })).toBe("pkiconf");
  });
});

it("answers a poll again whose answer was lost, and lets an operator take an approval back", async () => {
  const held = await credential({ profile: "manual" });
  const poll = (after) => held.follow(after, { kind: "pollReq", value: [{ certReqId: 0n }] });
  const waiting = await held.enrol(x509Request());
  const [first, again] = [await poll(waiting), await poll(waiting)];
  expect([again.kind, again.header.senderNonce]).toEqual(["pollRep", first.header.senderNonce]);
  const third = await poll(again);
  expect(outcome(await poll(waiting))).toBe("error badRecipientNonce");
  const id = waiting.header.transactionID.toString("hex");
  await approvePending(ca, "operator:test", id);
  await rejectPending(ca, "operator:test", id, undefined);
  expect([outcome(await poll(third)), await held.uses()]).toEqual(["ip notAuthorized", 0]);
});
