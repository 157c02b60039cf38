import { fail } from "../../base/errors.js";
import { allPartsOf, partsOf, sharePart } from "../../base/key-identity.js";
import { day, type Seconds } from "../../base/time.js";
import type { Issuance } from "../../store/certificates.js";
import { issuancesFrom, withDescendants } from "../../store/holders.js";
import { blocksOn, issuancesOnKeys } from "../../store/keys.js";
import type { Database } from "../../store/schema.js";
import { allTrusted } from "../../store/trusted.js";
import {
  holderNamesOn,
  isAccountOrigin,
  isTrustedOrigin,
  keyOn,
  keyOrigin,
  originsOn,
  trustedOrigin,
} from "../holders/record.js";
import { type Choice, united } from "./reach.js";
import { isInForce, isOnHold } from "./status.js";

// What `keyCompromise` picks out, by who says so: an operator, the key itself, or someone who speaks for its names.

/** A key by its identity, and the certificate by which it was named. */
export interface NamedKey {
  readonly key: string;
  readonly id: string;
}

export function compromisedKey(row: Issuance): NamedKey {
  const key = keyOn(row);
  if (key === undefined || row.kind === "attribute")
    fail("usage", "An attribute certificate has no key. Revoke its holder's certificate, or give another reason.");
  return { key, id: row.id };
}

/** Mail programs go on using an OpenPGP key whose certification has merely expired, so those are revoked too. */
export function isWorthRevoking(row: Issuance, now: Seconds): boolean {
  return now <= row.not_after || row.kind === "openpgp";
}

async function obtainedWith(
  database: Database,
  keys: readonly string[],
  counts: (row: Issuance) => boolean,
): Promise<Issuance[]> {
  return withDescendants(database, (await issuancesFrom(database, allPartsOf(keys).map(keyOrigin))).filter(counts));
}

/** `counts` picks among what was obtained with the keys directly. All that descends from those goes too. */
async function blocking(
  database: Database,
  named: readonly NamedKey[],
  now: Seconds,
  counts: (row: Issuance) => boolean,
): Promise<Choice> {
  const keys = named.map(({ key }) => key);
  const obtained = (await obtainedWith(database, keys, counts)).filter((row) => isWorthRevoking(row, now));
  return {
    issuances: [...(await issuancesOnKeys(database, keys)), ...obtained],
    blocks: named.map((each) => ({ ...each, name: null })),
  };
}

/**
 * Blocks the keys, and picks all that rests on them, and all that was obtained with them from `since` on. A key's own
 * subkeys are not blocked: anyone can bind someone else's key as one.
 */
export function compromiseOf(
  database: Database,
  named: readonly NamedKey[],
  now: Seconds,
  since: Seconds = 0,
): Promise<Choice> {
  return blocking(database, named, now, ({ issued }) => issued >= since);
}

/** An owner may notice a theft a little late: a day after a certificate of a day, and five weeks after one of a year. */
function lastHeard({ issued, not_after }: Issuance): Seconds {
  const lifetime = not_after - issued;
  return not_after + Math.max(Math.min(lifetime, 7 * day), Math.floor(lifetime / 10));
}

/** Since when the key has been certified without a break. Never, if its certificates expired long ago. */
function certifiedSince(issuances: readonly Issuance[], now: Seconds): Seconds {
  let since = Number.POSITIVE_INFINITY;
  for (const row of issuances.toSorted((left, right) => lastHeard(right) - lastHeard(left)))
    if (lastHeard(row) >= Math.min(since, now)) since = Math.min(since, row.issued);
  return since;
}

export interface OwnReport extends Choice {
  /** How many certificates in force were obtained with the key and are not reached. */
  readonly spared: number;
}

/**
 * Whoever has the key can make this report. One who finds it on an old disk must not end its owner's later
 * certificates, even by enrolling it anew. So the report reaches back only as far as the key was certified. Nor can a
 * thief overrule an operator's `--since`, or a dropped registration authority end those whom it had enrolled.
 */
export async function ownReport(database: Database, named: NamedKey, now: Seconds): Promise<OwnReport> {
  const own = (await issuancesOnKeys(database, [named.key])).filter(
    (row) => row.kind !== "attribute" && sharePart(keyOn(row), named.key),
  );
  const blocked = (await blocksOn(database, [named.key])).filter(({ name }) => name === null);
  const isBlocked = blocked.length === partsOf(named.key).length;
  const isDecided =
    isBlocked && own.some((row) => row.revocation_reason === "keyCompromise" && row.revoked_by === null);
  const since = isDecided ? Number.POSITIVE_INFINITY : certifiedSince(own, now);
  const trusted = (await allTrusted(database)).map(({ name }) => trustedOrigin(name));
  const isStillTrusted = (row: Issuance): boolean =>
    originsOn(row)
      .filter(isTrustedOrigin)
      .every((origin) => trusted.includes(origin));
  const choice = await blocking(database, [named], now, (row) => row.issued >= since && isStillTrusted(row));
  const reached = new Set(choice.issuances?.map(({ sequence }) => sequence));
  const spared = (await obtainedWith(database, [named.key], () => true)).filter(
    (row) => isInForce(row, now) && !reached.has(row.sequence),
  );
  return { ...choice, spared: spared.length };
}

