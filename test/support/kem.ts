import { expect } from "vitest";
import { CertRequest, encrCert } from "../../src/cmp/crmf.js";
import { ciphertextRequest, kemMacKey, secretIn, usualKemMac } from "../../src/cmp/kem-mac.js";
import { freshNonce, x509Choice } from "../../src/cmp/message.js";
import { agreementProtector, unprotectedMessage } from "../../src/cmp/protection.js";
import { generatePrivateKey } from "../../src/crypto/generation.js";
import { keyToSpki } from "../../src/crypto/spki.js";
import { contentTypes } from "../../src/x509/bundle.js";
import { parseCertificate } from "../../src/x509/certificate.js";
import { openEnvelope } from "../../src/x509/cms/enveloped-data.js";
import { directoryName } from "../../src/x509/general-name.js";
import { emptyName, parseName } from "../../src/x509/name.js";
import { confirmationOf } from "./ca.js";

// Requests and requesters with ML-KEM keys.

export function kemRequest(key, template = {}, value = encrCert) {
  const certTemplate = { subject: parseName("CN=gw.example.org"), publicKey: keyToSpki(key.publicKey), ...template };
  return {
    certReq: CertRequest.of({ certReqId: 0n, certTemplate }),
    popo: { kind: "keyEncipherment", value: { kind: "subsequentMessage", value } },
  };
}

export async function openCertificate({ delivered, text }, key) {
  expect(delivered?.kind, text).toBe("envelopedData");
  return parseCertificate(await openEnvelope(delivered.value, key, contentTypes.data), "strict");
}

export async function kemHolder(requester, type = "mlkem768") {
  const key = await generatePrivateKey(type);
  const reply = await requester.enrol(kemRequest(key), { pvno: 3, generalInfo: undefined });
  const certificate = await openCertificate(reply, key);
  await requester.follow(reply, confirmationOf({ ...reply, delivered: x509Choice(certificate) }));
  return { key, certificate };
}

export function ciphertextQuestion(certificate, transactionID = freshNonce(), body = ciphertextRequest) {
  const fields = { pvno: 3, recipient: directoryName(emptyName), transactionID, senderNonce: freshNonce() };
  return unprotectedMessage(fields, certificate.subject, body, [x509Choice(certificate)]);
}

export async function askForSecret(world, { key, certificate }, transactionID = freshNonce(), body?) {
  const reply = world.read(await world.transport(ciphertextQuestion(certificate, transactionID, body)));
  return { reply, transactionID, secret: reply.kind === "genp" ? secretIn(reply.message.body.value, key) : undefined };
}

/** A requester for one transaction. */
export async function withSecretFor(world, holder, id?) {
  const { secret, transactionID } = await askForSecret(world, holder, id);
  const client = world.client(
    agreementProtector(kemMacKey(secret, transactionID, usualKemMac), holder.certificate, []),
  );
  return { ...client, transactionID, send: (body, header = {}) => client.send(body, { transactionID, ...header }) };
}
