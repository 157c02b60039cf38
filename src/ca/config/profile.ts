import { z } from "zod";
import { parseDuration } from "../../base/time.js";
import { strongHashes } from "../../crypto/hashes.js";
import { openPgpKeyTypes, x509KeyTypes } from "../../crypto/key-spec.js";
import { keyKinds } from "../../crypto/public-key.js";
import { parseName } from "../../x509/name.js";
import { challengeTypes } from "./acme.js";
import { parsePolicy, parsePurpose } from "./purposes.js";
import { parseDomain, parsed } from "./values.js";

// A profile: the keys, usages and lifetimes that a group of requesters may have.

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

/** What RFC 9483 forbids and only a `strict` profile refuses, since configurations from before these names lack them. */
export const strictRules = [
  "any_transaction_id",
  "early_recipient_nonce",
  "missing_sender_kid",
  "any_general_info",
  "any_wrapper_nonce",
  "outside_cr",
  "partial_ccr",
  "indirect_proof",
  "empty_confirmation",
  "client_error",
  "retry_after_refusal",
  "any_cert_details",
  "any_entry_details",
  "agreement_mac",
  "reused_nonce",
  "unlisted_algorithm",
  "missing_names",
  "any_pkcs10",
  "any_proof_version",
  "short_hash",
  "short_secret",
  "any_crl_source",
  "changed_header",
  "lost_answer",
  "encrypted_certificate",
] as const;

export const tolerances = [...usualTolerances, "mac_rr", ...strictRules] as const;

export type Tolerance = (typeof tolerances)[number];

export const profileSchema = z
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
    strict: z.boolean().default(false),
    tolerate: z.array(z.enum(tolerances)).optional(),
    verify_original: z.boolean().optional(),
    renewal: z
      .strictObject({
        old_certificate: z.enum(["valid", "revocation_only", "superseded"]).default("valid"),
        one_at_a_time: z.boolean().default(false),
      })
      .prefault({}),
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
        crl_shards: z.literal([1, 16, 256]).default(1),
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
    acme: z.strictObject({ challenges: z.array(z.enum(challengeTypes)).default([]) }).prefault({}),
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
        x509_key: z.enum(x509KeyTypes).default("p256"),
        openpgp_key: z.enum(openPgpKeyTypes).default("ed25519"),
        envelope: z.enum(["compatible", "rfc9483"]).optional(),
      })
      .prefault({}),
  })
  .refine((profile) => profile.min_modulus_bits <= profile.max_modulus_bits, {
    path: ["min_modulus_bits"],
    message: "it is above max_modulus_bits",
  })
  .transform(({ tolerate, verify_original, generation, ...profile }) => ({
    ...profile,
    verify_original: verify_original ?? profile.strict,
    generation: { ...generation, envelope: generation.envelope ?? (profile.strict ? "rfc9483" : "compatible") },
    tolerate: tolerate ?? (profile.strict ? [] : [...usualTolerances]),
  }));

export type Profile = z.output<typeof profileSchema> & { readonly name: string };

export function tolerates({ strict, tolerate }: Profile, tolerance: Tolerance): boolean {
  return tolerate.includes(tolerance) || (!strict && strictRules.some((rule) => rule === tolerance));
}
