import { randomBytes } from "node:crypto";
import { bigEndian, noBytes, padStart } from "../base/bytes.js";
import { attempt, CertbridgeError, fail } from "../base/errors.js";
import type { Seconds } from "../base/time.js";
import { digest, type HashName, hashes } from "../crypto/hashes.js";
import { constraintBits, type KeySpec } from "../crypto/key-spec.js";
import { isPostQuantum } from "../crypto/post-quantum/algorithms.js";
import { curves, type PublicKey } from "../crypto/public-key.js";
import { DsaSignature, defaultScheme, failingHalf, type Scheme, verifySignature } from "../crypto/signature.js";
import type { Signer } from "../crypto/signer.js";
import { decode } from "../der/index.js";
import { algorithms, hashById, hashByName } from "./algorithms.js";
import { hashedKey, type Key, publicKeyOf } from "./key.js";
import { nativeType } from "./key-material.js";
import { makePacket, type Packet, packetTypes } from "./packet.js";
import {
  bindingHashProblem,
  postQuantumDigestSize,
  postQuantumSignatureSizes,
  postQuantumTitle,
  signatureHashProblem,
} from "./post-quantum.js";
import {
  isRevocation,
  parseSignature,
  type Signature,
  signatureTypes,
  writeSignature,
  writeSignedPart,
} from "./signature.js";
import {
  findSubpacket,
  hashedAreaProblem,
  type Subpacket,
  subpacket,
  subpacketTypes,
  timeSubpacket,
} from "./subpackets.js";
import { Reader, writeCounted, writeMpi } from "./wire.js";

// Makes and verifies one signature.

/** What a signature is about: a primary key, alone or with a User ID, a User Attribute or a subkey. */
export interface Target {
  readonly primary: Key;
  readonly identity?: Packet;
  readonly subkey?: Key;
}

/** RFC 9580 section 5.2.4. */
function signedData(
  { primary, identity, subkey }: Target,
  signature: Pick<Signature, "version" | "salt" | "signedPart">,
): Buffer {
  const { version, salt, signedPart } = signature;
  const parts = [salt, hashedKey(primary)];
  if (subkey !== undefined) parts.push(hashedKey(subkey));
  if (identity !== undefined) {
    if (version === 3) parts.push(identity.body);
    else parts.push(Buffer.of(identity.type === packetTypes.userId ? 0xb4 : 0xd1), writeCounted(4, identity.body));
  }
  parts.push(signedPart);
  if (version !== 3) parts.push(Buffer.of(version, 0xff), bigEndian(signedPart.length, 4));
  return Buffer.concat(parts);
}

/** For a signature that verifies. Before version 6 nothing checks its two bytes, so they may have been changed. */
export function digestPrefixOf(signature: Signature, target: Target): Buffer {
  const hash = hashById(signature.hashId);
  return hash ? digest(hash.name, signedData(target, signature)).subarray(0, 2) : signature.digestPrefix;
}

/** EdDSA and the post-quantum algorithms sign the digest. The other algorithms hash the data themselves. */
function schemeAndMessage(key: PublicKey, hash: HashName, data: Buffer): [Scheme, Buffer] {
  const scheme = defaultScheme(key);
  return scheme.hash === undefined ? [scheme, digest(hash, data)] : [{ ...scheme, hash }, data];
}

/** In bytes (RFC 9580 sections 5.2.3.2 to 5.2.3.5). */
export function minimumDigestSize(key: PublicKey | KeySpec): number {
  if (key.type === "dsa") return (constraintBits(key.q) ?? 256) / 8;
  if (key.type === "ec") return Math.min(curves[key.curve].size, 64);
  if (key.type === "ed448") return 64;
  if (isPostQuantum(key.type)) return postQuantumDigestSize;
  return key.type === "ed25519" ? 32 : 0;
}

/** The algorithm-specific fields: the MPIs in order, or the one fixed-length string. */
export function readSignatureFields({ version, algorithm, value }: Signature): Buffer[] {
  const reader = new Reader(value);
  const mpi = (field: string): Buffer => reader.mpi(field, version === 6);
  const size = postQuantumSignatureSizes[algorithm];
  let fields: Buffer[];
  if (size !== undefined) fields = [reader.bytes(size, `${postQuantumTitle(algorithm)} signature`)];
  else if (algorithm === algorithms.rsa || algorithm === algorithms.rsaSignOnly) fields = [mpi("RSA signature")];
  else if (algorithm === algorithms.ed25519) fields = [reader.bytes(64, "Ed25519 signature")];
  else if (algorithm === algorithms.ed448) fields = [reader.bytes(114, "Ed448 signature")];
  else if ([algorithms.dsa, algorithms.ecdsa, algorithms.eddsaLegacy].some((id) => id === algorithm))
    fields = [mpi("value r"), mpi("value s")];
  else fail("unsupported_algorithm", `algorithm ${algorithm} does not make signatures that certbridge can check.`);
  reader.end("signature");
  return fields;
}

function fromOpenPgpForm(signature: Signature, key: PublicKey): Buffer {
  const [r = noBytes, s] = readSignatureFields(signature);
  // MPIs lose their leading zeros, which RSA and EdDSA need back.
  if (s === undefined) return key.type === "rsa" ? padStart(r, key.n.length) : r;
  return key.type === "ed25519" ? Buffer.concat([padStart(r, 32), padStart(s, 32)]) : DsaSignature.write({ r, s });
}

