import { fail } from "../base/errors.js";
import { canonicalAddress, canonicalHost } from "../base/hosts.js";
import { allPartsOf, partsOf } from "../base/key-identity.js";
import { quote } from "../base/text.js";
import { isoTime, type Seconds } from "../base/time.js";
import { audit } from "../ca/audit/log.js";
import type { Ca, UnlockedCa } from "../ca/ca.js";
import { dropCredential } from "../ca/holders/credentials.js";
import type { Entry } from "../ca/holders/inventory.js";
import { entriesOf } from "../ca/holders/inventory.js";
import { credentialOrigin, holderNamesOn, keyOn, trustedOrigin } from "../ca/holders/record.js";
import { dropTrust } from "../ca/holders/trusted-parties.js";
import { holderNamesIn, isWord, parseHolderName } from "../ca/policy/holder-names.js";
import {
  compromisedKey,
  compromiseOf,
  compromiseOfHolder,
  isConfirmed,
  isWorthRevoking,
} from "../ca/revocation/compromise.js";
import type { NewBlock } from "../ca/revocation/reach.js";
import { type Choice, carryOut, changesIn, isEmpty, type Reach, reachOf, united } from "../ca/revocation/reach.js";
import type { Decision } from "../ca/revocation/status.js";
import { writeSigning } from "../ca/signing-ahead.js";
import { auditRowsOf, countFutileRequest } from "../store/audit.js";
import { findCertificatesByHash, type Issuance } from "../store/certificates.js";
import { findCredential } from "../store/credentials.js";
import { barsOn, deleteBar, insertBar, issuancesFrom, readmissionsKey, withDescendants } from "../store/holders.js";
import { issuancesOnKeys } from "../store/keys.js";
import type { Database } from "../store/schema.js";
import { rowsOf } from "../store/tables.js";
import { allTrusted, type TrustedSummary } from "../store/trusted.js";
import { parseIpAddress } from "../x509/general-name.js";
import { looksLikeName } from "../x509/name.js";
import { doorsFor, holdingsOf, issuancesOfName } from "./holdings.js";
import type { PendingRequest } from "./pending.js";
import { describeRequest } from "./pending.js";

// Ends all that a name, a credential or a trusted party has, in one commit.

export type Leaver =
  | { readonly name: string }
  | { readonly credential: string }
  /** `fingerprints` are of every certificate that was ever trusted under the name. */
  | { readonly trusted: string; readonly fingerprints: readonly string[] };

export interface Offboarding {
  readonly reach: Reach;
  /** The references of the credentials that go. */
  readonly credentials: readonly string[];
  readonly trusted: readonly TrustedSummary[];
  /** The name, unless it is barred already. */
  readonly bar?: string;
}

async function logged<Details>(ca: Ca, action: "credential.add" | "trust.add"): Promise<Details[]> {
  return (await auditRowsOf(ca.store.read, [action])).map(({ details }) => JSON.parse(details));
}

export function namedLeaver(text: string): Leaver {
  const [range = ""] = /^\s*([^/]+)\/\d+\s*$/.exec(text)?.slice(1) ?? [];
  if (/^\s*\*(@|\s*$)/.test(text) || parseIpAddress(range) !== undefined) refusePattern(text);
  return { name: parseHolderName(text) };
}

function refusePattern(text: string): never {
  return fail(
    "usage",
    `${quote(text)} is a pattern. Give one name, or end a credential's certificates with --credential.`,
  );
}

/** The audit log knows those that were removed. */
export async function credentialLeaver(ca: Ca, reference: string): Promise<Leaver> {
  const isKnown =
    (await findCredential(ca.store.read, reference)) !== undefined ||
    (await logged<{ reference: string }>(ca, "credential.add")).some((each) => each.reference === reference);
  return isKnown
    ? { credential: reference }
    : fail(
        "not_found",
        `There never was a credential ${quote(reference)}. "certbridge show ID" names a certificate's.`,
      );
}

