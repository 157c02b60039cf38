import { createPrivateKey, generateKeyPairSync } from "node:crypto";
import { invert } from "@noble/curves/abstract/modular.js";
import { fromBigInt, toBigInt } from "../../src/base/bytes.js";
import { softwareSigner } from "../../src/crypto/signer.js";

/** Private keys with one modulus: the first has the exponent 65537, and the second another. */
export function sameModulus() {
  const { privateKey } = generateKeyPairSync("rsa", { modulusLength: 2048 });
  const jwk = privateKey.export({ format: "jwk" });
  const [p, q] = [jwk.p, jwk.q].map((text) => toBigInt(Buffer.from(text, "base64url")));
  const e = [65539n, 65543n, 65551n].find((prime) => (p - 1n) % prime !== 0n && (q - 1n) % prime !== 0n);
  const d = invert(e, (p - 1n) * (q - 1n));
  const numbers = Object.entries({ e, d, dp: d % (p - 1n), dq: d % (q - 1n) });
  const changed = Object.fromEntries(numbers.map(([name, value]) => [name, fromBigInt(value).toString("base64url")]));
  return [privateKey, createPrivateKey({ key: { ...jwk, ...changed }, format: "jwk" })].map(softwareSigner);
}
