import { sql } from "kysely";
import type { CertificateRow } from "./certificates.js";
import { chunksOf } from "./lists.js";
import type { Database } from "./schema.js";
import { insertRows } from "./tables.js";

// The writes that only the upgrade to format 2 makes.

export type HolderColumns = Pick<
  CertificateRow,
  "sequence" | "holder_names" | "origins" | "key_identity" | "possession"
>;

export async function fillHolderColumns(database: Database, rows: readonly HolderColumns[]): Promise<void> {
  const tuples = rows.map(
    (row) =>
      sql`(cast(${row.sequence} as bigint), ${row.holder_names}, ${row.origins}, ${row.key_identity}, ${row.possession})`,
  );
  await sql`with given(number, names, sources, identity, proof) as (values ${sql.join(tuples)})
    update certificates
    set holder_names = given.names, origins = given.sources, key_identity = given.identity, possession = given.proof
    from given where sequence = given.number`.execute(database);
  const pairs = (column: "holder_names" | "origins", field: string): object[] =>
    rows.flatMap((row) =>
      JSON.parse(row[column]).map((value: string) => ({ [field]: value, certificate: row.sequence })),
    );
  for (const chunk of chunksOf(pairs("holder_names", "name"))) await insertRows(database, "holdings", chunk);
  for (const chunk of chunksOf(pairs("origins", "origin"))) await insertRows(database, "descent", chunk);
}

/** Format 1 named a key by its exact hash. */
export async function renameKey(database: Database, hash: string, identity: string): Promise<void> {
  for (const [table, other] of [
    ["subkeys", "certificate"],
    ["blocked_keys", "blocked"],
  ] as const) {
    const [target, column] = [sql.table(table), sql.ref(other)];
    await sql`insert into ${target} (key_hash, ${column})
      select ${identity}, ${column} from ${target} where key_hash = ${hash} on conflict do nothing`.execute(database);
    await database.deleteFrom(table).where("key_hash", "=", hash).execute();
  }
}

export async function setClaim(database: Database, id: string, claim: string): Promise<void> {
  await database.updateTable("transactions").set({ claim }).where("id", "=", id).execute();
}
