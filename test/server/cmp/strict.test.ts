import { randomBytes } from "node:crypto";
import { describe, expect, it } from "vitest";
import { strictRules } from "../../../src/ca/config/profile.js";
import { certificateHash } from "../../../src/cmp/certificate-hash.js";
import { CertRequest, encrCert } from "../../../src/cmp/crmf.js";
import { CrlStatusList } from "../../../src/cmp/general.js";
import { CertProfileValue, freshNonce, implicitConfirmInfo, infoTypes } from "../../../src/cmp/message.js";
import { newMacAlgorithm } from "../../../src/cmp/password-mac.js";
import { signatureProtector } from "../../../src/cmp/protection.js";
import { defaultScheme, schemeIdentifier } from "../../../src/crypto/signature.js";
import { keyToSpki } from "../../../src/crypto/spki.js";
import * as der from "../../../src/der/index.js";
import { forgetOldNonces, nonceMemory } from "../../../src/server/cmp/nonces.js";
import { Signed } from "../../../src/x509/certificate.js";
import { basicConstraints } from "../../../src/x509/extensions.js";
import { emptyName, parseName } from "../../../src/x509/name.js";
import { signCertificationRequest } from "../../../src/x509/request.js";
import { signStructure } from "../../../src/x509/sign.js";
import { confirmationOf, dns, outcome, poll, revocationOf, testCa, vouched, x509Request } from "../../support/ca.js";
import { caExtensions, newSigner, x509 } from "../../support/keys.js";
import {
  agreeMacRequest,
  agreementKeyPair,
  agreementRequest,
  generationRequest,
  withAgreement,
  withExactMac,
} from "../../support/proofs.js";

// Each rule is broken under `strict`, under a strict profile that tolerates just that, and under a profile whose list is
// empty and which is not strict, as one from before the setting.

const crossing = (name) => `[profiles.${name}.cross_certification]\ndomains = ["partner.example"]`;
const allowing = (rule) => `[profiles.${rule}]\nstrict = true\ntolerate = ["${rule}"]`;
const profiles = ["[profiles.earlier]\ntolerate = []", ...strictRules.map(allowing)];
const world = await testCa({
  pathLength: 1,
  config: [
    ...profiles,
    '[profiles.held]\nstrict = true\napproval = "manual"',
    '[profiles.forgetful]\nstrict = true\napproval = "manual"\ntolerate = ["reused_nonce"]',
    ...["strict", "earlier", "partial_ccr"].map(crossing),
  ].join("\n"),
});
const { ca, clock } = world;

/** A holder under the profile, enrolled by a registration authority so that no MAC is involved. */
const holderUnder = async (profile) => world.obtain(await world.authority({ profile }));
const asking = (holder, header) => holder.request("cr", x509Request(), header);
const unconfirmed = (holder) => asking(holder, { generalInfo: undefined });
const info = (type, infoValue?) => ({ infoType: infoTypes[type], infoValue });
const withInfo =
  (...generalInfo) =>
  async (profile) =>
    asking(await holderUnder(profile), { generalInfo, messageTime: clock.now });
const waitTime = info("confirmWaitTime", der.generalizedTime.write(clock.now));
const named = (...names) => info("certProfile", CertProfileValue.write(names));

async function revoking(profile, extra) {
  const holder = await holderUnder(profile);
  const body = revocationOf(holder.certificate);
  Object.assign(body.value[0].certDetails, await extra(holder));
  return holder.send(body);
}

async function crossRequest(profile, without?) {
  const partner = await world.authority({ profile, allow: ["CN=Partner CA", "*.partner.example"] });
  const template = {
    subject: "CN=Partner CA",
    version: 2,
    signingAlg: schemeIdentifier(defaultScheme(ca.issuing.publicKey)),
    issuer: ca.issuing.certificate.subject,
    validity: { notBefore: clock.now, notAfter: clock.now + 86_400 },
    extensions: [basicConstraints.create({ cA: true }, true)],
  };
  const messageTime = without === "messageTime" ? undefined : clock.now;
  if (without === "notAfter") template.validity.notAfter = undefined;
  else delete template[without];
  return partner.request("ccr", x509Request(template), { messageTime });
}

