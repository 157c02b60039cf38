import { isoTime, type Seconds } from "../base/time.js";
import { systemActor } from "../ca/audit/log.js";
import type { Ca } from "../ca/ca.js";
import { type CredentialSummary, credentialsIn } from "../ca/holders/credentials.js";
import { type Entry, entriesOf } from "../ca/holders/inventory.js";
import { claimOn, isPartyOrigin, issuanceIn, issuanceOrigin, originsOn } from "../ca/holders/record.js";
import { type Grants, parseGrants } from "../ca/holders/requester.js";
import { certificatesOf, summariseTrust, type TrustSummary } from "../ca/holders/trusted-parties.js";
import { allowsName, literalNames, wildcardFor } from "../ca/policy/allowance.js";
import { widestPattern } from "../ca/policy/device-names.js";
import { holderNamesIn, x509HolderNames } from "../ca/policy/holder-names.js";
import { parsePattern } from "../ca/policy/patterns.js";
import { distinctIssuances } from "../ca/revocation/reach.js";
import { isInForce } from "../ca/revocation/status.js";
import { graftsOn } from "../store/archiving.js";
import { groupById, type Issuance, issuancesAt, issuancesUnder } from "../store/certificates.js";
import { barsOn, issuancesNamed, withDescendants } from "../store/holders.js";
import type { Database } from "../store/schema.js";
import { heldTransactions } from "../store/transactions.js";
import { allTrusted, type TrustedSummary } from "../store/trusted.js";
import { describeRequest, type PendingRequest } from "./pending.js";

// All that one canonical name has, or could get.

/**
 * The issuances that have the name. An OpenPGP key is one person's, so all its others count too, unless it has given
 * the name up and goes on under another.
 */
export async function issuancesOfName(database: Database, name: string, now: Seconds): Promise<Issuance[]> {
  const named = await issuancesNamed(database, [name]);
  const openPgp = groupById(named.filter(({ kind }) => kind === "openpgp"));
  const wholeKeys = [...groupById(await issuancesUnder(database, openPgp.keys()))].flatMap(([id, all]) => {
    const hasMovedOn = !openPgp.get(id)?.some((row) => isInForce(row, now)) && all.some((row) => isInForce(row, now));
    return hasMovedOn ? [] : all;
  });
  return distinctIssuances([...named.filter(({ kind }) => kind !== "openpgp"), ...wholeKeys]);
}

/** Someone who is about to leave could revoke a certificate, in order to keep what it had obtained. */
const isCurrent = (row: Issuance, now: Seconds): boolean =>
  isInForce(row, now) || (now <= row.not_after && row.revoked_by !== null);

/** The same, with what the current ones have obtained under their other names. The CA's HTTPS certificate is nobody's. */
export async function holdingsOf(database: Database, name: string, now: Seconds): Promise<Issuance[]> {
  const named = (await issuancesOfName(database, name, now)).filter(({ requester_id }) => requester_id !== systemActor);
  const givenUp = await issuancesNamed(database, [name]);
  const obtained = await withDescendants(
    database,
    named.filter((row) => isCurrent(row, now)),
  );
  return distinctIssuances([...named, ...givenUp.filter(({ kind }) => kind === "openpgp"), ...obtained]);
}

/** What the name's earlier certificates obtained under other names. It may be another person's by now. */
export async function heirsOf(database: Database, name: string, now: Seconds): Promise<Entry[]> {
  const held = new Set((await holdingsOf(database, name, now)).map(({ sequence }) => sequence));
  const family = await withDescendants(database, await issuancesNamed(database, [name]));
  const heirs = family.filter(
    (row) => isInForce(row, now) && !held.has(row.sequence) && row.requester_id !== systemActor,
  );
  return entriesOf(database, heirs, now);
}

/** The trusted parties that go by the name themselves, or whose certificate has it. */
export async function partiesNamed(database: Database, name: string): Promise<string[]> {
  const namesOf = (row: TrustedSummary): string[] => {
    const [{ subject, altNames }] = certificatesOf(row);
    return [...holderNamesIn([row.name]), ...x509HolderNames(subject, altNames)];
  };
  return (await allTrusted(database)).filter((row) => namesOf(row).includes(name)).map((row) => row.name);
}

