import type { Database, Schema } from "./schema.js";

export type CrlRow = Schema["crls"];

const none = { number: 0, this_update: 0, refresh: 0, changes: 0, covers: 0, content: null };

export async function findCrl(database: Database, authority: string): Promise<CrlRow> {
  return (
    (await database.selectFrom("crls").selectAll().where("authority", "=", authority).executeTakeFirst()) ?? {
      authority,
      ...none,
    }
  );
}

export async function saveCrl(database: Database, row: CrlRow): Promise<void> {
  await database
    .insertInto("crls")
    .values(row)
    .onConflict((conflict) => conflict.column("authority").doUpdateSet(row))
    .execute();
}

export async function outdateCrl(database: Database, authority: string): Promise<void> {
  await database
    .insertInto("crls")
    .values({ authority, ...none, changes: 1 })
    .onConflict((conflict) =>
      conflict.column("authority").doUpdateSet((row) => ({ content: null, changes: row("crls.changes", "+", 1) })),
    )
    .execute();
}

/** Each authority's next CRL is signed anew, with a number above `floor`. */
export async function outdateCrls(database: Database, floor: number): Promise<void> {
  for (const { id, role } of await database
    .selectFrom("authorities")
    .select(["id", "role"])
    .where("role", "in", ["root", "issuing", "attribute"])
    .execute()) {
    const last = await findCrl(database, id);
    // A root's key may be offline, so its last CRL has to serve until the key is back.
    const content = role === "root" ? last.content : null;
    await saveCrl(database, { ...last, number: Math.max(last.number, floor), content });
  }
}
