import { toBigInt } from "../base/bytes.js";

// Tests of public values alone. They need no square root, which would cost as much as two verifications.

const p = 2n ** 255n - 19n;

/** RFC 8032 section 5.1. */
const d = 37095705934669439343138083508754565189542113879843219016388785533085940283555n;

/** Without the top bit, which is a sign or is ignored. */
const coordinateIn = (bytes: Buffer): bigint => BigInt.asUintN(255, toBigInt(Buffer.from(bytes).reverse()));

/** By the Jacobi symbol. Zero is one. */
function isSquare(value: bigint): boolean {
  let [top, bottom, isPositive] = [value % p, p, true];
  while (top > 1n) {
    const low = Number(bottom & 7n);
    for (; (top & 1n) === 0n; top >>= 1n) if (low === 3 || low === 5) isPositive = !isPositive;
    if ((low & 3) === 3 && (top & 3n) === 3n) isPositive = !isPositive;
    [top, bottom] = [bottom % top, top];
  }
  return isPositive;
}

/** Whether eight times the Montgomery point with u = x / z is the neutral one. The doubling is that of RFC 7748 section 5. */
function hasSmallOrder(startX: bigint, startZ: bigint): boolean {
  let [x, z] = [startX, startZ];
  for (let doubling = 0; doubling < 3; doubling++) {
    const [sum, difference] = [(x + z) ** 2n % p, (x - z) ** 2n % p];
    [x, z] = [(sum * difference) % p, ((sum - difference) * (sum + 121665n * (sum - difference))) % p];
  }
  return z === 0n;
}

export function classifyEd25519(bytes: Buffer): "sound" | "small" | "no point" {
  const y = coordinateIn(bytes);
  // x² = (y² - 1) / (d y² + 1), and a quotient is a square if the product is.
  if (y >= p || !isSquare((y * y + p - 1n) * (d * y * y + 1n))) return "no point";
  return hasSmallOrder(1n + y, 1n - y) ? "small" : "sound";
}

export function isSmallX25519(bytes: Buffer): boolean {
  return hasSmallOrder(coordinateIn(bytes), 1n);
}
