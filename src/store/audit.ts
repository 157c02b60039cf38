import { sql } from "kysely";
import { prepared } from "./engine.js";
import type { Database, Schema } from "./schema.js";

export type AuditRow = Schema["audit"];
export type CheckpointRow = Schema["checkpoints"];
export type AuditHead = Pick<AuditRow, "sequence" | "hash">;

const insertRow = prepared((database, row: AuditRow) => database.insertInto("audit").values(row));

export async function insertAuditRow(database: Database, row: AuditRow): Promise<void> {
  await insertRow(database, row);
}

const selectHead = prepared((database) =>
  database.selectFrom("audit").select(["sequence", "hash"]).orderBy("sequence", "desc").limit(sql.lit(1)),
);

export async function auditHead(database: Database): Promise<AuditHead | undefined> {
  return (await selectHead(database, {})).rows[0];
}

export async function auditHashAt(database: Database, sequence: number): Promise<string | undefined> {
  return (await database.selectFrom("audit").select("hash").where("sequence", "=", sequence).executeTakeFirst())?.hash;
}

export async function insertCheckpoint(database: Database, row: CheckpointRow): Promise<void> {
  await database.insertInto("checkpoints").values(row).execute();
}

export function lastCheckpoint(database: Database): Promise<CheckpointRow | undefined> {
  return database.selectFrom("checkpoints").selectAll().orderBy("sequence", "desc").limit(1).executeTakeFirst();
}

/** False if it was there already. */
export async function insertRefusal(database: Database, id: string): Promise<boolean> {
  const result = await database
    .insertInto("refusals")
    .values({ id })
    .onConflict((conflict) => conflict.doNothing())
    .executeTakeFirst();
  return result.numInsertedOrUpdatedRows === 1n;
}
