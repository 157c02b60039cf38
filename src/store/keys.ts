import type { Seconds } from "../base/time.js";
import type { CertificateRow } from "./certificates.js";
import { prepared } from "./engine.js";
import type { Database, Schema } from "./schema.js";

const insertSubkey = prepared((database, row: Schema["subkeys"]) => database.insertInto("subkeys").values(row));

export async function insertSubkeys(database: Database, certificate: number, hashes: readonly string[]): Promise<void> {
  for (const key_hash of new Set(hashes)) await insertSubkey(database, { certificate, key_hash });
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

const selectBlock = prepared((database, { hash }: { hash: string }) =>
  database.selectFrom("blocked_keys").select("blocked").where("key_hash", "=", hash),
);

/** When one of these keys was blocked, if any was. */
export async function blockedSince(database: Database, hashes: readonly string[]): Promise<Seconds | undefined> {
  for (const hash of hashes) {
    const [row] = (await selectBlock(database, { hash })).rows;
    if (row !== undefined) return row.blocked;
  }
  return undefined;
}
