import type { Seconds } from "../base/time.js";
import type { Database, Schema } from "./schema.js";

// The secrets that the CA has encapsulated to holders' keys, each for one transaction.

export type EncapsulationRow = Schema["encapsulations"];

export function findEncapsulation(database: Database, id: string): Promise<EncapsulationRow | undefined> {
  return database.selectFrom("encapsulations").selectAll().where("id", "=", id).executeTakeFirst();
}

/** Gives the earlier row, if the ID has one. */
export async function claimEncapsulation(database: Database, row: EncapsulationRow): Promise<EncapsulationRow> {
  const earlier = await findEncapsulation(database, row.id);
  if (earlier === undefined) await database.insertInto("encapsulations").values(row).execute();
  return earlier ?? row;
}

/** Those from before this time whose transaction has ended, or never began. */
export async function spentEncapsulations(database: Database, time: Seconds, limit: number): Promise<string[]> {
  const rows = await database
    .selectFrom("encapsulations")
    .leftJoin("transactions", "transactions.id", "encapsulations.transaction_id")
    .select("encapsulations.id")
    .where("encapsulations.created", "<", time)
    .where((is) => is.or([is("transactions.state", "is", null), is("transactions.state", "=", "closed")]))
    .limit(limit)
    .execute();
  return rows.map(({ id }) => id);
}

export async function deleteEncapsulations(database: Database, ids: readonly string[]): Promise<void> {
  await database.deleteFrom("encapsulations").where("id", "in", ids).execute();
}
