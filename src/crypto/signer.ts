import { sign } from "node:crypto";
import { hashes } from "./hashes.js";
import { PostQuantumKey } from "./post-quantum/secret-key.js";
import type { PrivateKey } from "./private-key.js";
import type { PublicKey } from "./public-key.js";
import { defaultScheme, keyInput, type Scheme } from "./signature.js";
import { fromKeyObject } from "./spki.js";

/** A private key, wherever it is held. */
export interface Signer {
  readonly publicKey: PublicKey;
  /** As gpg-agent and OpenPGP cards do. EdDSA, which hashes for itself, can then sign no whole message. */
  readonly takesOnlyDigests?: boolean;
  /** If it is an RSA key, it signs with RSASSA-PSS wherever the signature names its algorithm. */
  readonly prefersPss?: boolean;
  sign(scheme: Scheme, data: Buffer): Promise<Buffer>;
}

export function softwareSigner(privateKey: PrivateKey): Signer {
  if (privateKey instanceof PostQuantumKey)
    return { publicKey: privateKey.publicKey, sign: (_scheme, data) => privateKey.sign(data) };
  return {
    publicKey: fromKeyObject(privateKey),
    sign: async (scheme, data) => sign(scheme.hash, data, keyInput(privateKey, scheme)),
  };
}

export function signsWholeMessages({ publicKey, takesOnlyDigests }: Signer): boolean {
  return !(takesOnlyDigests && publicKey.type === "ed25519");
}

/** For X.509, CMS and CMP. A salt as long as the hash is the one that all verifiers take (RFC 4055 section 3.1). */
export function schemeOf({ publicKey, prefersPss }: Signer): Scheme {
  const scheme = defaultScheme(publicKey);
  return prefersPss && scheme.key === "rsa" ? { ...scheme, pssSaltLength: hashes[scheme.hash].size } : scheme;
}
