import { sql } from "kysely";
import { allPartsOf } from "../base/key-identity.js";
import type { Seconds } from "../base/time.js";
import { type Issuance, selectIssuances } from "./certificates.js";
import { prepared } from "./engine.js";
import { asList, statement, texts, textsIn } from "./lists.js";
import type { Database, Schema } from "./schema.js";

// Keys by their identities: what rests on each, and which are blocked. A composite is looked up by its halves, and
// `subkeys` has those of a composite primary key too.

const insertAll = prepared((database, { certificate, list }: { certificate: number; list: string }) =>
  statement(
    database,
    sql`insert into subkeys (certificate, key_hash)
      select cast(${certificate} as bigint), value from ${textsIn(database, list)} as each_value where true
      on conflict do nothing`,
  ),
);

export async function insertSubkeys(database: Database, certificate: number, keys: readonly string[]): Promise<void> {
  if (keys.length > 0) await insertAll(database, { certificate, list: asList(allPartsOf(keys)) });
}

/** Every issuance under each ID that rests on these keys: as its subject, as its holder's, or as an OpenPGP subkey. */
export function issuancesOnKeys(database: Database, keys: Iterable<string>): Promise<Issuance[]> {
  const list = texts(database, allPartsOf(keys));
  const asSubkey = database.selectFrom("subkeys").select("certificate").where("key_hash", "in", list);
  const ids = database.selectFrom("certificates").select("id");
  const resting = ids
    .where("key_hash", "in", list)
    .union(ids.where("key_identity", "in", list).where("key_identity", "is not", null))
    .union(ids.where("sequence", "in", asSubkey));
  return selectIssuances(database).where("id", "in", resting).execute();
}

/** The subkeys that an OpenPGP key has ever had certified with it, or uploaded to it. */
export async function subkeysOf(database: Database, id: string): Promise<string[]> {
  const issuances = database.selectFrom("certificates").select("sequence").where("id", "=", id);
  const rows = await database
    .selectFrom("subkeys")
    .select("key_hash")
    .distinct()
    .where("certificate", "in", issuances)
    .execute();
  return rows.map(({ key_hash }) => key_hash);
}

export async function subkeysOfIssuance(database: Database, certificate: number): Promise<string[]> {
  const rows = await database.selectFrom("subkeys").select("key_hash").where("certificate", "=", certificate).execute();
  return rows.map(({ key_hash }) => key_hash);
}

export interface Block {
  readonly key: string;
  /** The one name that it binds, or null for all. */
  readonly name: string | null;
}

export async function blocksOn(database: Database, keys: Iterable<string>): Promise<(Block & { since: Seconds })[]> {
  const list = texts(database, allPartsOf(keys));
  const query = sql<Block & { since: Seconds }>`
    select key_hash as key, null as name, blocked as since from blocked_keys where key_hash in ${list}
    union all select key_hash, name, blocked from name_blocks where key_hash in ${list}`;
  return (await query.execute(database)).rows;
}

/** It must not be there yet. */
export async function insertBlock(database: Database, { key, name }: Block, blocked: Seconds): Promise<void> {
  const row: Schema["blocked_keys"] = { key_hash: key, blocked };
  if (name === null) await database.insertInto("blocked_keys").values(row).execute();
  else
    await database
      .insertInto("name_blocks")
      .values({ ...row, name })
      .execute();
}

export async function deleteBlocks(database: Database, key: string): Promise<void> {
  for (const table of ["blocked_keys", "name_blocks"] as const)
    await database.deleteFrom(table).where("key_hash", "=", key).execute();
}
