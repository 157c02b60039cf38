import { createCipheriv, createDecipheriv, createHmac, hash, pbkdf2Sync, randomBytes, scryptSync } from "node:crypto";
import { createRequire } from "node:module";
import type Forge from "node-forge";
import { noBytes } from "../base/bytes.js";
import { fail } from "../base/errors.js";
import { hmacHashes, hmacWithSha256 } from "../crypto/hashes.js";
import { decryptRc4 } from "../crypto/rc4.js";
import { AlgorithmIdentifier, nullParameters } from "../crypto/spki.js";
import * as der from "../der/index.js";

// The password-based ciphers and MACs of PKCS#12 files: RFC 7292, RFC 8018 and RFC 9579. Node.js has neither PKCS#12's own
// key derivation nor RC2, so those are Forge's.

/** Null is no password at all, which PKCS#12's own derivation tells from an empty one. */
export type Password = string | null;

/** Firefox, the most demanding writer, uses 600,000. */
const maximumIterations = 2_000_000;

function unsupported(oid: string): never {
  return fail(
    "unsupported_algorithm",
    `the PKCS#12 file is protected with ${oid} in a way that is not supported. \`openssl pkcs12 -legacy\` rewrites it as PEM.`,
  );
}

function checkIterations(count: number): void {
  if (count < 1 || count > maximumIterations)
    fail("too_large", `the PKCS#12 file asks for ${count} iterations, and 1 to ${maximumIterations} are allowed.`);
}

type Hash = readonly [name: string, blockLength: number];
const [md5, sha1]: [Hash, Hash] = [
  ["md5", 64],
  ["sha1", 64],
];

const nistHash = "2.16.840.1.101.3.4.2";
const macHashes = new Map<string, Hash>([
  ["1.2.840.113549.2.5", md5],
  ["1.3.14.3.2.26", sha1],
  ["1.3.36.3.2.1", ["ripemd160", 64]],
  ["1.2.156.10197.1.401", ["sm3", 64]],
  [`${nistHash}.1`, ["sha256", 64]],
  [`${nistHash}.2`, ["sha384", 128]],
  [`${nistHash}.3`, ["sha512", 128]],
  [`${nistHash}.4`, ["sha224", 64]],
  [`${nistHash}.5`, ["sha512-224", 128]],
  [`${nistHash}.6`, ["sha512-256", 128]],
  [`${nistHash}.7`, ["sha3-224", 144]],
  [`${nistHash}.8`, ["sha3-256", 136]],
  [`${nistHash}.9`, ["sha3-384", 104]],
  [`${nistHash}.10`, ["sha3-512", 72]],
]);

const hmacs = new Map<string, string>([
  ...hmacHashes,
  ["1.2.840.113549.2.6", "md5"],
  ["1.2.840.113549.2.12", "sha512-224"],
  ["1.2.840.113549.2.13", "sha512-256"],
  ...[224, 256, 384, 512].map((bits, index) => [`${nistHash}.${13 + index}`, `sha3-${bits}`] as const),
]);

/** It takes long to load, and only the older ciphers need it. */
const forge = (): typeof Forge => createRequire(import.meta.url)("node-forge");

const toForge = (bytes: Buffer): Forge.util.ByteStringBuffer => forge().util.createBuffer(bytes.toString("latin1"));
const fromForge = (bytes: Forge.util.ByteStringBuffer): Buffer => Buffer.from(bytes.getBytes(), "latin1");

/** One buffer serves every round, since allocating would cost more than hashing. */
function iterate(name: string, input: Buffer, rounds: number): Buffer {
  const state = hash(name, input, "buffer");
  for (let round = 1; round < rounds; round++) state.write(hash(name, state, "binary"), "latin1");
  return state;
}

const PbeParameters = der.sequence({ salt: der.octetString, iterations: der.integer });
type Stretching = der.Infer<typeof PbeParameters>;

/** RFC 7292 appendix B.3. */
const purposes = { key: 1, iv: 2, mac: 3 } as const;

