import { setImmediate } from "node:timers/promises";
import { healthOfCa } from "../../admin/status.js";
import { day, hour, type Seconds } from "../../base/time.js";
import { entryFor } from "../../ca/holders/inventory.js";
import { groupById, type Issuance, issuancesUnder } from "../../store/certificates.js";
import { chunksOf } from "../../store/lists.js";
import {
  dueIds,
  insertNotices,
  type NoticeRow,
  pruneNotices,
  readProgress,
  unknownNotices,
} from "../../store/notices.js";
import {
  type About,
  aboutIssuance,
  freshFor,
  isQueueFull,
  type MailingCa,
  mailboxesOf,
  rememberedFor,
  rowsFor,
  takeTurn,
} from "./notice.js";

// Finds what only the passing of time brings about: certificates that are due, and a CA that needs attention.

/** Of each of these IDs, the valid issuance that ends last. */
export async function lastIssuances({ store }: MailingCa, ids: readonly string[]): Promise<Issuance[]> {
  const valid = (await issuancesUnder(store.read, ids)).filter(({ state }) => state === "valid");
  const later = (left: Issuance, right: Issuance): Issuance => (right.not_after >= left.not_after ? right : left);
  return [...groupById(valid).values()].map((issuances) => issuances.reduce(later));
}

/** Clients renew by themselves with a third of the life left. By the last quarter, they have had their chance. */
function dueFrom({ mail }: MailingCa, { issued, not_after }: Issuance): Seconds {
  return not_after - Math.min(mail.due, Math.floor((not_after - issued) / 4));
}

/** These gather until midnight in UTC, unless that would use up over half of the time that is left. */
export function unattendedRows({ mail, clock }: MailingCa, about: About): NoticeRow[] {
  const now = clock();
  const midnight = now - (now % day) + day;
  const ready = Math.min(midnight, now + Math.max(0, Math.floor((about.ends - now) / 2)));
  const occasion = { key: `unattended ${about.id} ${about.ends}`, ready, keepUntil: about.ends + rememberedFor };
  return rowsFor(mail.operators, { ...about, topic: "unattended" }, occasion);
}

function dueRows(ca: MailingCa, row: Issuance): NoticeRow[] {
  const [about, mailboxes] = [aboutIssuance(row), mailboxesOf(ca, row)];
  if (mailboxes.length === 0) return unattendedRows(ca, about);
  const key = `due ${about.id} ${about.ends}`;
  const occasion = { key, ready: ca.clock() + ca.mail.gather, keepUntil: about.ends + rememberedFor };
  return rowsFor(mailboxes, { ...about, topic: "due" }, occasion);
}

async function enqueue({ store }: MailingCa, rows: readonly NoticeRow[]): Promise<void> {
  const unknown = await unknownNotices(store.read, rows);
  if (unknown.length > 0) await store.write((writer) => insertNotices(writer, unknown));
}

async function surveyCertificates(ca: MailingCa, signal: AbortSignal): Promise<void> {
  const now = ca.clock();
  const { restored } = await readProgress(ca.store.read);
  const hasFallenDue = (row: Issuance): boolean => restored < dueFrom(ca, row) && dueFrom(ca, row) <= now;
  const isRenewedByServer = (row: Issuance): boolean => entryFor([row], now).ownUse !== undefined;
  for (const ids of chunksOf(await dueIds(ca.store.read, now, ca.mail.due))) {
    if (signal.aborted || (await isQueueFull(ca))) return;
    const due = (await lastIssuances(ca, ids)).filter((row) => hasFallenDue(row) && !isRenewedByServer(row));
    const rows = due.flatMap((row) => dueRows(ca, row));
    await enqueue(ca, rows);
    // SQLite answers without a pause, in which requests could be served.
    await setImmediate();
  }
}

/** A warning that counts something is the same warning when the count has changed. */
const withoutCount = (text: string): string => text.replace(/: \d+\. .*/, "");

async function surveyHealth(ca: MailingCa): Promise<void> {
  const { problems, warnings } = await healthOfCa(ca);
  const ready = ca.clock() + ca.mail.gather;
  const rows = [...problems, ...warnings].flatMap((text) =>
    rowsFor(ca.mail.operators, { topic: "attention", text }, { key: `attention ${withoutCount(text)}`, ready }),
  );
  await enqueue(ca, rows);
}

export async function survey(ca: MailingCa, signal: AbortSignal): Promise<void> {
  if (!(await takeTurn(ca, "next_survey", hour))) return;
  await ca.store.write((writer) => pruneNotices(writer, ca.clock(), ca.clock() - freshFor));
  await surveyHealth(ca);
  await surveyCertificates(ca, signal);
}
