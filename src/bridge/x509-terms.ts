import { fail } from "../base/errors.js";
import { isoTime, type Seconds } from "../base/time.js";
import { allHashes } from "../crypto/hashes.js";
import { checkFitsX509 } from "../crypto/spki.js";
import { encryptionFlags } from "../openpgp/algorithms.js";
import type { Certificate } from "../openpgp/certificate.js";
import { makeKey, publicKeyOf } from "../openpgp/key.js";
import { findSubpacket, subpacketTypes } from "../openpgp/subpackets.js";
import { viewCertificate } from "../openpgp/view.js";
import type { KeyUsage } from "../x509/extensions.js";
import { keyDifference } from "./key.js";

/** What an X.509 certificate for an OpenPGP key should say. */
export interface X509Terms {
  readonly keyCreation: Seconds;
  readonly keyUsage: readonly KeyUsage[];
  /** From the primary User ID, if it is `Name <address>` or an address. */
  readonly name: string | undefined;
  readonly address: string | undefined;
  /** Conversion makes version 4 packets in their usual form. Any other key keeps its fingerprint only on a keyring. */
  readonly keepsFingerprint: boolean;
}

export function x509TermsFor(certificate: Certificate, now: Seconds): X509Terms {
  const { primary, userIds, subkeys } = viewCertificate(certificate, { time: now, hashes: allHashes });
  const { key, standing } = primary;
  checkFitsX509(publicKeyOf(key).type);
  if (standing.state === "revoked") fail("key_revoked", "The OpenPGP key was revoked by its holder.");
  if (standing.state === "expired")
    fail("key_expired", `The OpenPGP key expired at ${isoTime(standing.since)}. Extend it first.`);
  const valid = userIds.filter((each) => each.standing.state === "valid");
  const first =
    valid.find(({ binding }) => binding && findSubpacket(binding.hashed, subpacketTypes.primaryUserId)?.[0]) ??
    valid[0];
  const text = first?.own.packet.body.toString() ?? "";
  const [, name, bracketed, bare] = /^(?:(?:([^<>]+) )?<([^<>\s]+@[^<>\s]+)>|([^<>\s]+@[^<>\s]+))$/.exec(text) ?? [];
  // An EC key encrypts as a subkey with the same numbers.
  const encrypts = [primary, ...subkeys].some(
    (each) =>
      (each.flags ?? 0) & encryptionFlags &&
      each.standing.state === "valid" &&
      each.key !== undefined &&
      keyDifference(each.key, publicKeyOf(key)) === undefined,
  );
  const encryption = publicKeyOf(key).type === "ec" ? "keyAgreement" : "keyEncipherment";
  return {
    keyCreation: key.created,
    keyUsage: encrypts ? ["digitalSignature", encryption] : ["digitalSignature"],
    name,
    address: bracketed ?? bare,
    keepsFingerprint: makeKey(4, key.created, publicKeyOf(key)).body.equals(key.body),
  };
}
