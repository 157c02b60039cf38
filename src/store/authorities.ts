import { nextSequence } from "./numbering.js";
import type { Database, Schema } from "./schema.js";

export type AuthorityRow = Schema["authorities"];
export type NewAuthorityRow = Omit<AuthorityRow, "sequence" | "revoked"> & Partial<Pick<AuthorityRow, "revoked">>;

export async function insertAuthorities(database: Database, rows: readonly NewAuthorityRow[]): Promise<void> {
  for (const row of rows)
    await database
      .insertInto("authorities")
      .values({ ...row, sequence: nextSequence("authorities") })
      .execute();
}

/** Only together with a new row, since that is how other processes notice a change. */
export async function updateAuthority(database: Database, id: string, change: Partial<NewAuthorityRow>): Promise<void> {
  await database.updateTable("authorities").set(change).where("id", "=", id).execute();
}

/** Oldest first. */
export function allAuthorities(database: Database): Promise<AuthorityRow[]> {
  return database.selectFrom("authorities").selectAll().orderBy("sequence").execute();
}

export async function countAuthorities(database: Database): Promise<number> {
  const row = await database
    .selectFrom("authorities")
    .select(({ fn }) => fn.max("sequence").as("last"))
    .executeTakeFirst();
  return row?.last ?? 0;
}

export type ServerKeyRow = Schema["server_keys"];

export function findServerKey(database: Database, names: string): Promise<ServerKeyRow | undefined> {
  return database.selectFrom("server_keys").selectAll().where("names", "=", names).executeTakeFirst();
}

export async function saveServerKey(database: Database, row: ServerKeyRow): Promise<void> {
  await database
    .insertInto("server_keys")
    .values(row)
    .onConflict((conflict) => conflict.column("names").doUpdateSet(row))
    .execute();
}
