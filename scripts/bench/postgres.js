// Enrolment on a PostgreSQL that syncs each commit, and shares the cores with the server and the load.

import { throwawayCa } from "../load/ca.js";
import { hasPostgres, query, startPostgres } from "../postgres.js";
import { measure } from "./works.js";

/** @param {string} folder */
export async function run(folder) {
  if (!hasPostgres) return { PostgreSQL: "not installed" };
  const postgres = await startPostgres({ durable: true });
  try {
    const database = await postgres.database();
    const ca = await throwawayCa(folder, database);
    const server = await ca.serve();
    const size = async () =>
      Number((await query(database, "select pg_database_size(current_database()) as size"))[0].size);
    /** @type {Record<string, object>} */
    const rows = {};
    try {
      for (const [work, enrolments] of /** @type {const} */ ([
        ["mac", 6000],
        ["signature", 12_000],
        ["openpgp", 6000],
      ])) {
        const before = await size();
        rows[work] = {
          ...(await measure(ca, server, work, 6000)),
          "bytes each": Math.round(((await size()) - before) / enrolments),
        };
      }
    } finally {
      await server.stop();
    }
    return rows;
  } finally {
    await postgres.remove();
  }
}