/** RFC 7292 appendix B.2. Forge is asked for one round, of a hash that makes all the rounds by itself and far faster. */
function derive(
  [name, blockLength]: Hash,
  password: Password,
  terms: Stretching,
  purpose: number,
  length?: number,
): Buffer {
  checkIterations(terms.iterations);
  const digestLength = hash(name, noBytes, "buffer").length;
  let input = "";
  const stretched = {
    digestLength,
    blockLength,
    start: () => {
      input = "";
    },
    update: (bytes: string) => {
      input += bytes;
    },
    digest: () => toForge(iterate(name, Buffer.from(input, "latin1"), terms.iterations)),
  } as unknown as Forge.md.MessageDigest;
  return fromForge(
    forge().pkcs12.generateKey(password, toForge(terms.salt), purpose, 1, length ?? digestLength, stretched),
  );
}

/** By Node.js's name, or `rc2` with its effective bits. */
type Cipher = readonly [name: string, keyLength: number, effectiveBits?: number];

/** Undefined if the padding does not fit. */
function decipher([name, , effectiveBits]: Cipher, key: Buffer, iv: Buffer, data: Buffer): Buffer | undefined {
  if (name === "rc4") return decryptRc4(key, data);
  if (name === "rc2") {
    const cipher = forge().rc2.createDecryptionCipher(key.toString("latin1"), effectiveBits);
    cipher.start(iv.toString("latin1"));
    cipher.update(toForge(data));
    return cipher.finish() ? fromForge(cipher.output) : undefined;
  }
  try {
    // Triple DES with three equal keys is single DES, which Node.js lacks.
    const cipher =
      name === "des"
        ? createDecipheriv("des-ede3-cbc", Buffer.concat([key, key, key]), iv)
        : createDecipheriv(name, key, iv);
    return Buffer.concat([cipher.update(data), cipher.final()]);
  } catch {
    return undefined;
  }
}

const [des, tripleDes, rc2]: [Cipher, Cipher, Cipher] = [
  ["des", 8],
  ["des-ede3-cbc", 24],
  ["rc2", 8, 64],
];

/** RFC 7292 appendix C. */
const pkcs12Ciphers = new Map<string, Cipher>([
  ["1.2.840.113549.1.12.1.1", ["rc4", 16]],
  ["1.2.840.113549.1.12.1.2", ["rc4", 5]],
  ["1.2.840.113549.1.12.1.3", tripleDes],
  ["1.2.840.113549.1.12.1.4", ["des-ede-cbc", 16]],
  ["1.2.840.113549.1.12.1.5", ["rc2", 16, 128]],
  ["1.2.840.113549.1.12.1.6", ["rc2", 5, 40]],
]);

/** RFC 8018 appendix A.3. */
const pbes1Ciphers = new Map<string, readonly [Hash, Cipher]>([
  ["1.2.840.113549.1.5.3", [md5, des]],
  ["1.2.840.113549.1.5.6", [md5, rc2]],
  ["1.2.840.113549.1.5.10", [sha1, des]],
  ["1.2.840.113549.1.5.11", [sha1, rc2]],
]);

const inThreeSizes = (name: string, oids: readonly string[]): (readonly [string, Cipher])[] =>
  oids.map((oid, index) => [oid, [`${name}-${128 + 64 * index}-cbc`, 16 + 8 * index]]);

const pbes2Ciphers = new Map<string, Cipher>([
  ...inThreeSizes(
    "aes",
    [2, 22, 42].map((arc) => `2.16.840.1.101.3.4.1.${arc}`),
  ),
  ...inThreeSizes(
    "camellia",
    [2, 3, 4].map((arc) => `1.2.392.200011.61.1.1.1.${arc}`),
  ),
  ...inThreeSizes(
    "aria",
    [2, 7, 12].map((arc) => `1.2.410.200046.1.1.${arc}`),
  ),
  ["1.2.156.10197.1.104.2", ["sm4-cbc", 16]],
  ["1.2.840.113549.3.7", tripleDes],
  ["1.3.14.3.2.7", des],
]);

