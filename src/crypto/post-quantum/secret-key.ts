import { randomBytes } from "node:crypto";
import { fail } from "../../base/errors.js";
import {
  compositeSecretSize,
  composites,
  isComposite,
  isLattice,
  isSlhDsa,
  type LatticeType,
  lattices,
  type PostQuantumType,
  postQuantumKeys,
  splitComposite,
} from "./algorithms.js";
import type { OpenedKey } from "./engine.js";
import { importField, isNative } from "./native.js";
import { expandSeed } from "./noble.js";
import { engineFor } from "./operations.js";
import { readLatticeSecret, writeLatticeSecret } from "./secret-forms.js";

// A post-quantum private key, which Node.js 20 has no KeyObject for.

function openParts(type: PostQuantumType, secret: Buffer): OpenedKey[] {
  if (!isComposite(type)) return [engineFor(type).open(type, secret)];
  const [{ half, lattice }, [halfSecret, seed]] = [composites[type], splitComposite(type, secret)];
  return [engineFor(half).open(half, halfSecret), engineFor(lattice).open(lattice, seed)];
}

export class PostQuantumKey {
  readonly publicKey: { readonly type: PostQuantumType; readonly bytes: Buffer };
  readonly #secret: Buffer;
  readonly #parts: readonly OpenedKey[];

  /** For a lattice, `secret` is a seed or an expanded key. For a composite, it is the classical secret and then a seed. */
  constructor(type: PostQuantumType, secret: Buffer) {
    this.#secret = secret;
    try {
      this.#parts = openParts(type, secret);
    } catch {
      fail(
        "malformed_input",
        `the ${postQuantumKeys[type].title} private key is inconsistent: its parts do not belong together.`,
      );
    }
    this.publicKey = { type, bytes: Buffer.concat(this.#parts.map(({ publicKey }) => publicKey)) };
  }

  /** It is no field, so that a log of the key cannot show it. */
  get secret(): Buffer {
    return this.#secret;
  }

  async sign(data: Buffer): Promise<Buffer> {
    return Buffer.concat(await Promise.all(this.#parts.map((part) => part.sign(data))));
  }

  /** For ML-KEM. A ciphertext of the right length that was changed gives another secret, and no error. */
  decapsulate(ciphertext: Buffer): Buffer {
    try {
      return Buffer.concat(this.#parts.map((part) => part.decapsulate(ciphertext)));
    } catch {
      return fail(
        "bad_protection",
        `the ciphertext is not one for an ${postQuantumKeys[this.publicKey.type].title} key.`,
      );
    }
  }
}

export function generatePostQuantum(type: PostQuantumType): PostQuantumKey {
  if (isSlhDsa(type)) fail("unsupported_algorithm", "certbridge makes no SLH-DSA keys. Send one of your own.");
  const length = isComposite(type) ? compositeSecretSize(type) : lattices[type].seed;
  return new PostQuantumKey(type, randomBytes(length));
}

function expandsTo(type: LatticeType, field: Buffer, seed: Buffer, expandedKey: Buffer): boolean {
  if (!isNative(type)) return expandSeed(type, seed).secretKey.equals(expandedKey);
  try {
    // OpenSSL compares the two as it imports them.
    return importField(type, field).type === "private";
  } catch {
    return false;
  }
}

/** `field` is the privateKey of PKCS#8. Of a key in both forms, the seed is kept. */
export function readPostQuantumField(type: PostQuantumType, field: Buffer): PostQuantumKey {
  if (!isLattice(type)) return new PostQuantumKey(type, field);
  const { seed, expandedKey } = readLatticeSecret(type, field);
  if (seed && expandedKey && !expandsTo(type, field, seed, expandedKey))
    fail(
      "malformed_input",
      `the ${lattices[type].title} private key is inconsistent: its seed does not give its expanded key.`,
    );
  return new PostQuantumKey(type, seed ?? expandedKey ?? field);
}

export function writePostQuantumField(type: PostQuantumType, secret: Buffer): Buffer {
  return isLattice(type) ? writeLatticeSecret(type, secret) : secret;
}
