import type { Seconds } from "../../base/time.js";
import { type AuditRow, auditHead } from "../../store/audit.js";
import { groupById, type Issuance, issuancesUnder } from "../../store/certificates.js";
import { auditRowsAfter, insertNotices, type NoticeRow, readProgress, saveProgress } from "../../store/notices.js";
import {
  aboutIssuance,
  freshFor,
  isQueueFull,
  type MailingCa,
  mailboxesOf,
  type Notice,
  rowsFor,
  takeTurn,
} from "./notice.js";

// Follows the audit log from a stored position. So every door and command is covered, and none does any work for mail.

/** Few enough that requests are answered in between. */
const pageSize = 500;
const turnLength: Seconds = 5;

const followed = ["certificate.issue", "certificate.revoke", "certificate.release", "request.hold"];

interface Details {
  readonly id?: string;
  readonly issuance?: number;
  readonly names?: readonly string[];
  readonly reason?: string;
  readonly transaction?: string;
  /** The CA has made this certification again, after its own key was stolen. */
  readonly replaces?: number;
}

type Event = Omit<AuditRow, "details"> & Details;

/** An OpenPGP key has one ID for all its issuances, and they may be in different people's names. */
function issuanceOf({ issuance, names }: Event, candidates: readonly Issuance[]): Issuance | undefined {
  if (issuance !== undefined) return candidates.find(({ sequence }) => sequence === issuance);
  return candidates.findLast((row) => row.names === JSON.stringify(names));
}

function newsOf({ action, actor, reason = "unspecified" }: Event, row: Issuance): Notice {
  if (action === "certificate.issue") return { topic: "issued", ...aboutIssuance(row), by: actor };
  if (action === "certificate.revoke") return { topic: "revoked", ...aboutIssuance(row), reason };
  return { topic: "released", ...aboutIssuance(row) };
}

function noticesOf(ca: MailingCa, event: Event, candidates: readonly Issuance[]): NoticeRow[] {
  const occasion = { key: `entry ${event.hash}`, ready: ca.clock() + ca.mail.gather };
  if (event.action === "request.hold") {
    const { transaction: id = "", names = [], actor: by } = event;
    return rowsFor(ca.mail.operators, { topic: "request", id, names, by }, occasion);
  }
  const row = issuanceOf(event, candidates);
  if (row === undefined || event.replaces !== undefined) return [];
  return rowsFor(mailboxesOf(ca, row), newsOf(event, row), occasion);
}

async function noticesIn(ca: MailingCa, page: readonly AuditRow[]): Promise<NoticeRow[]> {
  const events = page
    .filter(({ action, time }) => followed.includes(action) && time >= ca.clock() - freshFor)
    .map(({ details, ...entry }): Event => ({ ...JSON.parse(details), ...entry }));
  const ids = events.flatMap(({ id }) => id ?? []);
  const byId = groupById(await issuancesUnder(ca.store.read, ids));
  return events.flatMap((event) => noticesOf(ca, event, byId.get(event.id ?? "") ?? []));
}

/** What happened before notices were turned on is no news. */
export async function startFollowing({ store }: MailingCa): Promise<void> {
  if ((await readProgress(store.read)).position !== null) return;
  await store.write(async (writer) => {
    if ((await readProgress(writer)).position !== null) return;
    await saveProgress(writer, { position: (await auditHead(writer))?.sequence ?? 0 });
  });
}

/** False at the end of the log, or if another process was faster. */
async function followPage(ca: MailingCa): Promise<boolean> {
  const { position } = await readProgress(ca.store.read);
  const page = position === null ? [] : await auditRowsAfter(ca.store.read, position, pageSize);
  const last = page.at(-1);
  if (last === undefined) return false;
  const rows = await noticesIn(ca, page);
  return ca.store.write(async (writer) => {
    if ((await readProgress(writer)).position !== position) return false;
    await insertNotices(writer, rows);
    await saveProgress(writer, { position: last.sequence });
    return page.length === pageSize;
  });
}

export async function followAuditLog(ca: MailingCa, signal: AbortSignal): Promise<void> {
  await startFollowing(ca);
  const isAtEnd = (await readProgress(ca.store.read)).position === (await auditHead(ca.store.read))?.sequence;
  if (isAtEnd || !(await takeTurn(ca, "next_follow", turnLength))) return;
  let hasMore = true;
  while (hasMore && !signal.aborted && !(await isQueueFull(ca))) hasMore = await followPage(ca);
}
