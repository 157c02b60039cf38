import { noBytes, toBigInt } from "../../base/bytes.js";
import { fail, within } from "../../base/errors.js";
import { canAgree } from "../../crypto/agreement.js";
import type { HashName } from "../../crypto/hashes.js";
import { findKeyDefect } from "../../crypto/key-checks.js";
import { isMlKem } from "../../crypto/post-quantum/algorithms.js";
import { canTransportKeys, type KeyKind, keyKind, modulusBits, type PublicKey } from "../../crypto/public-key.js";
import { inWhichHalf, type Scheme, schemeFromIdentifier, verifySignature } from "../../crypto/signature.js";
import { sameKey } from "../../crypto/spki.js";
import type { Possession } from "../../store/schema.js";
import type { CertificationRequest } from "../../x509/request.js";
import type { Profile } from "../config/profile.js";

// The keys, hashes and proofs of possession that a profile takes.

export function checkKeyKind({ name, key_types }: Profile, kind: KeyKind, place: string, remedy = ""): void {
  if (!key_types.includes(kind))
    fail(
      "unsupported_algorithm",
      `${place} is of type ${kind}. The profile "${name}" takes ${key_types.join(", ")}. ${remedy}`.trim(),
    );
}

const newKey = "Make a new key.";

/** What one profile may find too weak, and another not. `place` starts a sentence, such as "The primary key". */
export function checkStrength(profile: Profile, key: PublicKey, place: string, remedy = newKey): void {
  const { name, min_modulus_bits, max_modulus_bits, min_rsa_exponent } = profile;
  checkKeyKind(profile, keyKind(key), place, remedy);
  const bits = modulusBits(key);
  if (bits !== undefined && (bits < min_modulus_bits || bits > max_modulus_bits))
    fail(
      "weak_key",
      `${place} has ${bits} bits. The profile "${name}" takes ${min_modulus_bits} to ${max_modulus_bits}. ${remedy}`,
    );
  if (key.type === "rsa" && key.e.length <= 4 && toBigInt(key.e) < BigInt(min_rsa_exponent))
    fail(
      "weak_key",
      `${place} has the exponent ${toBigInt(key.e)}. The profile "${name}" takes none under ${min_rsa_exponent}. ${remedy}`,
    );
}

/** What no profile takes. The key's size must have been bounded. */
export function checkSoundness(key: PublicKey, place: string, remedy = newKey): void {
  const defect = findKeyDefect(key);
  if (defect !== undefined) fail("weak_key", `${place} is unsafe: ${defect}. ${remedy}`);
}

export function checkKey(profile: Profile, key: PublicKey, place: string): void {
  checkStrength(profile, key, place);
  checkSoundness(key, place);
}

export function checkHash(
  profile: Profile,
  hash: HashName | undefined,
  place: string,
  remedy = "Sign with SHA-256.",
): void {
  if (hash !== undefined && !profile.hashes.includes(hash)) {
    fail(
      "unsupported_algorithm",
      `${place} uses ${hash}, which the profile "${profile.name}" does not take. ${remedy}`,
    );
  }
}

/** A signature by the key to be certified, over one of the given encodings of the request. */
interface SignedProof {
  readonly kind: "signature";
  readonly scheme: Scheme;
  readonly signature: Buffer;
  readonly messages: readonly Buffer[];
  /** The key that the signed message names, if it is not the request itself. */
  readonly namedKey?: PublicKey;
  /** What was signed does not name its requester, so anyone could have copied it. */
  readonly isAnonymous?: boolean;
}

/**
 * Besides a signature: `vouched` if a registration authority has checked it, and `shown` if the protocol has. An `indirect`
 * one is to come, when the requester decrypts its certificate. A `challenge` is only asked for, and proves nothing.
 */
export type Proof = SignedProof | { readonly kind: "vouched" | "shown" | "indirect" | "challenge" };

/** For a request whose proof has been checked, and whose key is its own. */
export function possessionBy(proof: Proof | undefined): Possession {
  if (proof?.kind === "signature" && proof.isAnonymous) return "claimed";
  if (proof?.kind === "signature" || proof?.kind === "shown") return "proved";
  return proof?.kind === "indirect" ? "challenged" : "claimed";
}

/** For a proof that is in the request. */
export function checkProof(profile: Profile, key: PublicKey, proof: Proof | undefined): void {
  if (isMlKem(key.type) && (proof === undefined || proof.kind === "signature"))
    fail("bad_proof", "An ML-KEM key cannot sign. Prove its possession with encrCert or challengeResp.");
  if (proof === undefined)
    fail("bad_proof", "The request has no proof of possession. Sign it with the key to be certified.");
  if (proof.kind === "vouched" || proof.kind === "shown") return;
  if (proof.kind !== "signature")
    fail("bad_proof", "This key must sign the request. It cannot use encrCert or challengeResp.");
  if (
    !sameKey(key, proof.namedKey ?? key) ||
    !proof.messages.some((message) => verifySignature(key, proof.scheme, message, proof.signature))
  ) {
    const where = inWhichHalf(key, proof.messages[0] ?? noBytes, proof.signature);
    fail(
      "bad_proof",
      `The proof of possession does not verify${where}. Sign the request with the key to be certified.`,
    );
  }
  checkHash(profile, proof.scheme.hash, "The proof of possession");
}

export function checkIndirectProof(key: PublicKey, takesEnvelope: boolean): void {
  if (key.type === "rsa" && !canTransportKeys(key))
    fail("bad_proof", "Nothing can be encrypted to an RSA key with so long an exponent. Sign the request with it.");
  if (key.type === "rsa") return;
  if (!canAgree(key) && !isMlKem(key.type))
    fail("bad_proof", `Nothing can be encrypted to a key of the type ${key.type}. Sign the request with it.`);
  if (!takesEnvelope) fail("unsupported_version", "Encrypting to this key needs CMP version 3.");
}

export function checkNoProof(proof: Proof | undefined): void {
  if (proof !== undefined)
    fail("bad_proof", "The request leaves its key for the CA to generate, so it can have no proof of possession.");
}

/** A PKCS#10 request's signature is its proof of possession. */
export function proofIn({ signed }: CertificationRequest): SignedProof {
  const scheme = within(
    "The proof of possession cannot be used",
    () => schemeFromIdentifier(signed.signatureAlgorithm),
    "bad_proof",
  );
  return { kind: "signature", scheme, signature: signed.signatureValue, messages: [signed.toBeSigned] };
}
