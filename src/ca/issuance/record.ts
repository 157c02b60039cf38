import { hash } from "node:crypto";
import { hex } from "../../base/bytes.js";
import { allPartsOf, partsOf } from "../../base/key-identity.js";
import { isoTime } from "../../base/time.js";
import { digest } from "../../crypto/hashes.js";
import { keyHash, keyIdentity } from "../../crypto/spki.js";
import { type CertificateRow, insertCertificate } from "../../store/certificates.js";
import type { NewIssuance } from "../../store/changes.js";
import { insertTerms } from "../../store/directory.js";
import { indexIssuance } from "../../store/holders.js";
import { insertSubkeys } from "../../store/keys.js";
import type { Database } from "../../store/schema.js";
import { type Action, appendEntries, newEntry } from "../audit/log.js";
import type { Signed } from "./authorising/steps.js";

// Writes an issuance into the database, its indexes and the audit log.

export type Circumstances = Pick<
  CertificateRow,
  "kind" | "publish" | "issued" | "profile" | "requester" | "requester_id" | "grants" | "state" | "possession"
> & {
  readonly names: readonly string[];
  readonly holderNames: readonly string[];
  readonly origins: readonly string[];
  readonly delegation?: string;
};

/** The audit entry, beyond what every issuance's has. */
export interface Entry {
  readonly actor: string;
  readonly action: Extract<Action, "certificate.issue" | "certificate.adopt" | "key.delegate">;
  readonly details: object;
}

/** Those that never change. Their order is part of the audit log's format. */
const sealedColumns = [
  "id",
  "kind",
  "authority",
  "names",
  "holder_names",
  "origins",
  "key_hash",
  "key_identity",
  "content_hash",
  "publish",
  "not_before",
  "not_after",
  "issued",
  "profile",
  "requester",
  "requester_id",
  "grants",
  "delegation",
] as const;

/** The audit log has it, so that a later change to the row shows. */
export function recordDigest(row: Pick<CertificateRow, (typeof sealedColumns)[number]>): string {
  return hash("sha256", JSON.stringify(sealedColumns.map((column) => row[column])));
}

/** The rows that put an issuance on record. */
export function recordOf(
  signed: Signed,
  { names, holderNames, origins, delegation, ...columns }: Circumstances,
  { actor, action, details }: Entry,
): NewIssuance {
  const { id, publicKey } = signed;
  const [exact, identity] = publicKey ? [keyHash(publicKey), keyIdentity(publicKey)] : [null, null];
  // No column has the halves of a composite by themselves, so they are indexed as its subkeys are.
  const halves = identity === null ? [] : partsOf(identity).filter((part) => part !== identity);
  const row = {
    ...columns,
    id,
    authority: signed.authority,
    names: JSON.stringify(names),
    holder_names: JSON.stringify(holderNames),
    origins: JSON.stringify(origins),
    key_hash: exact,
    key_identity: identity === exact ? null : identity,
    content: signed.content,
    content_hash: hex(digest("sha256", signed.content)),
    not_before: signed.notBefore,
    not_after: signed.notAfter,
    delegation: delegation ?? null,
  };
  const facts = {
    id,
    kind: row.kind,
    names,
    notAfter: isoTime(signed.notAfter),
    ...details,
    record: recordDigest(row),
  };
  return {
    certificate: row,
    holdings: [...new Set(holderNames)],
    descent: [...new Set(origins)],
    subkeys: allPartsOf([...(signed.subkeys ?? []), ...halves]),
    terms: [...new Set(signed.terms)],
    entry: newEntry(row.issued, actor, action, facts),
  };
}

/** Returns the issuance's number. */
export async function writeRecord(writer: Database, record: NewIssuance): Promise<number> {
  const { certificate } = record;
  const sequence = await insertCertificate(writer, certificate);
  await indexIssuance(writer, sequence, record.holdings, record.descent);
  await insertSubkeys(writer, sequence, record.subkeys);
  await insertTerms(writer, certificate.id, record.terms, certificate.issued);
  await appendEntries(writer, [record.entry]);
  return sequence;
}

/** Stores, indexes and audits an issuance, and returns its number. */
export function recordIssuance(writer: Database, ...facts: Parameters<typeof recordOf>): Promise<number> {
  return writeRecord(writer, recordOf(...facts));
}
