import type { Insertable, Selectable } from "kysely";
import type { Seconds } from "../base/time.js";
import { nextSequence } from "./numbering.js";
import type { CertificateKind, Database, Schema } from "./schema.js";

export type CertificateRow = Selectable<Schema["certificates"]>;

export async function insertCertificate(
  database: Database,
  row: Omit<Insertable<Schema["certificates"]>, "sequence">,
): Promise<number> {
  const numbered = { ...row, sequence: nextSequence("certificates") };
  return (await database.insertInto("certificates").values(numbered).returning("sequence").executeTakeFirstOrThrow())
    .sequence;
}

export function certificateAt(database: Database, sequence: number): Promise<CertificateRow> {
  return database.selectFrom("certificates").selectAll().where("sequence", "=", sequence).executeTakeFirstOrThrow();
}

/** Every issuance under an ID, oldest first. */
export function findCertificates(database: Database, id: string): Promise<CertificateRow[]> {
  return database.selectFrom("certificates").selectAll().where("id", "=", id).orderBy("sequence").execute();
}

/** The fingerprints under which a key was certified as an OpenPGP primary key. */
export async function fingerprintsOfKey(database: Database, keyHash: string): Promise<string[]> {
  const rows = await database
    .selectFrom("certificates")
    .select("id")
    .distinct()
    .where("key_hash", "=", keyHash)
    .where("kind", "=", "openpgp")
    .execute();
  return rows.map(({ id }) => id);
}

/** X.509 certificates, the newest hundred at most. */
export function findCertificatesByHash(
  database: Database,
  column: "key_hash" | "content_hash",
  hash: string,
): Promise<CertificateRow[]> {
  return database
    .selectFrom("certificates")
    .selectAll()
    .where(column, "=", hash)
    .where("kind", "=", "x509")
    .orderBy("sequence", "desc")
    .limit(100)
    .execute();
}

const summaryColumns = ["sequence", "id", "kind", "names", "not_after", "state", "delegation"] as const;

export type CertificateSummary = Pick<CertificateRow, (typeof summaryColumns)[number]>;

/** What the database can leave out at once. An OpenPGP key's end is known only from all its issuances. */
export interface Narrowing {
  readonly after?: number;
  readonly kind?: CertificateKind;
  readonly endsFrom?: Seconds;
  readonly endsBy?: Seconds;
}

/** The issuances of every ID, in the order of each one's first. Only one page is in memory at a time. */
export async function* certificateSummaries(
  database: Database,
  { after = 0, kind, endsFrom, endsBy }: Narrowing = {},
  pageSize = 1000,
): AsyncGenerator<CertificateSummary[]> {
  const summaries = database.selectFrom("certificates").select(summaryColumns).orderBy("sequence");
  let wanted = kind === undefined ? summaries : summaries.where("kind", "=", kind);
  if (endsFrom !== undefined && endsBy !== undefined)
    wanted = wanted.where((row) => row.or([row("kind", "=", "openpgp"), row.between("not_after", endsFrom, endsBy)]));
  let page: CertificateSummary[] = [];
  do {
    page = await wanted
      .where("sequence", ">", page.at(-1)?.sequence ?? after)
      .limit(pageSize)
      .execute();
    const fingerprints = page.filter(({ kind }) => kind === "openpgp").map(({ id }) => id);
    const byId = new Map<string, CertificateSummary[]>();
    for (const row of fingerprints.length === 0 ? [] : await summaries.where("id", "in", fingerprints).execute()) {
      byId.set(row.id, [...(byId.get(row.id) ?? []), row]);
    }
    for (const row of page) {
      const issuances = byId.get(row.id) ?? [row];
      if (issuances[0]?.sequence === row.sequence) yield issuances;
    }
  } while (page.length === pageSize);
}

export function delegations(database: Database): Promise<CertificateRow[]> {
  return database
    .selectFrom("certificates")
    .selectAll()
    .where("delegation", "is not", null)
    .orderBy("sequence")
    .execute();
}

export async function markConfirmed(database: Database, sequence: number): Promise<void> {
  await database
    .updateTable("certificates")
    .set({ state: "valid" })
    .where("sequence", "=", sequence)
    .where("state", "=", "unconfirmed")
    .execute();
}

/** Without a revocation, it is as it was before. Either way its issuer's CRL is outdated. */
export async function setRevocation(
  database: Database,
  row: CertificateRow,
  revocation: { readonly time: Seconds; readonly reason: string; readonly by: string | null } | undefined,
): Promise<void> {
  const open = database.selectFrom("transactions").select("id").where("deadline", "is not", null);
  const isUnconfirmed = !revocation && (await open.where("certificate", "=", row.sequence).executeTakeFirst());
  await database
    .updateTable("certificates")
    .set({
      state: revocation ? "revoked" : isUnconfirmed ? "unconfirmed" : "valid",
      revoked: revocation?.time ?? null,
      revocation_reason: revocation?.reason ?? null,
      revoked_by: revocation?.by ?? null,
    })
    .where("sequence", "=", row.sequence)
    .execute();
  await database.updateTable("crls").set({ content: null }).where("authority", "=", row.authority).execute();
}

export async function amendCertificate(
  database: Database,
  sequence: number,
  amendments: Buffer,
  amended: Seconds,
): Promise<void> {
  await database.updateTable("certificates").set({ amendments, amended }).where("sequence", "=", sequence).execute();
}

/** The state of each issuance under an ID, without its content. */
export function issuanceStates(
  database: Database,
  id: string,
): Promise<
  Pick<CertificateRow, "state" | "not_after" | "revocation_reason" | "revoked_by" | "names" | "delegation">[]
> {
  return database
    .selectFrom("certificates")
    .select(["state", "not_after", "revocation_reason", "revoked_by", "names", "delegation"])
    .where("id", "=", id)
    .execute();
}

/** The date that a new OpenPGP certification under this ID must exceed, or 0. */
export async function lastAmended(database: Database, id: string): Promise<Seconds> {
  const row = await database
    .selectFrom("certificates")
    .select(({ fn }) => fn.max("amended").as("amended"))
    .where("id", "=", id)
    .executeTakeFirst();
  return row?.amended ?? 0;
}

export type RevocationRow = Pick<CertificateRow, "id" | "revoked" | "revocation_reason">;

/** What an authority has revoked, but for certificates that expired before `since`. */
export function revocations(database: Database, authority: string, since: Seconds): Promise<RevocationRow[]> {
  return database
    .selectFrom("certificates")
    .select(["id", "revoked", "revocation_reason"])
    .where("authority", "=", authority)
    .where("revoked", "is not", null)
    .where("not_after", ">=", since)
    .orderBy("revoked")
    .execute();
}
