import type { Seconds } from "../base/time.js";
import type { CredentialRow } from "./credentials.js";
import type { Database } from "./schema.js";
import type { TransactionRow } from "./transactions.js";

// What people who have signed in have open.

/** `prefix` ends in a colon, and a semicolon is the next character. */
export function credentialsUnder(database: Database, prefix: string): Promise<CredentialRow[]> {
  return database
    .selectFrom("credentials")
    .selectAll()
    .where("id", ">=", prefix)
    .where("id", "<", prefix.replace(/:$/, ";"))
    .execute();
}

export function openTransactionsOf(database: Database, requesterId: string, now: Seconds): Promise<TransactionRow[]> {
  return database
    .selectFrom("transactions")
    .selectAll()
    .where("deadline", ">=", now)
    .where("requester_id", "=", requesterId)
    .orderBy("deadline")
    .execute();
}
