import { hex } from "../../base/bytes.js";
import { attempt, type CertbridgeError, fail, within } from "../../base/errors.js";
import { isoTime, type Seconds } from "../../base/time.js";
import { allHashes } from "../../crypto/hashes.js";
import { budgetOf } from "../../crypto/post-quantum/verifying-ahead.js";
import { modulusBits } from "../../crypto/public-key.js";
import { keyFlags, possibleFlags } from "../../openpgp/algorithms.js";
import { type Certificate, packetsOf, primaryKeyOf } from "../../openpgp/certificate.js";
import { hasUnknownAlgorithm, type Key, publicKeyOf } from "../../openpgp/key.js";
import { isTooWeak, postQuantumTitle, postQuantumType } from "../../openpgp/post-quantum.js";
import { noSelfSignature } from "../../openpgp/self-signatures.js";
import { mayBeIssuedBy, signatureIn } from "../../openpgp/signature.js";
import { isTooShort } from "../../openpgp/signing.js";
import {
  backSignaturesIn,
  type CertificateView,
  type ComponentView,
  type KeyView,
  viewCertificate,
} from "../../openpgp/view.js";
import type { Profile } from "../config/profile.js";
import { checkKey, checkSoundness } from "./keys.js";
import { checkSelfSignatureHashes, type Part, replacement, resigning } from "./self-signature-hashes.js";
import { checkSubkeyStrength } from "./subkeys.js";

// Whether an OpenPGP key, with its subkeys and self-signatures, is fit to be certified.

/** A key with ten User IDs and ten subkeys, all renewed yearly for twenty years, has fewer. Each costs a verification. */
const maximumSelfSignatures = 500;

/** For the post-quantum ones. With the request's proof, it has room for 24 of the slowest, which nearly fill a request. */
export function selfSignatureBudget(): (cost: number) => void {
  return budgetOf(maximumSelfSignatures, () =>
    fail(
      "too_large",
      "The key has more post-quantum self-signatures than the CA verifies at once. Send only the newest of each.",
    ),
  );
}

export function checkOpenPgpKey(profile: Profile, key: Key, place: string): void {
  checkKey(
    profile,
    within(`${place} cannot be used`, () => publicKeyOf(key)),
    place,
  );
}

/** Whether it has nothing that even claims to be a self-signature. */
export function isBare({ standing }: ComponentView): boolean {
  return standing.state === "unbound" && standing.reason === noSelfSignature;
}

function hasShortHash({ standing }: ComponentView): boolean {
  return standing.state === "unbound" && standing.reason.endsWith(isTooShort);
}

function otherRemedy(reason: string): string {
  if (reason.endsWith(isTooWeak)) return "Sign it anew, with SHA-512.";
  return reason.includes("key flags")
    ? "Sign it anew, with other flags."
    : "Export the key again from the program that holds it.";
}

function checkHasBinding(component: ComponentView, place: string, part: Omit<Part, "expires">): void {
  const { standing } = component;
  if (standing.state !== "unbound") return;
  const remedy = hasShortHash(component) ? resigning(part) : otherRemedy(standing.reason);
  fail("bad_self_signature", `${place} cannot be used: ${standing.reason}. ${remedy}`);
}

/** Refuses a User ID or the primary key if its self-signature is missing, bad, or has a hash that the profile does not take. */
export function checkBound(
  profile: Profile,
  { primary }: CertificateView,
  component: ComponentView,
  place: string,
): void {
  checkHasBinding(component, place, { primary: primary.key });
  const { standing, binding } = component;
  if (standing.state === "valid" && binding !== undefined)
    checkSelfSignatureHashes(profile, binding, place, { primary: primary.key, expires: primary.expires });
}

