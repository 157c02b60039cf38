import { PostgresAdapter, PostgresIntrospector, PostgresQueryCompiler, type QueryResult } from "kysely";
import pg from "pg";
import type { Engine, SessionKind } from "./engine.js";

/** A database that has vanished from the network never says so. */
const connectMilliseconds = 5_000;
const queryMilliseconds = 30_000;

/** "certbrid" in ASCII. */
const lockNumber = "7162256626596079972";

// One writer at a time, as in SQLite: the audit log's chain needs an order, and no check can then race another.
// A node that vanishes while it holds the lock loses it after 20 seconds.
const beginWriting = `begin isolation level read committed;
select set_config('synchronous_commit', 'on', true) where current_setting('synchronous_commit') = 'off';
set local idle_in_transaction_session_timeout = '20s';
set local lock_timeout = '25s';
select pg_advisory_xact_lock(${lockNumber})`;

const beginnings: Readonly<Record<SessionKind, string>> = {
  write: beginWriting,
  upgrade: `${beginWriting}; set local idle_in_transaction_session_timeout = 0`,
  snapshot: "begin isolation level repeatable read read only",
};

/** Every number that we store is a safe integer. */
const types = new pg.TypeOverrides();
types.setTypeParser(pg.types.builtins.INT8, Number);

/** PostgreSQL has no NUL in text, and a stranger's search for one must merely find nothing. */
const storable = (value: unknown): unknown => (typeof value === "string" ? value.replaceAll("\0", "\uFFFD") : value);

function send(
  client: pg.Pool | pg.PoolClient,
  text: string,
  parameters: readonly unknown[] = [],
  isPatient = false,
): Promise<pg.QueryResult> {
  const query = { text, values: parameters.map(storable), query_timeout: isPatient ? undefined : queryMilliseconds };
  return client.query(query);
}

function asResult({ rows, rowCount }: pg.QueryResult): QueryResult<unknown> {
  return { rows, numAffectedRows: BigInt(rowCount ?? 0) };
}

export async function openPostgres(url: string): Promise<Engine> {
  const pool = new pg.Pool({
    connectionString: url,
    connectionTimeoutMillis: connectMilliseconds,
    keepAlive: true,
    max: 8,
    fallback_application_name: "certbridge",
    types,
  });
  // A broken connection fails its next query, and the pool then replaces it.
  pool.on("error", () => undefined).on("connect", (client) => client.on("error", () => undefined));
  try {
    const [{ server_encoding: encoding }] = (await send(pool, "show server_encoding")).rows;
    if (encoding !== "UTF8") throw new Error(`its encoding is ${encoding}, and must be UTF8`);
  } catch (error) {
    await pool.end();
    throw error;
  }
  return {
    kind: "postgres",
    dialect: {
      createAdapter: () => new PostgresAdapter(),
      createQueryCompiler: () => new PostgresQueryCompiler(),
      createIntrospector: (database) => new PostgresIntrospector(database),
    },
    query: (sql, parameters) => send(pool, sql, parameters).then(asResult),
    async begin(kind) {
      const client = await pool.connect();
      let state: "open" | "broken" | "ended" = "open";
      const run = async (sql: string, parameters?: readonly unknown[]): Promise<pg.QueryResult> => {
        if (state !== "open") throw new Error(`the transaction is ${state}`);
        return send(client, sql, parameters, kind !== "write").catch((error: unknown) => {
          if (!(error instanceof pg.DatabaseError) && state === "open") state = "broken";
          throw error;
        });
      };
      const end = (isClean: boolean): void => {
        if (state !== "ended") client.release(!isClean);
        state = "ended";
      };
      await run(beginnings[kind]).catch((error: unknown) => {
        end(false);
        throw error;
      });
      return {
        query: (sql, parameters) => run(sql, parameters).then(asResult),
        async commit() {
          // After an error, PostgreSQL answers a commit with a rollback and calls that success.
          if ((await run("commit")).command !== "COMMIT") throw new Error("the transaction was rolled back");
          end(true);
        },
        abandon: () =>
          run("rollback").then(
            () => end(true),
            () => end(false),
          ),
      };
    },
    close: () => pool.end(),
  };
}
