import { slh_dsa_shake_128f } from "@noble/post-quantum/slh-dsa.js";
import { composites, splitComposite } from "../../src/crypto/post-quantum/algorithms.js";
import { generatePostQuantum, PostQuantumKey } from "../../src/crypto/post-quantum/secret-key.js";
import { importClassical, keyPairFrom } from "../../src/crypto/private-key.js";
import { softwareSigner } from "../../src/crypto/signer.js";
import { algorithmForSpec } from "../../src/crypto/spki.js";
import { octetString } from "../../src/der/index.js";
import { makeKey } from "../../src/openpgp/key.js";
import { makePacket } from "../../src/openpgp/packet.js";
import { epoch, pgpKey } from "./keys.js";

// OpenPGP keys of RFC 9980. Of SLH-DSA there is only the kind that signs fast.

function newSecret(type) {
  if (type !== "slhdsa128f") return generatePostQuantum(type);
  return new PostQuantumKey(type, Buffer.from(slh_dsa_shake_128f.keygen().secretKey));
}

export async function postQuantumKey(type = "mldsa65-ed25519", { secret = newSecret(type), ...options } = {}) {
  return { ...(await pgpKey({ version: 6, ...options, signer: softwareSigner(secret) })), secret };
}

/** `change` may spoil the public key. */
export function kemSubkey(
  type = "mlkem768-x25519",
  { version = 6, created = epoch - 1000, secret = generatePostQuantum(type), change = (bytes) => bytes } = {},
) {
  const key = makeKey(version, created, { type, bytes: change(Buffer.from(secret.publicKey.bytes)) });
  return { key, secret, pair: keyPairFrom(secret), subkeyPacket: makePacket(14, key.body) };
}

/** Each half of a composite, as a key by itself. */
export function halvesOf({ publicKey: { type }, secret }) {
  const [{ half, lattice }, [halfSecret, seed]] = [composites[type], splitComposite(type, secret)];
  const classical = importClassical({
    privateKeyAlgorithm: algorithmForSpec({ type: half }),
    privateKey: octetString.write(halfSecret),
  });
  return { classical: softwareSigner(classical), lattice: softwareSigner(new PostQuantumKey(lattice, seed)) };
}

/** Another composite, with only this half in common. */
export function sharing(half, { publicKey: { type }, secret }) {
  const [old, fresh] = [secret, generatePostQuantum(type).secret].map((each) => splitComposite(type, each));
  return new PostQuantumKey(type, Buffer.concat(half === "classical" ? [old[0], fresh[1]] : [fresh[0], old[1]]));
}
