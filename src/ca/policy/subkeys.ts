import { attempt, CertbridgeError, fail, within } from "../../base/errors.js";
import type { Seconds } from "../../base/time.js";
import { isPostQuantum } from "../../crypto/post-quantum/algorithms.js";
import { algorithms, hashById } from "../../openpgp/algorithms.js";
import type { Component } from "../../openpgp/certificate.js";
import { hasUnknownAlgorithm, type Key, parseSubkey, publicKeyOf } from "../../openpgp/key.js";
import { readKeyFields } from "../../openpgp/key-material.js";
import { packetTypes } from "../../openpgp/packet.js";
import { isHardRevocation } from "../../openpgp/self-signatures.js";
import { createdAt, type Signature, signaturesIn, signatureTypes } from "../../openpgp/signature.js";
import { expiryIn } from "../../openpgp/view.js";
import type { Profile } from "../config/profile.js";
import { checkStrength } from "./keys.js";
import { weakHashIn } from "./self-signature-hashes.js";

// A certification binds a User ID to the primary key, so a subkey that the profile finds weak need not sink it. Nobody
// should encrypt to such a subkey on the CA's word, though, so the directory withholds it.

/** Its signatures gave the key away, and RFC 9580 section 9.1 has withdrawn it. */
const signingElgamal = 20;

/** An uncompressed point on a curve of 256 bits. */
const leastPointLength = 65;

/** The curve is not one that we know, but its points show its size. */
function isOnSmallCurve({ algorithm, materialBytes }: Key): boolean {
  if (algorithm !== algorithms.ecdh && algorithm !== algorithms.ecdsa) return false;
  const fields = attempt(() => readKeyFields(algorithm, materialBytes, false));
  const point = fields instanceof CertbridgeError ? undefined : fields.values[0];
  return point?.[0] === 4 && point.length < leastPointLength;
}

export function checkSubkeyStrength(profile: Profile, subkey: Key, place: string, remedy = "Make a new key."): void {
  if (!hasUnknownAlgorithm(subkey)) {
    const key = within(`${place} cannot be used`, () => publicKeyOf(subkey));
    // None of these is weak, and a profile from before they had names in `key_types` has always taken them.
    if (!isPostQuantum(key.type)) checkStrength(profile, key, place, remedy);
  } else if (subkey.algorithm === signingElgamal)
    fail("weak_key", `${place} is of a withdrawn kind of ElGamal. ${remedy}`);
  else if (isOnSmallCurve(subkey)) fail("weak_key", `${place} is on a curve of under 256 bits. ${remedy}`);
}

/** GnuPG passes over a revocation that has MD5, and would go on encrypting to the subkey. */
function isHonoured(revocation: Signature, now: Seconds): boolean {
  return hashById(revocation.hashId)?.name !== "md5" && (isHardRevocation(revocation) || createdAt(revocation) <= now);
}

/** Programs differ over two of one second, and over one from the future, so any of those may be the one in force. */
function possibleBindings(bindings: readonly Signature[], now: Seconds): Signature[] {
  const newest = Math.max(...bindings.map(createdAt).filter((created) => created <= now));
  return bindings.filter((each) => createdAt(each) >= newest);
}

/** For a component that has only verified signatures. An expired or revoked subkey is served, so that everyone learns of that. */
export function isWithheld(profile: Profile, { packet, followers }: Component, now: Seconds): boolean {
  if (packet.type !== packetTypes.publicSubkey) return false;
  const signatures = signaturesIn(followers);
  const revocations = signatures.filter(({ type }) => type === signatureTypes.subkeyRevocation);
  if (revocations.some((each) => isHonoured(each, now))) return false;
  const subkey = parseSubkey(packet.body);
  const bindings = signatures.filter((each) => !revocations.includes(each));
  const live = possibleBindings(bindings, now).filter(
    (each) => (expiryIn(each, subkey) ?? Number.POSITIVE_INFINITY) > now,
  );
  if (live.length === 0) return false;
  const isWeak = attempt(() => checkSubkeyStrength(profile, subkey, "It")) instanceof CertbridgeError;
  return isWeak || live.some((binding) => weakHashIn(profile, binding) !== undefined);
}
