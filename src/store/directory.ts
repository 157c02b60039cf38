import { prepared } from "./engine.js";
import type { Database, Schema } from "./schema.js";

export type UploadRow = Schema["uploads"];

const insertTerm = prepared((database, row: Schema["terms"]) =>
  database
    .insertInto("terms")
    .values(row)
    .onConflict((conflict) => conflict.doNothing()),
);

export async function insertTerms(database: Database, id: string, terms: readonly string[]): Promise<void> {
  for (const term of new Set(terms)) await insertTerm(database, { term, id });
}

/** Those that are not revoked come first, and then the most recently issued. */
export async function idsForTerm(database: Database, term: string, limit: number): Promise<string[]> {
  const rows = await database
    .selectFrom("terms")
    .innerJoin("certificates", "certificates.id", "terms.id")
    .select("terms.id")
    .where("term", "=", term)
    .groupBy("terms.id")
    .orderBy(({ fn }) => fn.max("state"), "desc")
    .orderBy(({ fn }) => fn.max("sequence"), "desc")
    .limit(limit)
    .execute();
  return rows.map(({ id }) => id);
}

/** Every term that starts with the prefix, once. Only one page is in memory at a time. */
export async function* termsFrom(database: Database, prefix: string, pageSize = 1000): AsyncGenerator<string> {
  for (let last = prefix; ; ) {
    const page = await database
      .selectFrom("terms")
      .select("term")
      .distinct()
      .where("term", ">", last)
      .orderBy("term")
      .limit(pageSize)
      .execute();
    for (const { term } of page) {
      if (!term.startsWith(prefix)) return;
      last = term;
      yield term;
    }
    if (page.length < pageSize) return;
  }
}

export function findUpload(database: Database, id: string): Promise<UploadRow | undefined> {
  return database.selectFrom("uploads").selectAll().where("id", "=", id).executeTakeFirst();
}

export async function isRevokedByHolder(database: Database, id: string): Promise<boolean> {
  return (
    (await database.selectFrom("uploads").select("is_revoked").where("id", "=", id).executeTakeFirst())?.is_revoked ===
    1
  );
}

export async function saveUpload(database: Database, row: UploadRow): Promise<void> {
  await database
    .insertInto("uploads")
    .values(row)
    .onConflict((conflict) => conflict.column("id").doUpdateSet(row))
    .execute();
}
