import { parse, TomlError } from "smol-toml";
import { z } from "zod";
import { decodeText } from "../../base/blocks.js";
import { fail, within } from "../../base/errors.js";
import { defaultListen, parseListen, parseRange, parseUrl } from "../../base/network.js";
import { suggestion } from "../../base/suggest.js";
import { quote } from "../../base/text.js";
import { refuseNewerFormat } from "../../base/versioned.js";
import { parseAddress } from "../../store/address.js";
import { acmeSchema } from "./acme.js";
import { mailSchema } from "./mail.js";
import { profileSchema } from "./profile.js";
import { signOnSchema } from "./sign-on.js";
import { parseCaName, parseDomain, parsed, parseKeyFingerprint, parseServerName } from "./values.js";

// Reads certbridge.toml, and names each fault in it.

export const configFormat = 1;

export const configSchema = z.strictObject({
  format: z.literal(configFormat),
  name: parsed(parseCaName),
  domain: parsed(parseDomain),
  url: parsed(parseUrl),
  former_urls: z.array(parsed(parseUrl)).default([]),
  database: parsed(parseAddress),
  rsa_padding: z.enum(["pkcs1", "pss"]).default("pkcs1"),
  server: z
    .strictObject({
      listen: parsed(parseListen).prefault(defaultListen),
      trusted_proxies: z.array(parsed(parseRange)).default([]),
      metrics_from: z.array(parsed(parseRange)).default(["127.0.0.0/8", "::1"]),
      max_failed_authentications: z.int().min(0).default(60),
      max_mac_iterations: z.int().min(10_000).max(10_000_000).default(100_000),
      database_connections: z.int().min(4).default(32),
      gateways: z.array(parsed(parseKeyFingerprint)).optional(),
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
  sign_on: signOnSchema.optional(),
  pkcs11: z
    .strictObject({
      module: z.string().min(1),
      token: z.string().min(1).max(32),
      pin_file: z.string().optional(),
      root_token: z.string().min(1).max(32).optional(),
      root_pin_file: z.string().optional(),
      sessions: z.int().min(1).optional(),
    })
    .optional(),
  acme: acmeSchema.prefault({}),
  mail: mailSchema.optional(),
  directory: z.strictObject({ require_approval: z.boolean().default(false) }).prefault({}),
  profiles: z
    .record(z.string().regex(/^[a-z0-9][a-z0-9_-]{0,63}$/), profileSchema)
    .transform((profiles) => new Map(Object.entries(profiles).map(([name, profile]) => [name, { name, ...profile }]))),
});

export type Config = z.output<typeof configSchema>;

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
  const result = configSchema.safeParse(settings, { reportInput: true, jitless: true });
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