async function tinkeredPkcs10(profile, edit) {
  const signer = await newSigner();
  const { toBeSigned } = der.decode(Signed, await signCertificationRequest(host, [], signer), "request");
  return (await holderUnder(profile)).request(
    "p10cr",
    signStructure(signer, () => edit(Buffer.from(toBeSigned))),
  );
}

/** A holder of an X25519 key, which a registration authority has enrolled. */
async function agreeingUnder(profile) {
  const key = await agreementKeyPair();
  const { certificate } = await (await world.authority({ profile })).granted(vouched(agreementRequest(key)));
  return withAgreement(world, key, certificate);
}

async function batching(profile, shared) {
  const inner = await (await holderUnder(profile)).encode(question("caCerts"), shared);
  const other = await (await holderUnder(profile)).encode(question("caCerts"));
  return (await world.authority({ profile })).send({ kind: "nested", value: [inner, other] }, shared);
}

const ed448World = await testCa({ keyType: "ed448", config: profiles.join("\n") });
const host = parseName("CN=gw.example.org");
const question = (type, value?) => ({ kind: "genm", value: [info(type, value)] });

let makers = 0;
const cases = [
  [
    "3.1: a senderNonce is fresh",
    "reused_nonce",
    "error badSenderNonce",
    async (profile) => {
      const [holder, senderNonce] = [await holderUnder(profile), freshNonce()];
      expect(outcome(await holder.send(question("caCerts"), { senderNonce }))).toBe("genp");
      return asking(holder, { senderNonce });
    },
  ],
  [
    "3.1: a senderNonce is not the CA's own",
    "reused_nonce",
    "error badSenderNonce",
    async (profile) => {
      const holder = await holderUnder(profile);
      const reply = await unconfirmed(holder);
      return holder.follow(reply, confirmationOf(reply), { senderNonce: reply.header.senderNonce });
    },
  ],
  [
    "3.1: a signature's algorithm is one of RFC 9481",
    "unlisted_algorithm",
    "error badAlg",
    async (profile) => {
      const [{ protector, signer }, scheme] = [await holderUnder(profile), { key: "ec", hash: "sha3-256" }];
      const protect = (data) => signer.sign(scheme, data);
      return asking(world.client({ ...protector, algorithm: schemeIdentifier(scheme), protect }));
    },
  ],
  [
    "3.1: a MAC's algorithm is one of RFC 9481",
    "unlisted_algorithm",
    "error badAlg",
    async (profile) => {
      const { reference, secret } = await world.credential({ profile });
      const { algorithm, parameters } = newMacAlgorithm(100, "pbmac1");
      const misnamed = Buffer.from(
        parameters.toString("hex").replace("2a864886f70d01050c", "2a864886f70d01050d"),
        "hex",
      );
      return withExactMac(world, reference, secret, { algorithm, parameters: misnamed }).enrol(x509Request());
    },
  ],
  [
    "3.5: a certificate protects by signing",
    "agreement_mac",
    "error wrongIntegrity",
    async (profile) => (await agreeingUnder(profile)).send(question("caCerts")),
  ],
  [
    "4.1.1: a request has a subject or an alternative name",
    "missing_names",
    "kup badCertTemplate",
    async (profile) => (await holderUnder(profile)).request("kur", x509Request({ subject: emptyName })),
  ],
  [
    "4.1.1: a certHash has the length of its hash",
    "short_hash",
    "error badCertId",
    async (profile) => {
      const ra = await ed448World.authority({ profile });
      const reply = await unconfirmed(ra);
      return ra.follow(reply, confirmationOf(reply, { certHash: certificateHash(reply.delivered).subarray(0, 32) }));
    },
  ],
  [
    "4.1.4: a PKCS#10 request has version 0",
    "any_pkcs10",
    "cp badCertTemplate",
    (profile) =>
      tinkeredPkcs10(profile, (bytes) =>
        bytes.fill(1, bytes.indexOf("020100", "hex") + 2, bytes.indexOf("020100", "hex") + 3),
      ),
  ],
  [
    "4.1.4: a PKCS#10 request is DER",
    "any_pkcs10",
    "cp badDataFormat",
    (profile) =>
      tinkeredPkcs10(profile, (bytes) => {
        const [, ...rest] = der.decode(der.sequenceOf(der.any), bytes, "request");
        return der.writeElement(0x30, [Buffer.from("02810100", "hex"), ...rest]);
      }),
  ],
  [
    "4.1.6.3: a secret is as strong as the key that it protects",
    "short_secret",
    "ip notAuthorized",
    async (profile) => {
      const { reference, secret } = await world.credential({ profile });
      return withExactMac(world, reference, secret).enrol(generationRequest({ type: "ec", curve: "p521" }), {
        pvno: 3,
      });
    },
  ],
  [
    "4.2: an rr has nothing but its reason",
    "any_entry_details",
    "rp badRequest",
    async (profile) => {
      const holder = await holderUnder(profile);
      const body = revocationOf(holder.certificate);
      const invalidityDate = { extnID: "2.5.29.24", critical: false, extnValue: der.generalizedTime.write(clock.now) };
      body.value[0].crlEntryDetails.push(invalidityDate);
      return holder.send(body);
    },
  ],
  [
    "4.3.4: a CRL's issuer is a directory name",
    "any_crl_source",
    "error badRequest",
    async (profile) => {
      const list = CrlStatusList.write([{ source: { kind: "issuer", value: [dns("ca.example.org")] } }]);
      return (await holderUnder(profile)).send(question("crlStatusList", list));
    },
  ],
  [
    "5.2.2.2: a batch has a transactionID of its own",
    "any_transaction_id",
    "error transactionIdInUse",
    (profile) => batching(profile, { transactionID: freshNonce() }),
  ],
  [
    "5.2.2.2: a batch has a senderNonce of its own",
    "reused_nonce",
    "error badSenderNonce",
    (profile) => batching(profile, { senderNonce: freshNonce() }),
  ],
  [
    "5.2.3: an authority keeps the original's transactionID and senderNonce",
    "changed_header",
    "cp badRequest",
    async (profile) => {
      const request = await x509Request();
      const original = await (await holderUnder("default")).encode({ kind: "cr", value: [request] });
      const generalInfo = [info("origPKIMessage", der.writeElement(0x30, [original]))];
      return (await world.authority({ profile })).request("cr", request, { generalInfo });
    },
  ],
  [
    "RFC 9810 5.2.8.3: an agreeMAC comes in version 3",
    "any_proof_version",
    "cp unsupportedVersion",
    async (profile) => (await holderUnder(profile)).request("cr", agreeMacRequest(ca, await agreementKeyPair())),
  ],
  [
    "3.1: a transactionID has 128 bits",
    "any_transaction_id",
    "error badDataFormat",
    async (profile) => asking(await holderUnder(profile), { transactionID: randomBytes(15) }),
  ],
  [
    "3.1: a first message has no recipNonce",
    "early_recipient_nonce",
    "error badRecipientNonce",
    async (profile) => asking(await holderUnder(profile), { recipNonce: freshNonce() }),
  ],
  [
    "3.1: a signature comes with its senderKID",
    "missing_sender_kid",
    "error badMessageCheck",
    async (profile) => {
      const { signer, certificate } = await holderUnder(profile);
      return asking(world.client(signatureProtector(signer, { ...certificate, keyIdentifier: undefined }, [])));
    },
  ],
  [
    "3.1: implicitConfirm is NULL",
    "any_general_info",
    "error badRequest",
    withInfo(info("implicitConfirm", der.integer.write(1))),
  ],
  ["3.1: implicitConfirm has a value", "any_general_info", "error badRequest", withInfo(info("implicitConfirm"))],
  [
    "3.1: only a certificate request has implicitConfirm",
    "any_general_info",
    "error badRequest",
    async (profile) => {
      const holder = await holderUnder(profile);
      return holder.revoke(holder.certificate, 0, { generalInfo: [implicitConfirmInfo] });
    },
  ],
  [
    "3.1: confirmWaitTime is a GeneralizedTime",
    "any_general_info",
    "error badRequest",
    withInfo(info("confirmWaitTime", der.integer.write(60))),
  ],
  [
    "3.1: confirmWaitTime is not beside implicitConfirm",
    "any_general_info",
    "error badRequest",
    withInfo(waitTime, implicitConfirmInfo),
  ],
  [
    "3.1: confirmWaitTime comes with messageTime",
    "any_general_info",
    "error badRequest",
    async (profile) => asking(await holderUnder(profile), { generalInfo: [waitTime] }),
  ],
  [
    "3.1: certProfile has one name",
    "any_general_info",
    "error badRequest",
    (profile) => withInfo(named(profile, profile))(profile),
  ],
  [
    "3.1: an rr has no certProfile",
    "any_general_info",
    "error badRequest",
    async (profile) => {
      const holder = await holderUnder(profile);
      return holder.revoke(holder.certificate, 0, { generalInfo: [named(profile)] });
    },
  ],
  [
    "3.6.1: a client sends no error",
    "client_error",
    "error badRequest",
    async (profile) => {
      const holder = await holderUnder(profile);
      return holder.follow(await unconfirmed(holder), { kind: "error", value: { pKIStatusInfo: { status: 2 } } });
    },
  ],
  [
    "4.1.1: a key that can sign proves itself by signing",
    "indirect_proof",
    "cp badPOP",
    async (profile) => {
      const popo = { kind: "keyAgreement", value: { kind: "subsequentMessage", value: encrCert } };
      return (await holderUnder(profile)).request("cr", { ...(await x509Request()), popo }, { pvno: 3 });
    },
  ],
  [
    "4.1.1: a certificate is not encrypted",
    "encrypted_certificate",
    "cp badPOP",
    async (profile) => {
      const request = agreementRequest(await agreementKeyPair(), { kind: "subsequentMessage", value: encrCert });
      return (await holderUnder(profile)).request("cr", request, { pvno: 3 });
    },
  ],
  [
    "3.5: a poll echoes the CA's last nonce, although an answer was lost",
    "lost_answer",
    "error badRecipientNonce",
    async (profile) => {
      const holder = await holderUnder(profile);
      return holder.follow(await unconfirmed(holder), poll, { recipNonce: freshNonce() });
    },
  ],
  [
    "4.1.1: a certConf has one entry",
    "empty_confirmation",
    "error badRequest",
    async (profile) => {
      const holder = await holderUnder(profile);
      return holder.follow(await unconfirmed(holder), { kind: "certConf", value: [] });
    },
  ],
  [
    "4.1.2: a cr is signed under this PKI",
    "outside_cr",
    "cp notAuthorized",
    async (profile) => {
      const maker = await x509(`CN=Maker ${makers++}`, { extensions: caExtensions() });
      await world.trust([maker.certificate], { profile, sharesNames: true });
      const { signer, certificate } = await x509("CN=device", { issuer: maker });
      return asking(world.withCertificate(signer, certificate));
    },
  ],
  [
    "4.2: an rr has the certificate's subject",
    "any_cert_details",
    "rp badCertId",
    (profile) => revoking(profile, () => ({ subject: parseName("CN=other") })),
  ],
  [
    "4.2: an rr has the certificate's key",
    "any_cert_details",
    "rp badCertId",
    (profile) => revoking(profile, async () => ({ publicKey: keyToSpki((await newSigner()).publicKey) })),
  ],
  [
    "5.2.2.1: a wrapper copies the senderNonce",
    "any_wrapper_nonce",
    "error badSenderNonce",
    async (profile) => {
      const [holder, transactionID] = [await holderUnder("default"), freshNonce()];
      const inner = await holder.encode({ kind: "cr", value: [await x509Request()] }, { transactionID });
      return (await world.authority({ profile })).send({ kind: "nested", value: [inner] }, { transactionID });
    },
  ],
  ...["messageTime", "version", "signingAlg", "issuer", "notAfter"].map((field) => [
    "RFC 9810 D.6: a ccr has all its fields",
    "partial_ccr",
    "ccp badCertTemplate",
    (profile) => crossRequest(profile, field),
  ]),
];

