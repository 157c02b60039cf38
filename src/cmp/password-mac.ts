import { randomBytes } from "node:crypto";
import { noBytes } from "../base/bytes.js";
import { fail } from "../base/errors.js";
import { hashes, hmacWithSha256 } from "../crypto/hashes.js";
import { AlgorithmIdentifier, nullParameters } from "../crypto/spki.js";
import { type Stretching, stretch } from "../crypto/stretching.js";
import * as der from "../der/index.js";
import { Pbkdf2Parameters, pbkdf2Oid } from "../x509/cms/password-recipient.js";
import { hmacHash, hmacKey, type MacHash, type MacKey, oneWayFunction } from "./mac.js";

// The two MACs under a shared secret: PasswordBasedMac and PBMAC1.

const passwordBasedMac = "1.2.840.113533.7.66.13";
const pbmac1 = "1.2.840.113549.1.5.14";

/** Bouncy Castle 1.72 writes this where it means PBKDF2. */
const pbes2 = "1.2.840.113549.1.5.13";

const hmacWithSha1: AlgorithmIdentifier = { algorithm: "1.2.840.113549.2.7" };

/** Undefined if it is not a MAC under a shared secret. */
export function macName({ algorithm }: AlgorithmIdentifier): string | undefined {
  if (algorithm === passwordBasedMac) return "PasswordBasedMac";
  return algorithm === pbmac1 ? "PBMAC1" : undefined;
}

/** RFC 8018 appendix A.5. */
const Pbmac1Parameters = der.sequence({
  keyDerivationFunc: AlgorithmIdentifier,
  messageAuthScheme: AlgorithmIdentifier,
});

/** RFC 4211 section 4.4. */
export const PbmParameter = der.sequence({
  salt: der.octetString,
  owf: AlgorithmIdentifier,
  iterationCount: der.integer,
  mac: AlgorithmIdentifier,
});

/** RFC 9045 section 4.3. */
const minimumIterations = 100;

/** What RFC 9045 calls typical, and what our own client sends. It takes a few milliseconds. */
export const usualIterations = 10_000;

/** For a client, which should not let a server keep it busy for long. A CA has a setting. */
const mostIterationsInReply = 1_000_000;

/** `pbm` is PasswordBasedMac, which every CMP server knows. */
export type MacChoice = "pbm" | "pbmac1";

export function newMacAlgorithm(iterationCount = usualIterations, choice: MacChoice = "pbm"): AlgorithmIdentifier {
  const salt = randomBytes(16);
  if (choice === "pbm") {
    const [owf, mac] = [{ algorithm: hashes.sha256.oid }, { algorithm: hmacWithSha256 }];
    return { algorithm: passwordBasedMac, parameters: PbmParameter.write({ salt, owf, iterationCount, mac }) };
  }
  const hmac = { algorithm: hmacWithSha256, parameters: nullParameters };
  const derivation = Pbkdf2Parameters.write({ salt, iterationCount, keyLength: hashes.sha256.size, prf: hmac });
  const keyDerivationFunc = { algorithm: pbkdf2Oid, parameters: derivation };
  return { algorithm: pbmac1, parameters: Pbmac1Parameters.write({ keyDerivationFunc, messageAuthScheme: hmac }) };
}

/** What a MAC's parameters ask for, once they are known to be within bounds. */
export interface MacRecipe {
  readonly stretching: Stretching;
  readonly hmac: MacHash;
  /** The iterations over all the blocks of the key. */
  readonly cost: number;
}

function checkIterations(count: number, maximum: number): void {
  if (count >= minimumIterations && count <= maximum) return;
  const remedy = count > maximum ? " A CA's operator can allow more, with server.max_mac_iterations." : "";
  fail("unsupported_algorithm", `The MAC has ${count} iterations. Use ${minimumIterations} to ${maximum}.${remedy}`);
}

function readPbm(parameters: Buffer, maximum: number): MacRecipe {
  const { salt, owf, iterationCount: iterations, mac } = der.decode(PbmParameter, parameters, "PBMParameter");
  const [hash, hmac] = [oneWayFunction(owf).name, hmacHash(mac)];
  checkIterations(iterations, maximum);
  return { stretching: { kind: "iterated", hash, salt, iterations }, hmac, cost: iterations };
}

/** A shorter key could be guessed without the secret. Each further block of a longer one costs all the iterations again. */
const [minimumKeyLength, maximumKeyLength] = [16, 512];

function readPbmac1(parameters: Buffer, maximum: number): MacRecipe {
  const { keyDerivationFunc: kdf, messageAuthScheme } = der.decode(Pbmac1Parameters, parameters, "PBMAC1-params");
  if (![pbkdf2Oid, pbes2].includes(kdf.algorithm) || kdf.parameters === undefined)
    fail("unsupported_algorithm", "PBMAC1 must derive its key with PBKDF2.");
  const hmac = hmacHash(messageAuthScheme);
  const {
    salt,
    iterationCount: iterations,
    keyLength = hmac.size,
    prf = hmacWithSha1,
  } = der.decode(Pbkdf2Parameters, kdf.parameters, "PBKDF2-params");
  const hash = hmacHash(prf);
  checkIterations(iterations, maximum);
  const cost = Math.ceil(keyLength / hash.size) * iterations;
  if (keyLength < minimumKeyLength || keyLength > maximumKeyLength || cost > 2 * maximum)
    fail("unsupported_algorithm", `PBMAC1 asks for a key of ${keyLength} bytes. Use ${hash.size}.`);
  return { stretching: { kind: "pbkdf2", hash: hash.name, salt, iterations, keyLength }, hmac, cost };
}

/** It hashes nothing. `maximum` is the most iterations that are allowed. */
export function readMacRecipe({ algorithm, parameters }: AlgorithmIdentifier, maximum: number): MacRecipe {
  if (parameters === undefined) fail("malformed_der", "The MAC algorithm has no parameters.");
  return (algorithm === pbmac1 ? readPbmac1 : readPbm)(parameters, maximum);
}

/** How many iterations deriving the key takes. */
export function iterationsOf(algorithm: AlgorithmIdentifier): number {
  return readMacRecipe(algorithm, Number.MAX_SAFE_INTEGER).stretching.iterations;
}

export function misnamesPbkdf2({ algorithm, parameters = noBytes }: AlgorithmIdentifier): boolean {
  if (algorithm !== pbmac1) return false;
  return der.decode(Pbmac1Parameters, parameters, "PBMAC1-params").keyDerivationFunc.algorithm === pbes2;
}

export function deriveMacKey(secret: Buffer, algorithm: AlgorithmIdentifier): MacKey {
  const { stretching, hmac } = readMacRecipe(algorithm, mostIterationsInReply);
  return hmacKey(algorithm, hmac, stretch(secret, stretching));
}
