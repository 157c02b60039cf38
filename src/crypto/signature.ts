import { constants, type KeyObject, type SignKeyObjectInput, verify } from "node:crypto";
import { fail } from "../base/errors.js";
import * as der from "../der/index.js";
import { type HashName, hashByOid, hashes } from "./hashes.js";
import {
  isComposite,
  isPostQuantum,
  type PostQuantumSigningType,
  postQuantumKeys,
  postQuantumTypes,
  signsPostQuantum,
} from "./post-quantum/algorithms.js";
import { verifiesClassicalHalf } from "./post-quantum/operations.js";
import { verdictFor } from "./post-quantum/verifying-ahead.js";
import { curves, octetKeys, type PublicKey } from "./public-key.js";
import { AlgorithmIdentifier, nullParameters, toKeyObject } from "./spki.js";

/** How bytes are signed. DSA and ECDSA signatures are DER, as in X.509. */
export type Scheme =
  | { readonly key: "rsa"; readonly hash: HashName; readonly pssSaltLength?: number }
  | { readonly key: "dsa" | "ec"; readonly hash: HashName }
  | { readonly key: "ed25519" | "ed448" | PostQuantumSigningType; readonly hash?: undefined };

export const DsaSignature = der.sequence({ r: der.unsignedInteger, s: der.unsignedInteger });

const pkcs1 = "1.2.840.113549.1.1";
const nist = "2.16.840.1.101.3.4.3";

const schemes = new Map<string, Scheme>([
  [`${pkcs1}.4`, { key: "rsa", hash: "md5" }],
  [`${pkcs1}.5`, { key: "rsa", hash: "sha1" }],
  ["1.3.14.3.2.29", { key: "rsa", hash: "sha1" }],
  ["1.3.36.3.3.1.2", { key: "rsa", hash: "ripemd160" }],
  [`${pkcs1}.14`, { key: "rsa", hash: "sha224" }],
  [`${pkcs1}.11`, { key: "rsa", hash: "sha256" }],
  [`${pkcs1}.12`, { key: "rsa", hash: "sha384" }],
  [`${pkcs1}.13`, { key: "rsa", hash: "sha512" }],
  [`${nist}.14`, { key: "rsa", hash: "sha3-256" }],
  [`${nist}.15`, { key: "rsa", hash: "sha3-384" }],
  [`${nist}.16`, { key: "rsa", hash: "sha3-512" }],
  ["1.2.840.10045.4.1", { key: "ec", hash: "sha1" }],
  ["1.2.840.10045.4.3.1", { key: "ec", hash: "sha224" }],
  ["1.2.840.10045.4.3.2", { key: "ec", hash: "sha256" }],
  ["1.2.840.10045.4.3.3", { key: "ec", hash: "sha384" }],
  ["1.2.840.10045.4.3.4", { key: "ec", hash: "sha512" }],
  [`${nist}.10`, { key: "ec", hash: "sha3-256" }],
  [`${nist}.11`, { key: "ec", hash: "sha3-384" }],
  [`${nist}.12`, { key: "ec", hash: "sha3-512" }],
  ["1.2.840.10040.4.3", { key: "dsa", hash: "sha1" }],
  [`${nist}.1`, { key: "dsa", hash: "sha224" }],
  [`${nist}.2`, { key: "dsa", hash: "sha256" }],
  [octetKeys.ed25519.oid, { key: "ed25519" }],
  [octetKeys.ed448.oid, { key: "ed448" }],
  ...postQuantumTypes.filter(signsPostQuantum).map((key) => [postQuantumKeys[key].oid, { key }] as const),
]);

const schemeList = [...schemes];

/** RFC 4055 section 3.1. The hashes default to SHA-1. */
const PssParameters = der.sequence({
  hashAlgorithm: der.optional(der.explicit(0, AlgorithmIdentifier)),
  maskGenAlgorithm: der.optional(
    der.explicit(1, der.sequence({ algorithm: der.objectIdentifier, hash: AlgorithmIdentifier })),
  ),
  saltLength: der.withDefault(der.explicit(2, der.integer), 20),
  trailerField: der.withDefault(der.explicit(3, der.integer), 1),
});

function pssScheme(parameters: Buffer): Scheme {
  const { hashAlgorithm, maskGenAlgorithm, saltLength, trailerField } = der.decode(
    PssParameters,
    parameters,
    "RSASSA-PSS-params",
    "lenient",
  );
  const hash = hashAlgorithm ? hashByOid(hashAlgorithm.algorithm) : "sha1";
  const maskHash = maskGenAlgorithm ? hashByOid(maskGenAlgorithm.hash.algorithm) : "sha1";
  const isMgf1 = maskGenAlgorithm === undefined || maskGenAlgorithm.algorithm === `${pkcs1}.8`;
  const masksWithSameHash = isMgf1 && hash === maskHash;
  if (hash === undefined || !masksWithSameHash || saltLength < 0 || trailerField !== 1) {
    fail("unsupported_algorithm", "RSASSA-PSS is supported only with MGF1 over the hash of the message.");
  }
  return { key: "rsa", hash, pssSaltLength: saltLength };
}