/** The credentials and trusted parties that these issuances descend from, through any number of renewals. */
export async function rootsOf(database: Database, rows: readonly Issuance[]): Promise<string[]> {
  const roots = new Set<string>();
  const seen = new Set<number>();
  for (let generation = rows; generation.length > 0; ) {
    const grafts = await graftsOn(
      database,
      generation.map(({ sequence }) => sequence),
    );
    const origins = [...generation.flatMap(originsOn), ...grafts.map(({ origin }) => origin)];
    for (const origin of origins.filter(isPartyOrigin)) roots.add(origin);
    const parents = origins.flatMap((origin) => issuanceIn(origin) ?? []).filter((sequence) => !seen.has(sequence));
    for (const sequence of parents) seen.add(sequence);
    generation = await issuancesAt(database, parents);
  }
  return [...roots];
}

export interface Allowing extends CredentialSummary {
  /** It allows nothing but this holder's names, so it goes when the holder does. */
  readonly isPersonal: boolean;
}

function isPersonal({ allow }: Grants, name: string): boolean {
  return allow.every((text) => literalNames(parsePattern(text))?.includes(name));
}

export interface Doors {
  readonly credentials: readonly Allowing[];
  readonly trusted: readonly TrustSummary[];
}

/** The credentials and trusted parties whose patterns allow the name. */
export async function doorsFor(database: Database, name: string, now: Seconds): Promise<Doors> {
  const credentials = (await credentialsIn(database, now))
    .filter(({ allow, userIds }) => allowsName(allow.map(parsePattern), name) || holderNamesIn(userIds).includes(name))
    .map((summary) => ({ ...summary, isPersonal: isPersonal(summary, name) }));
  const allows = (grants: string): boolean =>
    allowsName(
      parseGrants(grants).allow.flatMap((text) => widestPattern(text) ?? []),
      name,
    );
  return {
    credentials,
    trusted: (await allTrusted(database)).filter(({ grants }) => allows(grants)).map(summariseTrust),
  };
}

/** The barred names that these patterns spell out. */
export async function barredAmong(ca: Ca, { allow }: Grants): Promise<string[]> {
  const names = allow.flatMap((text) => literalNames(parsePattern(text)) ?? []);
  return (await barsOn(ca.store.read, names)).map(({ name }) => name);
}

/** Other holders' wildcard certificates, which pass for this host too. */
export async function wildcardsOver(database: Database, name: string, now: Seconds): Promise<Entry[]> {
  const wildcard = wildcardFor(name);
  const rows = wildcard === undefined ? [] : await issuancesNamed(database, [wildcard]);
  return entriesOf(
    database,
    rows.filter((row) => isInForce(row, now)),
    now,
  );
}

export interface Holdings extends Doors {
  readonly name: string;
  readonly barred: { readonly since: string; readonly note: string | null } | null;
  readonly certificates: readonly Entry[];
  readonly requests: readonly PendingRequest[];
  readonly wildcards: readonly Entry[];
  readonly heirs: readonly Entry[];
  /** The names under which it is itself a trusted party. */
  readonly trustedAs: readonly string[];
}

export function describeHolder(ca: Ca, name: string): Promise<Holdings> {
  return ca.store.snapshot(async (database) => {
    const now = ca.clock();
    const [bar] = await barsOn(database, [name]);
    const holdings = await holdingsOf(database, name, now);
    const origins = new Set(holdings.filter((row) => isInForce(row, now)).map(issuanceOrigin));
    const requests = (await heldTransactions(database, now)).filter((row) => {
      const claim = claimOn(row);
      return claim.holderNames.includes(name) || claim.origins.some((origin) => origins.has(origin));
    });
    return {
      name,
      barred: bar ? { since: isoTime(bar.barred), note: bar.note } : null,
      certificates: await entriesOf(database, holdings, now),
      ...(await doorsFor(database, name, now)),
      requests: requests.map(describeRequest),
      wildcards: await wildcardsOver(database, name, now),
      heirs: await heirsOf(database, name, now),
      trustedAs: await partiesNamed(database, name),
    };
  });
}
