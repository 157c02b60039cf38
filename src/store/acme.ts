import type { Seconds } from "../base/time.js";
import type { CredentialRow } from "./credentials.js";
import type { Database, Schema } from "./schema.js";

// The rows of ACME's bindings, accounts, orders and used nonces.

export type BindingRow = Schema["acme_bindings"];
export type AccountRow = Schema["acme_accounts"];
export type OrderRow = Schema["acme_orders"];

export async function insertBinding(database: Database, row: BindingRow): Promise<void> {
  await database.insertInto("acme_bindings").values(row).execute();
}

export function findBinding(database: Database, id: string): Promise<BindingRow | undefined> {
  return database.selectFrom("acme_bindings").selectAll().where("id", "=", id).executeTakeFirst();
}

export async function hasBindings(database: Database): Promise<boolean> {
  return (await database.selectFrom("acme_bindings").select("id").limit(1).execute()).length > 0;
}

export function credentialWithId(database: Database, id: string): Promise<CredentialRow | undefined> {
  return database.selectFrom("credentials").selectAll().where("id", "=", id).executeTakeFirst();
}

export function findAccount(
  database: Database,
  by: "id" | "thumbprint",
  value: string,
): Promise<AccountRow | undefined> {
  return database.selectFrom("acme_accounts").selectAll().where(by, "=", value).executeTakeFirst();
}

export async function insertAccount(database: Database, row: AccountRow): Promise<void> {
  await database.insertInto("acme_accounts").values(row).execute();
}

export async function updateAccount(database: Database, id: string, change: Partial<AccountRow>): Promise<void> {
  await database.updateTable("acme_accounts").set(change).where("id", "=", id).execute();
}

export async function countAccounts(database: Database, credentialId: string): Promise<number> {
  const { count } = await database
    .selectFrom("acme_accounts")
    .select((row) => row.fn.countAll().as("count"))
    .where("credential_id", "=", credentialId)
    .executeTakeFirstOrThrow();
  return Number(count);
}

/** The last issuance for each of these names that the account has had. */
export async function lastIssuances(database: Database, account: string, names: readonly string[]): Promise<number[]> {
  const query = database.selectFrom("acme_names").select("certificate").where("account", "=", account);
  return (await query.where("name", "in", names).execute()).map(({ certificate }) => certificate);
}

export async function addNames(
  database: Database,
  account: string,
  names: readonly string[],
  certificate: number,
): Promise<void> {
  await database
    .insertInto("acme_names")
    .values(names.map((name) => ({ account, name, certificate })))
    .onConflict((conflict) => conflict.columns(["account", "name"]).doUpdateSet({ certificate }))
    .execute();
}

export async function insertOrder(database: Database, row: OrderRow): Promise<void> {
  await database.insertInto("acme_orders").values(row).execute();
}

export function findOrder(database: Database, id: string): Promise<OrderRow | undefined> {
  return database.selectFrom("acme_orders").selectAll().where("id", "=", id).executeTakeFirst();
}

export async function updateOrder(database: Database, id: string, change: Partial<OrderRow>): Promise<void> {
  await database.updateTable("acme_orders").set(change).where("id", "=", id).execute();
}

/** The newest of those in these states that have not expired. */
export function ordersOf(
  database: Database,
  account: string,
  states: readonly OrderRow["status"][],
  now: Seconds,
  limit: number,
): Promise<Pick<OrderRow, "id">[]> {
  return database
    .selectFrom("acme_orders")
    .select("id")
    .where("account", "=", account)
    .where("status", "in", states)
    .where("expires", ">=", now)
    .orderBy("expires", "desc")
    .limit(limit)
    .execute();
}

export async function isReplaced(database: Database, certificateId: string): Promise<boolean> {
  const query = database.selectFrom("acme_orders").select("id").where("replaces", "=", certificateId);
  return (await query.where("status", "=", "valid").limit(1).execute()).length > 0;
}

/** False if it has been used before. */
export async function useNonce(database: Database, id: string, expires: Seconds): Promise<boolean> {
  const result = await database
    .insertInto("acme_nonces")
    .values({ id, expires })
    .onConflict((conflict) => conflict.doNothing())
    .executeTakeFirst();
  return result.numInsertedOrUpdatedRows === 1n;
}

export type ExpiringTable = "acme_nonces" | "acme_orders";

export async function expiredIn(
  database: Database,
  table: ExpiringTable,
  time: Seconds,
  limit: number,
): Promise<string[]> {
  const rows = await database.selectFrom(table).select("id").where("expires", "<", time).limit(limit).execute();
  return rows.map(({ id }) => id);
}

export async function deleteFrom(database: Database, table: ExpiringTable, ids: readonly string[]): Promise<void> {
  await database.deleteFrom(table).where("id", "in", ids).execute();
}

/** How many accounts that are not deactivated each credential has, by its ID. */
export async function accountsByCredential(database: Database): Promise<Map<string, number>> {
  const rows = await database
    .selectFrom("acme_accounts")
    .select(["credential_id", (row) => row.fn.countAll().as("count")])
    .where("status", "=", "valid")
    .groupBy("credential_id")
    .execute();
  return new Map(rows.map(({ credential_id, count }) => [credential_id, Number(count)]));
}