export function schemeFromIdentifier({ algorithm, parameters }: AlgorithmIdentifier): Scheme {
  if (algorithm === `${pkcs1}.10` && parameters !== undefined) return pssScheme(parameters);
  const scheme =
    schemes.get(algorithm) ?? fail("unsupported_algorithm", `The signature algorithm ${algorithm} is not supported.`);
  if (isPostQuantum(scheme.key) && parameters !== undefined)
    fail("unsupported_algorithm", `An ${postQuantumKeys[scheme.key].title} signature must have no parameters.`);
  return scheme;
}

function pssIdentifier(name: HashName, saltLength: number): AlgorithmIdentifier {
  const hash = { algorithm: hashes[name].oid, parameters: nullParameters };
  const maskGenAlgorithm = { algorithm: `${pkcs1}.8`, hash };
  const parameters = PssParameters.write({ hashAlgorithm: hash, maskGenAlgorithm, saltLength, trailerField: 1 });
  return { algorithm: `${pkcs1}.10`, parameters };
}

export function schemeIdentifier(scheme: Scheme): AlgorithmIdentifier {
  if (scheme.key === "rsa" && scheme.pssSaltLength !== undefined)
    return pssIdentifier(scheme.hash, scheme.pssSaltLength);
  const [algorithm] = schemeList.find(([, known]) => known.key === scheme.key && known.hash === scheme.hash) ?? [];
  if (algorithm === undefined) {
    fail("unsupported_algorithm", `certbridge does not sign with ${scheme.key} and ${scheme.hash} in this way.`);
  }
  return { algorithm, parameters: scheme.key === "rsa" ? nullParameters : undefined };
}

/** The scheme that we sign with, its hash as strong as the key. */
export function defaultScheme(key: PublicKey): Scheme {
  switch (key.type) {
    case "rsa":
    case "dsa":
      return { key: key.type, hash: "sha256" };
    case "ec": {
      const { size } = curves[key.curve];
      if (size <= 32) return { key: "ec", hash: "sha256" };
      return { key: "ec", hash: size <= 48 ? "sha384" : "sha512" };
    }
    case "ed25519":
    case "ed448":
      return { key: key.type };
    default:
      if (signsPostQuantum(key.type)) return { key: key.type };
      return fail("unsupported_algorithm", `An ${key.type} key cannot sign.`);
  }
}

/** The hash that goes with a scheme. EdDSA and ML-DSA name none, and get those of section 3.3 of RFC 9481 and of RFC 9882. */
export function schemeHash(scheme: Scheme): HashName {
  return scheme.hash ?? (scheme.key === "ed448" ? "shake256" : "sha512");
}

export function keyInput(key: KeyObject, scheme: Scheme): SignKeyObjectInput {
  if (scheme.key !== "rsa" || scheme.pssSaltLength === undefined) return { key };
  return { key, padding: constants.RSA_PKCS1_PSS_PADDING, saltLength: scheme.pssSaltLength };
}

export function verifySignature(key: PublicKey, scheme: Scheme, data: Buffer, signature: Buffer): boolean {
  // A long exponent makes a verification as slow as a signature, and no real key has one (FIPS 186-5 section 5.4).
  if (key.type !== scheme.key || (key.type === "rsa" && key.e.length > 32)) return false;
  if ("bytes" in key && isPostQuantum(key.type))
    return verdictFor({ type: key.type, publicKey: key.bytes, data, signature });
  try {
    return verify(scheme.hash, data, keyInput(toKeyObject(key), scheme), signature);
  } catch {
    // OpenSSL throws on numbers that are no key and on bytes that are no signature.
    return false;
  }
}

/** For a signature that did not verify: the first half of a composite that is at fault, by its name. */
export function failingHalf(key: PublicKey, data: Buffer, signature: Buffer): string | undefined {
  if (!("bytes" in key && isComposite(key.type))) return undefined;
  const [lattice, classical] = postQuantumKeys[key.type].title.split("+");
  return verifiesClassicalHalf(key.type, key.bytes, data, signature) ? lattice : classical;
}

/** To follow "does not verify" in a refusal. */
export function inWhichHalf(key: PublicKey, data: Buffer, signature: Buffer): string {
  const half = failingHalf(key, data, signature);
  return half === undefined ? "" : ` in its ${half} half`;
}
