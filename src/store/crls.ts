import type { Database, Schema } from "./schema.js";

export type CrlRow = Schema["crls"];

export function findCrl(database: Database, authority: string): Promise<CrlRow | undefined> {
  return database.selectFrom("crls").selectAll().where("authority", "=", authority).executeTakeFirst();
}

export async function saveCrl(database: Database, row: CrlRow): Promise<void> {
  await database
    .insertInto("crls")
    .values(row)
    .onConflict((conflict) => conflict.column("authority").doUpdateSet(row))
    .execute();
}

/** Each authority's next CRL is signed anew, with a number above `floor`. */
export async function outdateCrls(database: Database, floor: number): Promise<void> {
  for (const { id } of await database
    .selectFrom("authorities")
    .select("id")
    .where("role", "in", ["issuing", "attribute"])
    .execute()) {
    const last = await findCrl(database, id);
    await saveCrl(database, {
      authority: id,
      number: Math.max(last?.number ?? 0, floor),
      this_update: last?.this_update ?? 0,
      refresh: 0,
      content: null,
    });
  }
}
