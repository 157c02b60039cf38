import { isIP } from "node:net";
import { z } from "zod";
import { attempt, CertbridgeError, fail } from "../../base/errors.js";
import { canonicalHost } from "../../base/hosts.js";
import { findHiddenCharacter, quote } from "../../base/text.js";

// Reads single settings, whether they come from the file or from a flag.

export { defaultListen } from "../../base/network.js";

/** A text setting that `read` turns into its value, or refuses. */
export function parsed<T>(read: (text: string) => T): z.ZodType<T, string> {
  return z.string().transform((text, context) => {
    const value = attempt(() => read(text));
    if (!(value instanceof CertbridgeError)) return value;
    context.addIssue({ code: "custom", message: value.message });
    return z.NEVER;
  });
}

export function parseCaName(text: string): string {
  // The longest suffix that init adds must still fit a common name's 64 characters.
  if (!/^[^<>@]{1,44}$/u.test(text) || text.trim() !== text || findHiddenCharacter(text) !== undefined) {
    fail("usage", `${quote(text)} cannot name a CA. Use 1 to 44 visible characters, without <, > or @.`);
  }
  return text;
}

export function parseDomain(text: string): string {
  return canonicalHost(text) ?? fail("usage", `${quote(text)} is not a domain name, such as example.org.`);
}

/** With or without colons, in either case. */
export function parseKeyFingerprint(text: string): string {
  const digits = text.replaceAll(":", "").toUpperCase();
  if (!/^[0-9A-F]{64}$/.test(digits))
    fail("usage", `${quote(text)} is not 64 hexadecimal digits, as "certbridge gateway --print-fingerprint" gives.`);
  return digits;
}

export function parseServerName(text: string): string {
  return isIP(text) ? text : parseDomain(text);
}