it.each(cases)("%s", async (_, rule, refusal, send) => {
  const reply = await send("strict");
  expect([outcome(reply), reply.text]).toEqual([refusal, expect.stringContaining(rule)]);
  for (const profile of [rule, "earlier"]) {
    const { failInfo, text } = await send(profile);
    expect(failInfo, `${profile}: ${text}`).toBeUndefined();
  }
});

it.each([
  ["strict", "error badRequest", "revoked"],
  ["retry_after_refusal", "pkiconf", "valid"],
  ["earlier", "pkiconf", "valid"],
])("3.6.4: a refusal ends the transaction", async (profile, answer, status) => {
  const holder = await holderUnder(profile);
  const reply = await unconfirmed(holder);
  const confirming = (sender, header?) => sender.follow(reply, confirmationOf(reply), header);
  expect(outcome(await confirming(holder, { recipNonce: freshNonce() }))).toBe("error badRecipientNonce");
  expect([outcome(await confirming(holder)), await world.statuses(reply)]).toEqual([answer, [status]]);
});

it("lets nobody else end a transaction by being refused in it", async () => {
  const [holder, stranger] = [await holderUnder("strict"), await holderUnder("strict")];
  const reply = await unconfirmed(holder);
  expect(outcome(await stranger.follow(reply, confirmationOf(reply)))).toBe("error badRequest");
  expect(outcome(await holder.follow(reply, confirmationOf(reply)))).toBe("pkiconf");
});

