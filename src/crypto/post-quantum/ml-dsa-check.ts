import { createHash } from "node:crypto";
import type { MlDsaType } from "./algorithms.js";
import { unpack } from "./packing.js";

// Checks that the parts of an expanded ML-DSA key belong together (RFC 9881 appendix C.4). OpenSSL does that itself. The
// JavaScript library does not, and a key with a wrong t0 makes signatures that verify only some of the time.

const q = 8_380_417;
const degree = 256;

/** FIPS 204 table 1. The matrix has `rows` by `columns` polynomials, and `eta` bounds the secret's coefficients. */
const shapes = {
  mldsa44: { rows: 4, columns: 4, eta: 2, etaBits: 3 },
  mldsa65: { rows: 6, columns: 5, eta: 4, etaBits: 4 },
  mldsa87: { rows: 8, columns: 7, eta: 2, etaBits: 3 },
} as const;

/** How many low bits of t are left out of the public key. */
const droppedBits = 13;

type Polynomial = readonly number[];

const reduce = (value: number): number => ((value % q) + q) % q;

function shake(name: string, input: Buffer, outputLength: number): Buffer {
  return createHash(name, { outputLength }).update(input).digest();
}

/** The power of the root of unity 1753 whose exponent is `index` with its eight bits reversed. */
function twiddle(index: number): number {
  const exponent = Number.parseInt([...index.toString(2).padStart(8, "0")].reverse().join(""), 2);
  return Number(1753n ** BigInt(exponent) % BigInt(q));
}

/** FIPS 204 algorithm 41. */
function transform(polynomial: Polynomial): Polynomial {
  const values = polynomial.map(reduce);
  for (let length = degree / 2, index = 1; length >= 1; length /= 2) {
    for (let start = 0; start < degree; start += 2 * length) {
      const factor = twiddle(index++);
      for (let place = start; place < start + length; place++) {
        const [low, high] = [values[place] ?? 0, factor * (values[place + length] ?? 0)];
        [values[place], values[place + length]] = [reduce(low + high), reduce(low - high)];
      }
    }
  }
  return values;
}

/** FIPS 204 algorithm 30. One candidate in a thousand is passed over, so twice as many are always enough. */
function matrixEntry(rho: Buffer, row: number, column: number): Polynomial {
  const stream = shake("shake128", Buffer.concat([rho, Buffer.of(column, row)]), 2 * 3 * degree);
  const candidates = unpack(stream, 24).map((value) => value % 2 ** 23);
  return candidates.filter((value) => value < q).slice(0, degree);
}

function polynomialsIn(bytes: Buffer, width: number, decode: (packed: number) => number): Polynomial[] {
  const values = unpack(bytes, width).map(decode);
  return Array.from({ length: values.length / degree }, (_, index) =>
    values.slice(index * degree, (index + 1) * degree),
  );
}

/** Whether tr is the hash of the public key, and A s1 + s2 = t1 2^13 + t0. */
export function isConsistentMlDsa(type: MlDsaType, secretKey: Buffer, publicKey: Buffer): boolean {
  const { rows, columns, eta, etaBits } = shapes[type];
  const [rho, tr] = [secretKey.subarray(0, 32), secretKey.subarray(64, 128)];
  const startOfT0 = 128 + 32 * etaBits * (columns + rows);
  const secrets = polynomialsIn(secretKey.subarray(128, startOfT0), etaBits, (packed) => eta - packed);
  const t0 = polynomialsIn(secretKey.subarray(startOfT0), droppedBits, (packed) => 2 ** (droppedBits - 1) - packed);
  const t1 = polynomialsIn(publicKey.subarray(32), 10, (packed) => packed * 2 ** droppedBits);
  const [s1, s2] = [secrets.slice(0, columns).map(transform), secrets.slice(columns)];

  function holdsIn(high: Polynomial, row: number): boolean {
    const expected = transform(high.map((value, at) => value + (t0[row]?.[at] ?? 0) - (s2[row]?.[at] ?? 0)));
    const terms = s1.map((secret, column) =>
      matrixEntry(rho, row, column).map((value, at) => value * (secret[at] ?? 0)),
    );
    return expected.every((value, at) => value === reduce(terms.reduce((sum, term) => sum + (term[at] ?? 0), 0)));
  }
  const isInRange = secrets.flat().every((value) => value >= -eta);
  return isInRange && shake("shake256", publicKey, 64).equals(tr) && t1.every(holdsIn);
}
