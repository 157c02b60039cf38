import { isIP } from "node:net";
import { parse, TomlError } from "smol-toml";
import { z } from "zod";
import { decodeText } from "../base/blocks.js";
import { attempt, CertbridgeError, fail, within } from "../base/errors.js";
import { suggestion } from "../base/suggest.js";
import { findHiddenCharacter, quote } from "../base/text.js";
import { parseDuration } from "../base/time.js";
import { refuseNewerFormat } from "../base/versioned.js";
import { strongHashes } from "../crypto/hashes.js";
import { keyTypes } from "../crypto/key-spec.js";
import { keyKinds } from "../crypto/public-key.js";
import { parseAddress } from "../store/address.js";
import { parseName } from "../x509/name.js";
import { canonicalHost } from "./policy/names.js";
import { parsePolicy, parsePurpose } from "./policy/purposes.js";

export const configFormat = 1;
export const defaultListen = "127.0.0.1:8290";

/** A text setting that `read` turns into its value, or refuses. */
function parsed<T>(read: (text: string) => T): z.ZodType<T, string> {
  return z.string().transform((text, context) => {
    const value = attempt(() => read(text));
    if (!(value instanceof CertbridgeError)) return value;
    context.addIssue({ code: "custom", message: value.message });
    return z.NEVER;
  });
}

export interface ListenAddress {
  readonly host: string;
  readonly port: number;
}

