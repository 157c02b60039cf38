import type { Seconds } from "../base/time.js";
import type { CertificateRow } from "./certificates.js";
import type { Database } from "./schema.js";

export async function insertSubkeys(database: Database, certificate: number, hashes: readonly string[]): Promise<void> {
  if (hashes.length === 0) return;
  await database
    .insertInto("subkeys")
    .values([...new Set(hashes)].map((key_hash) => ({ certificate, key_hash })))
    .execute();
}

/** Every issuance under each ID that rests on a key: as its subject, as its holder's, or as an OpenPGP subkey. */
export function certificatesForKey(database: Database, hash: string): Promise<CertificateRow[]> {
  const asSubkey = database.selectFrom("subkeys").select("certificate").where("key_hash", "=", hash);
  const ids = database
    .selectFrom("certificates")
    .select("id")
    .where((row) => row.or([row("key_hash", "=", hash), row("sequence", "in", asSubkey)]));
  return database.selectFrom("certificates").selectAll().where("id", "in", ids).orderBy("sequence").execute();
}

/** The subkeys that an OpenPGP key has ever had certified with it. */
export async function subkeysOf(database: Database, id: string): Promise<string[]> {
  const issuances = database.selectFrom("certificates").select("sequence").where("id", "=", id);
  const rows = await database
    .selectFrom("subkeys")
    .select("key_hash")
    .distinct()
    .where("certificate", "in", issuances)
    .execute();
  return rows.map(({ key_hash }) => key_hash);
}

/** False if it was blocked already. */
export async function blockKey(database: Database, key_hash: string, blocked: Seconds): Promise<boolean> {
  const result = await database
    .insertInto("blocked_keys")
    .values({ key_hash, blocked })
    .onConflict((conflict) => conflict.doNothing())
    .executeTakeFirst();
  return result.numInsertedOrUpdatedRows === 1n;
}

/** When one of these keys was blocked, if any was. */
export async function blockedSince(database: Database, hashes: readonly string[]): Promise<Seconds | undefined> {
  if (hashes.length === 0) return undefined;
  const row = await database
    .selectFrom("blocked_keys")
    .select("blocked")
    .where("key_hash", "in", hashes)
    .executeTakeFirst();
  return row?.blocked;
}
