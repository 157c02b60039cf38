import { z } from "zod";
import { fail } from "../../base/errors.js";
import { canonicalAddress } from "../../base/hosts.js";
import { quote } from "../../base/text.js";
import { hour, parseDuration, type Seconds } from "../../base/time.js";
import { parseDomain, parsed, parseServerName } from "./values.js";

// The table [mail], which turns notices on.

function parseMailbox(text: string): string {
  return canonicalAddress(text) ?? fail("usage", `${quote(text)} is not one mail address, such as ca@example.org.`);
}

function parseGathering(text: string): Seconds {
  const span = parseDuration(text);
  return span <= hour ? span : fail("usage", "it must be at most 1h");
}

export const mailSchema = z
  .strictObject({
    host: parsed(parseServerName),
    port: z.int().min(1).max(65_535).optional(),
    tls: z.enum(["starttls", "implicit", "none"]).default("starttls"),
    trust: z.string().min(1).optional(),
    user: z.string().min(1).optional(),
    password_file: z.string().min(1).optional(),
    from: parsed(parseMailbox),
    operators: z.array(parsed(parseMailbox)).min(1),
    domains: z.array(parsed(parseDomain)).optional(),
    due: parsed(parseDuration).prefault("30d"),
    gather: parsed(parseGathering).prefault("2m"),
  })
  .refine(({ tls, user }) => tls !== "none" || user === undefined, {
    message: 'a password is never sent without TLS, so leave out user, or set tls to "starttls" or "implicit"',
  })
  .refine(({ user, password_file }) => user !== undefined || password_file === undefined, {
    message: "password_file needs a user",
  });

export type MailSettings = z.output<typeof mailSchema>;
