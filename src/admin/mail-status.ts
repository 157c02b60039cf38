import { day, formatDuration, minute, type Seconds } from "../base/time.js";
import type { Ca } from "../ca/ca.js";
import type { MailSettings } from "../ca/config/mail.js";
import { readBacklog, readProgress, unreachedSince } from "../store/notices.js";

// Whether notices get through, for `status`.

export interface MailStatus {
  readonly waiting: number;
  /** For how many seconds the oldest should have been gone. */
  readonly delay: Seconds;
  /** Why the last try failed, unless a mail has gone since. */
  readonly failure?: string;
  /** The addresses for which a notice was given up lately. */
  readonly unreached: readonly string[];
}

/** Longer than greylisting usually holds a mail back. */
const stuckAfter = 30 * minute;

/** A notice is tried for a week, and its loss is then shown for another. */
const lately = 14 * day;

export async function mailStatusOf({ store, clock }: Ca): Promise<MailStatus> {
  return {
    ...(await readBacklog(store.read, clock())),
    failure: (await readProgress(store.read)).failure ?? undefined,
    unreached: await unreachedSince(store.read, clock() - lately),
  };
}

export function mailWarnings({ operators }: MailSettings, { delay, failure, unreached }: MailStatus): string[] {
  const remedy = 'Try the settings with "certbridge test-mail".';
  const warnings = operators
    .filter((address) => unreached.includes(address))
    .map((address) => `A notice did not reach the operator ${address}. ${remedy}`);
  if (delay < stuckAfter) return warnings;
  const cause = failure ?? "Only a running server sends notices.";
  return [`Mail has been stuck for ${formatDuration(delay)}. ${cause} ${remedy}`, ...warnings];
}