export function parseListen(text: string): ListenAddress {
  const [, bracketed, plain, port] = /^(?:\[([0-9a-fA-F:.]+)\]|([\w.-]+)):(\d{1,5})$/.exec(text) ?? [];
  const host = bracketed ?? plain;
  if (host === undefined || Number(port) > 65535)
    fail("usage", `${quote(text)} is not HOST:PORT, such as ${defaultListen} or [::1]:8290.`);
  return { host, port: Number(port) };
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

export function parseUrl(text: string): string {
  const url = URL.canParse(text) ? new URL(text) : undefined;
  if (url === undefined || !/^https?:$/.test(url.protocol) || url.href !== url.origin + url.pathname) {
    fail("usage", "The URL must be an http or https address without a user or query, such as http://ca.example.org.");
  }
  return url.href.replace(/\/+$/, "");
}

function parseRange(text: string): string {
  const [address = "", bits, rest] = text.split("/");
  const length = { 4: 32, 6: 128 }[isIP(address)] ?? -1;
  if (length < 0 || rest !== undefined || !/^\d+$/.test(bits ?? "0") || Number(bits ?? 0) > length)
    fail("usage", `${quote(text)} is not an IP address or range, such as 192.0.2.0/24.`);
  return text;
}

function parseServerName(text: string): string {
  return isIP(text) ? text : parseDomain(text);
}

const duration = parsed(parseDuration);
const modulusSize = z.int().min(1024).max(16384);

const distinct = (values: readonly string[]): string[] => [...new Set(values)];

/** What RFC 9483 forbids and deployed clients do. */
export const usualTolerances = [
  "any_request_id",
  "any_mac_sender",
  "missing_subject",
  "signers_issuer",
  "poposk_input",
  "missing_reason",
  "mac_genm",
  "any_question_count",
] as const;
export const tolerances = [...usualTolerances, "mac_rr"] as const;
export type Tolerance = (typeof tolerances)[number];

const profileSchema = z
  .strictObject({
    approval: z.enum(["automatic", "manual"]).default("automatic"),
    approval_wait: duration.prefault("7d"),
    poll_interval: duration.prefault("10s"),
    key_types: z
      .array(z.enum(keyKinds))
      .min(1)
      .default(keyKinds.filter((kind) => kind !== "dsa" && kind !== "elgamal")),
    min_modulus_bits: modulusSize.default(2048),
    max_modulus_bits: modulusSize.default(8192),
    min_rsa_exponent: z.int().min(3).max(65537).default(65537),
    hashes: z
      .array(z.enum([...strongHashes, "sha1"]))
      .min(1)
      .default([...strongHashes]),
    max_clock_skew: duration.prefault("5m"),
    implicit_confirm: z.boolean().default(true),
    confirm_wait: duration.prefault("5m"),
    allow_dont_publish: z.boolean().default(true),
    max_per_day: z.int().min(0).default(0),
    tolerate: z.array(z.enum(tolerances)).default([...usualTolerances]),
    x509: z
      .strictObject({
        validity: duration.prefault("90d"),
        key_purposes: z
          .array(parsed(parsePurpose))
          .min(1)
          .transform(distinct)
          .prefault(["serverAuth", "clientAuth", "emailProtection"]),
        policies: z.array(parsed(parsePolicy)).transform(distinct).prefault([]),
        display_names: z.boolean().default(true),
      })
      .prefault({}),
    openpgp: z
      .strictObject({
        validity: duration.prefault("1y"),
        withhold_weak_subkeys: z.boolean().default(false),
        require_signed_request: z.boolean().default(false),
        notations: z.array(z.string()).default(["*"]),
        policy_uris: z.array(z.string()).default(["*"]),
        max_trust_depth: z.int().min(0).max(255).default(0),
        trust_domain: parsed(parseDomain).optional(),
      })
      .prefault({}),
    attribute: z.strictObject({ validity: duration.prefault("1d") }).prefault({}),
    cross_certification: z
      .strictObject({
        domains: z.array(parsed(parseDomain)).min(1),
        subjects: z.array(parsed(parseName)).default([]),
        validity: duration.prefault("1y"),
        path_length: z.int().min(0).max(8).default(0),
      })
      .optional(),
    generation: z
      .strictObject({
        max_keys: z.int().min(0).max(16).default(4),
        max_modulus_bits: modulusSize.default(4096),
        x509_key: z.enum(keyTypes).default("p256"),
        openpgp_key: z.enum(keyTypes).default("ed25519"),
      })
      .prefault({}),
  })
  .refine((profile) => profile.min_modulus_bits <= profile.max_modulus_bits, {
    path: ["min_modulus_bits"],
    message: "it is above max_modulus_bits",
  });

export const configSchema = z.strictObject({
  format: z.literal(configFormat),
  name: parsed(parseCaName),
  domain: parsed(parseDomain),
  url: parsed(parseUrl),
  database: parsed(parseAddress),
  server: z
    .strictObject({
      listen: parsed(parseListen).prefault(defaultListen),
      trusted_proxies: z.array(parsed(parseRange)).default([]),
      metrics_from: z.array(parsed(parseRange)).default(["127.0.0.0/8", "::1"]),
      max_failed_authentications: z.int().min(0).default(60),
      https: z
        .strictObject({
          listen: parsed(parseListen),
          names: z.array(parsed(parseServerName)).min(1).optional(),
          certificate: z.string().optional(),
          key: z.string().optional(),
        })
        .refine(
          ({ certificate, key, names }) => (certificate === undefined) === (key === undefined) && !(key && names),
          {
            message: "give both certificate and key, or else names for a certificate from this CA",
          },
        )
        .optional(),
    })
    .prefault({}),
  pkcs11: z
    .strictObject({
      module: z.string().min(1),
      token: z.string().min(1).max(32),
      pin_file: z.string().optional(),
      root_token: z.string().min(1).max(32).optional(),
      root_pin_file: z.string().optional(),
    })
    .optional(),
  directory: z.strictObject({ require_approval: z.boolean().default(false) }).prefault({}),
  profiles: z
    .record(z.string().regex(/^[a-z0-9][a-z0-9_-]{0,63}$/), profileSchema)
    .transform((profiles) => new Map(Object.entries(profiles).map(([name, profile]) => [name, { name, ...profile }]))),
});

export type Config = z.output<typeof configSchema>;
export type Profile = z.output<typeof profileSchema> & { readonly name: string };

/** The settings that may stand at a place. */
function settingsAt(path: readonly PropertyKey[]): string[] {
  let schema = z.toJSONSchema(configSchema, { io: "input" }) as z.core.JSONSchema.JSONSchema | undefined;
  for (const step of path)
    schema = (schema?.properties?.[String(step)] ?? schema?.additionalProperties) as typeof schema;
  return Object.keys(schema?.properties ?? {});
}

const kinds: Readonly<Record<string, string>> = {
  string: "text in quotes",
  int: "a whole number",
  number: "a whole number",
  boolean: "true or false",
  array: "a list in square brackets",
  object: "a table",
  record: "a table",
};

function problemIn(issue: z.core.$ZodIssue): string {
  if (issue.input === undefined && issue.code !== "custom") return "it is missing";
  if (issue.code === "invalid_type") return `it must be ${kinds[issue.expected] ?? issue.expected}`;
  if (issue.code === "invalid_value")
    return `it must be one of ${issue.values.map((each) => JSON.stringify(each)).join(", ")}`;
  if (issue.code === "too_small")
    return issue.origin === "number" ? `it must be at least ${issue.minimum}` : "it cannot be empty";
  if (issue.code === "too_big")
    return `it must be at most ${issue.maximum}${issue.origin === "string" ? " characters" : ""}`;
  return issue.message.replace(/\.$/, "");
}

function describeIssue(issue: z.core.$ZodIssue): string {
  const setting = (...rest: string[]): string => [...issue.path.map(String), ...rest].join(".");
  if (issue.code === "unrecognized_keys") {
    const known = settingsAt(issue.path);
    const hint = (key: string): string => suggestion(key, known) ?? `those here are ${known.join(", ")}`;
    return issue.keys.map((key) => `unknown setting ${quote(setting(key))} (${hint(key)})`).join("; ");
  }
  if (issue.code === "invalid_key")
    return `${quote(setting())}: a profile's name has lower-case letters, digits, - and _`;
  return `${setting()}: ${problemIn(issue)}`;
}

export function parseConfig(content: Buffer, file: string): Config {
  let settings: Record<string, unknown>;
  try {
    settings = parse(within(file, () => decodeText(content, { exact: true }), "bad_configuration"));
  } catch (error) {
    if (!(error instanceof TomlError)) throw error;
    fail("bad_configuration", `${file}, line ${error.line}: ${error.message.split("\n")[0]}.`);
  }
  refuseNewerFormat(file, settings.format, configFormat);
  const result = configSchema.safeParse(settings, { reportInput: true });
  return result.success
    ? result.data
    : fail("bad_configuration", `${file}: ${result.error.issues.map(describeIssue).join("; ")}.`);
}

/** The same text, comments included, for another database. */
export function withDatabase(content: Buffer, database: string, file: string): string {
  const line = `database = ${JSON.stringify(database)}`;
  const text = decodeText(content).replace(/^[ \t]*["']?database["']?[ \t]*=.*$/m, () => line);
  if (parse(text).database !== database)
    fail("bad_configuration", `${file} must have the setting "database" on a line of its own.`);
  return text;
}
