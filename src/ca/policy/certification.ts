import { isUtf8 } from "node:buffer";
import { hex } from "../../base/bytes.js";
import { fail, within } from "../../base/errors.js";
import { findHiddenCharacter, quote } from "../../base/text.js";
import { isoTime, type Seconds } from "../../base/time.js";
import type { HashName } from "../../crypto/hashes.js";
import { keyFlags, possibleFlags } from "../../openpgp/algorithms.js";
import type { Key } from "../../openpgp/key.js";
import { keyFlagsProblem } from "../../openpgp/post-quantum.js";
import { signatureTypes } from "../../openpgp/signature.js";
import type { SignatureRequest } from "../../openpgp/signing.js";
import {
  findSubpacket,
  findTime,
  readNotation,
  type Subpacket,
  subpacket,
  subpacketTypes,
  timeSubpacket,
} from "../../openpgp/subpackets.js";
import { statedTime } from "../../openpgp/template/any.js";
import type { Numbered } from "../../openpgp/template/read.js";
import type { SignatureTemplate } from "../../openpgp/template/signature.js";
import type { Profile } from "../config/profile.js";
import type { OpenPgpAuthority } from "../keys/hierarchy.js";
import { globMatches } from "./patterns.js";
import type { Powers } from "./powers.js";
import { backdating, latestEnd } from "./validity.js";

// What the CA's OpenPGP certification may say, given a Signature Template.

/** The key to be certified, as far as a certification depends on it. */
export interface Subject {
  readonly created: Seconds;
  readonly algorithm: number;
  /** Those of its self-signature. */
  readonly flags: number | undefined;
  /** The expiry that a generated key took from the first Signature Template. */
  readonly generatedLifetime?: Seconds;
}

export interface CertificationContext {
  readonly profile: Profile;
  readonly authority: OpenPgpAuthority;
  readonly now: Seconds;
  /** A certification that is no later than the last revocation would count as revoked. */
  readonly earliest: Seconds;
  readonly changes: string[];
}

export type Certification = SignatureRequest & { readonly ends: Seconds };

const types = subpacketTypes;

/** Room for any real notation or URI. The CA's signature is not storage. */
const maximumTextBytes = 4096;

/** Those that the Ed25519 key of a CA can sign with. */
const caHashes: readonly HashName[] = ["sha256", "sha384", "sha512", "sha3-256", "sha3-512"];

export function checkIssuers({ issuers }: SignatureTemplate, key: Key | undefined): void {
  const other = issuers.find((issuer) => !(key?.keyId.equals(issuer) || key?.fingerprint.equals(issuer)));
  if (other === undefined) return;
  fail(
    "wrong_issuer",
    `the issuer is ${quote(hex(other))}, but ${key ? `the signing key is ${hex(key.fingerprint)}` : "the signing key is yet to be generated"}. Use the key ID FFFFFFFFFFFFFFFF for any.`,
  );
}

/** The template's key flags, cut to what the algorithm can do. Undefined if it names none. */
export function grantFlags(
  { subpackets }: SignatureTemplate,
  algorithm: number,
  note: (change: string) => void,
): number | undefined {
  const asked = findSubpacket(subpackets, types.keyFlags);
  if (asked === undefined) return undefined;
  const problem = keyFlagsProblem(algorithm, asked[0]);
  if (problem !== undefined) fail("bad_template", `${problem}.`);
  const flags = (asked[0] ?? 0) & possibleFlags(algorithm);
  if (asked.some((byte, index) => byte !== (index === 0 ? flags : 0)))
    note("key flags that this key cannot have were left out");
  return flags;
}

/** Reports each subpacket that is not `used`. A critical one cannot be left out. */
export function noteUnused(
  { subpackets }: SignatureTemplate,
  used: readonly number[],
  note: (change: string) => void,
): void {
  const unused = subpackets.filter(({ type }) => !used.includes(type));
  const critical = unused.find((each) => each.critical);
  if (critical !== undefined)
    fail("bad_template", `the critical subpacket of type ${critical.type} cannot be granted.`);
  if (unused.length > 0)
    note(`the subpackets of type ${[...new Set(unused.map(({ type }) => type))].join(", ")} were left out`);
}

