import { bigEndian, padStart } from "../base/bytes.js";
import { attempt, CertbridgeError, fail } from "../base/errors.js";
import { memoOf } from "../base/memo.js";
import { day, type Seconds } from "../base/time.js";
import { digest } from "../crypto/hashes.js";
import type { PublicKey } from "../crypto/public-key.js";
import { readKeyMaterial, usualAlgorithm, writeKeyMaterial } from "./key-material.js";
import { keyVersionProblem } from "./post-quantum.js";
import { malformed, Reader, writeCounted } from "./wire.js";

/** The body of a public key or subkey packet (RFC 9580 section 5.5.2). Version 2 reads as 3, which it equals. */
export interface Key {
  readonly body: Buffer;
  readonly version: 3 | 4 | 6;
  readonly created: Seconds;
  /** Only version 3 keeps an expiry in the key packet. */
  readonly expires: Seconds | undefined;
  readonly algorithm: number;
  readonly materialBytes: Buffer;
  /** The key's numbers, or why they cannot be used. A key of an unknown algorithm still has a fingerprint. */
  readonly material: PublicKey | CertbridgeError;
  readonly fingerprint: Buffer;
  readonly keyId: Buffer;
}

/** A key as fingerprints and signatures hash it (RFC 9580 section 5.2.4). */
export function hashedKey({ body }: Pick<Key, "body">): Buffer {
  const [version = 0] = body;
  // 0x9b for version 6, and 0x9a for GnuPG's version 5.
  return Buffer.concat(
    version > 4 ? [Buffer.of(0x95 + version), writeCounted(4, body)] : [Buffer.of(0x99), writeCounted(2, body)],
  );
}

function identify(key: Pick<Key, "version" | "body" | "material">): Pick<Key, "fingerprint" | "keyId"> {
  if (key.version !== 3) {
    const fingerprint = digest(key.version === 6 ? "sha256" : "sha1", hashedKey(key));
    return { fingerprint, keyId: key.version === 6 ? fingerprint.subarray(0, 8) : fingerprint.subarray(-8) };
  }
  const material = publicKeyOf(key);
  if (material.type !== "rsa") malformed("a version 3 key must be RSA");
  return {
    fingerprint: digest("md5", Buffer.concat([material.n, material.e])),
    keyId: padStart(material.n, 8).subarray(-8),
  };
}

/** The fields that all algorithms share. */
export function readKeyHeader(
  body: Buffer,
): Pick<Key, "version" | "created" | "expires" | "algorithm" | "materialBytes"> {
  const reader = new Reader(body);
  const stated = reader.number(1, "key version");
  const version = stated === 2 ? 3 : stated;
  if (version !== 3 && version !== 4 && version !== 6)
    fail("unsupported_algorithm", `version ${version} keys are not supported.`);
  if (version !== 6 && body.length > 0xffff) malformed("the key packet is too long");
  const created = reader.number(4, "creation time");
  const validDays = version === 3 ? reader.number(2, "validity period") : 0;
  const algorithm = reader.number(1, "algorithm");
  const materialBytes = version === 6 ? reader.counted(4, "key material") : reader.rest();
  reader.end("key material");
  return {
    version,
    created,
    expires: validDays === 0 ? undefined : created + validDays * day,
    algorithm,
    materialBytes,
  };
}

/** A key of the wrong version counts as damaged, so that it cannot pass as one of an unknown algorithm. */
function checkVersionFits([version = 0]: Buffer, algorithm: number): void {
  const problem = keyVersionProblem(version, algorithm);
  if (problem !== undefined) malformed(problem);
}

export const parseKey: (body: Buffer) => Key = memoOf((body) => {
  const { version, created, expires, algorithm, materialBytes } = readKeyHeader(body);
  const material = attempt(() => {
    checkVersionFits(body, algorithm);
    return readKeyMaterial(version, algorithm, materialBytes);
  });
  const { fingerprint, keyId } = identify({ version, body, material });
  return { body, version, created, expires, algorithm, materialBytes, material, fingerprint, keyId };
});

/** Whether a subkey packet is of GnuPG's version 5, or of one that comes after RFC 9580. */
export function hasForeignVersion([version = 0]: Buffer): boolean {
  return version === 5 || version > 6;
}

/**
 * Laid out as version 6, with the algorithms of version 4, which it then reads as. A known algorithm's numbers are read,
 * so that no weak or stolen key can hide in one.
 */
const parseForeignSubkey = memoOf((body: Buffer): Key => {
  const { created, algorithm, materialBytes } = readKeyHeader(Buffer.concat([Buffer.of(6), body.subarray(1)]));
  const material = attempt(() => {
    checkVersionFits(body, algorithm);
    return readKeyMaterial(4, algorithm, materialBytes);
  });
  const fingerprint = digest("sha256", hashedKey({ body }));
  const keyId = fingerprint.subarray(0, 8);
  return { body, version: 4, created, expires: undefined, algorithm, materialBytes, material, fingerprint, keyId };
});

export function parseSubkey(body: Buffer): Key {
  return hasForeignVersion(body) ? parseForeignSubkey(body) : parseKey(body);
}

/** As opposed to a known one whose numbers are damaged. */
export function hasUnknownAlgorithm({ material }: Key): boolean {
  return material instanceof CertbridgeError && material.code === "unsupported_algorithm";
}

export function publicKeyOf({ material }: Pick<Key, "material">): PublicKey {
  if (material instanceof CertbridgeError) throw material;
  return material;
}

export function writeKeyBody(version: 4 | 6, created: Seconds, algorithm: number, fields: Buffer): Buffer {
  return Buffer.concat([
    Buffer.of(version),
    bigEndian(created, 4),
    Buffer.of(algorithm),
    version === 6 ? writeCounted(4, fields) : fields,
  ]);
}

export function makeKey(
  version: 4 | 6,
  created: Seconds,
  material: PublicKey,
  algorithm = usualAlgorithm(version, material, false),
): Key {
  return parseKey(writeKeyBody(version, created, algorithm, writeKeyMaterial(algorithm, material)));
}
