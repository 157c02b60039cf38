import { noBytes } from "../base/bytes.js";
import { attempt, CertbridgeError, fail } from "../base/errors.js";
import type { Seconds } from "../base/time.js";
import type { Key } from "./key.js";
import { type Packet, packetTypes } from "./packet.js";
import {
  findSubpacket,
  findTime,
  readSubpackets,
  type Subpacket,
  subpacketTypes,
  writeSubpackets,
} from "./subpackets.js";
import { malformed, Reader, writeCounted } from "./wire.js";

/** RFC 9580 section 5.2.1. */
export const signatureTypes = {
  genericCertification: 0x10,
  positiveCertification: 0x13,
  /** From draft-dkg-openpgp-1pa3pc. */
  approval: 0x16,
  subkeyBinding: 0x18,
  primaryKeyBinding: 0x19,
  directKey: 0x1f,
  keyRevocation: 0x20,
  subkeyRevocation: 0x28,
  certificationRevocation: 0x30,
} as const;

export function isCertification(type: number): boolean {
  return type >= signatureTypes.genericCertification && type <= signatureTypes.positiveCertification;
}

export function isRevocation(type: number): boolean {
  const { keyRevocation, subkeyRevocation, certificationRevocation } = signatureTypes;
  return type === keyRevocation || type === subkeyRevocation || type === certificationRevocation;
}

/** The body of a signature packet (RFC 9580 sections 5.2.2 and 5.2.3). It says nothing of validity. */
export interface Signature {
  readonly version: 3 | 4 | 6;
  readonly type: number;
  readonly algorithm: number;
  readonly hashId: number;
  /** The received bytes that the signature covers. */
  readonly signedPart: Buffer;
  /** For version 3, the creation time and the key ID are presented as subpackets too. */
  readonly hashed: readonly Subpacket[];
  readonly unhashed: readonly Subpacket[];
  readonly digestPrefix: Buffer;
  readonly salt: Buffer;
  /** The algorithm-specific fields. */
  readonly value: Buffer;
}

function parseVersion3(reader: Reader): Signature {
  const signedPart = reader.counted(1, "hashed material");
  if (signedPart.length !== 5) malformed("the hashed material of a version 3 signature must be 5 bytes");
  const keyId = reader.bytes(8, "key ID");
  return {
    version: 3,
    type: signedPart.readUInt8(0),
    algorithm: reader.number(1, "algorithm"),
    hashId: reader.number(1, "hash algorithm"),
    signedPart,
    hashed: [{ type: subpacketTypes.creationTime, critical: false, data: signedPart.subarray(1) }],
    unhashed: [{ type: subpacketTypes.issuerKeyId, critical: false, data: keyId }],
    digestPrefix: reader.bytes(2, "digest prefix"),
    salt: noBytes,
    value: reader.rest(),
  };
}

export function parseSignature(body: Buffer): Signature {
  const reader = new Reader(body);
  const version = reader.number(1, "signature version");
  if (version === 2 || version === 3) return parseVersion3(reader);
  if (version !== 4 && version !== 6) fail("unsupported_algorithm", `version ${version} signatures are not supported.`);
  const lengthSize = version === 6 ? 4 : 2;
  return {
    version,
    type: reader.number(1, "signature type"),
    algorithm: reader.number(1, "algorithm"),
    hashId: reader.number(1, "hash algorithm"),
    hashed: readSubpackets(reader.counted(lengthSize, "hashed area")),
    signedPart: body.subarray(0, reader.offset),
    unhashed: readSubpackets(reader.counted(lengthSize, "unhashed area")),
    digestPrefix: reader.bytes(2, "digest prefix"),
    salt: version === 6 ? reader.counted(1, "salt") : noBytes,
    value: reader.rest(),
  };
}

/** The signature in a packet, if it holds one that parses. Others must not halt anything (RFC 9580 section 5.2.5). */
export function signatureIn(packet: Pick<Packet, "type" | "body">): Signature | undefined {
  const signature = packet.type === packetTypes.signature ? attempt(() => parseSignature(packet.body)) : undefined;
  return signature instanceof CertbridgeError ? undefined : signature;
}

type Header = Pick<Signature, "type" | "algorithm" | "hashId" | "hashed"> & { readonly version: 4 | 6 };

export function writeSignedPart({ version, type, algorithm, hashId, hashed }: Header): Buffer {
  return Buffer.concat([
    Buffer.of(version, type, algorithm, hashId),
    writeCounted(version === 6 ? 4 : 2, writeSubpackets(hashed)),
  ]);
}

/** A signature body of version 4 or 6. */
export function writeSignature(
  fields: Pick<Signature, "version" | "signedPart" | "digestPrefix" | "salt" | "value">,
  unhashed: readonly Subpacket[] = [],
): Buffer {
  const { version, signedPart, digestPrefix, salt, value } = fields;
  const area = writeCounted(version === 6 ? 4 : 2, writeSubpackets(unhashed));
  return Buffer.concat([signedPart, area, digestPrefix, version === 6 ? writeCounted(1, salt) : noBytes, value]);
}

/** A signature without a creation time never verifies, so the zero is only ever used to sort. */
export function createdAt(signature: Signature): Seconds {
  return findTime(signature.hashed, subpacketTypes.creationTime) ?? 0;
}

export function expiresAt(signature: Signature): Seconds | undefined {
  const lifetime = findTime(signature.hashed, subpacketTypes.expirationTime);
  return lifetime ? createdAt(signature) + lifetime : undefined;
}

/** False only if the signature names other keys alone. The names are hints: verifying is what decides. */
export function mayBeIssuedBy(signature: Signature, key: Key): boolean {
  const hints = [...signature.hashed, ...signature.unhashed].flatMap(({ type, data }) => {
    if (type === subpacketTypes.issuerKeyId) return data.equals(key.keyId);
    return type === subpacketTypes.issuerFingerprint ? data.subarray(1).equals(key.fingerprint) : [];
  });
  return hints.length === 0 || hints.includes(true);
}

/** The key ID that these subpackets give, from a fingerprint if there is one. */
function issuerIdIn(subpackets: readonly Subpacket[]): Buffer | undefined {
  const fingerprint = findSubpacket(subpackets, subpacketTypes.issuerFingerprint);
  if (fingerprint?.length === 21) return fingerprint.subarray(13);
  if (fingerprint?.length === 33) return fingerprint.subarray(1, 9);
  const id = findSubpacket(subpackets, subpacketTypes.issuerKeyId);
  return id?.length === 8 ? id : undefined;
}

/** Whom a signature names as its issuer. What is signed goes before what anyone could have added. */
export function issuerIdOf({ hashed, unhashed }: Signature): Buffer | undefined {
  return issuerIdIn(hashed) ?? issuerIdIn(unhashed);
}

/** Its issuer meant it for its own keyring alone (RFC 9580 section 5.2.3.19). */
export function isLocal({ hashed }: Signature): boolean {
  return findSubpacket(hashed, subpacketTypes.exportable)?.[0] === 0;
}

export function signaturesIn(packets: readonly Packet[]): Signature[] {
  return packets.flatMap((packet) => signatureIn(packet) ?? []);
}

/** A primary key or a subkey, as opposed to a certification. */
export function revokesKey({ type }: Signature): boolean {
  return type === signatureTypes.keyRevocation || type === signatureTypes.subkeyRevocation;
}
