import { diffieHellman } from "node:crypto";
import { fail } from "../base/errors.js";
import type { PrivateKey } from "./private-key.js";
import { classical } from "./private-key.js";
import { type CurveName, curveNames, type PublicKey } from "./public-key.js";
import { toKeyObject } from "./spki.js";

// Diffie-Hellman on elliptic curves.

export type AgreementCurve = CurveName | "x25519" | "x448";

export const agreementCurves: readonly AgreementCurve[] = ["x25519", "x448", ...curveNames];

export type AgreementKey = PublicKey & { readonly type: "ec" | "x25519" | "x448" };

export function canAgree(key: PublicKey): key is AgreementKey {
  return key.type === "ec" || key.type === "x25519" || key.type === "x448";
}

export function agreementCurve(key: AgreementKey): AgreementCurve {
  return key.type === "ec" ? key.curve : key.type;
}

export function agreementSpec(curve: AgreementCurve): { type: "ec"; curve: CurveName } | { type: "x25519" | "x448" } {
  return curve === "x25519" || curve === "x448" ? { type: curve } : { type: "ec", curve };
}

export function agreedSecret(privateKey: PrivateKey, other: PublicKey): Buffer {
  try {
    return diffieHellman({ privateKey: classical(privateKey), publicKey: toKeyObject(other) });
  } catch {
    // OpenSSL refuses a point of small order, and keys on two curves.
    return fail("weak_key", "No secret can be agreed with the key.");
  }
}
