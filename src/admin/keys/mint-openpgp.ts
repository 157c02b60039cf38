import { hex } from "../../base/bytes.js";
import type { Seconds } from "../../base/time.js";
import { openPgpAddress } from "../../ca/config/addresses.js";
import type { KeyType } from "../../crypto/key-spec.js";
import { isComposite } from "../../crypto/post-quantum/algorithms.js";
import { keyFlags } from "../../openpgp/algorithms.js";
import {
  type Certificate,
  mergeCertificates,
  primaryKeyOf,
  userIdsOf,
  writeCertificates,
} from "../../openpgp/certificate.js";
import { makeKey } from "../../openpgp/key.js";
import { makePacket, packetTypes } from "../../openpgp/packet.js";
import { signatureTypes } from "../../openpgp/signature.js";
import { makeSignature, type SigningKey } from "../../openpgp/signing.js";
import { subpacket, subpacketTypes, timeSubpacket } from "../../openpgp/subpackets.js";
import type { NewAuthorityRow } from "../../store/authorities.js";
import { authorityBackdating, authorityLifetime, type Minting } from "./mint-x509.js";

// Makes the CA's own OpenPGP keys.

/** Complete trust, at any depth. What a relying party gave the one key is the most that the other can get. */
const fullTrust = Buffer.of(255, 120);

/** The certificate, with a trust signature by another key of this CA. */
export async function endorse(certificate: Certificate, by: SigningKey, created: Seconds): Promise<Certificate> {
  const request = {
    type: signatureTypes.genericCertification,
    created,
    subpackets: [subpacket(subpacketTypes.trust, fullTrust)],
  };
  const components = [];
  for (const { packet } of userIdsOf(certificate))
    components.push({
      packet,
      followers: [await makeSignature(by, { primary: primaryKeyOf(certificate), identity: packet }, request)],
    });
  return mergeCertificates(certificate, { primary: certificate.primary, components });
}

/** RFC 9580 section 5.2.3.31. It voids all that the key ever signed, whatever date a thief puts on it. */
const materialCompromised = 2;

export async function revokeAsCompromised(
  { primary, components }: Certificate,
  self: SigningKey,
  created: Seconds,
): Promise<Certificate> {
  const subpackets = [subpacket(subpacketTypes.revocationReason, Buffer.of(materialCompromised))];
  const request = { type: signatureTypes.keyRevocation, created, subpackets };
  const revocation = await makeSignature(self, { primary: self.key }, request);
  return { primary: { ...primary, followers: [revocation, ...primary.followers] }, components };
}

/** Only version 6 can be composite. The version 4 key then has the type `classical`. */
export function typeForVersion(version: 4 | 6, asked: KeyType, classical: KeyType = "ed25519"): KeyType {
  return version === 4 && isComposite(asked) ? classical : asked;
}

/** Each of the `earlier` keys endorses it. */
export async function mintOpenPgp(
  { config, keys, keyType, now }: Omit<Minting, "generation">,
  version: 4 | 6,
  earlier: readonly SigningKey[] = [],
): Promise<SigningKey & { readonly row: NewAuthorityRow }> {
  const role = `openpgp-v${version}` as const;
  const created = now - authorityBackdating;
  const { signer, record } = await keys.create(keyType, role);
  const key = makeKey(version, created, signer.publicKey);
  const identity = makePacket(packetTypes.userId, Buffer.from(`${config.name} <${openPgpAddress(config)}>`));
  const subpackets = [
    // OpenPGP.js verifies a certification only if its issuer may also sign data.
    subpacket(subpacketTypes.keyFlags, Buffer.of(keyFlags.certify | keyFlags.sign), true),
    timeSubpacket(subpacketTypes.keyExpirationTime, authorityLifetime, true),
  ];
  const direct = await makeSignature(
    { key, signer },
    { primary: key },
    { type: signatureTypes.directKey, created, subpackets },
  );
  const binding = await makeSignature(
    { key, signer },
    { primary: key, identity },
    { type: signatureTypes.positiveCertification, created, subpackets },
  );
  let certificate: Certificate = {
    primary: { packet: makePacket(packetTypes.publicKey, key.body), followers: [direct] },
    components: [{ packet: identity, followers: [binding] }],
  };
  for (const each of earlier) certificate = await endorse(certificate, each, created);
  const row = {
    id: hex(key.fingerprint),
    role,
    certificate: writeCertificates([certificate]),
    parent: null,
    private_key: record,
  };
  return { key, signer, row };
}