const [pbes2, pbmac1, pbkdf2] = ["1.2.840.113549.1.5.13", "1.2.840.113549.1.5.14", "1.2.840.113549.1.5.12"];
const [scrypt, rc2InPbes2] = ["1.3.6.1.4.1.11591.4.11", "1.2.840.113549.3.2"];

/** PBES2 and PBMAC1 have the same form. */
const Scheme = der.sequence({ derivation: AlgorithmIdentifier, scheme: AlgorithmIdentifier });

const Pbkdf2Parameters = der.sequence({
  salt: der.octetString,
  iterationCount: der.integer,
  keyLength: der.optional(der.integer),
  prf: der.optional(AlgorithmIdentifier),
});

/** RFC 7914 section 7. */
const ScryptParameters = der.sequence({
  salt: der.octetString,
  cost: der.integer,
  blockSize: der.integer,
  parallelization: der.integer,
  keyLength: der.optional(der.integer),
});

/** RFC 8018 appendix B.2.3, where a version stands for a number of effective bits. */
const Rc2Parameters = der.sequence({ version: der.integer, iv: der.octetString });
const rc2Bits: Readonly<Record<number, number>> = { 160: 40, 120: 64, 58: 128 };

const parametersOf = <T>(codec: der.Codec<T>, { parameters = noBytes }: AlgorithmIdentifier): T =>
  der.decodeBer(codec, parameters, "the parameters of its protection");

const hmacOf = ({ algorithm }: AlgorithmIdentifier): string => hmacs.get(algorithm) ?? unsupported(algorithm);

/** Without `length`, the parameters must give it. */
function stretch(derivation: AlgorithmIdentifier, password: Password, length?: number): Buffer {
  const checked = (given: number | undefined): number => {
    const size = length ?? given ?? 0;
    return size >= 5 && size <= 128 ? size : unsupported(derivation.algorithm);
  };
  if (derivation.algorithm === scrypt) {
    const { salt, keyLength, ...costs } = parametersOf(ScryptParameters, derivation);
    checkIterations(costs.cost * costs.parallelization);
    try {
      return scryptSync(password ?? "", salt, checked(keyLength), { ...costs, maxmem: 2 ** 28 });
    } catch {
      return unsupported(scrypt);
    }
  }
  if (derivation.algorithm !== pbkdf2) unsupported(derivation.algorithm);
  const { salt, iterationCount, keyLength, prf } = parametersOf(Pbkdf2Parameters, derivation);
  checkIterations(iterationCount);
  return pbkdf2Sync(password ?? "", salt, iterationCount, checked(keyLength), prf ? hmacOf(prf) : "sha1");
}

function decryptPbes2(identifier: AlgorithmIdentifier, data: Buffer, password: Password): Buffer | undefined {
  const { derivation, scheme } = parametersOf(Scheme, identifier);
  if (scheme.algorithm === rc2InPbes2) {
    const { version, iv } = parametersOf(Rc2Parameters, scheme);
    const bits = rc2Bits[version] ?? unsupported(scheme.algorithm);
    return decipher(["rc2", 0, bits], stretch(derivation, password), iv, data);
  }
  const cipher = pbes2Ciphers.get(scheme.algorithm) ?? unsupported(scheme.algorithm);
  return decipher(cipher, stretch(derivation, password, cipher[1]), parametersOf(der.octetString, scheme), data);
}

