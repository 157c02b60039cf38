import { fail } from "../base/errors.js";
import { hmacWithSha256 } from "../crypto/hashes.js";
import { deriveWithHkdf, hkdfWithSha256 } from "../crypto/hkdf.js";
import { decapsulate } from "../crypto/kem.js";
import type { PrivateKey } from "../crypto/private-key.js";
import { AlgorithmIdentifier } from "../crypto/spki.js";
import * as der from "../der/index.js";
import { hmacHash, hmacKey, type MacKey } from "./mac.js";
import { infoTypes, type PkiBody, type PkiMessage } from "./message.js";

// A MAC under a secret that the receiver has encapsulated to the sender's key (RFC 9810 section 5.1.3.4).

export const kemBasedMac = "1.2.840.113533.7.66.16";

const kemContext = der.optional(der.explicit(0, der.octetString));

export const KemBmParameter = der.sequence({
  kdf: AlgorithmIdentifier,
  kemContext,
  len: der.integer,
  mac: AlgorithmIdentifier,
});

const KemOtherInfo = der.sequence({
  staticString: der.sequenceOf(der.utf8String),
  transactionID: der.octetString,
  kemContext,
});

export const KemCiphertextInfo = der.sequence({ kem: AlgorithmIdentifier, ct: der.octetString });

export const usualKemMac: AlgorithmIdentifier = {
  algorithm: kemBasedMac,
  parameters: KemBmParameter.write({ kdf: hkdfWithSha256, len: 32, mac: { algorithm: hmacWithSha256 } }),
};

/** The sender chooses the length, so a forger would choose one that can be guessed. */
const keyLengths = { least: 16, most: 256 };

export function kemMacKey(secret: Buffer, transactionID: Buffer, algorithm: AlgorithmIdentifier): MacKey {
  const parameters = algorithm.parameters ?? fail("malformed_der", "The MAC algorithm has no parameters.");
  const { kdf, kemContext, len, mac } = der.decode(KemBmParameter, parameters, "KemBMParameter");
  if (len < keyLengths.least || len > keyLengths.most)
    fail("unsupported_algorithm", `The MAC's key must have ${keyLengths.least} to ${keyLengths.most} bytes. Use 32.`);
  const context = KemOtherInfo.write({ staticString: ["CMP-KEM"], transactionID, kemContext });
  return hmacKey(algorithm, hmacHash(mac), deriveWithHkdf(kdf, secret, context, len));
}

export const ciphertextRequest: PkiBody = { kind: "genm", value: [{ infoType: infoTypes.kemCiphertextInfo }] };

/** It is the one message that needs no protection, since its sender can give none before the answer. */
export function asksForCiphertext({ header, body: { value: body }, protection }: PkiMessage): boolean {
  const [only, second] = body.kind === "genm" ? body.value : [];
  const isAsked = only?.infoType === infoTypes.kemCiphertextInfo && only.infoValue === undefined && !second;
  return isAsked && protection === undefined && header.value.protectionAlg === undefined;
}

export function secretIn(answer: PkiBody, key: PrivateKey): Buffer {
  const infos = answer.kind === "genp" ? answer.value : [];
  const value =
    infos.find(({ infoType }) => infoType === infoTypes.kemCiphertextInfo)?.infoValue ??
    fail("bad_reply", "the reply has none.");
  const { kem, ct } = der.decode(KemCiphertextInfo, value, "KemCiphertextInfo");
  return decapsulate(key, kem, ct);
}
