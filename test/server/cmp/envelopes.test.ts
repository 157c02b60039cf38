import { createDecipheriv, pbkdf2Sync } from "node:crypto";
import * as asn1js from "asn1js";
import * as pkijs from "pkijs";
import { expect, it } from "vitest";
import { approvePending, listPending } from "../../../src/admin/pending.js";
import { PbmParameter } from "../../../src/cmp/password-mac.js";
import { generatePrivateKey } from "../../../src/crypto/generation.js";
import { OneAsymmetricKey } from "../../../src/crypto/private-key.js";
import { schemeIdentifier } from "../../../src/crypto/signature.js";
import { softwareSigner } from "../../../src/crypto/signer.js";
import { keyToSpki } from "../../../src/crypto/spki.js";
import * as der from "../../../src/der/index.js";
import { contentTypes } from "../../../src/x509/bundle.js";
import { parseCertificate, Signed, TbsCertificate } from "../../../src/x509/certificate.js";
import { openEnvelope } from "../../../src/x509/cms/enveloped-data.js";
import { verifyContent } from "../../../src/x509/cms/signed-data.js";
import { keyPurposes, keyUsage } from "../../../src/x509/extensions.js";
import { signStructure } from "../../../src/x509/sign.js";
import { confirmationOf, outcome, poll, testCa } from "../../support/ca.js";
import { caExtensions, x509 } from "../../support/keys.js";
import { generationRequest, withExactMac } from "../../support/proofs.js";

// Generated keys as RFC 9483 section 4.1.6 has them. PKI.js reads the structures.

const world = await testCa({ pvno: 3, config: '[profiles.held]\nstrict = true\napproval = "manual"' });
const { ca } = world;
const ra = await world.authority({ profile: "strict" });
const bytesOf = (block) => Buffer.from(block.valueBlock.valueHexView);
const envelopeIn = ({ envelope }) => new pkijs.EnvelopedData({ schema: asn1js.fromBER(envelope).result });
const protectorOf = ({ message }) => parseCertificate(message.extraCerts[0].value);
const opened = (reply, key) => openEnvelope(reply.envelope, key, contentTypes.signedData, [protectorOf(reply)]);

async function holderOf(type, request = {}, authority = ra) {
  const key = await generatePrivateKey(type);
  return { ...(await world.obtain(authority, { signer: softwareSigner(key), ...request })), key };
}

async function strictCredential(profile = "strict") {
  const { reference, secret } = await world.credential({ profile });
  return withExactMac(world, reference, secret);
}

let makers = 0;

/** A device whose certificate has no key identifier. */
async function unidentified(type, profile = "strict") {
  const [maker, key] = [
    await x509(`CN=Maker ${makers++}`, { extensions: caExtensions() }),
    await generatePrivateKey(type),
  ];
  await world.trust([maker.certificate], { profile, sharesNames: true });
  const { signer, certificate } = await x509("CN=device", { issuer: maker, signer: softwareSigner(key) });
  const fields = der.decode(TbsCertificate, der.decode(Signed, certificate.der, "certificate").toBeSigned, "fields");
  const bare = parseCertificate(
    await signStructure(maker.signer, () => TbsCertificate.write({ ...fields, extensions: undefined })),
  );
  return { ...world.withCertificate(signer, bare), certificate: bare, key };
}

it("4.1.6: a generated key needs version 3", async () => {
  expect(outcome(await (await strictCredential()).enrol(generationRequest(), { pvno: 2 }))).toBe(
    "ip unsupportedVersion",
  );
});

it("4.1.6: an envelope has one recipient, and holds SignedData under a fresh AES key", async () => {
  const requester = await strictCredential();
  const contentKeys = [];
  for (const reply of [await requester.granted(generationRequest()), await requester.granted(generationRequest())]) {
    const { recipientInfos, encryptedContentInfo: content } = envelopeIn(reply);
    expect([recipientInfos.length, content.contentType, content.contentEncryptionAlgorithm.algorithmId]).toEqual([
      1,
      "1.2.840.113549.1.7.2",
      "2.16.840.1.101.3.4.1.42",
    ]);
    contentKeys.push(unwrapped(recipientInfos[0].value, requester.secret).toString("hex"));
  }
  expect([...new Set(contentKeys)].map(({ length }) => length * 4)).toEqual([256, 256]);
});

