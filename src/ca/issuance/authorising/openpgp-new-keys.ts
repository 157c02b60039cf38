import { fail } from "../../../base/errors.js";
import { isoTime, type Seconds } from "../../../base/time.js";
import { checkSpec } from "../../../crypto/generation.js";
import { type HashName, hashes, strongHashes } from "../../../crypto/hashes.js";
import { type KeySpec, namedSpecs } from "../../../crypto/key-spec.js";
import { keyFlags, possibleFlags, usualSubkeyFlags } from "../../../openpgp/algorithms.js";
import { type Key, makeKey } from "../../../openpgp/key.js";
import { kdfParametersFor } from "../../../openpgp/key-material.js";
import { keyVersionProblem } from "../../../openpgp/post-quantum.js";
import type { KeyTerms, SecretKey } from "../../../openpgp/self-signing.js";
import { minimumDigestSize } from "../../../openpgp/signing.js";
import { findTime, subpacketTypes } from "../../../openpgp/subpackets.js";
import { statedTime } from "../../../openpgp/template/any.js";
import { type KeyTemplate, keyTemplateFor, usualVersion } from "../../../openpgp/template/key.js";
import type { Numbered, Template } from "../../../openpgp/template/read.js";
import type { SignatureTemplate } from "../../../openpgp/template/signature.js";
import { checkIssuers, forPacket, grantFlags, noteUnused } from "../../policy/certification.js";
import { grantSpec } from "../../policy/generation.js";
import { backdating } from "../../policy/validity.js";
import { generateInTurn } from "./generated-keys.js";
import type { Context } from "./steps.js";

// Plans the OpenPGP keys that a Key Template asks the CA to generate.

/** A key that policy has agreed to generate. */
export interface NewKey {
  readonly place: string;
  readonly version: 4 | 6;
  readonly algorithm: number;
  readonly spec: KeySpec;
  readonly created: Seconds;
  readonly terms: KeyTerms;
}

type Guide = Numbered<SignatureTemplate> | undefined;

function planKey(
  { profile, now }: Context,
  template: KeyTemplate,
  number: number | undefined,
  changes: string[],
): Omit<NewKey, "terms"> {
  const { version, algorithm, kdfParameters } = template;
  const place = number === undefined ? "The profile's default key" : `The key of packet ${number}`;
  const spec = grantSpec(profile, template.spec, place);
  // GnuPG will not import a key from its future, so a new one is dated a little early.
  const created = template.created === undefined || template.created > now ? now - backdating : template.created;
  forPacket({ number: number ?? 0 }, changes, (note) => {
    if (version === 6 && (spec.type === "dsa" || spec.type === "elgamal"))
      fail("bad_template", "the algorithm is not for version 6 keys.");
    const versionProblem = keyVersionProblem(version, algorithm);
    if (versionProblem !== undefined) fail("bad_template", `${versionProblem}.`);
    checkSpec(spec);
    if (created !== (template.created ?? created))
      note(`the key is dated ${isoTime(created)}, since it cannot start in the future`);
    if (kdfParameters?.equals(kdfParametersFor(spec)) === false)
      note("the KDF parameters are the usual ones for the curve");
  });
  return { place, version, algorithm, spec, created };
}

function planTerms(
  { now }: Context,
  key: Omit<NewKey, "terms">,
  guide: Guide,
  changes: string[],
): Omit<KeyTerms, "flags"> & { flags?: number } {
  const created = Math.max(key.created, now - backdating);
  if (guide === undefined) return { created };
  return forPacket(guide, changes, (note) => {
    const lifetime = statedTime(findTime(guide.subpackets, subpacketTypes.keyExpirationTime));
    if (lifetime !== undefined && key.created + lifetime <= now)
      fail("bad_template", "the key expiration time has passed already.");
    const flags = grantFlags(guide, key.algorithm, note);
    if (flags === 0) note("the key flags leave it no use, so it gets one");
    return { created, lifetime, flags };
  });
}

/** For a template that the generated primary key is to sign. Returns the hash to use, if it is the one asked for. */
export function checkSelfSignatureTemplate(
  { profile }: Context,
  guide: Numbered<SignatureTemplate>,
  primary: Pick<NewKey, "spec">,
  changes: string[],
): HashName | undefined {
  return forPacket(guide, changes, (note) => {
    checkIssuers(guide, undefined);
    noteUnused(guide, [subpacketTypes.keyFlags, subpacketTypes.keyExpirationTime], note);
    if (guide.created !== undefined) note("the signature is dated when the key is generated");
    const { hash } = guide;
    if (
      strongHashes.includes(hash) &&
      profile.hashes.includes(hash) &&
      hashes[hash].size >= minimumDigestSize(primary.spec)
    )
      return hash;
    note(`the key signs with a stronger hash than ${hash}`);
    return undefined;
  });
}

/** `guide` is the Signature Template that gives the key its flags and expiry. */
export function planPrimary(context: Context, { primary, subkeys }: Template, guide: Guide, changes: string[]): NewKey {
  const usual = namedSpecs[context.profile.generation.openpgp_key];
  const version = subkeys[0]?.keyTemplate?.version ?? usualVersion(usual);
  const template = primary?.keyTemplate ?? keyTemplateFor(version, usual, false);
  if ((possibleFlags(template.algorithm) & keyFlags.certify) === 0) {
    fail(
      "bad_template",
      `The key of packet ${primary?.number} cannot be a primary key: its algorithm ${template.algorithm} does not sign.`,
    );
  }
  const key = planKey(context, template, primary?.number, changes);
  const terms = planTerms(context, key, guide, changes);
  return { ...key, terms: { ...terms, flags: (terms.flags ?? keyFlags.sign) | keyFlags.certify } };
}

/** `primary` is the key that they will stand under: the requester's own, or one to be generated. */
export function planSubkeys(context: Context, template: Template, primary: Key | NewKey, changes: string[]): NewKey[] {
  const isNew = "spec" in primary;
  const plan = (keyTemplate: KeyTemplate, number?: number, guide?: Guide): NewKey => {
    if (keyTemplate.version !== primary.version)
      fail(
        "bad_template",
        `The version of the subkey in packet ${number} must be ${primary.version}, as the primary key's is.`,
      );
    const key = planKey(context, keyTemplate, number, changes);
    const terms = planTerms(context, key, guide, changes);
    // Under the requester's own key the binding is the requester's to make, so its template is not ours to judge.
    const hash = isNew && guide ? checkSelfSignatureTemplate(context, guide, primary, changes) : undefined;
    const created = Math.max(terms.created, primary.created);
    return { ...key, terms: { ...terms, created, hash, flags: terms.flags || usualSubkeyFlags(key.algorithm) } };
  };
  if (isNew && template.primary === undefined && template.subkeys.length === 0)
    return [plan(keyTemplateFor(primary.version, primary.spec, true))];

  return template.subkeys.flatMap(({ keyTemplate, number, templates: [guide] }) => {
    if (keyTemplate !== undefined) return plan(keyTemplate, number, guide);
    if (isNew)
      fail(
        "bad_template",
        `The subkey in packet ${number} is a real key, and nothing proves that it is yours. Bind it yourself afterwards.`,
      );
    if (guide !== undefined)
      fail(
        "bad_template",
        `The template in packet ${guide.number} asks for a subkey binding, which only your own key can make.`,
      );
    return [];
  });
}

export async function generateOpenPgpKey({ place, version, algorithm, spec, created }: NewKey): Promise<SecretKey> {
  const pair = await generateInTurn(spec, place);
  return { key: makeKey(version, created, pair.publicKey, algorithm), pair };
}
