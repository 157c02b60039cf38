import { sql } from "kysely";
import type { Database, Schema } from "./schema.js";

// Whole tables, a page at a time.

export type TableName = Exclude<keyof Schema, "format">;

const primaryKeys: { readonly [Name in TableName]: readonly (keyof Schema[Name] & string)[] } = {
  authorities: ["sequence"],
  server_keys: ["names"],
  credentials: ["id"],
  trusted: ["id"],
  certificates: ["sequence"],
  holdings: ["name", "certificate"],
  descent: ["origin", "certificate"],
  subkeys: ["certificate", "key_hash"],
  terms: ["term", "id"],
  uploads: ["id"],
  blocked_keys: ["key_hash"],
  name_blocks: ["key_hash", "name"],
  barred_names: ["name"],
  transactions: ["id"],
  nonces: ["nonce"],
  acme_bindings: ["id"],
  acme_accounts: ["id"],
  acme_names: ["account", "name"],
  acme_orders: ["id"],
  acme_nonces: ["id"],
  encapsulations: ["id"],
  crls: ["authority"],
  audit: ["sequence"],
  checkpoints: ["sequence"],
  refusals: ["id"],
  futile_requests: ["requester_id"],
  pin_tries: ["id"],
  notices: ["id"],
  notice_progress: ["id"],
  grafts: ["certificate", "origin"],
  successors: ["certificate"],
};

export const tableNames = Object.keys(primaryKeys) as TableName[];

/** In the order of the primary key. The default suits rows that can have a megabyte each. */
export async function* pagesOf<Name extends TableName>(
  database: Database,
  table: Name,
  pageSize = 200,
): AsyncGenerator<Schema[Name][]> {
  const names = primaryKeys[table];
  const key = sql.join(names.map((name) => sql.ref(name)));
  let last: Schema[Name] | undefined;
  do {
    const after = last ? sql`where (${key}) > (${sql.join(names.map((name) => last?.[name]))})` : sql``;
    const query = sql<Schema[Name]>`select * from ${sql.table(table)} ${after} order by ${key} limit ${pageSize}`;
    const { rows } = await query.execute(database);
    if (rows.length > 0) yield rows;
    last = rows[pageSize - 1];
  } while (last !== undefined);
}

export async function* rowsOf<Name extends TableName>(database: Database, table: Name): AsyncGenerator<Schema[Name]> {
  for await (const page of pagesOf(database, table, 1000)) yield* page;
}

/** The rows are taken as they are, so they may be those of an older format. */
export async function insertRows(database: Database, table: string, rows: readonly object[]): Promise<void> {
  await database
    .insertInto(table as TableName)
    .values(rows as Schema[TableName][])
    .execute();
}
