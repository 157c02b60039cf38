import { type CreateTableBuilder, type RawBuilder, sql } from "kysely";
import type { EngineKind } from "./engine.js";
import type { Database } from "./schema.js";

type ColumnType = "text" | "bigint" | "blob";
type Columns = Readonly<Record<string, ColumnType>>;
type Table = CreateTableBuilder<string, string>;

/** Text sorts by its bytes in both. In SQLite, only an `integer` key is the row's own number. */
const columnTypes: Readonly<Record<EngineKind, Readonly<Record<ColumnType, RawBuilder<unknown>>>>> = {
  sqlite: { text: sql`text`, bigint: sql`integer`, blob: sql`blob` },
  postgres: { text: sql`text collate "C"`, bigint: sql`bigint`, blob: sql`bytea` },
};

async function createTables({ schema }: Database, kind: EngineKind): Promise<void> {
  const addColumns = (table: Table, required: Columns, nullable: Columns = {}): Table =>
    Object.entries({ ...required, ...nullable }).reduce(
      (builder, [name, type]) =>
        builder.addColumn(name, columnTypes[kind][type], (column) => (name in required ? column.notNull() : column)),
      table,
    );
  const withKey = (name: string, key: Columns): Table =>
    addColumns(schema.createTable(name), key).addPrimaryKeyConstraint(`${name}_key`, Object.keys(key));
  // Narrow rows are stored in their key's own tree.
  const compact = (table: Table): Table => (kind === "sqlite" ? table.modifyEnd(sql`without rowid`) : table);
  const keyed = (name: string, key: string): Table => withKey(name, { [key]: "text" });
  const numbered = (name: string): Table => withKey(name, { sequence: "bigint" });

  const steps = [
    addColumns(
      numbered("authorities"),
      { id: "text", role: "text", certificate: "blob" },
      { parent: "text", private_key: "text" },
    ),
    addColumns(keyed("server_keys", "names"), { id: "text", private_key: "text" }),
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
    compact(withKey("subkeys", { certificate: "bigint", key_hash: "text" })),
    compact(withKey("terms", { term: "text", id: "text" })),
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
      { number: "bigint", this_update: "bigint", refresh: "bigint", changes: "bigint", covers: "bigint" },
      { content: "blob" },
    ),
    addColumns(numbered("audit"), { time: "bigint", actor: "text", action: "text", details: "text", hash: "text" }),
    addColumns(numbered("checkpoints"), { hash: "text", time: "bigint", signer: "text", signature: "blob" }),
    keyed("refusals", "id"),

    schema.createIndex("authorities_by_id").on("authorities").column("id").unique(),
    schema.createIndex("credentials_by_reference").on("credentials").column("reference").unique(),
    schema.createIndex("trusted_by_name").on("trusted").column("name").unique(),
    schema.createIndex("trusted_by_fingerprint").on("trusted").columns(["fingerprint", "role"]).unique(),
    schema.createIndex("certificates_by_key").on("certificates").column("key_hash"),

    schema.createIndex("subkeys_by_key").on("subkeys").column("key_hash"),
    schema.createIndex("certificates_by_content").on("certificates").column("content_hash"),
    // A serial number is unique, and an OpenPGP key can enrol again. Each index costs every enrolment a page on disk.
    schema
      .createIndex("certificates_by_id")
      .on("certificates")
      .column("id")
      .expression(sql`(case when kind = 'openpgp' then sequence else 0 end)`)
      .unique(),
    schema
      .createIndex("revoked_certificates")
      .on("certificates")
      .columns(["authority", "sequence", "not_after", "id", "revoked", "revocation_reason"])
      .where("revoked", "is not", null),
    schema.createIndex("open_transactions").on("transactions").column("deadline").where("deadline", "is not", null),
  ];
  for (const step of steps) await step.execute();
}

/** Format 2: who holds what. `ca/opening/` fills it in for what format 1 had issued. */
async function addHolders(database: Database, kind: EngineKind): Promise<void> {
  const { text, bigint } = columnTypes[kind];
  const compact = kind === "sqlite" ? sql`without rowid` : sql``;
  const steps = [
    sql`alter table certificates add column holder_names ${text} not null default '[]'`,
    sql`alter table certificates add column origins ${text} not null default '[]'`,
    sql`alter table certificates add column key_identity ${text}`,
    sql`alter table certificates add column possession ${text} not null default 'claimed'`,
    sql`alter table authorities add column revoked ${bigint}`,
    sql`alter table terms add column since ${bigint} not null default 0`,
    sql`alter table transactions add column claim ${text}`,
    sql`create table holdings (
      name ${text} not null, certificate ${bigint} not null, primary key (name, certificate)) ${compact}`,
    sql`create table descent (
      origin ${text} not null, certificate ${bigint} not null, primary key (origin, certificate)) ${compact}`,
    sql`create table barred_names (name ${text} not null primary key, barred ${bigint} not null, note ${text})`,
    sql`create table name_blocks (
      key_hash ${text} not null, name ${text} not null, blocked ${bigint} not null, primary key (key_hash, name))`,
    sql`create table futile_requests (requester_id ${text} not null primary key, count ${bigint} not null)`,
    sql`create index certificates_by_identity on certificates (key_identity) where key_identity is not null`,
  ];
  for (const step of steps) await step.execute(database);
}

