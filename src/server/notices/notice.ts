import { hash } from "node:crypto";
import { canonicalAddress } from "../../base/hosts.js";
import { day, type Seconds } from "../../base/time.js";
import type { Ca } from "../../ca/ca.js";
import type { MailSettings } from "../../ca/config/mail.js";
import { holderNamesOn } from "../../ca/holders/record.js";
import type { Issuance } from "../../store/certificates.js";
import { type NoticeRow, readBacklog, readProgress, saveProgress } from "../../store/notices.js";

// What a notice is, who may get one, and the bounds of their queue.

export interface MailingCa extends Ca {
  readonly mail: MailSettings;
}

export interface About {
  readonly id: string;
  readonly kind: Issuance["kind"];
  readonly names: readonly string[];
  readonly ends: Seconds;
}

/** It is stored, so its form is part of the database's format. `unattended` is due, with no holder who can be told. */
export type Notice =
  | (About & { readonly topic: "issued"; readonly by: string })
  | (About & { readonly topic: "revoked"; readonly reason: string })
  | (About & { readonly topic: "released" | "due" | "unattended" })
  | { readonly topic: "request"; readonly id: string; readonly names: readonly string[]; readonly by: string }
  | { readonly topic: "attention"; readonly text: string };

/** Older news is not mailed. RFC 5321 section 4.5.4.1 has a sender try for at least four or five days. */
export const freshFor: Seconds = 7 * day;

/** How long a notice is remembered, unless it says otherwise. */
export const rememberedFor: Seconds = 30 * day;

/** Some twenty megabytes. Beyond it, news waits in the audit log, and what is due waits for a later survey. */
export const mostWaiting = 50_000;

export async function isQueueFull({ store, clock }: Ca): Promise<boolean> {
  return (await readBacklog(store.read, clock())).waiting >= mostWaiting;
}

export function aboutIssuance({ id, kind, names, not_after }: Issuance): About {
  return { id, kind, names: JSON.parse(names), ends: not_after };
}

/** Whoever may ask for any name could otherwise have the CA write to anyone. */
export function isHolderMailbox({ mail, config }: MailingCa, name: string): boolean {
  const domains = mail.domains ?? [config.domain];
  return canonicalAddress(name) === name && domains.some((domain) => name.endsWith(`@${domain}`));
}

export function mailboxesOf(ca: MailingCa, row: Issuance): string[] {
  return holderNamesOn(row).filter((name) => isHolderMailbox(ca, name));
}

export interface Occasion {
  /** Nobody gets two notices with the same key. */
  readonly key: string;
  readonly ready: Seconds;
  readonly keepUntil?: Seconds;
}

export function rowsFor(recipients: readonly string[], notice: Notice, occasion: Occasion): NoticeRow[] {
  const { key, ready, keepUntil = ready + rememberedFor } = occasion;
  return recipients.map((recipient) => ({
    id: hash("sha256", JSON.stringify([recipient, key]), "base64url"),
    recipient,
    content: JSON.stringify(notice),
    state: "waiting",
    ready,
    next_try: ready,
    keep_until: keepUntil,
  }));
}

export const noticeIn = ({ content }: NoticeRow): Notice => JSON.parse(content);

/** For the end of a wait of this length. One that lies much further ahead was set by a clock that was wrong. */
export function isStillAhead(end: Seconds, now: Seconds, length: Seconds): boolean {
  return now < end && end <= now + 2 * length;
}

/** True for one process in each interval, so that the others are spared the same search. */
export async function takeTurn(ca: Ca, turn: "next_follow" | "next_survey", interval: Seconds): Promise<boolean> {
  const now = ca.clock();
  const isTaken = (next: Seconds): boolean => isStillAhead(next, now, interval);
  if (isTaken((await readProgress(ca.store.read))[turn])) return false;
  return ca.store.write(async (writer) => {
    if (isTaken((await readProgress(writer))[turn])) return false;
    await saveProgress(writer, { [turn]: now + interval });
    return true;
  });
}
