/** Reads numbers of `width` bits each, least significant bit first, as FIPS 203 and FIPS 204 pack them. */
export function unpack(bytes: Buffer, width: number): number[] {
  const numbers: number[] = [];
  let [waiting, bits] = [0, 0];
  for (const byte of bytes) {
    [waiting, bits] = [waiting | (byte << bits), bits + 8];
    for (; bits >= width; [waiting, bits] = [waiting >>> width, bits - width]) numbers.push(waiting % 2 ** width);
  }
  return numbers;
}
