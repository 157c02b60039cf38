import { bigEndian } from "../base/bytes.js";
import type { Seconds } from "../base/time.js";
import { malformed, Reader, writeVariableLength } from "./wire.js";

/** RFC 9580 section 5.2.3.7. */
export const subpacketTypes = {
  creationTime: 2,
  expirationTime: 3,
  exportable: 4,
  trust: 5,
  regularExpression: 6,
  revocable: 7,
  keyExpirationTime: 9,
  preferredCiphers: 11,
  revocationKey: 12,
  issuerKeyId: 16,
  notation: 20,
  preferredHashes: 21,
  preferredCompression: 22,
  keyServerPreferences: 23,
  preferredKeyServer: 24,
  primaryUserId: 25,
  policyUri: 26,
  keyFlags: 27,
  signersUserId: 28,
  revocationReason: 29,
  features: 30,
  signatureTarget: 31,
  embeddedSignature: 32,
  issuerFingerprint: 33,
  intendedRecipient: 35,
  approvedCertifications: 37,
  preferredAeadCiphersuites: 39,
} as const;

// A critical notation asks us to know that notation, and we know none.
const recognised = new Set<number>(Object.values(subpacketTypes).filter((type) => type !== subpacketTypes.notation));

const fixedLengths: Readonly<Record<number, number>> = {
  [subpacketTypes.creationTime]: 4,
  [subpacketTypes.expirationTime]: 4,
  [subpacketTypes.exportable]: 1,
  [subpacketTypes.trust]: 2,
  [subpacketTypes.revocable]: 1,
  [subpacketTypes.keyExpirationTime]: 4,
  [subpacketTypes.issuerKeyId]: 8,
  [subpacketTypes.primaryUserId]: 1,
};

export interface Subpacket {
  readonly type: number;
  readonly critical: boolean;
  readonly data: Buffer;
}

export function subpacket(type: number, data: Buffer, critical = false): Subpacket {
  return { type, critical, data };
}

export function timeSubpacket(type: number, value: Seconds, critical = false): Subpacket {
  return subpacket(type, bigEndian(value, 4), critical);
}

export function readSubpackets(area: Buffer): Subpacket[] {
  const reader = new Reader(area);
  const subpackets: Subpacket[] = [];
  while (reader.remaining > 0) {
    const bytes = reader.bytes(reader.variableLength(reader.number(1, "subpacket length")), "subpacket");
    const first = bytes[0] ?? malformed("a subpacket has no type");
    subpackets.push({ type: first & 0x7f, critical: first >= 0x80, data: bytes.subarray(1) });
  }
  return subpackets;
}

export function writeSubpackets(subpackets: readonly Subpacket[]): Buffer {
  return Buffer.concat(
    subpackets.flatMap(({ type, critical, data }) => [
      writeVariableLength(data.length + 1),
      Buffer.of(critical ? type | 0x80 : type),
      data,
    ]),
  );
}

/** Why a hashed area puts its signature in error (RFC 9580 section 5.2.5), if it does. */
export function hashedAreaProblem(subpackets: readonly Subpacket[]): string | undefined {
  for (const { type, critical, data } of subpackets) {
    if (critical && !recognised.has(type)) return `it has a critical subpacket of type ${type} that is not understood`;
    if (data.length !== (fixedLengths[type] ?? data.length))
      return `its subpacket of type ${type} has the wrong length`;
  }
  return undefined;
}

/** The last one counts (RFC 9580 section 5.2.3.9). */
export function findSubpacket(subpackets: readonly Subpacket[], type: number): Buffer | undefined {
  return subpackets.findLast((candidate) => candidate.type === type)?.data;
}

export function findTime(subpackets: readonly Subpacket[], type: number): Seconds | undefined {
  const data = findSubpacket(subpackets, type);
  return data?.length === 4 ? data.readUInt32BE(0) : undefined;
}

/** RFC 9580 section 5.2.3.24. */
export interface Notation {
  readonly name: string;
  readonly value: Buffer;
  readonly isText: boolean;
}

const humanReadable = 0x80000000;

export function readNotation(data: Buffer): Notation {
  const reader = new Reader(data);
  const flags = reader.number(4, "notation flags");
  const [nameLength, valueLength] = [
    reader.number(2, "notation name's length"),
    reader.number(2, "notation value's length"),
  ];
  const notation = {
    name: reader.bytes(nameLength, "notation name").toString(),
    value: reader.bytes(valueLength, "notation value"),
  };
  reader.end("notation");
  if (flags !== 0 && flags !== humanReadable) malformed("the notation has flags that are not defined");
  return { ...notation, isText: flags === humanReadable };
}

export function textNotation(name: string, text: string): Subpacket {
  const parts = [Buffer.from(name), Buffer.from(text)];
  if (parts.some(({ length }) => length > 0x7000)) malformed("the notation is too long");
  return subpacket(
    subpacketTypes.notation,
    Buffer.concat([bigEndian(humanReadable, 4), ...parts.map(({ length }) => bigEndian(length, 2)), ...parts]),
  );
}