function grantTexts(
  { subpackets }: SignatureTemplate,
  { openpgp }: Profile,
  note: (change: string) => void,
): Subpacket[] {
  const asked = subpackets.filter(({ type }) => type === types.notation || type === types.policyUri);
  if (asked.reduce((sum, { data }) => sum + data.length + 8, 0) > maximumTextBytes)
    fail("too_large", `the notations and policy URIs exceed ${maximumTextBytes} bytes.`);
  return asked.flatMap(({ type, critical, data }) => {
    const notation = type === types.notation ? readNotation(data) : undefined;
    const [what, name, globs] = notation
      ? ["notation", notation.name, openpgp.notations]
      : ["policy URI", data.toString("latin1"), openpgp.policy_uris];
    const hasForm = (notation ? /^[!-?A-~]+@[\w.-]+$/ : /^[a-z][a-z0-9+.-]*:[!-~]+$/i).test(name);
    const isClean =
      !notation?.isText || (isUtf8(notation.value) && findHiddenCharacter(notation.value.toString()) === undefined);
    if (!hasForm || !isClean)
      fail("bad_template", `the ${what} ${quote(name)} is malformed, or has hidden characters.`);
    if (!globs.some((glob) => globMatches(glob, name))) {
      if (critical) fail("bad_template", `the critical ${what} ${quote(name)} is not in the profile.`);
      note(`the ${what} ${quote(name)} is not in the profile, and was left out`);
      return [];
    }
    // A critical notation voids the certification in every program that does not know it.
    if (critical && notation) note(`the notation ${quote(name)} is not marked critical`);
    return subpacket(type, data, critical && !notation);
  });
}

/** The only form that GnuPG reads as a pattern. It takes in the domains below too. */
export function domainExpression(domain: string): string {
  return `<[^>]+[@.]${domain.replaceAll(".", "\\.")}>$`;
}

function grantTrust(
  { subpackets }: SignatureTemplate,
  { name, openpgp }: Profile,
  note: (change: string) => void,
): Subpacket[] {
  const [depth = 0, amount = 0] = findSubpacket(subpackets, types.trust) ?? [];
  if (depth === 0) return [];
  const { max_trust_depth, trust_domain } = openpgp;
  if (max_trust_depth === 0)
    fail(
      "trust_not_allowed",
      `the trust signature would let the key certify others, which the profile "${name}" does not allow.`,
    );
  if (depth > max_trust_depth) note(`the trust depth is ${max_trust_depth}, the most that the profile allows`);
  const asked = findSubpacket(subpackets, types.regularExpression);
  if ((asked?.length ?? 0) > maximumTextBytes)
    fail("too_large", `the regular expression exceeds ${maximumTextBytes} bytes.`);
  // Two expressions would widen each other, so the profile's stands alone.
  const scope = trust_domain === undefined ? asked : Buffer.from(`${domainExpression(trust_domain)}\0`);
  if (scope !== undefined && !asked?.equals(scope)) note(`the trust is limited to ${trust_domain}`);
  const trust = subpacket(types.trust, Buffer.of(Math.min(depth, max_trust_depth), amount));
  return scope === undefined ? [trust] : [trust, subpacket(types.regularExpression, scope, true)];
}

function certification(
  type: number,
  created: Seconds,
  ends: Seconds,
  flags: number | undefined,
  more: readonly Subpacket[] = [],
): Certification {
  const subpackets = [timeSubpacket(types.expirationTime, ends - created, true)];
  // Whether a key is split or shared is for its holder alone to say (RFC 9580 section 5.2.3.29).
  if (flags !== undefined)
    subpackets.push(subpacket(types.keyFlags, Buffer.of(flags & ~(keyFlags.split | keyFlags.group))));
  return { type, created, ends, subpackets: [...subpackets, ...more] };
}

