import { createHmac, timingSafeEqual } from "node:crypto";
import { fromBigInt, padStart } from "../../base/bytes.js";
import { fail } from "../../base/errors.js";
import { memoOf } from "../../base/memo.js";
import { minute, type Seconds } from "../../base/time.js";
import type { UnlockedCa } from "../../ca/ca.js";
import type { Vault } from "../../ca/keys/vault.js";
import { freshNonce } from "../../cmp/message.js";
import { useNonce } from "../../store/acme.js";
import type { Database } from "../../store/schema.js";

// A nonce carries its own end and a MAC, so handing one out writes nothing and any node can check it. It is stored only
// once an authenticated request has used it.

export const nonceLifetime: Seconds = 30 * minute;

const [timeBytes, signedBytes, macBytes] = [6, 22, 14];

const keyOf = memoOf((vault: Vault) => vault.fingerprintOf("ACME nonces"));

function macOn({ vault }: UnlockedCa, signed: Buffer): Buffer {
  return createHmac("sha256", keyOf(vault)).update(signed).digest().subarray(0, macBytes);
}

export function newNonce(ca: UnlockedCa): string {
  const signed = Buffer.concat([padStart(fromBigInt(BigInt(ca.clock() + nonceLifetime)), timeBytes), freshNonce()]);
  return Buffer.concat([signed, macOn(ca, signed)]).toString("base64url");
}

const refuse = (why: string): never => fail("bad_nonce", `The nonce ${why}. Try again with the one in this answer.`);

export type SpendNonce = (writer: Database) => Promise<void>;

export function checkNonce(ca: UnlockedCa, text: string | undefined): SpendNonce {
  const bytes = Buffer.from(text ?? refuse("is missing"), "base64url");
  const [signed, mac] = [bytes.subarray(0, signedBytes), bytes.subarray(signedBytes)];
  if (mac.length !== macBytes || !timingSafeEqual(mac, macOn(ca, signed))) refuse("is not from this CA");
  const expires = signed.readUIntBE(0, timeBytes);
  if (expires < ca.clock()) refuse("has expired");
  return async (writer) => {
    if (!(await useNonce(writer, signed.toString("base64url"), expires))) refuse("has been used");
  };
}
