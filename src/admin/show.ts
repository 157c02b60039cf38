import { isoTime } from "../base/time.js";
import type { Ca } from "../ca/ca.js";
import type { Entry, Status } from "../ca/holders/inventory.js";
import { entryFor, findIssuances, statusOf } from "../ca/holders/inventory.js";
import { holderNamesOn, keyOn } from "../ca/holders/record.js";
import { blocksOn } from "../store/keys.js";
import { renewalsOf } from "../store/renewals.js";
import { rootsOf } from "./holdings.js";

// All that the CA has on record about one serial number or fingerprint.

interface IssuanceRecord {
  readonly names: readonly string[];
  readonly status: Status;
  readonly issued: string;
  readonly notBefore: string;
  readonly notAfter: string;
  readonly issuer: string;
  readonly profile: string;
  readonly requester: string;
  readonly publish: boolean;
  readonly holderNames: readonly string[];
  readonly revocation: { readonly time: string; readonly reason: string | null } | null;
}

export interface CertificateRecord extends Entry {
  /** The renewal that ended its powers at the CA, under `renewal.old_certificate`. Unlike `renewedBy`, it may have lapsed. */
  readonly replacedBy?: string;
  /** It is valid for relying parties, but has been replaced. */
  readonly canOnlyRevokeItself: boolean;
  readonly descendsFrom: readonly string[];
  /** A block without a name is on the key for everyone. */
  readonly keyBlocks: readonly { readonly name: string | null; readonly since: string }[];
  readonly issuances: readonly IssuanceRecord[];
}

export async function showCertificate(ca: Ca, id: string): Promise<CertificateRecord> {
  const rows = await findIssuances(ca, id);
  const entry = entryFor(rows, ca.clock());
  const issuances = rows.map((row) => ({
    names: JSON.parse(row.names) as string[],
    status: statusOf(row, ca.clock()),
    issued: isoTime(row.issued),
    notBefore: isoTime(row.not_before),
    notAfter: isoTime(row.not_after),
    issuer: row.authority,
    profile: row.profile,
    requester: row.requester,
    publish: row.publish === 1,
    holderNames: holderNamesOn(row),
    revocation: row.revoked === null ? null : { time: isoTime(row.revoked), reason: row.revocation_reason },
  }));
  const descendsFrom = await rootsOf(ca.store.read, rows);
  const blocks = await blocksOn(ca.store.read, [keyOn(rows[0]) ?? ""]);
  // Both halves of a composite may have the same block.
  const distinct = new Map(blocks.map((block) => [JSON.stringify([block.name, block.since]), block]));
  const keyBlocks = [...distinct.values()].map(({ name, since }) => ({ name, since: isoTime(since) }));
  const [{ sequence, replaced_by }] = rows;
  const succession = {
    renewedBy: (await renewalsOf(ca.store.read, [sequence], ca.clock())).get(sequence),
    replacedBy: replaced_by ?? undefined,
    canOnlyRevokeItself: replaced_by !== null && entry.status === "valid",
  };
  return { ...entry, ...succession, descendsFrom, keyBlocks, issuances };
}
