import type { Issuance } from "../../store/certificates.js";
import { issuancePrefix } from "../../store/holders.js";
import type { HeldRow } from "../../store/transactions.js";

// The terms in which the CA records who holds what. Origins are stored, so their forms are part of the database's format.

/** By its reference, so that it can be found after it is removed. */
export const credentialOrigin = (reference: string): string => `credential:${reference}`;
export const trustedOrigin = (name: string): string => `trusted:${name}`;

/** The ACME account that ordered it. */
export const accountOrigin = (id: string): string => `acme:${id}`;

export const isAccountOrigin = (origin: string): boolean => origin.startsWith(accountOrigin(""));

/** The key that signed the request, by its identity. */
export const keyOrigin = (key: string): string => `key:${key}`;

/** The certificate that its requester held, or the one that an attribute certificate is for. */
export const issuanceOrigin = ({ sequence }: Pick<Issuance, "sequence">): string => issuancePrefix + sequence;

export const isTrustedOrigin = (origin: string): boolean => origin.startsWith(trustedOrigin(""));
export const isPartyOrigin = (origin: string): boolean => /^(credential|trusted):/.test(origin);

export function issuanceIn(origin: string): number | undefined {
  return origin.startsWith(issuancePrefix) ? Number(origin.slice(issuancePrefix.length)) : undefined;
}

export function keyIn(origin: string): string | undefined {
  return origin.startsWith(keyOrigin("")) ? origin.slice(keyOrigin("").length) : undefined;
}

/** What a revocation finds an issuance or a held request by. */
export interface Claim {
  readonly kind: Issuance["kind"];
  readonly holderNames: readonly string[];
  readonly origins: readonly string[];
  /** The identities of the keys that came with it. */
  readonly keys: readonly string[];
}

export const holderNamesOn = (row: Pick<Issuance, "holder_names">): string[] => JSON.parse(row.holder_names);
export const originsOn = (row: Pick<Issuance, "origins">): string[] => JSON.parse(row.origins);

/** The identity of its key or, for an attribute certificate, of its holder's. */
export function keyOn(row: Pick<Issuance, "key_hash" | "key_identity">): string | undefined {
  return row.key_identity ?? row.key_hash ?? undefined;
}

export type Parent = Pick<Issuance, "sequence" | "id" | "names" | "holder_names" | "requester_id"> & {
  readonly grants?: string;
};

/** Its canonical names, its names as they are certified, and the attributes that it may ask for. */
function giftsOf(row: Parent): string[] {
  return [...holderNamesOn(row), ...JSON.parse(row.names), ...(JSON.parse(row.grants ?? "{}").attributes ?? [])];
}

/**
 * Of a key's issuances, oldest first, those that let it have these names and attributes. Anyone who may have a name can
 * enrol the key's public part again, and must not become the origin of what follows. So one that the key asked for
 * itself counts first, and then the oldest.
 */
export function parentsFor<Row extends Parent>(candidates: readonly Row[], wanted: readonly string[]): Row[] {
  if (candidates.length < 2) return [...candidates];
  const isOwn = ({ id, requester_id }: Row): number => Number(requester_id === `openpgp:${id}`);
  const ranked = candidates.toSorted((left, right) => isOwn(right) - isOwn(left));
  const gifts = ranked.map(giftsOf);
  const givers = wanted.flatMap((each) => ranked.find((_, index) => gifts[index]?.includes(each)) ?? []);
  return givers.length > 0 ? [...new Set(givers)] : ranked.slice(0, 1);
}

export function claimOn({ claim }: Pick<HeldRow, "claim">): Claim {
  return { holderNames: [], origins: [], keys: [], ...JSON.parse(claim ?? "{}") };
}
