import { availableParallelism } from "node:os";
import { fail } from "../../base/errors.js";
import type { Config } from "../../ca/config/config.js";
import { connectionsForEach } from "../../store/store.js";

// Shares a node's database connections and HSM sessions out among its workers.

export interface Shares {
  readonly workers: number;
  /** For each worker. */
  readonly connections: number;
  readonly sessions: number;
}

/** A driver process signs on this many threads. */
const mostSessionsForEach = 4;

/** A worker that the operator asks for gets the fewest connections that it needs, even beyond the setting. */
export function sharesFor(
  { database, server, pkcs11 }: Config,
  wanted?: number,
  cores = availableParallelism(),
): Shares {
  const { least, most } = connectionsForEach;
  const byConnections = database.kind === "postgres" ? Math.floor(server.database_connections / least) : cores;
  const workers = wanted ?? Math.min(cores, byConnections, pkcs11?.sessions ?? cores);
  const sessions = Math.min(Math.floor((pkcs11?.sessions ?? workers) / workers), mostSessionsForEach);
  if (sessions === 0)
    fail(
      "usage",
      `Each of ${workers} workers needs a session in the HSM, and pkcs11.sessions allows ${pkcs11?.sessions}.`,
    );
  const connections = Math.min(Math.max(Math.floor(server.database_connections / workers), least), most);
  return { workers, connections, sessions };
}
