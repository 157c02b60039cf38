import type { Ca } from "../ca/ca.js";
import { isStillOpen } from "../ca/holders/credentials.js";
import type { Entry } from "../ca/holders/inventory.js";
import { parseHolderName } from "../ca/policy/holder-names.js";
import type { Reach } from "../ca/revocation/reach.js";
import { isInForce } from "../ca/revocation/status.js";
import type { Issuance } from "../store/certificates.js";
import { issuancesUnder } from "../store/certificates.js";
import { barsOn } from "../store/holders.js";
import type { Doors } from "./holdings.js";
import { doorsFor, heirsOf, partiesNamed, wildcardsOver } from "./holdings.js";

// What stays open after a revocation or an offboarding, which the operator must hear of.

export interface StillOpen {
  readonly credentials: readonly string[];
  readonly trusted: readonly string[];
}

export function stillOpen({ credentials, trusted }: Doors): StillOpen {
  return {
    credentials: credentials.filter(isStillOpen).map(({ reference }) => reference),
    trusted: trusted.map(({ name }) => name),
  };
}

export interface AfterRevocation {
  /** In its canonical form. */
  readonly name: string;
  readonly open: StillOpen;
  readonly wildcards: readonly Entry[];
}

/** Revoking bars nothing, so someone may be able to get the name again. */
export async function leftAfterRevocation(ca: Ca, typed: string): Promise<AfterRevocation> {
  const [database, now, name] = [ca.store.read, ca.clock(), parseHolderName(typed)];
  const isBarred = (await barsOn(database, [name])).length > 0;
  const open = stillOpen(isBarred ? { credentials: [], trusted: [] } : await doorsFor(database, name, now));
  return { name, open, wildcards: await wildcardsOver(database, name, now) };
}

export interface AfterOffboarding extends AfterRevocation {
  /** What its earlier certificates obtained for other names. */
  readonly heirs: readonly Entry[];
  /** The trusted parties that have the name themselves. */
  readonly parties: readonly string[];
}

/** The bar is on one name. Whoever has a shared secret, or a wildcard certificate, has more than that. */
export async function leftAfterOffboarding(ca: Ca, name: string): Promise<AfterOffboarding> {
  const [database, now] = [ca.store.read, ca.clock()];
  const { credentials, trusted } = await doorsFor(database, name, now);
  return {
    name,
    open: stillOpen({ credentials: credentials.filter(({ isPersonal }) => !isPersonal), trusted }),
    wildcards: await wildcardsOver(database, name, now),
    heirs: await heirsOf(database, name, now),
    parties: await partiesNamed(database, name),
  };
}

/** The OpenPGP keys that lose only some of their certifications. */
export async function keysStillCertified(ca: Ca, { issuances }: Reach): Promise<string[]> {
  const ending = new Set(issuances.map(({ sequence }) => sequence));
  const keys = issuances.flatMap(({ kind, id }) => (kind === "openpgp" ? id : []));
  const stays = (row: Issuance): boolean => isInForce(row, ca.clock()) && !ending.has(row.sequence);
  const others = (await issuancesUnder(ca.store.read, keys)).filter(stays);
  return [...new Set(others.map(({ id }) => id))];
}
