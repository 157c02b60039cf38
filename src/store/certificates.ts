import { type Selectable, type SelectQueryBuilder, sql } from "kysely";
import { fail } from "../base/errors.js";
import type { Seconds } from "../base/time.js";
import type { NewIssuance } from "./changes.js";
import { outdateCrl } from "./crls.js";
import { prepared } from "./engine.js";
import { numbers, texts } from "./lists.js";
import { lookup } from "./lookups.js";
import { nextSequence } from "./numbering.js";
import { mentioning } from "./scans.js";
import type { Database, Schema } from "./schema.js";

export type CertificateRow = Selectable<Schema["certificates"]>;

type NewRow = NewIssuance["certificate"];

const insertRow = prepared((database, row: NewRow) =>
  database
    .insertInto("certificates")
    .values({ ...row, sequence: nextSequence("certificates") })
    .returning("sequence"),
);

export async function insertCertificate(database: Database, row: NewRow): Promise<number> {
  return (await insertRow(database, row)).rows[0]?.sequence ?? fail("internal", "The certificate was not stored.");
}

const bySequence = lookup("certificates", "sequence");

/** Undefined once it has been archived. */
export async function findCertificateAt(database: Database, sequence: number): Promise<CertificateRow | undefined> {
  return (await bySequence(database, sequence))[0];
}

export async function certificateAt(database: Database, sequence: number): Promise<CertificateRow> {
  return (await findCertificateAt(database, sequence)) ?? fail("not_found", "The certificate is no longer on record.");
}

/** Every issuance under an ID, oldest first. */
export const findCertificates: (database: Database, id: string) => Promise<CertificateRow[]> = lookup(
  "certificates",
  "id",
  { order: "sequence" },
);

/** The upgrade to format 2 reads these, so they cannot have a column from a later format. */
const issuanceColumns = [
  "sequence",
  "id",
  "kind",
  "authority",
  "names",
  "holder_names",
  "origins",
  "key_hash",
  "key_identity",
  "possession",
  "issued",
  "not_after",
  "requester_id",
  "state",
  "revoked",
  "revocation_reason",
  "revoked_by",
  "delegation",
  "profile",
] as const;

/** A row without its content, so that very many fit in memory. */
export type Issuance = Pick<CertificateRow, (typeof issuanceColumns)[number]>;

/** Oldest first. */
export function selectIssuances(database: Database): SelectQueryBuilder<Schema, "certificates", Issuance> {
  return database.selectFrom("certificates").select(issuanceColumns).orderBy("sequence");
}

export function issuancesUnder(database: Database, ids: Iterable<string>): Promise<Issuance[]> {
  return selectIssuances(database).where("id", "in", texts(database, ids)).execute();
}

export function issuancesAt(database: Database, sequences: Iterable<number>): Promise<Issuance[]> {
  return selectIssuances(database).where("sequence", "in", numbers(database, sequences)).execute();
}

/** The fingerprints under which a key was certified as an OpenPGP primary key. */
export async function fingerprintsOfKey(database: Database, keyHash: string): Promise<string[]> {
  const rows = await database
    .selectFrom("certificates")
    .select("id")
    .distinct()
    .where("key_hash", "=", keyHash)
    .where("kind", "=", "openpgp")
    .execute();
  return rows.map(({ id }) => id);
}

/** The X.509 certificates whose names may have this lower-case text. It may find a few too many. */
export function issuancesMentioning(database: Database, text: string): Promise<Issuance[]> {
  return selectIssuances(database)
    .where("sequence", "in", mentioning(database, text))
    .execute()
    .then((rows) => rows.filter(({ kind }) => kind === "x509"));
}

/** X.509 certificates, a hundred at most. Anyone can have a key certified without proof, so those come last. */
export function findCertificatesByHash(
  database: Database,
  column: "key_hash" | "content_hash",
  hash: string,
): Promise<CertificateRow[]> {
  return database
    .selectFrom("certificates")
    .selectAll()
    .where(column, "=", hash)
    .where("kind", "=", "x509")
    .orderBy(sql`case possession when 'proved' then 0 else 1 end`)
    .orderBy("sequence", "desc")
    .limit(100)
    .execute();
}

export function delegations(database: Database): Promise<CertificateRow[]> {
  return database
    .selectFrom("certificates")
    .selectAll()
    .where("delegation", "is not", null)
    .orderBy("sequence")
    .execute();
}

export async function markConfirmed(database: Database, sequence: number): Promise<void> {
  await database
    .updateTable("certificates")
    .set({ state: "valid", possession: sql`case possession when 'challenged' then 'proved' else possession end` })
    .where("sequence", "=", sequence)
    .where("state", "=", "unconfirmed")
    .execute();
}

export function replacementsOf(
  database: Database,
  ids: Iterable<string>,
): Promise<Pick<CertificateRow, "id" | "replaced_by">[]> {
  return database
    .selectFrom("certificates")
    .select(["id", "replaced_by"])
    .where("id", "in", texts(database, ids))
    .execute();
}

export async function markReplaced(database: Database, sequence: number, by: string): Promise<void> {
  await database.updateTable("certificates").set({ replaced_by: by }).where("sequence", "=", sequence).execute();
}

