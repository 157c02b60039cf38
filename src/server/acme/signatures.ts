import { createPublicKey, type JsonWebKey, type KeyObject } from "node:crypto";
import { calculateJwkThumbprint, flattenedVerify, type JWK } from "jose";
import type { z } from "zod";
import { fail, within } from "../../base/errors.js";
import { memo } from "../../base/memo.js";
import { quote } from "../../base/text.js";
import type { AccountKey } from "../../ca/holders/acme-accounts.js";
import { modulusBits, type PublicKey } from "../../crypto/public-key.js";
import { fromKeyObject } from "../../crypto/spki.js";
import { fitted, type Jws, jsonIn, signatureAlgorithms } from "../runtime/acme-requests.js";

// Checks the signatures and MACs of ACME's requests, and reads what they cover.

export interface SigningKey extends Pick<AccountKey, "jwk"> {
  readonly object: KeyObject;
  readonly publicKey: PublicKey;
}

function importJwk(jwk: object): KeyObject {
  if ("d" in jwk) fail("bad_account_key", "The jwk has a private key in it. Send only the public part.");
  try {
    return createPublicKey({ key: jwk as JsonWebKey, format: "jwk" });
  } catch {
    return fail("bad_account_key", "The jwk is no RSA, EC or Ed25519 public key.");
  }
}

/** A stranger chooses it, so its size is bounded before anything is verified with it. */
export function readKey(jwk: object): SigningKey {
  const object = importJwk(jwk);
  const publicKey = within("The jwk cannot be used", () => fromKeyObject(object), "bad_account_key");
  const bits = modulusBits(publicKey) ?? 2048;
  if (bits < 2048 || bits > 8192 || (publicKey.type === "rsa" && publicKey.e.length > 8))
    fail("bad_account_key", "An RSA key must have 2048 to 8192 bits, and an exponent of at most 64 bits.");
  return { object, publicKey, jwk: JSON.stringify(object.export({ format: "jwk" })) };
}

export const storedKey: (jwk: string) => SigningKey = memo((jwk: string) => readKey(JSON.parse(jwk)));

export function thumbprintOf({ jwk }: SigningKey): Promise<string> {
  return calculateJwkThumbprint(JSON.parse(jwk) as JWK);
}

/** Gives whether it verifies under one of these algorithms. */
export function verifies({ encoded }: Jws, key: KeyObject | Buffer, algorithms: string[]): Promise<boolean> {
  return flattenedVerify(encoded, key, { algorithms }).then(
    () => true,
    () => false,
  );
}

export function checkAlgorithm({ header: { alg } }: Jws): void {
  if (!signatureAlgorithms.includes(alg))
    fail("bad_signature_algorithm", `The algorithm ${quote(alg)} is not taken. Use ES256.`);
}

export async function checkSignature(jws: Jws, key: SigningKey, place = "The JWS"): Promise<PublicKey> {
  checkAlgorithm(jws);
  if (!(await verifies(jws, key.object, signatureAlgorithms)))
    fail("bad_protection", `${place} does not verify with its key.`);
  return key.publicKey;
}

export function payloadOf<T>({ encoded }: Jws, schema: z.ZodType<T>, place = "The payload"): T {
  return fitted(schema, jsonIn(Buffer.from(encoded.payload, "base64url"), place), place);
}

export const isPostAsGet = ({ encoded }: Jws): boolean => encoded.payload === "";
