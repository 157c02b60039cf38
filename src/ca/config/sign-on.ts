import { z } from "zod";
import { fail } from "../../base/errors.js";
import { isConfidential, parseUrl } from "../../base/network.js";
import { hour, parseDuration, type Seconds } from "../../base/time.js";
import { parseDomain, parsed } from "./values.js";

// The OpenID Connect provider, and whom it may speak for.

function parseConfidentialUrl(text: string): string {
  const url = parseUrl(text);
  if (!isConfidential(new URL(url))) fail("usage", "It must be an https address, unless it is on loopback.");
  return url;
}

/** A final slash is part of an issuer's name. */
function parseIssuer(text: string): string {
  parseConfidentialUrl(text);
  if (text.includes("/.well-known/")) fail("usage", "Give the issuer itself, without /.well-known/ and what follows.");
  return text;
}

/** The provider is not asked again during a session, so this is how long its word can be out of date. */
function parseSessionLength(text: string): Seconds {
  const length = parseDuration(text);
  return length <= hour ? length : fail("usage", "It must be at most 1h.");
}

export const signOnSchema = z
  .strictObject({
    url: parsed(parseConfidentialUrl),
    issuer: parsed(parseIssuer),
    client_id: z.string().min(1),
    client_secret_file: z.string().min(1),
    domains: z.array(parsed(parseDomain)).min(1),
    profile: z.string().optional(),
    groups: z.array(z.strictObject({ name: z.string().min(1), profile: z.string() })).default([]),
    groups_claim: z.string().min(1).default("groups"),
    scopes: z.array(z.string().regex(/^[!#-[\]-~]+$/, "a scope is one word")).default([]),
    session: parsed(parseSessionLength).prefault("15m"),
    device_codes: z.boolean().default(true),
  })
  .refine(({ profile, groups }) => profile !== undefined || groups.length > 0, {
    message: "give a profile, or groups with one each",
  });

export type SignOnSettings = z.output<typeof signOnSchema>;
