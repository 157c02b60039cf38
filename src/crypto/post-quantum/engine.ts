import type { HalfType, LatticeType, SlhDsaType } from "./algorithms.js";

// What certbridge needs of an implementation. Keys are raw bytes.

export type SingleType = LatticeType | SlhDsaType | HalfType;

export interface OpenedKey {
  readonly publicKey: Buffer;
  sign(data: Buffer): Promise<Buffer>;
  decapsulate(ciphertext: Buffer): Buffer;
}

/** A signature to verify. */
export interface Check<Type> {
  readonly type: Type;
  readonly publicKey: Buffer;
  readonly data: Buffer;
  readonly signature: Buffer;
}

export interface Encapsulation {
  readonly ciphertext: Buffer;
  readonly secret: Buffer;
}

/** Each of these throws its library's own errors on bytes that do not fit. */
export interface Engine {
  /** For a lattice, `secret` is a seed or an expanded key. It throws if the parts of an expanded key do not agree. */
  open(type: SingleType, secret: Buffer): OpenedKey;
  verify(type: SingleType, publicKey: Buffer, data: Buffer, signature: Buffer): boolean;
  encapsulate(type: SingleType, publicKey: Buffer): Encapsulation;
}