/** By its name or its fingerprint. */
export async function trustedLeaver(ca: Ca, wanted: string): Promise<Leaver> {
  type Party = Pick<TrustedSummary, "name" | "fingerprint">;
  const parties: Party[] = [...(await allTrusted(ca.store.read)), ...(await logged<Party>(ca, "trust.add"))];
  const digits = wanted.replaceAll(":", "").toUpperCase();
  const byFingerprint = new Set(parties.filter((each) => each.fingerprint === digits).map(({ name }) => name));
  const [name, second] = parties.some((each) => each.name === wanted) ? [wanted] : byFingerprint;
  if (name === undefined)
    fail("not_found", `Nothing was ever trusted as ${quote(wanted)}. "certbridge trust list" shows what is now.`);
  if (second !== undefined)
    fail(
      "usage",
      `That certificate has been trusted as ${[...byFingerprint].map(quote).join(" and ")}. Give one name.`,
    );
  return { trusted: name, fingerprints: parties.filter((each) => each.name === name).map((each) => each.fingerprint) };
}

/** A name that nothing has is barred in advance, unless it is more likely a slip than a holder. */
async function checkUnknownName(database: Database, name: string): Promise<void> {
  if (isWord(name)) {
    const parties = await auditRowsOf(database, ["trust.add"]);
    const isParty = holderNamesIn(parties.map(({ details }) => JSON.parse(details).name)).includes(name);
    let advice = isParty ? "For the trusted party, add --trusted." : "Give a whole address, host or subject.";
    if (await findCredential(database, name)) advice = "For the credential, add --credential.";
    fail("not_found", `Nothing has the name ${quote(name)}. ${advice}`);
  }
  if (name.includes("*")) refusePattern(name);
  const isWellFormed =
    looksLikeName(name) ||
    name.includes(":") ||
    parseIpAddress(name) ||
    canonicalAddress(name, "unusual") ||
    canonicalHost(name, "unusual");
  if (!isWellFormed)
    fail("usage", `Nothing has the name ${quote(name)}, and it is not one well-formed address or host.`);
}

async function planName(database: Database, name: string, decision: Decision, now: Seconds): Promise<Offboarding> {
  const holdings = await holdingsOf(database, name, now);
  const issuances = holdings.filter((row) => isWorthRevoking(row, now));
  const held = new Set(holdings.map(({ sequence }) => sequence));
  const named = (await issuancesOfName(database, name, now)).filter(({ sequence }) => held.has(sequence));
  const compromise = decision.reason === "keyCompromise" ? await compromiseOfHolder(database, named, now) : {};
  const reach = await reachOf(database, united({ issuances, names: [name] }, compromise), decision, now);
  const doors = await doorsFor(database, name, now);
  const credentials = doors.credentials.filter(({ isPersonal }) => isPersonal).map(({ reference }) => reference);
  const isBarred = (await barsOn(database, [name])).length > 0;
  const isKnown = holdings.length + credentials.length > 0 || isBarred || !isEmpty(reach);
  if (!isKnown) await checkUnknownName(database, name);
  return { reach, credentials, trusted: [], bar: isBarred ? undefined : name };
}

/** A credential or an authority can enrol a stranger's public key, and that stranger must lose nothing. */
async function compromiseAmong(database: Database, family: readonly Issuance[], now: Seconds): Promise<Choice> {
  const own = new Set(family.map(({ sequence }) => sequence));
  const keyed = family.filter(({ kind }) => kind !== "attribute");
  const all = await issuancesOnKeys(
    database,
    keyed.flatMap((row) => keyOn(row) ?? []),
  );
  const strangers = new Set(
    allPartsOf(all.filter((row) => isConfirmed(row) && !own.has(row.sequence)).flatMap((row) => keyOn(row) ?? [])),
  );
  const isStrangers = (row: Issuance): boolean => partsOf(keyOn(row) ?? "").some((part) => strangers.has(part));
  const proved = keyed.filter((row) => row.possession === "proved");
  const claimed = keyed.filter((row) => row.possession !== "proved" && !isStrangers(row));
  const blocks = claimed.flatMap((row) => holderNamesOn(row).map((name) => ({ ...compromisedKey(row), name })));
  return united(await compromiseOf(database, proved.map(compromisedKey), now), { blocks });
}

