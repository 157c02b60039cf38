import { hash } from "node:crypto";
import { minute, type Seconds } from "../../base/time.js";
import {
  insertNotices,
  type NoticeRow,
  nextRecipient,
  noticesFor,
  readProgress,
  saveProgress,
  updateNotices,
} from "../../store/notices.js";
import { renewalsOf } from "../../store/renewals.js";
import type { Database } from "../../store/schema.js";
import { heldTransactions } from "../../store/transactions.js";
import { isHolderMailbox, isStillAhead, type MailingCa, type Notice, noticeIn } from "./notice.js";
import { type Delivery, deliver } from "./smtp.js";
import { lastIssuances, unattendedRows } from "./survey.js";
import { letterOf } from "./wording.js";

// Sends what waits. A process claims a recipient's notices in one commit, mails them with no lock held, and records
// the outcome in another.

/** Far longer than an exchange may take. After it, the process that made the claim is taken for dead. */
const claimLength: Seconds = 10 * minute;

const retryAfter = { failed: minute, deferred: 10 * minute };

interface Claim {
  readonly recipient: string;
  readonly rows: readonly NoticeRow[];
}

async function readyRecipient(database: Database, now: Seconds): Promise<string | undefined> {
  const recipient = await nextRecipient(database, now);
  if (recipient === undefined) return undefined;
  const { paused_until } = await readProgress(database);
  return isStillAhead(paused_until, now, retryAfter.failed) ? undefined : recipient;
}

async function claimNext({ store, clock }: MailingCa): Promise<Claim | undefined> {
  if ((await readyRecipient(store.read, clock())) === undefined) return undefined;
  return store.write(async (writer) => {
    const now = clock();
    const recipient = await readyRecipient(writer, now);
    if (recipient === undefined) return undefined;
    const rows = await noticesFor(writer, recipient, now);
    await updateNotices(writer, rows, { state: "sending", next_try: now + claimLength });
    return { recipient, rows };
  });
}

/** The end of each of these IDs that is neither renewed nor revoked. */
async function unrenewedEnds(ca: MailingCa, ids: readonly string[]): Promise<Map<string, Seconds>> {
  const rows = await lastIssuances(ca, ids);
  const sequences = rows.map(({ sequence }) => sequence);
  const renewals = await renewalsOf(ca.store.read, sequences, ca.clock());
  return new Map(rows.filter(({ sequence }) => !renewals.has(sequence)).map((row) => [row.id, row.not_after]));
}

/** While a notice waited, its certificate may have been renewed, its request decided, or its recipient struck off. */
async function stillWanted(ca: MailingCa, { recipient, rows }: Claim): Promise<NoticeRow[]> {
  const isOperator = ca.mail.operators.includes(recipient);
  const isHolder = isHolderMailbox(ca, recipient);
  const due = rows
    .map(noticeIn)
    .flatMap((each) => (each.topic === "due" || each.topic === "unattended" ? each.id : []));
  const ends = await unrenewedEnds(ca, due);
  const held = isOperator ? await heldTransactions(ca.store.read, ca.clock()) : [];
  const undecided = new Set(held.filter(({ state }) => state === "waiting").map(({ id }) => id));

  function isWanted(notice: Notice): boolean {
    switch (notice.topic) {
      case "attention":
        return isOperator;
      case "request":
        return undecided.has(notice.id);
      case "unattended":
        return isOperator && ends.get(notice.id) === notice.ends;
      case "due":
        return isHolder && ends.get(notice.id) === notice.ends;
      default:
        return isHolder;
    }
  }
  return rows.filter((row) => isWanted(noticeIn(row)));
}

async function record(ca: MailingCa, writer: Database, rows: readonly NoticeRow[], delivery: Delivery): Promise<void> {
  if (delivery.result === "sent") {
    await updateNotices(writer, rows, { state: "sent", next_try: null });
    await saveProgress(writer, { failure: null });
  } else if (delivery.result === "refused") {
    await updateNotices(writer, rows, { state: "failed", next_try: null });
    const passedOn = rows.map(noticeIn).flatMap((each) => (each.topic === "due" ? unattendedRows(ca, each) : []));
    await insertNotices(writer, passedOn);
    await saveProgress(writer, { failure: delivery.cause });
  } else {
    const next = ca.clock() + retryAfter[delivery.result];
    await updateNotices(writer, rows, { state: "waiting", next_try: next });
    await saveProgress(writer, { failure: delivery.cause, paused_until: delivery.result === "failed" ? next : 0 });
  }
}

/** The same notices give the same Message-ID, by which a mailbox can tell a repeat. */
const messageIdOf = (rows: readonly NoticeRow[]): string =>
  hash("sha256", rows.map(({ id }) => id).join()).slice(0, 32);

async function dropUnwanted(ca: MailingCa, claim: Claim): Promise<NoticeRow[]> {
  const wanted = new Set(await stillWanted(ca, claim));
  const unwanted = claim.rows.filter((row) => !wanted.has(row));
  if (unwanted.length > 0)
    await ca.store.write((writer) => updateNotices(writer, unwanted, { state: "dropped", next_try: null }));
  return [...wanted];
}

export async function sendWaiting(
  ca: MailingCa,
  signal: AbortSignal,
  observe: (recipient: string, delivery: Delivery) => void,
): Promise<void> {
  while (!signal.aborted) {
    const claim = await claimNext(ca);
    if (claim === undefined) return;
    const rows = await dropUnwanted(ca, claim);
    if (rows.length === 0) continue;
    const mail = { ...letterOf(ca, rows.map(noticeIn)), to: claim.recipient, id: messageIdOf(rows) };
    const delivery = await deliver(ca, mail, { signal });
    observe(claim.recipient, delivery);
    await ca.store.write((writer) => record(ca, writer, rows, delivery));
  }
}
