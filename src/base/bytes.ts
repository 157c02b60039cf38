export const noBytes: Buffer = Buffer.alloc(0);

/** Upper-case hexadecimal, as serial numbers and fingerprints are shown. */
export function hex(bytes: Buffer): string {
  return bytes.toString("hex").toUpperCase();
}

export function asBuffer(bytes: Uint8Array): Buffer {
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength);
}

export function bigEndian(value: number, length: 1 | 2 | 4): Buffer {
  const bytes = Buffer.allocUnsafe(length);
  bytes.writeUIntBE(value, 0, length);
  return bytes;
}

export function stripLeadingZeros(bytes: Buffer): Buffer {
  let first = 0;
  while (bytes[first] === 0) first++;
  return first === 0 ? bytes : bytes.subarray(first);
}

export function padStart(bytes: Buffer, length: number): Buffer {
  return bytes.length >= length ? bytes : Buffer.concat([Buffer.alloc(length - bytes.length), bytes]);
}

export function bitLength(unsigned: Buffer): number {
  const bytes = stripLeadingZeros(unsigned);
  return bytes.length === 0 ? 0 : bytes.length * 8 - (Math.clz32(bytes.readUInt8(0)) - 24);
}

export function toBigInt(unsigned: Buffer): bigint {
  return unsigned.length === 0 ? 0n : BigInt(`0x${unsigned.toString("hex")}`);
}

export function fromBigInt(value: bigint): Buffer {
  const digits = value.toString(16);
  return stripLeadingZeros(Buffer.from(digits.length % 2 === 0 ? digits : `0${digits}`, "hex"));
}
