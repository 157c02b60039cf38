import { type DatabaseConnection, type Dialect, DummyDriver, Kysely, type QueryResult } from "kysely";
import { CertbridgeError, fail } from "../base/errors.js";
import type { Database, Schema } from "./schema.js";

export type EngineKind = "sqlite" | "postgres";

export interface Link {
  query(sql: string, parameters?: readonly unknown[]): Promise<QueryResult<unknown>>;
}

/** An open transaction. */
export interface Session extends Link {
  commit(): Promise<void>;
  /** Never fails, and does nothing after `commit`. */
  abandon(): Promise<void>;
}

/**
 * `write` holds the one write lock that all processes share, and `upgrade` is the same with no limit on a statement's
 * time. `snapshot` reads one moment's data and keeps nobody waiting.
 */
export type SessionKind = "write" | "upgrade" | "snapshot";

/** All that differs between the databases. Its own `query` reads, outside any transaction. */
export interface Engine extends Link {
  readonly kind: EngineKind;
  readonly dialect: Omit<Dialect, "createDriver">;
  begin(kind: SessionKind): Promise<Session>;
  close(): Promise<void>;
}

/** The cause stays behind for the log, since it may name hosts and files. */
export function databaseFailure(error: unknown): never {
  if (error instanceof CertbridgeError) throw error;
  return fail("unavailable", "The CA cannot use its database. Try again later.", error);
}

class LinkDriver extends DummyDriver {
  private readonly connection: DatabaseConnection;

  constructor(link: Link) {
    super();
    this.connection = {
      executeQuery: <Row>({ sql, parameters }: { sql: string; parameters: readonly unknown[] }) =>
        link.query(sql, parameters).catch(databaseFailure) as Promise<QueryResult<Row>>,
      streamQuery: () => fail("internal", "Queries are read in pages, not in streams."),
    };
  }

  override async acquireConnection(): Promise<DatabaseConnection> {
    return this.connection;
  }

  override async beginTransaction(): Promise<void> {
    fail("internal", "Transactions are begun by the store.");
  }
}

export function queriesOver({ dialect }: Engine, link: Link): Database {
  return new Kysely<Schema>({ dialect: { ...dialect, createDriver: () => new LinkDriver(link) } });
}