/** Undefined where the password is plainly wrong. */
export function decryptWith(identifier: AlgorithmIdentifier, data: Buffer, password: Password): Buffer | undefined {
  const { algorithm } = identifier;
  if (algorithm === pbes2) return decryptPbes2(identifier, data, password);
  const old = pbes1Ciphers.get(algorithm);
  const cipher = old?.[1] ?? pkcs12Ciphers.get(algorithm) ?? unsupported(algorithm);
  const terms = parametersOf(PbeParameters, identifier);
  if (old === undefined) {
    const key = derive(sha1, password, terms, purposes.key, cipher[1]);
    return decipher(cipher, key, derive(sha1, password, terms, purposes.iv, 8), data);
  }
  checkIterations(terms.iterations);
  const derived = iterate(old[0][0], Buffer.concat([Buffer.from(password ?? ""), terms.salt]), terms.iterations);
  return decipher(cipher, derived.subarray(0, 8), derived.subarray(8, 16), data);
}

/** Under PBMAC1, `terms` are not used (RFC 9579 section 4). */
export function macWith(identifier: AlgorithmIdentifier, terms: Stretching, data: Buffer, password: Password): Buffer {
  if (identifier.algorithm === pbmac1) {
    const { derivation, scheme } = parametersOf(Scheme, identifier);
    return createHmac(hmacOf(scheme), stretch(derivation, password)).update(data).digest();
  }
  const macHash = macHashes.get(identifier.algorithm) ?? unsupported(identifier.algorithm);
  return createHmac(macHash[0], derive(macHash, password, terms, purposes.mac))
    .update(data)
    .digest();
}

/** A hundred times what OpenSSL writes, and still a fraction of a second for each command that opens the file. */
const writtenIterations = 210_000;

/** Old programs take long over PKCS#12's own derivation, and some refuse more than this. */
const legacyIterations = 50_000;

/** GnuTLS refuses the 64 bytes that PKI.js would choose. */
const saltLength = 16;

const [aes256Cbc, tripleDesWithSha1] = ["2.16.840.1.101.3.4.1.42", "1.2.840.113549.1.12.1.3"];

export interface Encrypted {
  readonly identifier: AlgorithmIdentifier;
  readonly data: Buffer;
}

function encipher(name: string, key: Buffer, iv: Buffer, plain: Buffer): Buffer {
  const cipher = createCipheriv(name, key, iv);
  return Buffer.concat([cipher.update(plain), cipher.final()]);
}

function encryptLegacy(plain: Buffer, password: string): Encrypted {
  const terms = { salt: randomBytes(saltLength), iterations: legacyIterations };
  const [key, iv] = [derive(sha1, password, terms, purposes.key, 24), derive(sha1, password, terms, purposes.iv, 8)];
  const identifier = { algorithm: tripleDesWithSha1, parameters: PbeParameters.write(terms) };
  return { identifier, data: encipher("des-ede3-cbc", key, iv, plain) };
}

/** With AES-256 or, for programs that know nothing newer, with Triple DES. */
export function encryptWith(plain: Buffer, password: string, isLegacy: boolean): Encrypted {
  if (isLegacy) return encryptLegacy(plain, password);
  const prf = { algorithm: hmacWithSha256, parameters: nullParameters };
  const terms = { salt: randomBytes(saltLength), iterationCount: writtenIterations, prf };
  const derivation = { algorithm: pbkdf2, parameters: Pbkdf2Parameters.write(terms) };
  const iv = randomBytes(16);
  const scheme = { algorithm: aes256Cbc, parameters: der.octetString.write(iv) };
  const identifier = { algorithm: pbes2, parameters: Scheme.write({ derivation, scheme }) };
  return { identifier, data: encipher("aes-256-cbc", stretch(derivation, password, 32), iv, plain) };
}

/** A guess can be tested against the MAC too, so it is as slow as the cipher's derivation. */
export function newMacTerms(isLegacy: boolean): { identifier: AlgorithmIdentifier; terms: Stretching } {
  return {
    identifier: { algorithm: isLegacy ? "1.3.14.3.2.26" : `${nistHash}.1`, parameters: nullParameters },
    terms: { salt: randomBytes(saltLength), iterations: isLegacy ? legacyIterations : writtenIterations },
  };
}

export const usesLegacyCipher = (file: Buffer): boolean => file.includes(der.objectIdentifier.write(tripleDesWithSha1));
