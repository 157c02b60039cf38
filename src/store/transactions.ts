import type { Insertable } from "kysely";
import type { Seconds } from "../base/time.js";
import { prepared } from "./engine.js";
import { lookup } from "./lookups.js";
import type { Database, Schema } from "./schema.js";

// The rows of CMP transactions, and of the requests that are held in them.

export type TransactionRow = Schema["transactions"];

const heldColumns = ["id", "requester", "requester_id", "state", "created", "summary", "claim"] as const;

export type HeldRow = Pick<TransactionRow, (typeof heldColumns)[number]>;

const insertRow = prepared((database, row: Insertable<TransactionRow>) =>
  database
    .insertInto("transactions")
    .values(row)
    .onConflict((conflict) => conflict.doNothing()),
);

/** False if the ID has been used before. */
export async function insertTransaction(database: Database, row: Insertable<TransactionRow>): Promise<boolean> {
  return (await insertRow(database, row)).numAffectedRows === 1n;
}

const byId = lookup("transactions", "id");

export async function findTransaction(database: Database, id: string): Promise<TransactionRow | undefined> {
  return (await byId(database, id))[0];
}

/** Moves a transaction on from the state in which `seen` was read. False if someone else moved it first. */
export async function advanceTransaction(
  database: Database,
  seen: Pick<TransactionRow, "id" | "state">,
  change: Partial<TransactionRow>,
): Promise<boolean> {
  const result = await database
    .updateTable("transactions")
    .set(change)
    .where("id", "=", seen.id)
    .where("state", "=", seen.state)
    .executeTakeFirst();
  return result.numUpdatedRows === 1n;
}

/** Those that wait for an operator, and the approved ones that wait to be collected. */
export function heldTransactions(database: Database, now: Seconds): Promise<HeldRow[]> {
  return database
    .selectFrom("transactions")
    .select(heldColumns)
    .where("deadline", ">=", now)
    .where("state", "in", ["waiting", "approved"])
    .orderBy("deadline")
    .execute();
}

/** Those that can still lead to a renewal of this issuance. */
export function openRenewals(database: Database, sequence: number, now: Seconds): Promise<TransactionRow[]> {
  return database
    .selectFrom("transactions")
    .selectAll()
    .where("renews", "=", sequence)
    .where("deadline", ">=", now)
    .where("state", "!=", "rejected")
    .execute();
}

export function overdueTransactions(database: Database, now: Seconds, limit: number): Promise<TransactionRow[]> {
  return database.selectFrom("transactions").selectAll().where("deadline", "<", now).limit(limit).execute();
}

export async function renewNonce(database: Database, id: string, nonce: Buffer): Promise<void> {
  await database
    .updateTable("transactions")
    .set({ nonce })
    .where("id", "=", id)
    .where("request", "is not", null)
    .execute();
}