async function outdateCrlsOf(database: Database, rows: readonly Issuance[]): Promise<void> {
  const listed = rows.filter(({ kind }) => kind !== "openpgp");
  for (const authority of new Set(listed.map((row) => row.authority))) {
    const serials = listed.filter((row) => row.authority === authority).map(({ id }) => id);
    await outdateCrl(database, authority, serials);
  }
}

function updateAll(database: Database, rows: readonly Issuance[]) {
  const sequences = rows.map(({ sequence }) => sequence);
  return database.updateTable("certificates").where("sequence", "in", numbers(database, sequences));
}

/** One that was revoked before keeps its first date. */
export async function setRevoked(
  database: Database,
  rows: readonly Issuance[],
  { time, reason, by }: { readonly time: Seconds; readonly reason: string; readonly by: string | null },
): Promise<void> {
  if (rows.length === 0) return;
  await updateAll(database, rows)
    .set({ state: "revoked", revoked: sql`coalesce(revoked, ${time})`, revocation_reason: reason, revoked_by: by })
    .execute();
  await outdateCrlsOf(database, rows);
}

/** Each is again as it was before its hold: valid, or still waiting for its confirmation. */
export async function setReleased(database: Database, rows: readonly Issuance[]): Promise<void> {
  const waiting = sql`select certificate from transactions where deadline is not null`;
  const state = sql<Issuance["state"]>`case when sequence in (${waiting}) then 'unconfirmed' else 'valid' end`;
  await updateAll(database, rows).set({ state, revoked: null, revocation_reason: null, revoked_by: null }).execute();
  await outdateCrlsOf(database, rows);
}

export async function amendCertificate(
  database: Database,
  sequence: number,
  amendments: Buffer,
  amended: Seconds,
): Promise<void> {
  await database.updateTable("certificates").set({ amendments, amended }).where("sequence", "=", sequence).execute();
}

const stateColumns = [
  "id",
  "authority",
  "revoked",
  "state",
  "not_after",
  "revocation_reason",
  "revoked_by",
  "names",
  "delegation",
  "amended",
] as const;

export type IssuanceState = Pick<CertificateRow, (typeof stateColumns)[number]>;

/** The state of each issuance under an ID, without its content. */
export const issuanceStates: (database: Database, id: string) => Promise<IssuanceState[]> = lookup(
  "certificates",
  "id",
  { columns: stateColumns },
);

/** The date that a new OpenPGP certification must exceed, or 0. */
export function lastAmended(issuances: readonly IssuanceState[]): Seconds {
  return issuances.reduce((latest, { amended }) => Math.max(latest, amended ?? 0), 0);
}

export type RevocationRow = Pick<CertificateRow, "sequence" | "id" | "revoked" | "revocation_reason">;

/** What an authority has revoked, but for certificates that expired before `since`, a page at a time. */
export async function* revocations(
  database: Database,
  authority: string,
  since: Seconds,
  { shard = "", pageSize = 2000 }: { shard?: string; pageSize?: number } = {},
): AsyncGenerator<RevocationRow[]> {
  for (let after: number | undefined = 0; after !== undefined; ) {
    const page: RevocationRow[] = await database
      .selectFrom("certificates")
      .select(["sequence", "id", "revoked", "revocation_reason"])
      .where("authority", "=", authority)
      .where("revoked", "is not", null)
      .where("not_after", ">=", since)
      .where("sequence", ">", after)
      .$if(shard !== "", (query) => query.where("id", "like", `%${shard}`))
      .orderBy("sequence")
      .limit(pageSize)
      .execute();
    if (page.length > 0) yield page;
    after = page[pageSize - 1]?.sequence;
  }
}

export function groupById<Row extends Pick<Issuance, "id">>(rows: readonly Row[]): Map<string, Row[]> {
  const groups = new Map<string, Row[]>();
  for (const row of rows) {
    const group = groups.get(row.id) ?? [];
    groups.set(row.id, group);
    group.push(row);
  }
  return groups;
}

/** The IDs with an issuance by one of these authorities that has neither expired nor been revoked for good. */
export async function idsStandingUnder(
  database: Database,
  authorities: readonly string[],
  now: Seconds,
): Promise<string[]> {
  const rows = await database
    .selectFrom("certificates")
    .select("id")
    .distinct()
    .where("authority", "in", texts(database, authorities))
    .where("not_after", ">=", now)
    .where((row) => row.or([row("state", "!=", "revoked"), row("revocation_reason", "=", "certificateHold")]))
    .execute();
  return rows.map(({ id }) => id);
}

/** The valid certificates by these authorities that have not been renewed. */
export async function unrenewedUnder(
  database: Database,
  authorities: readonly string[],
  now: Seconds,
): Promise<string[]> {
  const renewal = sql<boolean>`exists (select 1 from descent join certificates as child on child.sequence = descent.certificate
    where descent.origin = 'issuance:' || cast(certificates.sequence as text)
      and child.kind = certificates.kind and child.state = 'valid')`;
  const rows = await database
    .selectFrom("certificates")
    .select("id")
    .where("authority", "in", texts(database, authorities))
    .where("not_after", ">=", now)
    .where("state", "=", "valid")
    .where(({ not }) => not(renewal))
    .orderBy("sequence")
    .execute();
  return [...new Set(rows.map(({ id }) => id))];
}
