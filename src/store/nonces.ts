import type { Seconds } from "../base/time.js";
import type { Database, Schema } from "./schema.js";

// The nonces that clients have used.

export type NonceRow = Schema["nonces"];

/** Gives the earlier row, if the nonce has one. */
export async function claimNonce(database: Database, row: NonceRow): Promise<NonceRow | undefined> {
  const earlier = await database.selectFrom("nonces").selectAll().where("nonce", "=", row.nonce).executeTakeFirst();
  if (earlier === undefined) await database.insertInto("nonces").values(row).execute();
  return earlier;
}

export async function noncesBefore(database: Database, time: Seconds, limit: number): Promise<string[]> {
  const rows = await database.selectFrom("nonces").select("nonce").where("seen", "<", time).limit(limit).execute();
  return rows.map(({ nonce }) => nonce);
}

export async function deleteNonces(database: Database, nonces: readonly string[]): Promise<void> {
  await database.deleteFrom("nonces").where("nonce", "in", nonces).execute();
}
