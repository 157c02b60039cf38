import { fail } from "../../base/errors.js";
import * as der from "../../der/index.js";
import { type LatticeType, lattices } from "./algorithms.js";

// The three forms of a lattice key's secret in PKCS#8 (section 6 of RFC 9881 and of RFC 9935).

const LatticeSecret = der.choice({
  seed: der.implicit(0, der.octetString),
  expandedKey: der.octetString,
  both: der.sequence({ seed: der.octetString, expandedKey: der.octetString }),
});

/** At least one is there. */
export interface SecretParts {
  readonly seed?: Buffer;
  readonly expandedKey?: Buffer;
}

export function readLatticeSecret(type: LatticeType, field: Buffer): SecretParts {
  const { title, seed, expanded } = lattices[type];
  const { kind, value } = der.decode(LatticeSecret, field, `${title}-PrivateKey`);
  const parts: SecretParts = kind === "both" ? value : { [kind]: value };
  if (parts.seed && parts.seed.length !== seed)
    fail("malformed_input", `the seed of an ${title} key has ${seed} bytes, not ${parts.seed.length}.`);
  if (parts.expandedKey && parts.expandedKey.length !== expanded)
    fail("malformed_input", `an expanded ${title} key has ${expanded} bytes, not ${parts.expandedKey.length}.`);
  return parts;
}

/** `secret` is a seed, or an expanded key whose seed is not known. */
export function writeLatticeSecret(type: LatticeType, secret: Buffer): Buffer {
  return LatticeSecret.write({ kind: secret.length === lattices[type].seed ? "seed" : "expandedKey", value: secret });
}