/** Throws for a subkey that sinks its key. Returns what to tell its holder of one that only stays behind. */
function judgeSubkey(
  profile: Profile,
  primary: Key,
  subkey: KeyView<Key | undefined>,
  number: number,
): string | undefined {
  const { key, binding, expires, standing, own } = subkey;
  const place = `The subkey ${key === undefined ? number : hex(key.fingerprint)}`;
  if (standing.state === "unbound" && (own.packet.body[0] ?? 0) > 6)
    return `${place} is of version ${own.packet.body[0]}, whose binding cannot be checked, so it was left out.`;
  if (hasShortHash(subkey) && profile.openpgp.withhold_weak_subkeys)
    return `${place} was left out, since the hash of its binding is too short. ${resigning({ primary, subkey: key })}`;
  checkHasBinding(subkey, place, { primary, subkey: key });
  if (key === undefined || binding === undefined || standing.state !== "valid") return undefined;

  const part = { primary, subkey: key, expires };
  // GnuPG has no such keys.
  const remedy = postQuantumType(key.algorithm) ? "Revoke it, and add another." : replacement(part, binding);
  const material = hasUnknownAlgorithm(key) ? undefined : within(`${place} cannot be used`, () => publicKeyOf(key));
  const weakness = attempt((): undefined => {
    checkSubkeyStrength(profile, key, place, remedy);
    checkSelfSignatureHashes(profile, binding, place, part);
  });
  const isCostly = material !== undefined && (modulusBits(material) ?? 0) > profile.max_modulus_bits;
  if (weakness !== undefined && !profile.openpgp.withhold_weak_subkeys) throw weakness;
  // Looking for defects in a very large one would take too long, and it is withheld anyway.
  if (material !== undefined && !isCostly) checkSoundness(material, place, remedy);
  return weakness && `${weakness.message} Until then, the directory withholds that subkey.`;
}

/** For each subkey, its fault, a remark for its holder, or nothing. */
export function judgeSubkeys(
  profile: Profile,
  { primary, subkeys }: CertificateView,
): (CertbridgeError | string | undefined)[] {
  return subkeys.map((subkey, index) => attempt(() => judgeSubkey(profile, primary.key, subkey, index + 1)));
}

/**
 * What the holder has signed, provided that the primary key is fit. Its subkeys, and whether it needs a self-signature,
 * are left to the caller.
 */
export function viewFitCertificate(profile: Profile, certificate: Certificate, now: Seconds): CertificateView {
  const key = primaryKeyOf(certificate);
  if (key.version === 3) fail("unsupported_algorithm", "Version 3 keys are not certified. Make a new key.");
  // Its certification could start no earlier, and so would end past the profile's limit.
  if (key.created > now + profile.max_clock_skew)
    fail("bad_self_signature", `The key is dated ${isoTime(key.created)}, which is in the future. Check your clock.`);
  if (postQuantumType(key.algorithm) && !(possibleFlags(key.algorithm) & keyFlags.certify))
    fail("unsupported_algorithm", `An ${postQuantumTitle(key.algorithm)} key cannot sign, so it can only be a subkey.`);
  // The size of the key and the number of signatures are bounded before any is verified.
  checkOpenPgpKey(profile, key, "The primary key");
  const claimed = packetsOf(certificate)
    .flatMap((packet) => signatureIn(packet) ?? [])
    .filter((signature) => mayBeIssuedBy(signature, key));
  // A revocation in the wrong place is tried on every component.
  if (
    claimed.length + claimed.flatMap(backSignaturesIn).length + certificate.components.length >
    maximumSelfSignatures
  ) {
    fail(
      "too_large",
      `The key has over ${maximumSelfSignatures} self-signatures, User IDs and subkeys. Export it with --export-options export-minimal.`,
    );
  }

  // Any hash binds here, so that a retired subkey with an old binding can come along, and so that a weak
  // hash elsewhere gets a refusal of its own. A key made a moment ago on a clock that runs ahead is not early.
  const view = viewCertificate(certificate, { time: now + profile.max_clock_skew, hashes: allHashes });
  const { standing } = view.primary;
  if (standing.state === "revoked")
    fail("key_revoked", `The key ${hex(key.fingerprint)} was revoked by its holder. Make a new key.`);
  if (standing.state === "expired") {
    fail(
      "key_expired",
      `The key ${hex(key.fingerprint)} is valid only until ${isoTime(standing.since)}. Extend it, or make a new key.`,
    );
  }
  return view;
}
