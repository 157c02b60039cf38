import type { Key } from "./key.js";
import { nativeType } from "./key-material.js";
import { makePacket, type Packet, packetTypes } from "./packet.js";
import { type Signature, signatureTypes, writeSignature } from "./signature.js";
import { digestPrefixOf, readSignatureFields, signatureProblem, type Target } from "./signing.js";
import { findSubpacket, type Subpacket, subpacket, subpacketTypes } from "./subpackets.js";
import { backSignaturesIn } from "./view.js";
import { writeMpi } from "./wire.js";

// Much of a signature packet is not signed, so anyone can make endless copies of one, of any size. These functions
// give each signature one form, which is the one that GnuPG and Sequoia write.

function rewritten(packet: Packet, signature: Signature, keyId: Buffer, more: readonly Subpacket[] = []): Packet {
  const { version, hashed, signedPart, algorithm, hashId, digestPrefix, value } = signature;
  const has = (type: number): boolean => findSubpacket(hashed, type) !== undefined;
  const hint = !has(subpacketTypes.issuerKeyId) && !(version === 6 && has(subpacketTypes.issuerFingerprint));
  const body =
    version === 3
      ? Buffer.concat([
          Buffer.of(packet.body[0] ?? 3, 5),
          signedPart,
          keyId,
          Buffer.of(algorithm, hashId),
          digestPrefix,
          value,
        ])
      : writeSignature(signature, [...(hint ? [subpacket(subpacketTypes.issuerKeyId, keyId)] : []), ...more]);
  return body.equals(packet.body) ? packet : makePacket(packetTypes.signature, body);
}

/** For a signature that nobody has verified. All but its unhashed area stays, since an approval covers all else. */
export function tidyUnverified(packet: Packet, signature: Signature, issuerId: Buffer): Packet {
  return rewritten(packet, signature, issuerId);
}

/** The binding's unhashed back-signature, if it has a good one. */
function backSignature(binding: Signature, target: Target): Subpacket[] {
  const { subkey } = target;
  if (binding.type !== signatureTypes.subkeyBinding || subkey === undefined) return [];
  const good = backSignaturesIn({ ...binding, hashed: [] }).find(
    (each) => each.version !== 3 && signatureProblem(each, subkey, target) === undefined,
  );
  if (good === undefined || findSubpacket(binding.hashed, subpacketTypes.embeddedSignature)) return [];
  const { body } = tidyVerified(makePacket(packetTypes.signature, writeSignature(good)), good, subkey, target);
  return [subpacket(subpacketTypes.embeddedSignature, body)];
}

export function tidyVerified(packet: Packet, signature: Signature, issuer: Key, target: Target): Packet {
  const isNative = nativeType(signature.algorithm) !== undefined;
  const value = isNative ? signature.value : Buffer.concat(readSignatureFields(signature).map(writeMpi));
  const mended = { ...signature, value, digestPrefix: digestPrefixOf(signature, target) };
  return rewritten(packet, mended, issuer.keyId, backSignature(signature, target));
}
