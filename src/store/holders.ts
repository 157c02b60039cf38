import { sql } from "kysely";
import type { Seconds } from "../base/time.js";
import { type CertificateRow, type Issuance, selectIssuances } from "./certificates.js";
import { prepared } from "./engine.js";
import { asList, chunksOf, numbers, statement, texts, textsIn } from "./lists.js";
import type { Database, Schema } from "./schema.js";

// Who holds what: issuances by their canonical names and by what they descend from.

/** The origin that stands for an earlier issuance is this and its number. */
export const issuancePrefix = "issuance:";

type Indexed = { certificate: number; list: string };

const insertInto = (table: "holdings" | "descent") =>
  prepared((database, { certificate, list }: Indexed) =>
    statement(
      database,
      sql`insert into ${sql.table(table)} select value, cast(${certificate} as bigint) from ${textsIn(database, list)} as each_value`,
    ),
  );
const [insertHoldings, insertDescent] = [insertInto("holdings"), insertInto("descent")];

/** Two statements, however many names and origins there are. */
export async function indexIssuance(
  database: Database,
  certificate: number,
  names: readonly string[],
  origins: readonly string[],
): Promise<void> {
  if (names.length > 0) await insertHoldings(database, { certificate, list: asList(names) });
  if (origins.length > 0) await insertDescent(database, { certificate, list: asList(origins) });
}

export function issuancesNamed(database: Database, names: Iterable<string>): Promise<Issuance[]> {
  const named = database.selectFrom("holdings").select("certificate").where("name", "in", texts(database, names));
  return selectIssuances(database).where("sequence", "in", named).execute();
}

/** Published X.509 certificates that hold one of these names, newest first. */
export function newestNamed(database: Database, names: Iterable<string>, limit: number): Promise<CertificateRow[]> {
  const named = database.selectFrom("holdings").select("certificate").where("name", "in", texts(database, names));
  return database
    .selectFrom("certificates")
    .selectAll()
    .where("sequence", "in", named)
    .where("kind", "=", "x509")
    .where("publish", "=", 1)
    .orderBy("sequence", "desc")
    .limit(limit)
    .execute();
}

/** Those that have one of these origins themselves. */
export function issuancesFrom(database: Database, origins: Iterable<string>): Promise<Issuance[]> {
  const direct = database.selectFrom("descent").select("certificate").where("origin", "in", texts(database, origins));
  return selectIssuances(database).where("sequence", "in", direct).execute();
}

/** These issuances, and all that descends from them in any number of steps. */
export function withDescendants(database: Database, issuances: readonly Issuance[]): Promise<Issuance[]> {
  const first = numbers(
    database,
    issuances.map(({ sequence }) => sequence),
  );
  const family = sql<number>`(with recursive family(certificate) as (
      select value from ${first} as each_value
      union select descent.certificate from family
        join descent on descent.origin = ${sql.lit(issuancePrefix)} || cast(family.certificate as text)
    ) select certificate from family)`;
  return selectIssuances(database).where("sequence", "in", family).execute();
}

type Pair = readonly [value: string, certificate: number];

/** The issuances of which the indexes lack one of these names or origins. */
export async function unindexed(
  database: Database,
  names: readonly Pair[],
  origins: readonly Pair[],
): Promise<number[]> {
  const missing: number[] = [];
  for (const [table, column, pairs] of [
    ["holdings", "name", names],
    ["descent", "origin", origins],
  ] as const) {
    for (const chunk of chunksOf(pairs)) {
      const tuples = chunk.map(([value, certificate]) => sql`(${value}, cast(${certificate} as bigint))`);
      const query = sql<{ number: number }>`with given(value, number) as (values ${sql.join(tuples)})
        select number from given where not exists (
          select 1 from ${sql.table(table)} where ${sql.ref(column)} = given.value and certificate = given.number)`;
      missing.push(...(await query.execute(database)).rows.map(({ number }) => number));
    }
  }
  return missing;
}

export interface NameCount {
  readonly name: string;
  readonly count: number;
  readonly first: Seconds;
}

/** Of these names, the one that a profile has issued the most for since a time. */
export function busiestName(
  database: Database,
  names: readonly string[],
  profile: string,
  since: Seconds,
): Promise<NameCount | undefined> {
  return database
    .selectFrom("holdings")
    .innerJoin("certificates", "certificates.sequence", "holdings.certificate")
    .select(({ fn }) => ["name", fn.countAll<number>().as("count"), fn.min("issued").as("first")])
    .where("name", "in", texts(database, names))
    .where("profile", "=", profile)
    .where("issued", ">", since)
    .groupBy("name")
    .orderBy("count", "desc")
    .limit(1)
    .executeTakeFirst();
}

export type BarRow = Schema["barred_names"];

/** False if it was barred already. */
export async function insertBar(database: Database, row: BarRow): Promise<boolean> {
  const result = await database
    .insertInto("barred_names")
    .values(row)
    .onConflict((conflict) => conflict.doNothing())
    .executeTakeFirst();
  return result.numInsertedOrUpdatedRows === 1n;
}

export async function deleteBar(database: Database, name: string): Promise<boolean> {
  return (await database.deleteFrom("barred_names").where("name", "=", name).executeTakeFirst()).numDeletedRows === 1n;
}

export function barsOn(database: Database, names: Iterable<string>): Promise<BarRow[]> {
  return database.selectFrom("barred_names").selectAll().where("name", "in", texts(database, names)).execute();
}

/** They are kept with the other small counts. */
export const readmissionsKey = (name: string): string => `readmissions of ${name}`;