async function reachFrom(
  database: Database,
  origin: string,
  own: readonly Issuance[],
  decision: Decision,
  now: Seconds,
): Promise<Reach> {
  const family = await withDescendants(database, [...own, ...(await issuancesFrom(database, [origin]))]);
  const choice = { issuances: family.filter((row) => isWorthRevoking(row, now)), origins: [origin] };
  const compromise = decision.reason === "keyCompromise" ? await compromiseAmong(database, family, now) : {};
  return reachOf(database, united(choice, compromise), decision, now);
}

async function plan(database: Database, leaver: Leaver, decision: Decision, now: Seconds): Promise<Offboarding> {
  if ("name" in leaver) return planName(database, leaver.name, decision, now);
  if ("credential" in leaver) {
    const { credential: reference } = leaver;
    const reach = await reachFrom(database, credentialOrigin(reference), [], decision, now);
    return { reach, credentials: (await findCredential(database, reference)) ? [reference] : [], trusted: [] };
  }
  // A registration authority may have its own certificate from this CA.
  const own: Issuance[] = [];
  for (const each of new Set(leaver.fingerprints))
    own.push(...(await findCertificatesByHash(database, "content_hash", each)));
  const reach = await reachFrom(database, trustedOrigin(leaver.trusted), own, decision, now);
  return {
    reach,
    credentials: [],
    trusted: (await allTrusted(database)).filter(({ name }) => name === leaver.trusted),
  };
}

export function changesNothing({ reach, credentials, trusted, bar }: Offboarding): boolean {
  return isEmpty(reach) && credentials.length + trusted.length === 0 && bar === undefined;
}

/** What `offboard` would change now. */
export function previewOffboarding(ca: Ca, leaver: Leaver, decision: Decision): Promise<Offboarding> {
  return ca.store.snapshot(async (database) => {
    const planned = await plan(database, leaver, decision, ca.clock());
    return { ...planned, reach: changesIn(planned.reach, decision) };
  });
}

/** Returns what it changed. */
export function offboard(ca: UnlockedCa, leaver: Leaver, decision: Decision): Promise<Offboarding> {
  const { actor, reason, note } = decision;
  return writeSigning(ca, async (writer) => {
    const now = ca.clock();
    const planned = await plan(writer, leaver, decision, now);
    const { credentials, trusted, bar } = planned;
    if (!changesNothing({ ...planned, reach: changesIn(planned.reach, decision) }))
      await audit(writer, now, actor, "holder.offboard", { ...leaver, reason, note });
    if (bar !== undefined) await insertBar(writer, { name: bar, barred: now, note: note ?? null });
    for (const reference of credentials) await dropCredential(ca, writer, actor, reference);
    for (const row of trusted) await dropTrust(ca, writer, actor, row);
    return { ...planned, reach: await carryOut(ca, writer, planned.reach, decision) };
  });
}

/** Lifts a name's bar. What was revoked or removed stays so. */
export function readmit(ca: Ca, actor: string, name: string): Promise<void> {
  return ca.store.write(async (writer) => {
    if (!(await deleteBar(writer, name)))
      fail("not_found", `${quote(name)} is not barred. "certbridge readmit --list" shows the names that are.`);
    await countFutileRequest(writer, readmissionsKey(name));
    await audit(writer, ca.clock(), actor, "holder.readmit", { name });
  });
}

export interface Bar {
  readonly name: string;
  readonly since: string;
  readonly note: string | null;
}

export async function* listBars(ca: Ca): AsyncGenerator<Bar> {
  for await (const { name, barred, note } of rowsOf(ca.store.read, "barred_names"))
    yield { name, since: isoTime(barred), note };
}

export interface OffboardingSummary {
  readonly certificates: readonly Entry[];
  readonly requests: readonly PendingRequest[];
  readonly blockedKeys: readonly NewBlock[];
  readonly removedCredentials: readonly string[];
  readonly removedTrusted: readonly string[];
  readonly barred: string | null;
}

export async function summariseOffboarding(
  ca: Ca,
  { reach, credentials, trusted, bar }: Offboarding,
): Promise<OffboardingSummary> {
  return {
    certificates: await entriesOf(ca.store.read, reach.issuances, ca.clock()),
    requests: reach.requests.map(describeRequest),
    blockedKeys: reach.blocks,
    removedCredentials: credentials,
    removedTrusted: trusted.map(({ name }) => name),
    barred: bar ?? null,
  };
}
