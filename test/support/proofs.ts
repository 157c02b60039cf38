import { createHash, createHmac, diffieHellman } from "node:crypto";
import { agreementKey } from "../../src/ca/issuance/agreement-keys.js";
import { usualAgreementMac } from "../../src/cmp/agreement-mac.js";
import { CertRequest } from "../../src/cmp/crmf.js";
import { deriveMacKey, newMacAlgorithm } from "../../src/cmp/password-mac.js";
import { agreementProtector, macProtector } from "../../src/cmp/protection.js";
import { agreementCurve, agreementSpec } from "../../src/crypto/agreement.js";
import { generateKeyObject } from "../../src/crypto/generation.js";
import { algorithmForSpec, fromKeyObject, keyToSpki, toKeyObject } from "../../src/crypto/spki.js";
import { parseName } from "../../src/x509/name.js";

// Requests and requesters whose keys do not sign.

const subject = parseName("CN=gw.example.org");

export const agreementKeyPair = (curve = "x25519") => generateKeyObject(agreementSpec(curve));

export function agreementRequest(key, popo?, template = {}) {
  const certTemplate = { subject, publicKey: keyToSpki(fromKeyObject(key)), ...template };
  return {
    certReq: CertRequest.of({ certReqId: 0n, certTemplate }),
    popo: popo && { kind: "keyAgreement", value: popo },
  };
}

export function generationRequest(spec?) {
  const publicKey = spec && { algorithm: algorithmForSpec(spec), subjectPublicKey: Buffer.alloc(0) };
  return { certReq: CertRequest.of({ certReqId: 0n, certTemplate: { subject, publicKey } }) };
}

export async function agreeWith(ca, privateKey) {
  const { certificate } = await agreementKey(ca, agreementCurve(fromKeyObject(privateKey)));
  return { peer: certificate, secret: diffieHellman({ privateKey, publicKey: toKeyObject(certificate.publicKey) }) };
}

/** RFC 9810 section 5.1.3.2, without the product's code. */
function dhMacKey(secret) {
  const key = createHash("sha256").update(secret).digest();
  return { algorithm: usualAgreementMac, compute: (data) => createHmac("sha256", key).update(data).digest() };
}

export async function agreeMacRequest(ca, key, prover = key, template = {}) {
  const { certReq } = agreementRequest(key, undefined, template);
  const value = dhMacKey((await agreeWith(ca, prover)).secret).compute(certReq.der);
  return agreementRequest(key, { kind: "agreeMAC", value: { algId: usualAgreementMac, value } }, template);
}

/** A requester that protects its messages with DHBasedMac. */
export async function withAgreement(world, key, certificate) {
  const macKey = dhMacKey((await agreeWith(world.ca, key)).secret);
  return { ...world.client(agreementProtector(macKey, certificate, []), macKey), certificate, key };
}

/** A requester with a shared secret that names its reference in both places, as RFC 9483 asks. */
export function withExactMac(world, reference, secret, algorithm = newMacAlgorithm(100)) {
  const key = deriveMacKey(Buffer.from(secret), algorithm);
  return {
    ...world.client(macProtector(key, parseName(`CN=${reference}`), Buffer.from(reference)), key, reference),
    secret,
  };
}
