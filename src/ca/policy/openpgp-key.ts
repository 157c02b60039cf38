import { hex } from "../../base/bytes.js";
import { fail, within } from "../../base/errors.js";
import { isoTime, type Seconds } from "../../base/time.js";
import { allHashes } from "../../crypto/hashes.js";
import { hashById } from "../../openpgp/algorithms.js";
import { type Certificate, packetsOf, primaryKeyOf } from "../../openpgp/certificate.js";
import { type Key, publicKeyOf } from "../../openpgp/key.js";
import { noSelfSignature } from "../../openpgp/self-signatures.js";
import { mayBeIssuedBy, type Signature, signatureIn } from "../../openpgp/signature.js";
import { backSignaturesIn, type CertificateView, type ComponentView, viewCertificate } from "../../openpgp/view.js";
import type { Profile } from "../config.js";
import { checkHash, checkKey } from "./keys.js";

/** A key with ten User IDs and ten subkeys, all renewed yearly for twenty years, has fewer. Each costs a verification. */
const maximumSelfSignatures = 500;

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

/** Refuses a component whose self-signature is missing, bad, or made with a hash that the profile does not take. */
export function checkBound(profile: Profile, { standing, binding }: ComponentView, place: string): void {
  if (standing.state === "unbound") {
    fail(
      "bad_self_signature",
      `${place} cannot be used: ${standing.reason}. Export the key again from the program that holds it.`,
    );
  }
  if (standing.state === "valid" && binding !== undefined) checkSelfSignatureHashes(profile, binding, place);
}

export function checkSelfSignatureHashes(profile: Profile, binding: Signature, place: string): void {
  const remedy = 'Renew it, for instance with "gpg --cert-digest-algo SHA256 --quick-set-expire".';
  for (const { hashId } of [binding, ...backSignaturesIn(binding)])
    checkHash(profile, hashById(hashId)?.name, `A self-signature on t${place.slice(1)}`, remedy);
}

/**
 * What the holder has signed, provided that the primary key and every subkey in use are fit.
 * Whether the primary key needs a self-signature is left to the caller.
 */
export function viewFitCertificate(profile: Profile, certificate: Certificate, now: Seconds): CertificateView {
  const key = primaryKeyOf(certificate);
  if (key.version === 3) fail("unsupported_algorithm", "Version 3 keys are not certified. Make a new key.");
  // Its certification could start no earlier, and so would end past the profile's limit.
  if (key.created > now + profile.max_clock_skew)
    fail("bad_self_signature", `The key is dated ${isoTime(key.created)}, which is in the future. Check your clock.`);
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

  for (const [index, subkey] of view.subkeys.entries()) {
    const place = `The subkey ${subkey.key === undefined ? index + 1 : hex(subkey.key.fingerprint)}`;
    if (subkey.key !== undefined && subkey.standing.state === "valid") checkOpenPgpKey(profile, subkey.key, place);
    checkBound(profile, subkey, place);
  }
  return view;
}
