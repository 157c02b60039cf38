import { type RawBuilder, sql } from "kysely";

/** Writers take turns, so a table can number its rows with no gaps, and in the same way in both databases. */
export function nextSequence(table: "authorities" | "certificates"): RawBuilder<number> {
  return sql<number>`(select coalesce(max(sequence), 0) + 1 from ${sql.table(table)})`;
}