export const hasOnlyNames = (row: Issuance, names: readonly string[]): boolean =>
  holderNamesOn(row).every((name) => names.includes(name));

/** Anyone can get an unconfirmed certificate for any key, so those protect nothing. */
export const isConfirmed = (row: Issuance): boolean => row.state === "valid" || isOnHold(row);

/**
 * For issuances that were picked by a name or a filter. Their holder may have had a stranger's public key certified, and
 * such a key is blocked only for their own names. An OpenPGP key has signed its names, so it is the holder's.
 */
export async function compromiseOfHolder(
  database: Database,
  picked: readonly Issuance[],
  now: Seconds,
  since?: Seconds,
): Promise<Choice> {
  const keyed = picked.filter(({ kind }) => kind !== "attribute");
  const isTheirs = ({ kind, possession }: Issuance): boolean => kind === "openpgp" || possession === "proved";
  const own = new Set(picked.map(({ sequence }) => sequence));
  const doubtful = keyed.filter((row) => !isTheirs(row)).map((row) => compromisedKey(row).key);
  const contested = new Set<string>();
  for (const key of new Set(doubtful)) {
    const others = (await issuancesOnKeys(database, [key])).filter((row) => !own.has(row.sequence));
    if (others.some((row) => row.kind !== "attribute" && (isTheirs(row) || isConfirmed(row)))) contested.add(key);
  }
  const isContested = (row: Issuance): boolean => !isTheirs(row) && contested.has(compromisedKey(row).key);
  const blocks = keyed
    .filter(isContested)
    .flatMap((row) => holderNamesOn(row).map((name) => ({ ...compromisedKey(row), name })));
  const certain = keyed.filter((row) => !isContested(row)).map(compromisedKey);
  return united(await compromiseOf(database, certain, now, since), { blocks });
}

export interface Hearsay extends NamedKey {
  /** Of all that rests on the key, what the reporter may revoke and what it may not. */
  readonly own: readonly Issuance[];
  readonly others: readonly Issuance[];
  /** Whether it answers for the names in `own`, as a registration authority does. */
  readonly speaksForNames: boolean;
}

/** An ACME renewal descends from the old certificate, but it was the account's key that obtained it. */
async function withHeirsOfKey(database: Database, own: readonly Issuance[]): Promise<Issuance[]> {
  const [family, onKey] = [await withDescendants(database, own), new Set(own.map(({ sequence }) => sequence))];
  const byAccount = family.filter((row) => !onKey.has(row.sequence) && originsOn(row).some(isAccountOrigin));
  const spared = new Set((await withDescendants(database, byAccount)).map(({ sequence }) => sequence));
  return family.filter(({ sequence }) => onKey.has(sequence) || !spared.has(sequence));
}

/**
 * A report that the key did not sign. An authority can have any public key certified, so its word blocks the key for
 * everyone only if the key's holder is known to have asked for one of its names, and holds nothing beyond them.
 */
export async function hearsayOf(database: Database, report: Hearsay, now: Seconds): Promise<Choice> {
  const { key, id, own, others, speaksForNames } = report;
  const isProved = own.some((row) => row.possession === "proved" && keyOn(row) === key);
  if (!isProved && !speaksForNames) return { issuances: own };

  const names = [...new Set(own.flatMap(holderNamesOn))];
  const obtained = (await withHeirsOfKey(database, own)).filter(
    (row) => isWorthRevoking(row, now) && hasOnlyNames(row, names),
  );
  const reached = new Set(obtained.map(({ sequence }) => sequence));
  const strangers = others.filter((row) => isConfirmed(row) && row.kind !== "attribute" && !reached.has(row.sequence));
  if (isProved && strangers.length === 0)
    return { issuances: [...own, ...others, ...obtained], blocks: [{ key, id, name: null }] };
  const theirs = strangers.filter((row) => sharePart(keyOn(row), key)).flatMap(holderNamesOn);
  const blocks = names.filter((name) => !theirs.includes(name)).map((name) => ({ key, id, name }));
  return { issuances: [...own, ...obtained], blocks };
}
