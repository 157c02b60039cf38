import { hash } from "node:crypto";
import { fail } from "../../base/errors.js";
import type { SignOn } from "./visit.js";

// The code that a person types to sign a command in. It is worked out from the command's ticket, so asking for one
// writes nothing, and it is worthless once that ticket has expired.

/** Crockford's base 32, which has no letters that pass for digits. */
const alphabet = "0123456789ABCDEFGHJKMNPQRSTVWXYZ";

/** 60 bits, which can only be guessed at by asking the CA for tickets. */
const codeLength = 12;

/** They catch all but one in a thousand slips. */
const checkLength = 2;

function spell(bytes: Buffer, length: number): string {
  return [...bytes.subarray(0, length)].map((byte) => alphabet[byte % alphabet.length]).join("");
}

const withCheck = (code: string): string => code + spell(hash("sha256", code, "buffer"), checkLength);

export function codeFor({ ca }: SignOn, ticket: string): string {
  return withCheck(spell(Buffer.from(ca.vault.fingerprintOf(`device code ${ticket}`), "hex"), codeLength));
}

export const inGroups = (code: string): string => code.replace(/(.{5})(?=.)/g, "$1-");

export function parseCode(typed: string): string {
  const code = typed.toUpperCase().replace(/[\s-]/g, "").replaceAll("O", "0").replace(/[IL]/g, "1");
  if (code !== withCheck(code.slice(0, codeLength)))
    fail("malformed_input", "That code has a slip in it. Compare it with the one in your terminal.");
  return code;
}
