import { within } from "../base/errors.js";
import { malformed, Reader, writeVariableLength } from "./wire.js";

export const packetTypes = {
  signature: 2,
  secretKey: 5,
  publicKey: 6,
  secretSubkey: 7,
  marker: 10,
  trust: 12,
  userId: 13,
  publicSubkey: 14,
  userAttribute: 17,
  padding: 21,
} as const;

export interface Packet {
  readonly type: number;
  readonly body: Buffer;
  /** The header and the body as they were read. Writing gives these back. */
  readonly encoded: Buffer;
}

const certificateTypes = new Set<number>(Object.values(packetTypes));

/** Types under 40 are critical: one that does not belong invalidates all around it (RFC 9580 section 4.3). */
export function isUnknownCritical({ type }: Packet): boolean {
  return type < 40 && !certificateTypes.has(type);
}

/** Only data packets may come in parts (RFC 9580 section 4.2.1.4). */
const streamedTypes = new Set([8, 9, 11, 18, 20]);

function readBody(reader: Reader, type: number): Buffer {
  const parts: Buffer[] = [];
  let first = reader.number(1, "length");
  while (first >= 224 && first < 255) {
    if (!streamedTypes.has(type)) malformed(`a packet of type ${type} cannot have a partial length`);
    parts.push(reader.bytes(2 ** (first & 0x1f), "body"));
    first = reader.number(1, "length");
  }
  const last = reader.bytes(reader.variableLength(first), "body");
  return parts.length === 0 ? last : Buffer.concat([...parts, last]);
}

function readPacket(reader: Reader): Omit<Packet, "encoded"> {
  const first = reader.number(1, "header");
  if (first < 0x80) malformed("this is not the header of an OpenPGP packet");
  if (first >= 0xc0) return { type: first & 0x3f, body: readBody(reader, first & 0x3f) };
  const lengthType = first & 3;
  return {
    type: (first >> 2) & 0x0f,
    body: lengthType === 3 ? reader.rest() : reader.counted(1 << lengthType, "body"),
  };
}

export function readPackets(input: Buffer): Packet[] {
  const reader = new Reader(input);
  const packets: Packet[] = [];
  while (reader.remaining > 0) {
    const start = reader.offset;
    const { type, body } = within(`packet ${packets.length + 1}, at byte ${start}`, () => readPacket(reader));
    packets.push({ type, body, encoded: input.subarray(start, reader.offset) });
  }
  return packets;
}

export function makePacket(type: number, body: Buffer): Packet {
  return { type, body, encoded: Buffer.concat([Buffer.of(0xc0 | type), writeVariableLength(body.length), body]) };
}

function hasIndeterminateLength({ encoded }: Packet): boolean {
  return ((encoded[0] ?? 0) & 0x43) === 0x03;
}

export function writePackets(packets: readonly Packet[]): Buffer {
  return Buffer.concat(
    packets.map((packet, index) =>
      // A packet that runs to the end of the input would swallow whatever is written after it.
      index < packets.length - 1 && hasIndeterminateLength(packet)
        ? makePacket(packet.type, packet.body).encoded
        : packet.encoded,
    ),
  );
}

/** What follows it is left unread. */
export function readFirstPacket(bytes: Buffer): Packet {
  const reader = new Reader(bytes);
  return { ...readPacket(reader), encoded: bytes.subarray(0, reader.offset) };
}
