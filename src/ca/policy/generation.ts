import { within } from "../../base/errors.js";
import { checkSpec, defaultBits } from "../../crypto/generation.js";
import { hasModulus, impossible, type KeySpec, specBits, specKind } from "../../crypto/key-spec.js";
import { isPostQuantum, postQuantumKeys } from "../../crypto/post-quantum/algorithms.js";
import { curves } from "../../crypto/public-key.js";
import type { Profile } from "../config/profile.js";
import { checkKeyKind } from "./keys.js";

// The kinds and sizes of key that a profile lets the CA generate.

/** The key to generate for what was asked, within the profile. `place` starts a sentence. */
export function grantSpec(profile: Profile, asked: KeySpec, place: string): KeySpec {
  checkKeyKind(profile, specKind(asked), place);
  if (!hasModulus(asked)) return asked;
  const [least, most] = [
    profile.min_modulus_bits,
    Math.min(profile.max_modulus_bits, profile.generation.max_modulus_bits),
  ];
  const bits = specBits(asked) ?? Math.max(Math.min(defaultBits(asked), most), least);
  const spec: KeySpec = asked.type === "rsa" ? { ...asked, n: bits } : { ...asked, p: asked.p ?? bits };
  within(`${place} cannot be generated`, () => {
    const field = { rsa: "RSA modulus", dsa: "DSA prime", elgamal: "ElGamal prime" }[asked.type];
    if (bits < least || bits > most)
      impossible(field, `must have ${least} to ${most} bits under the profile "${profile.name}", not ${bits}`);
    checkSpec(spec);
  });
  return spec;
}

/** By the size of the modulus, largest first (NIST SP 800-57 part 1, table 2). */
const modulusStrengths = [
  [15360, 256],
  [7680, 192],
  [3072, 128],
  [2048, 112],
] as const;

/** In bits. */
export function securityStrength(spec: KeySpec): number {
  if (hasModulus(spec)) return modulusStrengths.find(([least]) => (specBits(spec) ?? 0) >= least)?.[1] ?? 80;
  if (spec.type === "ec") return Math.min(4 * curves[spec.curve].size, 256);
  if (isPostQuantum(spec.type)) return postQuantumKeys[spec.type].strength;
  return spec.type.endsWith("448") ? 224 : 128;
}

/** Nobody can measure a secret's entropy, but its length and its characters bound it. */
export function mostEntropyIn(secret: Buffer): number {
  return secret.length * (/^([0-9a-f]*|[0-9A-F]*)$/.test(secret.toString()) ? 4 : 8);
}