function toOpenPgpForm(algorithm: number, value: Buffer): Buffer {
  if (nativeType(algorithm) !== undefined) return value;
  if (algorithm === algorithms.eddsaLegacy)
    return Buffer.concat([value.subarray(0, 32), value.subarray(32)].map(writeMpi));
  if (algorithm !== algorithms.dsa && algorithm !== algorithms.ecdsa) return writeMpi(value);
  const { r, s } = decode(DsaSignature, value, "signature");
  return Buffer.concat([r, s].map(writeMpi));
}

function formProblem(signature: Signature, issuer: Key): string | undefined {
  const { version, algorithm, hashed } = signature;
  const isRsa = (id: number): boolean => id === algorithms.rsa || id === algorithms.rsaSignOnly;
  if ((version === 6) !== (issuer.version === 6))
    return `a version ${issuer.version} key makes no version ${version} signatures`;
  if (algorithm !== issuer.algorithm && !(isRsa(algorithm) && isRsa(issuer.algorithm)))
    return "its algorithm is not that of the key";
  if (version === 3 && !isRsa(algorithm) && algorithm !== algorithms.dsa) return "version 3 signatures are RSA or DSA";
  if (findSubpacket(hashed, subpacketTypes.creationTime) === undefined) return "it has no creation time";
  if ((findSubpacket(hashed, subpacketTypes.issuerFingerprint)?.[0] ?? version) !== version) {
    return "its issuer fingerprint is of another version";
  }
  return hashedAreaProblem(hashed);
}

export const doesNotVerify = "it does not verify";

/** As opposed to a signature that cannot be checked, or that breaks a rule. */
export const isForgery = (problem: string | undefined): boolean => problem?.endsWith("does not verify") ?? false;

export const isTooShort = "is too short a hash for its key";

function hashProblem({ type, algorithm }: Signature, { subkey }: Target, hash: HashName): string | undefined {
  const isBinding = subkey !== undefined && type === signatureTypes.subkeyBinding;
  return signatureHashProblem(algorithm, hash) ?? (isBinding ? bindingHashProblem(subkey.algorithm, hash) : undefined);
}

/** Why `signature` is not one that `issuer` made over `target`, or undefined if it is. Time and policy play no part. */
export function signatureProblem(signature: Signature, issuer: Key, target: Target): string | undefined {
  const problem = formProblem(signature, issuer);
  if (problem !== undefined) return problem;
  const hash = hashById(signature.hashId);
  if (hash === undefined) return `its hash algorithm ${signature.hashId} is unknown`;
  const weakness = hashProblem(signature, target, hash.name);
  if (weakness !== undefined) return weakness;
  if (signature.version === 6 && signature.salt.length !== hash.saltLength) return "its salt has the wrong length";

  const result = attempt(() => {
    const key = publicKeyOf(issuer);
    // GnuPG makes and honours revocations with short hashes, and ignoring one is the greater risk.
    if (hashes[hash.name].size < minimumDigestSize(key) && !isRevocation(signature.type))
      return `${hash.name} ${isTooShort}`;
    const value = fromOpenPgpForm(signature, key);
    const data = signedData(target, signature);
    const prefixFits = signature.version !== 6 || digest(hash.name, data).subarray(0, 2).equals(signature.digestPrefix);
    if (!prefixFits) return doesNotVerify;
    const [scheme, message] = schemeAndMessage(key, hash.name, data);
    if (verifySignature(key, scheme, message, value)) return undefined;
    const half = failingHalf(key, message, value);
    return half === undefined ? doesNotVerify : `its ${half} half does not verify`;
  });
  return result instanceof CertbridgeError ? result.message.replace(/\.$/, "") : result;
}

export interface SigningKey {
  readonly key: Key;
  readonly signer: Signer;
}

export interface SignatureRequest {
  readonly type: number;
  readonly created: Seconds;
  /** Hashed, between the creation time and the issuer, which every signature gets. */
  readonly subpackets?: readonly Subpacket[];
  readonly hash?: HashName;
}

export async function makeSignature(
  { key, signer }: SigningKey,
  target: Target,
  request: SignatureRequest,
): Promise<Packet> {
  const version = key.version === 6 ? 6 : 4;
  const hash = hashByName(request.hash ?? defaultScheme(signer.publicKey).hash ?? "sha512");
  if (hash === undefined) fail("unsupported_algorithm", `OpenPGP has no ID for ${request.hash}.`);
  const keyId = version === 4 ? [subpacket(subpacketTypes.issuerKeyId, key.keyId)] : [];
  // An approval has exactly three hashed subpackets.
  const isApproval = request.type === signatureTypes.approval;
  const hashed = [
    timeSubpacket(subpacketTypes.creationTime, request.created, true),
    ...(request.subpackets ?? []),
    subpacket(subpacketTypes.issuerFingerprint, Buffer.concat([Buffer.of(version), key.fingerprint])),
    ...(isApproval ? [] : keyId),
  ];
  const signedPart = writeSignedPart({
    version,
    type: request.type,
    algorithm: key.algorithm,
    hashId: hash.id,
    hashed,
  });
  const salt = version === 6 ? randomBytes(hash.saltLength ?? 0) : noBytes;
  const data = signedData(target, { version, salt, signedPart });
  const value = toOpenPgpForm(key.algorithm, await signer.sign(...schemeAndMessage(signer.publicKey, hash.name, data)));
  const body = writeSignature(
    {
      version,
      signedPart,
      digestPrefix: digest(hash.name, data).subarray(0, 2),
      salt,
      value,
    },
    isApproval ? keyId : [],
  );

  // One faulty RSA or EdDSA signature can give the private key away, so none is released unchecked.
  const problem = signatureProblem(parseSignature(body), key, target);
  if (problem !== undefined) fail("internal", `The signer made a bad signature: ${problem}.`);
  return makePacket(packetTypes.signature, body);
}