it("has a case for every rule", () => {
  expect(new Set([...cases.map(([, rule]) => rule), "retry_after_refusal"])).toEqual(new Set(strictRules));
});

describe("a message that comes again", () => {
  it("is named as a replay of its transaction, or of its nonce where the transaction left no record", async () => {
    const holder = await holderUnder("strict");
    const bodies = [{ kind: "cr", value: [await x509Request()] }, question("caCerts")];
    const answers = [];
    for (const bytes of await Promise.all(bodies.map((body) => holder.encode(body))))
      answers.push(outcome(await holder.post(bytes)), outcome(await holder.post(bytes)));
    expect(answers).toEqual(["cp accepted", "error transactionIdInUse", "genp", "error badSenderNonce"]);
  });

  it("does not end a request that waits, however late it comes", async () => {
    const ra = await world.authority({ profile: "held" });
    const waiting = await unconfirmed(ra);
    const { transactionID, senderNonce: recipNonce } = waiting.header;
    const first = await ra.encode(poll, { transactionID, recipNonce, messageTime: clock.now });
    const latest = await ra.follow(await ra.post(first), poll);
    clock.now += 3600;
    expect([outcome(await ra.post(first)), outcome(await ra.follow(latest, poll))]).toEqual([
      "error badSenderNonce",
      "pollRep",
    ]);
  });

  it("does not end it either where no nonce is remembered", async () => {
    const ra = await world.authority({ profile: "forgetful" });
    const { transactionID, senderNonce: recipNonce } = (await unconfirmed(ra)).header;
    const first = await ra.encode(poll, { transactionID, recipNonce });
    const latest = await ra.follow(await ra.post(first), poll);
    const replies = [await ra.post(first), await ra.follow(latest, poll)];
    expect(replies.map(outcome)).toEqual(["error badRecipientNonce", "pollRep"]);
  });

  it.each(["strict", "default", "client_error"])("ends nothing under %s if it is the CA's own", async (profile) => {
    const { reference, secret } = await world.credential({ profile });
    const client = withExactMac(world, reference, secret);
    const request = await client.encode({ kind: "ir", value: [await x509Request()] });
    const granted = await world.transport(request);
    for (let reply of [granted, await world.transport(request)])
      for (let round = 0; round < 3; round++) reply = await world.transport(reply);
    const reply = world.read(granted, client.macKey);
    expect(outcome(await client.follow(reply, confirmationOf(reply)))).toBe("pkiconf");
  });

  it("is forgotten after its time, and not before", async () => {
    const [ra, senderNonce] = [await world.authority({ profile: "strict" }), freshNonce()];
    const answers = [];
    for (const wait of [0, nonceMemory, 1]) {
      clock.now += wait;
      await forgetOldNonces(ca);
      answers.push(outcome(await ra.send(question("caCerts"), { senderNonce })));
    }
    clock.now -= nonceMemory + 1;
    expect(answers).toEqual(["genp", "error badSenderNonce", "genp"]);
  });

  it("is taken once when two workers get its nonce at one moment", async () => {
    const [holder, senderNonce, other] = [await holderUnder("strict"), freshNonce(), await world.secondWorker()];
    const senders = [holder, other.client(holder.protector)];
    const replies = await Promise.all(senders.map((sender) => asking(sender, { senderNonce })));
    expect(replies.map(outcome).sort()).toEqual(["cp accepted", "error badSenderNonce"]);
  });
});