it("4.1.6: the key is in a package of its own, which a key generation authority has signed", async () => {
  const requester = await strictCredential();
  const reply = await requester.granted(generationRequest());
  const bytes = await openEnvelope(reply.envelope, Buffer.from(requester.secret));
  const { version, digestAlgorithms, encapContentInfo, signerInfos } = new pkijs.SignedData({
    schema: asn1js.fromBER(bytes).result,
  });
  const [info] = signerInfos;
  const { content, signer, certificates } = verifyContent(bytes);
  expect([version, signerInfos.length, info.version, bytesOf(info.sid)]).toEqual([3, 1, 3, signer.keyIdentifier]);
  expect([...digestAlgorithms, info.digestAlgorithm].map((each) => each.algorithmId)).toEqual(
    Array(2).fill("2.16.840.1.101.3.4.2.1"),
  );
  expect(info.signatureAlgorithm.algorithmId).toBe(schemeIdentifier({ key: "ec", hash: "sha256" }).algorithm);
  expect(info.signedAttrs.attributes.map(({ type }) => type)).toEqual(["1.2.840.113549.1.9.3", "1.2.840.113549.1.9.4"]);
  expect(certificates.map((each) => each.der)).toEqual([signer.der, ca.issuing.certificate.der]);
  expect([signer.keyPurposes.includes(keyPurposes.cmKGA), encapContentInfo.eContentType]).toEqual([
    true,
    "2.16.840.1.101.2.1.2.78.5",
  ]);
  const { algorithm, subjectPublicKey } = keyToSpki(reply.certificate.publicKey);
  expect(der.decode(der.sequenceOf(OneAsymmetricKey), content.bytes, "package")).toMatchObject([
    { version: 1, privateKeyAlgorithm: algorithm, publicKey: subjectPublicKey },
  ]);
});

it("4.1.6: the requester's certificate allows its key to receive one", async () => {
  const extensions = [keyUsage.create(["digitalSignature"], true)];
  for (const holder of [
    await holderOf("rsa2048", { extensions }),
    await holderOf("p256", { extensions }),
    await holderOf("ed25519"),
  ])
    expect(outcome(await holder.request("cr", generationRequest()))).toBe("cp notAuthorized");
});

it("4.1.6.1: an RSA certificate gets key transport, under its key identifier", async () => {
  const holder = await holderOf("rsa2048");
  const reply = await holder.request("cr", generationRequest());
  const { version, recipientInfos } = envelopeIn(reply);
  const { rid, keyEncryptionAlgorithm, version: own } = recipientInfos[0].value;
  expect([version, own, bytesOf(rid), keyEncryptionAlgorithm.algorithmId]).toEqual([
    2,
    2,
    holder.certificate.keyIdentifier,
    "1.2.840.113549.1.1.7",
  ]);
  expect(verifyContent(await opened(reply, holder.key)).content.type).toBe(contentTypes.keyPackage);
});

it.each(["p256", "p384", "p521"])(
  "4.1.6.2: an EC certificate gets key agreement, with the key that signs every reply of its transaction",
  async (type) => {
    const holder = await holderOf(type);
    const reply = await holder.request("kur", generationRequest(), { generalInfo: undefined });
    const { version, recipientInfos } = envelopeIn(reply);
    const { originator, ukm, keyEncryptionAlgorithm, recipientEncryptedKeys, version: own } = recipientInfos[0].value;
    const [{ rid }, second] = recipientEncryptedKeys.encryptedKeys;
    const { senderKID } = reply.header;
    expect([version, own, bytesOf(originator.value), bytesOf(ukm).length, second]).toEqual([
      2,
      3,
      senderKID,
      16,
      undefined,
    ]);
    expect(bytesOf(rid.value.subjectKeyIdentifier)).toEqual(holder.certificate.keyIdentifier);
    const wrap = new pkijs.AlgorithmIdentifier({ schema: keyEncryptionAlgorithm.algorithmParams });
    expect([keyEncryptionAlgorithm.algorithmId, wrap.algorithmId]).toEqual([
      "1.3.132.1.11.1",
      "2.16.840.1.101.3.4.1.45",
    ]);
    expect(verifyContent(await opened(reply, holder.key)).content.type).toBe(contentTypes.keyPackage);
    const last = await holder.follow(reply, confirmationOf(reply), { pvno: 2 });
    expect([last.kind, last.header.senderKID]).toEqual(["pkiconf", senderKID]);
  },
);

