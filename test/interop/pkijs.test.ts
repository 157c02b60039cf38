import { readFileSync } from "node:fs";
import * as pki from "pkijs";
import { expect, it } from "vitest";
import { revoke } from "../../src/admin/revocation/revoke.js";
import { answerStatusRequest } from "../../src/ca/revocation/ocsp.js";
import { generateKey } from "../../src/crypto/generation.js";
import { namedSpecs } from "../../src/crypto/key-spec.js";
import { toPrivateKeyObject } from "../../src/crypto/private-key.js";
import { softwareSigner } from "../../src/crypto/signer.js";
import { certificateRecipient, envelop, passwordRecipient } from "../../src/x509/cms/enveloped-data.js";
import { signContent } from "../../src/x509/cms/signed-data.js";
import { byOperator, idOf, testCa } from "../support/ca.js";
import { flipped } from "../support/scratch.js";

// PKI.js shares no code with our CMS and OCSP, so it can judge them.

const world = await testCa({ time: Math.floor(Date.now() / 1000) });
const { ca } = world;
const copy = (bytes) => new Uint8Array(bytes);
const theirs = ({ der }) => pki.Certificate.fromBER(copy(der));
const [root, issuing] = [ca.root.certificate, ca.issuing.certificate].map(theirs);
const content = { type: "1.2.840.113549.1.7.1", bytes: Buffer.from("a generated key") };

it("is loaded by the source only to write PKCS#12", async () => {
  const sources = import.meta.glob("../../src/**/*.ts", { query: "?raw" });
  const users = Object.keys(sources).filter((path) => readFileSync(new URL(path, import.meta.url)).includes('"pkijs"'));
  expect(users).toEqual(["../../src/x509/pkcs12-writer.ts"]);
});

it("verifies our SignedData, and not once it has changed", async () => {
  const signed = await signContent(content, ca.cmpSigner.signer, ca.cmpSigner.certificate, [ca.issuing.certificate]);
  function verify(bytes) {
    const data = pki.SignedData.fromBER(copy(bytes));
    // PKI.js takes every key identifier for a SHA-1 hash, and ours are SHA-256. The signature does not cover this field.
    const { issuer, serialNumber } = theirs(ca.cmpSigner.certificate);
    data.signerInfos[0].sid = new pki.IssuerAndSerialNumber({ issuer, serialNumber });
    return data.verify({ signer: 0, trustedCerts: [root], checkChain: true }).catch(() => false);
  }
  expect([await verify(signed), await verify(flipped(signed, signed.indexOf(content.bytes)))]).toEqual([true, false]);
});

it.each(["rsa2048", "p256"])("opens our EnvelopedData for a %s key", async (type) => {
  const key = toPrivateKeyObject(await generateKey(namedSpecs[type]));
  const { certificate } = await world.obtain(await world.credential(), { signer: softwareSigner(key) });
  const envelope = pki.EnvelopedData.fromBER(copy(await envelop(content, certificateRecipient(certificate))));
  const recipientPrivateKey = copy(key.export({ type: "pkcs8", format: "der" }));
  const opened = await envelope.decrypt(0, { recipientCertificate: theirs(certificate), recipientPrivateKey });
  expect(Buffer.from(opened)).toEqual(content.bytes);
});

it("reads our EnvelopedData for a password, whose key wrap it does not implement", async () => {
  const { recipientInfos } = pki.EnvelopedData.fromBER(copy(await envelop(content, passwordRecipient(Buffer.of(1)))));
  expect(recipientInfos[0].value.keyEncryptionAlgorithm.algorithmId).toBe("1.2.840.113549.1.9.16.3.9");
});

it("verifies our OCSP answers, before and after a revocation", async () => {
  const holder = await world.holder();
  const certificate = theirs(holder.certificate);
  async function status() {
    const request = new pki.OCSPRequest();
    await request.createForCertificate(certificate, { hashAlgorithm: "SHA-256", issuerCertificate: issuing });
    const { content: bytes } = await answerStatusRequest(ca, Buffer.from(request.toSchema(true).toBER()));
    const answer = pki.OCSPResponse.fromBER(copy(bytes));
    const basic = pki.BasicOCSPResponse.fromBER(answer.responseBytes.response.valueBlock.valueHexView);
    basic.certs = [issuing];
    return [await basic.verify({ trustedCerts: [root] }), await answer.getCertificateStatus(certificate, issuing)];
  }
  expect(await status()).toEqual([true, { isForCertificate: true, status: 0 }]);
  await revoke(ca, idOf(holder), byOperator());
  expect(await status()).toEqual([true, { isForCertificate: true, status: 1 }]);
});