it("grants what keeps to those rules", async () => {
  const replies = [
    await withInfo(waitTime, named("strict"))("strict"),
    await crossRequest("strict"),
    await revoking("strict", ({ certificate }) => ({
      subject: certificate.subject,
      publicKey: keyToSpki(certificate.publicKey),
    })),
  ];
  expect(replies.map(({ failInfo, text }) => failInfo && text)).toEqual([undefined, undefined, undefined]);
});

describe("under any profile", () => {
  it("3.6.2: a certReqId that is too large is refused in the response", async () => {
    const { certReq, popo } = await x509Request();
    const request = { certReq: CertRequest.of({ ...certReq.value, certReqId: 1n << 70n }), popo };
    expect(outcome(await (await world.credential()).enrol(request))).toBe("ip badRequest");
  });

  it("3.5: an unknown MAC is a bad algorithm", async () => {
    const { protector } = await world.credential();
    const reply = await world.client({ ...protector, algorithm: { algorithm: "1.2.3.4" } }).enrol(x509Request());
    expect([outcome(reply), reply.text]).toEqual(["error badAlg", expect.stringMatching(/no MAC.*1\.2\.3\.4/)]);
  });

  it("3.5: a sender that names the signer's issuer fails the message's check", async () => {
    const { signer, certificate } = await world.holder();
    const { certificate: issuer } = ca.issuing;
    const protector = { ...signatureProtector(signer, certificate, [issuer]), sender: issuer.subject };
    const reply = await asking(world.client(protector));
    expect([outcome(reply), reply.text]).toEqual([
      "error badMessageCheck",
      expect.stringContaining("The sender is not"),
    ]);
  });

  it("4.2: an rr for an X.509 certificate by its key is told how to name it", async () => {
    const holder = await world.holder();
    const reply = await holder.revoke({ key: true, signer: holder.signer });
    expect([outcome(reply), reply.text]).toEqual(["rp badCertId", expect.stringContaining("issuer and serialNumber")]);
  });
});