it.each(["rsa2048", "p256"])(
  "4.1.6.2: a certificate without a key identifier is named by issuer and serial number",
  async (type) => {
    for (const profile of ["strict", "default"]) {
      const device = await unidentified(type, profile);
      const reply = await device.granted(generationRequest());
      const { rid, recipientEncryptedKeys } = envelopeIn(reply).recipientInfos[0].value;
      const { issuer, serialNumber } = rid ?? recipientEncryptedKeys.encryptedKeys[0].rid.value;
      expect([Buffer.from(issuer.valueBeforeDecode), serialNumber.toBigInt()]).toEqual([
        device.certificate.issuer.der,
        BigInt(`0x${device.certificate.serial}`),
      ]);
      expect(verifyContent(await opened(reply, device.key)).content.type).toBe(contentTypes.keyPackage);
    }
  },
);

function unwrapped({ keyDerivationAlgorithm, encryptedKey }, secret) {
  const { salt, iterationCount } = new pkijs.PBKDF2Params({ schema: keyDerivationAlgorithm.algorithmParams });
  const key = pbkdf2Sync(secret, bytesOf(salt), iterationCount, 32, "sha256");
  return createDecipheriv("id-aes256-wrap", key, Buffer.alloc(8, 0xa6)).update(bytesOf(encryptedKey));
}

it("4.1.6.3: a shared secret gets PBKDF2 with a salt of its own, and AES key wrap", async () => {
  const reply = await (await strictCredential()).granted(generationRequest());
  const { version, recipientInfos } = envelopeIn(reply);
  const { keyDerivationAlgorithm: derivation, keyEncryptionAlgorithm: wrap, version: own } = recipientInfos[0].value;
  expect([version, own, derivation.algorithmId, wrap.algorithmId]).toEqual([
    3,
    0,
    "1.2.840.113549.1.5.12",
    "2.16.840.1.101.3.4.1.45",
  ]);
  const { salt } = new pkijs.PBKDF2Params({ schema: derivation.algorithmParams });
  expect(bytesOf(salt)).not.toEqual(der.decode(PbmParameter, reply.header.protectionAlg.parameters, "MAC").salt);
});

it("signs with the envelope's key from the first reply of a request that waits", async () => {
  const device = await unidentified("p256", "held");
  const waiting = await device.enrol(generationRequest());
  const polled = await device.follow(waiting, poll);
  await approvePending(ca, "operator:test", (await listPending(ca))[0].id);
  const reply = await device.follow(polled, poll);
  const originator = bytesOf(envelopeIn(reply).recipientInfos[0].value.originator.value);
  expect([waiting, polled, reply].map(({ header }) => header.senderKID)).toEqual(Array(3).fill(originator));
});

it("keeps the earlier form, and the usual signer, under any other profile", async () => {
  const holder = await holderOf("p256", {}, await world.authority());
  const reply = await holder.request("cr", generationRequest());
  expect(reply.header.senderKID).toEqual(ca.cmpSigner.certificate.keyIdentifier);
  expect(envelopeIn(reply).recipientInfos[0].value.originator.value).toBeInstanceOf(pkijs.OriginatorPublicKey);
  const underSecret = envelopeIn(await (await world.credential()).granted(generationRequest()));
  expect(underSecret.recipientInfos[0].value.keyEncryptionAlgorithm.algorithmId).toBe("1.2.840.113549.1.9.16.3.9");
  expect(await world.auditProblems()).toEqual([]);
});