function fromTemplate(
  { profile, authority, now, earliest }: CertificationContext,
  subject: Subject,
  template: SignatureTemplate,
  note: (change: string) => void,
): Certification {
  checkIssuers(template, authority.key);
  if (template.algorithm !== authority.key.algorithm)
    note(`the CA signs with algorithm ${authority.key.algorithm}, not ${template.algorithm}`);
  const hash = caHashes.includes(template.hash) && profile.hashes.includes(template.hash) ? template.hash : "sha512";
  if (hash !== template.hash) note(`the CA signs with ${hash}, not ${template.hash}`);

  // GnuPG goes by the newest signature even before its date, so one from the future would silence all until then.
  const asked = template.created ?? now;
  const created = Math.max(
    asked > now + profile.max_clock_skew ? now : asked,
    now - backdating,
    subject.created,
    earliest,
  );
  const latest = latestEnd({
    now: Math.max(now, subject.created),
    lifetime: profile.openpgp.validity,
    issuerNotAfter: authority.notAfter,
  });
  const lifetime = statedTime(findTime(template.subpackets, types.expirationTime));
  const ends = Math.min(created + (lifetime ?? Number.POSITIVE_INFINITY), latest);
  if (ends <= Math.max(created, now))
    fail("bad_template", `the creation and expiration times leave no time between now and ${isoTime(latest)}.`);
  if (created !== (template.created ?? created))
    note(`it is dated ${isoTime(created)}, since it cannot start in the ${asked < created ? "past" : "future"}`);
  if (ends - created !== (lifetime ?? ends - created)) note(`it ends at ${isoTime(ends)}, the latest that is allowed`);

  const trust = grantTrust(template, profile, note);
  const used: number[] = [types.expirationTime, types.keyFlags, types.notation, types.policyUri];
  if (trust.length > 0) used.push(types.trust, types.regularExpression);
  const keyLifetime = statedTime(findTime(template.subpackets, types.keyExpirationTime));
  if (keyLifetime === undefined || keyLifetime === subject.generatedLifetime) used.push(types.keyExpirationTime);
  noteUnused(template, used, note);
  const flags = grantFlags(template, subject.algorithm, note) ?? subject.flags;
  return {
    ...certification(template.type, created, ends, flags, [...trust, ...grantTexts(template, profile, note)]),
    hash,
  };
}

/** Runs `work` on a template, so that its refusals and changes name the packet. */
export function forPacket<T>(
  { number }: { readonly number: number },
  changes: string[],
  work: (note: (change: string) => void) => T,
): T {
  return within(`The template in packet ${number} cannot be granted`, () =>
    work((change) => {
      const sentence = `In packet ${number}, ${change}.`;
      if (!changes.includes(sentence)) changes.push(sentence);
    }),
  );
}

/** The certification to make for a Signature Template or, without one, as the self-signature suggests (RFC 4212 section 2.2.2). */
export function grantCertification(
  context: CertificationContext,
  subject: Subject,
  template: Numbered<SignatureTemplate> | undefined,
): Certification {
  if (template !== undefined)
    return forPacket(template, context.changes, (note) => fromTemplate(context, subject, template, note));
  // A certification older than its key is not valid.
  const created = Math.max(context.now, subject.created, context.earliest);
  const ends = latestEnd({
    now: created,
    lifetime: context.profile.openpgp.validity,
    issuerNotAfter: context.authority.notAfter,
  });
  return certification(signatureTypes.positiveCertification, created, ends, subject.flags);
}

/** The most that any of them gives. */
export function powersIn(certifications: readonly Certification[], now: Seconds): Powers {
  const lifetime = Math.max(...certifications.map(({ ends }) => ends)) - now;
  const trusts = certifications.flatMap(({ subpackets = [] }) => {
    const [depth] = findSubpacket(subpackets, types.trust) ?? [];
    const scope = findSubpacket(subpackets, types.regularExpression)?.toString().replace(/\0$/, "");
    return depth === undefined ? [] : { depth, scope: scope ?? "*" };
  });
  if (trusts.length === 0) return { lifetime };
  const trustDepth = Math.max(...trusts.map(({ depth }) => depth));
  return { lifetime, trustDepth, trustScopes: [...new Set(trusts.map(({ scope }) => scope))] };
}
