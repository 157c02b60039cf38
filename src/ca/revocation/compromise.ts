import { fail } from "../../base/errors.js";
import type { Seconds } from "../../base/time.js";
import type { Issuance } from "../../store/certificates.js";
import { issuancesFrom, withDescendants } from "../../store/holders.js";
import { issuancesOnKeys } from "../../store/keys.js";
import type { Database } from "../../store/schema.js";
import { holderNamesOn, keyOn, keyOrigin } from "../holders/record.js";
import type { Choice } from "./reach.js";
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

async function obtainedWith(database: Database, keys: readonly string[], since: Seconds): Promise<Issuance[]> {
  const direct = await issuancesFrom(database, keys.map(keyOrigin));
  return withDescendants(
    database,
    direct.filter(({ issued }) => issued >= since),
  );
}

/**
 * Blocks the keys, and picks all that rests on them, and all that was obtained with them from `since` on. A key's own
 * subkeys are not blocked: anyone can bind someone else's key as one.
 */
export async function compromiseOf(
  database: Database,
  named: readonly NamedKey[],
  now: Seconds,
  since: Seconds = 0,
): Promise<Choice> {
  const keys = named.map(({ key }) => key);
  const obtained = (await obtainedWith(database, keys, since)).filter((row) => isWorthRevoking(row, now));
  return {
    issuances: [...(await issuancesOnKeys(database, keys)), ...obtained],
    blocks: named.map((each) => ({ ...each, name: null })),
  };
}

/** An owner may notice a theft a little late. Nine days after a certificate of 90, and five weeks after one of a year. */
const lastHeard = ({ issued, not_after }: Issuance): Seconds => not_after + Math.floor((not_after - issued) / 10);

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
 * certificates, even by enrolling it anew. So the report reaches back only as far as the key was certified.
 */
export async function ownReport(database: Database, named: NamedKey, now: Seconds): Promise<OwnReport> {
  const own = (await issuancesOnKeys(database, [named.key])).filter(
    (row) => row.kind !== "attribute" && keyOn(row) === named.key,
  );
  const choice = await compromiseOf(database, [named], now, certifiedSince(own, now));
  const reached = new Set(choice.issuances?.map(({ sequence }) => sequence));
  const spared = (await obtainedWith(database, [named.key], 0)).filter(
    (row) => isInForce(row, now) && !reached.has(row.sequence),
  );
  return { ...choice, spared: spared.length };
}

export const hasOnlyNames = (row: Issuance, names: readonly string[]): boolean =>
  holderNamesOn(row).every((name) => names.includes(name));

/** Anyone can get an unconfirmed certificate for any key, so those protect nothing. */
export const isConfirmed = (row: Issuance): boolean => row.state === "valid" || isOnHold(row);

export interface Hearsay extends NamedKey {
  /** Of all that rests on the key, what the reporter may revoke and what it may not. */
  readonly own: readonly Issuance[];
  readonly others: readonly Issuance[];
  /** Whether it answers for the names in `own`, as a registration authority does. */
  readonly speaksForNames: boolean;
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
  const obtained = (await withDescendants(database, own)).filter(
    (row) => isWorthRevoking(row, now) && hasOnlyNames(row, names),
  );
  const reached = new Set(obtained.map(({ sequence }) => sequence));
  const strangers = others.filter((row) => isConfirmed(row) && row.kind !== "attribute" && !reached.has(row.sequence));
  if (isProved && strangers.length === 0)
    return { issuances: [...own, ...others, ...obtained], blocks: [{ key, id, name: null }] };
  const theirs = strangers.filter((row) => keyOn(row) === key).flatMap(holderNamesOn);
  const blocks = names.filter((name) => !theirs.includes(name)).map((name) => ({ key, id, name }));
  return { issuances: [...own, ...obtained], blocks };
}
