import { sql } from "kysely";
import type { Seconds } from "../base/time.js";
import { type CertificateRow, groupById } from "./certificates.js";
import { chunksOf, numbers, texts } from "./lists.js";
import type { CertificateKind, Database } from "./schema.js";

// Lists what the CA has issued, a page at a time.

const summaryColumns = ["sequence", "id", "kind", "names", "not_after", "state", "delegation", "profile"] as const;

export type CertificateSummary = Pick<CertificateRow, (typeof summaryColumns)[number]>;

/** What the database can leave out at once. An OpenPGP key's end is known only from all its issuances. */
export interface Narrowing {
  readonly after?: number;
  readonly kind?: CertificateKind;
  readonly endsFrom?: Seconds;
  readonly endsBy?: Seconds;
  /** The numbers of the only first issuances to look at, in order. */
  readonly among?: readonly number[];
}

const selectSummaries = (database: Database) =>
  database.selectFrom("certificates").select(summaryColumns).orderBy("sequence");

async function* pagesFor(
  database: Database,
  narrowing: Narrowing,
  pageSize: number,
): AsyncGenerator<CertificateSummary[]> {
  const { after = 0, kind, endsFrom, endsBy, among } = narrowing;
  let wanted = selectSummaries(database);
  if (among !== undefined) {
    for (const chunk of chunksOf(
      among.filter((sequence) => sequence > after),
      pageSize,
    ))
      yield await wanted.where("sequence", "in", numbers(database, chunk)).execute();
    return;
  }
  // As an expression, so that no index of kinds is chosen, and sorted anew for each page.
  if (kind !== undefined) wanted = wanted.where(sql`kind || ''`, "=", kind);
  if (endsFrom !== undefined && endsBy !== undefined)
    wanted = wanted.where((row) => row.or([row("kind", "=", "openpgp"), row.between("not_after", endsFrom, endsBy)]));
  let page: CertificateSummary[] = [];
  do {
    page = await wanted
      .where("sequence", ">", page.at(-1)?.sequence ?? after)
      .limit(pageSize)
      .execute();
    yield page;
  } while (page.length === pageSize);
}

/** The issuances of every ID, in the order of each one's first. */
export async function* certificateSummaries(
  database: Database,
  narrowing: Narrowing = {},
  pageSize = 1000,
): AsyncGenerator<CertificateSummary[]> {
  for await (const page of pagesFor(database, narrowing, pageSize)) {
    const fingerprints = page.filter(({ kind }) => kind === "openpgp").map(({ id }) => id);
    const ofKeys = selectSummaries(database).where("id", "in", texts(database, fingerprints));
    const byId = groupById(fingerprints.length === 0 ? [] : await ofKeys.execute());
    for (const row of page) {
      const issuances = byId.get(row.id) ?? [row];
      if (issuances[0]?.sequence === row.sequence) yield issuances;
    }
  }
}
