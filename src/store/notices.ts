import { sql } from "kysely";
import type { Seconds } from "../base/time.js";
import type { AuditRow } from "./audit.js";
import { chunksOf, texts } from "./lists.js";
import { dueIssuances } from "./renewals.js";
import type { Database, Schema } from "./schema.js";

// The notices that wait to be mailed or must not be mailed again, and how far the search for new ones has come.

export type NoticeRow = Schema["notices"];
export type Progress = Schema["notice_progress"];

const beforeAnyNotice: Progress = {
  id: 1,
  position: null,
  restored: 0,
  next_follow: 0,
  next_survey: 0,
  paused_until: 0,
  failure: null,
};

export async function readProgress(database: Database): Promise<Progress> {
  return (await database.selectFrom("notice_progress").selectAll().executeTakeFirst()) ?? beforeAnyNotice;
}

export async function saveProgress(database: Database, change: Partial<Progress>): Promise<void> {
  await database
    .insertInto("notice_progress")
    .values({ ...beforeAnyNotice, ...change })
    .onConflict((conflict) => conflict.column("id").doUpdateSet(change))
    .execute();
}

export function auditRowsAfter(database: Database, position: number, limit: number): Promise<AuditRow[]> {
  const later = database.selectFrom("audit").selectAll().where("sequence", ">", position);
  return later.orderBy("sequence").limit(limit).execute();
}

/** The IDs that end within this time and have not been renewed. */
export async function dueIds(database: Database, now: Seconds, within: Seconds): Promise<string[]> {
  const query = sql<{ id: string }>`select (select id from certificates where sequence = due.sequence) as id
    from ${await dueIssuances(database, now, within)} as due`;
  return (await query.execute(database)).rows.map(({ id }) => id);
}

export async function unknownNotices(database: Database, rows: readonly NoticeRow[]): Promise<NoticeRow[]> {
  const ids = rows.map(({ id }) => id);
  const found = await database.selectFrom("notices").select("id").where("id", "in", texts(database, ids)).execute();
  const known = new Set(found.map(({ id }) => id));
  return rows.filter(({ id }) => !known.has(id));
}

/** One that is there already, sent or not, stays as it is. */
export async function insertNotices(database: Database, rows: readonly NoticeRow[]): Promise<void> {
  for (const chunk of chunksOf(rows))
    await database
      .insertInto("notices")
      .values(chunk)
      .onConflict((conflict) => conflict.doNothing())
      .execute();
}

export async function updateNotices(
  database: Database,
  rows: readonly Pick<NoticeRow, "id">[],
  change: Partial<NoticeRow>,
): Promise<void> {
  const ids = rows.map(({ id }) => id);
  await database.updateTable("notices").set(change).where("id", "in", texts(database, ids)).execute();
}

/** Whose mail has been ready the longest. */
export async function nextRecipient(database: Database, now: Seconds): Promise<string | undefined> {
  const ready = database.selectFrom("notices").select("recipient").where("next_try", "<=", now);
  return (await ready.orderBy("next_try").limit(1).executeTakeFirst())?.recipient;
}

/** All that waits for a recipient, ready or not, but for what another process is sending. */
export function noticesFor(database: Database, recipient: string, now: Seconds): Promise<NoticeRow[]> {
  return database
    .selectFrom("notices")
    .selectAll()
    .where("recipient", "=", recipient)
    .where("next_try", "is not", null)
    .where((row) => row.or([row("state", "=", "waiting"), row("next_try", "<=", now)]))
    .orderBy("ready")
    .orderBy("id")
    .execute();
}

export interface Backlog {
  readonly waiting: number;
  /** For how long the oldest should have been gone. */
  readonly delay: Seconds;
}

export async function readBacklog(database: Database, now: Seconds): Promise<Backlog> {
  const { waiting, oldest } = await database
    .selectFrom("notices")
    .select(({ fn }) => [fn.countAll<number>().as("waiting"), fn.min<Seconds | null>("ready").as("oldest")])
    .where("next_try", "is not", null)
    .executeTakeFirstOrThrow();
  return { waiting, delay: Math.max(0, now - (oldest ?? now)) };
}

/** Those for whom a notice that was ready after this time has been given up. */
export async function unreachedSince(database: Database, time: Seconds): Promise<string[]> {
  const lost = database.selectFrom("notices").where("state", "=", "failed").where("ready", ">", time);
  return (await lost.select("recipient").distinct().orderBy("recipient").execute()).map(({ recipient }) => recipient);
}

/** Gives up those that were ready before `tooOld`, and forgets those that nothing could bring up again. */
export async function pruneNotices(database: Database, now: Seconds, tooOld: Seconds): Promise<void> {
  const failing = database.updateTable("notices").set({ state: "failed", next_try: null });
  await failing.where("next_try", "is not", null).where("ready", "<", tooOld).execute();
  await database.deleteFrom("notices").where("next_try", "is", null).where("keep_until", "<", now).execute();
}

/** The CA went on after its backup, so it may have mailed whatever waited in that, and whatever has fallen due since. */
export async function restartNotices(database: Database, now: Seconds): Promise<void> {
  const dropping = database.updateTable("notices").set({ state: "dropped", next_try: null });
  await dropping.where("next_try", "is not", null).execute();
  await database
    .updateTable("notice_progress")
    .set({ ...beforeAnyNotice, restored: now })
    .execute();
}
