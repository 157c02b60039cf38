import type { CreateTableBuilder } from "kysely";
import { refuseNewerFormat } from "../base/versioned.js";
import type { Database } from "./schema.js";

type ColumnType = "text" | "bigint" | "blob";

function addColumns(
  table: CreateTableBuilder<string, string>,
  required: Readonly<Record<string, ColumnType>>,
  nullable: Readonly<Record<string, ColumnType>> = {},
): CreateTableBuilder<string, string> {
  return Object.entries({ ...required, ...nullable }).reduce(
    (builder, [name, type]) =>
      builder.addColumn(name, type, (column) => (name in required ? column.notNull() : column)),
    table,
  );
}

async function createTables({ schema }: Database): Promise<void> {
  const keyed = (name: string, key: string): CreateTableBuilder<string, string> =>
    schema.createTable(name).addColumn(key, "text", (column) => column.primaryKey().notNull());
  const numbered = (name: string): CreateTableBuilder<string, string> =>
    schema.createTable(name).addColumn("sequence", "integer", (column) => column.primaryKey());

  const steps = [
    addColumns(numbered("authorities"), { id: "text", role: "text", certificate: "blob", key_file: "text" }),
    addColumns(
      keyed("credentials", "id"),
      {
        reference: "text",
        sealed_secret: "blob",
        profile: "text",
        grants: "text",
        uses: "bigint",
        created: "bigint",
        expires: "bigint",
      },
      { max_uses: "bigint" },
    ),
    addColumns(
      numbered("certificates"),
      {
        id: "text",
        kind: "text",
        authority: "text",
        names: "text",
        content: "blob",
        content_hash: "text",
        publish: "bigint",
        not_before: "bigint",
        not_after: "bigint",
        issued: "bigint",
        profile: "text",
        requester: "text",
        requester_id: "text",
        grants: "text",
        state: "text",
      },
      {
        key_hash: "text",
        revoked: "bigint",
        revocation_reason: "text",
        revoked_by: "text",
        delegation: "text",
        amendments: "blob",
        amended: "bigint",
      },
    ),
    addColumns(
      keyed("trusted", "id"),
      {
        name: "text",
        role: "text",
        fingerprint: "text",
        certificates: "blob",
        profile: "text",
        grants: "text",
        shares_names: "bigint",
        added: "bigint",
      },
      { crls: "blob", crls_until: "bigint" },
    ),
    addColumns(schema.createTable("subkeys"), { certificate: "bigint", key_hash: "text" }),
    addColumns(schema.createTable("terms"), { term: "text", id: "text" }).addPrimaryKeyConstraint("terms_key", [
      "term",
      "id",
    ]),
    addColumns(keyed("uploads", "id"), { content: "blob", is_revoked: "bigint" }),
    addColumns(keyed("blocked_keys", "key_hash"), { blocked: "bigint" }),
    addColumns(
      keyed("transactions", "id"),
      { requester_id: "text", requester: "text", state: "text", created: "bigint" },
      {
        deadline: "bigint",
        nonce: "blob",
        request_id: "text",
        request: "blob",
        sender: "blob",
        summary: "text",
        note: "text",
        certificate: "bigint",
      },
    ),
    addColumns(
      keyed("crls", "authority"),
      { number: "bigint", this_update: "bigint", refresh: "bigint" },
      { content: "blob" },
    ),
    addColumns(numbered("audit"), { time: "bigint", actor: "text", action: "text", details: "text" }),

    schema.createIndex("credentials_by_reference").on("credentials").column("reference").unique(),
    schema.createIndex("trusted_by_name").on("trusted").column("name").unique(),
    schema.createIndex("trusted_by_fingerprint").on("trusted").columns(["fingerprint", "role"]).unique(),
    schema.createIndex("certificates_by_key").on("certificates").column("key_hash"),
    schema.createIndex("subkeys_by_certificate").on("subkeys").column("certificate"),
    schema.createIndex("subkeys_by_key").on("subkeys").column("key_hash"),
    schema.createIndex("certificates_by_content").on("certificates").column("content_hash"),
    schema.createIndex("certificates_by_id").on("certificates").column("id"),
    schema
      .createIndex("unique_serials")
      .on("certificates")
      .columns(["id", "kind"])
      .unique()
      .where("kind", "!=", "openpgp"),
    schema
      .createIndex("revoked_certificates")
      .on("certificates")
      .columns(["authority", "revoked"])
      .where("revoked", "is not", null),
    schema.createIndex("open_transactions").on("transactions").column("deadline").where("deadline", "is not", null),
  ];
  for (const step of steps) await step.execute();
}

export type Migration = (database: Database) => Promise<void>;

/** The format version of a database is the number of these that it has had. Append; never edit a released one. */
export const migrations: readonly Migration[] = [createTables];

/** Call it inside one transaction, so that a failed upgrade leaves the database as it was. */
export async function migrate(database: Database, steps: readonly Migration[]): Promise<void> {
  await database.schema
    .createTable("format")
    .ifNotExists()
    .addColumn("version", "integer", (column) => column.notNull())
    .execute();
  const { version = 0 } = (await database.selectFrom("format").select("version").executeTakeFirst()) ?? {};
  refuseNewerFormat("The database", version, steps.length);
  if (version === steps.length) return;
  for (const step of steps.slice(version)) await step(database);
  await database.deleteFrom("format").execute();
  await database.insertInto("format").values({ version: steps.length }).execute();
}