/** Format 3: what lost answers, HSMs, archives and very large CAs need. */
async function addScale(database: Database, kind: EngineKind): Promise<void> {
  const { text, bigint } = columnTypes[kind];
  // In SQLite every index ends in the row's number anyway.
  const numberedKeys = [
    sql`drop index certificates_by_key`,
    sql`create index certificates_by_key on certificates (key_hash, sequence)`,
  ];
  const steps = [
    sql`alter table transactions add column reply ${text}`,
    sql`create table grafts (certificate ${bigint} not null, origin ${text} not null, primary key (certificate, origin))`,
    sql`create table pin_tries (id ${text} not null primary key, tried ${bigint} not null, is_refused ${bigint} not null)`,
    sql`create table successors (
      certificate ${bigint} not null primary key, successor ${bigint} not null, renewed_until ${bigint} not null)`,
    // Every row meets `not_after != 0`. It keeps SQLite from choosing these two for a query that does not ask for them.
    sql`create index certificates_by_end on certificates (kind, state, not_after, sequence) where not_after != 0`,
    sql`create index openpgp_ends on certificates (id, state, not_after, sequence) where kind = 'openpgp' and not_after != 0`,
    sql`create index certificate_names on certificates (sequence, names) where length(names) <= 600`,
    sql`create index long_names on certificates (sequence) where length(names) > 600`,
    ...(kind === "postgres" ? numberedKeys : []),
  ];
  for (const step of steps) await step.execute(database);
}

/** Format 4: what the strict profile, challenges, the rules for renewals and KEM-based MACs need. */
async function addStrictness(database: Database, kind: EngineKind): Promise<void> {
  const { text, bigint, blob } = columnTypes[kind];
  const steps = [
    sql`alter table certificates add column replaced_by ${text}`,
    sql`alter table transactions add column renews ${bigint}`,
    sql`alter table transactions add column challenge ${text}`,
    sql`create index open_renewals on transactions (renews) where renews is not null`,
    sql`create table nonces (nonce ${text} not null primary key, message ${text} not null, seen ${bigint} not null)`,
    sql`create index nonces_by_age on nonces (seen)`,
    sql`create table encapsulations (id ${text} not null primary key, transaction_id ${text} not null,
      ciphertext ${blob} not null, sealed_secret ${blob} not null, created ${bigint} not null)`,
  ];
  for (const step of steps) await step.execute(database);
}

async function addAcme(database: Database, kind: EngineKind): Promise<void> {
  const { text, bigint, blob } = columnTypes[kind];
  const steps = [
    sql`create table acme_bindings (id ${text} not null primary key, credential_id ${text} not null,
      sealed_key ${blob} not null)`,
    sql`create table acme_accounts (id ${text} not null primary key, credential_id ${text} not null,
      jwk ${text} not null, thumbprint ${text} not null unique, seal ${text} not null, status ${text} not null,
      contact ${text} not null, binding ${text} not null)`,
    sql`create index accounts_by_credential on acme_accounts (credential_id)`,
    sql`create table acme_names (account ${text} not null, name ${text} not null, certificate ${bigint} not null,
      primary key (account, name))`,
    sql`create table acme_orders (id ${text} not null primary key, account ${text} not null, status ${text} not null,
      expires ${bigint} not null, authorizations ${text} not null, not_before ${bigint}, not_after ${bigint},
      replaces ${text}, certificate ${text}, error ${text})`,
    sql`create index orders_by_account on acme_orders (account, status, expires)`,
    sql`create index orders_by_end on acme_orders (expires)`,
    sql`create index replacing_orders on acme_orders (replaces) where replaces is not null`,
    sql`create table acme_nonces (id ${text} not null primary key, expires ${bigint} not null)`,
    sql`create index acme_nonces_by_end on acme_nonces (expires)`,
  ];
  for (const step of steps) await step.execute(database);
}

/** Format 5: what ACME, sign-on and notices need. */
async function addSelfService(database: Database, kind: EngineKind): Promise<void> {
  const { text, bigint } = columnTypes[kind];
  const steps = [
    sql`create table notices (id ${text} not null primary key, recipient ${text} not null, content ${text} not null,
      state ${text} not null, ready ${bigint} not null, next_try ${bigint}, keep_until ${bigint} not null)`,
    sql`create index open_notices on notices (next_try, ready) where next_try is not null`,
    sql`create index notices_by_recipient on notices (recipient) where next_try is not null`,
    sql`create table notice_progress (id ${bigint} not null primary key, position ${bigint}, restored ${bigint} not null,
      next_follow ${bigint} not null, next_survey ${bigint} not null, paused_until ${bigint} not null, failure ${text})`,
  ];
  for (const step of steps) await step.execute(database);
  await addAcme(database, kind);
}

export type Migration = (database: Database, kind: EngineKind) => Promise<void>;

/** The format version of a database is the number of these that it has had. Append; never edit a released one. */
export const migrations: readonly Migration[] = [createTables, addHolders, addScale, addStrictness, addSelfService];
