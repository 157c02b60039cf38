import { setTimeout as sleep } from "node:timers/promises";
import { hex } from "../../base/bytes.js";
import { type CertbridgeError, type FailureName, fail } from "../../base/errors.js";
import { printable } from "../../base/text.js";
import { hour, minute, type Seconds } from "../../base/time.js";
import {
  type CmpCertificate,
  type InfoTypeAndValue,
  type PkiBody,
  type PkiMessage,
  type StatusInfo,
  statuses,
  wholeMessage,
} from "../../cmp/message.js";
import { type Bookmark, isPassing, Refusal, type Session } from "./session.js";
import { LostAnswer } from "./transport.js";

// Sends a message, and polls for as long as the CA says to wait, or until it is known what came of a lost answer.

/** Remembers a request that waits, so that a later run can go on with it. */
export interface Journal {
  /** Where an earlier run stopped, if one did. */
  readonly earlier: (Bookmark & { readonly certReqId: bigint }) | undefined;
  save(bookmark: Bookmark, certReqId: bigint): Promise<void>;
  /** The same, without a word to the user. */
  saveQuietly(bookmark: Bookmark, certReqId: bigint): Promise<void>;
  /** Saves a certificate that may or may not have been confirmed, and gives its file. */
  setAside(certificate: CmpCertificate): Promise<string | undefined>;
  clear(): Promise<void>;
}

export interface Patience {
  readonly journal?: Journal;
  /** How long to wait for an operator's approval, or for a CA that has gone away. */
  readonly wait?: Seconds;
  readonly onProgress?: (message: string) => void;
}

const longestRetry: Seconds = 5;

/** For a CA that has not said to wait, unless the user says how long. */
const usualOutage: Seconds = minute;

function giveUp({ journal }: Patience, failure: CertbridgeError | undefined): never {
  if (failure !== undefined) {
    const remedy = journal ? " Run the same command again to find out, and to collect any certificate." : "";
    fail("unreachable", `It is not known what came of the request.${remedy} ${failure.message}`);
  }
  const remedy = journal
    ? "It still waits. Run the same command again to collect it."
    : "Ask the CA's operator to reject it, which gives its use back, and try a longer wait.";
  return fail("unavailable", `The request was not approved in time. ${remedy}`);
}

/** RFC 9810 section 5.3.22. The wait outlasts a restart of the CA or of its database. */
async function poll(session: Session, certReqId: bigint, patience: Patience, isHeld: boolean): Promise<PkiMessage> {
  const start = session.clock();
  for (let failures = 0, isWaiting = isHeld; ; ) {
    let [pause, failure]: [Seconds, CertbridgeError | undefined] = [longestRetry, undefined];
    try {
      const reply = await session.send({ kind: "pollReq", value: [{ certReqId }] });
      if (reply.body.value.kind !== "pollRep") return reply;
      await patience.journal?.save(session.bookmark, certReqId);
      [failures, isWaiting] = [0, true];
      pause = Math.min(Math.max(reply.body.value.value[0]?.checkAfter ?? pause, 1), hour);
    } catch (error) {
      if (!isPassing(error)) throw error;
      [pause, failure] = [Math.min(++failures, longestRetry), error];
    }
    const left = start + (patience.wait ?? (isWaiting ? hour : usualOutage)) - session.clock();
    if (left <= 0) giveUp(patience, failure);
    await sleep(Math.min(pause, left) * 1000);
  }
}

function statusIn(body: PkiBody): { readonly certReqId: bigint; readonly status: StatusInfo } | undefined {
  if (body.kind === "error") return { certReqId: wholeMessage, status: body.value.pKIStatusInfo };
  return body.kind === "ip" || body.kind === "cp" || body.kind === "kup" || body.kind === "ccp"
    ? body.value.response[0]
    : undefined;
}

/** Undefined for a message that asks for no certificate. */
function requestIdOf(body: PkiBody): bigint | undefined {
  if (body.kind === "p10cr") return wholeMessage;
  return body.kind === "ir" || body.kind === "cr" || body.kind === "kur" || body.kind === "ccr"
    ? body.value[0]?.certReq.value.certReqId
    : undefined;
}

/** The CA says that it has no such request, or will not go on with it. */
class Forgotten {
  readonly refusal: Refusal;

  constructor(refusal: Refusal) {
    this.refusal = refusal;
  }
}

/** A strict CA repeats no answer, and ends the transaction of one that got lost. */
const endsTransaction: readonly FailureName[] = ["badRequest", "badRecipientNonce"];

async function collect(...terms: Parameters<typeof poll>): Promise<PkiMessage | Forgotten> {
  return poll(...terms).catch((error: unknown) =>
    error instanceof Refusal && error.failInfo.some((name) => endsTransaction.includes(name))
      ? new Forgotten(error)
      : Promise.reject(error),
  );
}

/** People stop a command that seems to hang, and the CA may have issued by then. */
const slowMilliseconds = 1000;

/** Keeps the request in the journal for as long as its answer is overdue. */
async function savingIfSlow(
  session: Session,
  journal: Journal | undefined,
  certReqId: bigint | undefined,
  answer: Promise<PkiMessage>,
): Promise<PkiMessage> {
  if (journal === undefined || certReqId === undefined) return answer;
  let saving: Promise<void> | undefined;
  const timer = setTimeout(() => {
    const { bookmark } = session;
    saving = journal.saveQuietly({ ...bookmark, nonce: bookmark.requestNonce }, certReqId);
  }, slowMilliseconds);
  try {
    return await answer.finally(() => {
      clearTimeout(timer);
      return saving;
    });
  } catch (error) {
    if (!(error instanceof LostAnswer)) await journal.clear();
    throw error;
  }
}

async function sendOnce(
  session: Session,
  body: PkiBody,
  patience: Patience,
  generalInfo: readonly InfoTypeAndValue[],
): Promise<PkiMessage | Forgotten> {
  const { journal, onProgress } = patience;
  const certReqId = requestIdOf(body);
  let reply: PkiMessage;
  try {
    reply = await savingIfSlow(session, journal, certReqId, session.send(body, generalInfo));
  } catch (error) {
    if (!(error instanceof LostAnswer) || certReqId === undefined) throw error;
    onProgress?.("No answer came, so the CA is asked what became of the request.");
    session.skipAnswer();
    await journal?.save(session.bookmark, certReqId);
    return collect(session, certReqId, patience, false);
  }
  const answer = statusIn(reply.body.value);
  if (answer?.status.status !== statuses.waiting) return reply;
  await journal?.save(session.bookmark, answer.certReqId);
  onProgress?.(printable(answer.status.statusString?.join(" ") ?? "The CA asks us to wait."));
  const outcome = await collect(session, answer.certReqId, patience, true);
  // A request that waited for an operator until it ran out is not put before them again.
  if (outcome instanceof Forgotten && session.hasBeenToldToWait) throw outcome.refusal;
  return outcome;
}

function resume(
  session: Session,
  patience: Patience,
  earlier: NonNullable<Journal["earlier"]>,
): ReturnType<typeof collect> {
  patience.onProgress?.(`Going on with the request ${hex(earlier.transactionId)}, which was made earlier.`);
  session.moveTo(earlier);
  return collect(session, earlier.certReqId, patience, true);
}

/** Sends a message of any type, and polls for the answer if it is delayed (RFC 9483 section 4.4). */
export async function ask(
  session: Session,
  body: PkiBody,
  patience: Patience,
  generalInfo: readonly InfoTypeAndValue[] = [],
): Promise<PkiMessage> {
  const { journal, onProgress } = patience;
  const first = await (journal?.earlier
    ? resume(session, patience, journal.earlier)
    : sendOnce(session, body, patience, generalInfo));
  if (!(first instanceof Forgotten)) return first;
  if (requestIdOf(body) === undefined) throw first.refusal;
  onProgress?.("The CA no longer has that request, so it is made anew.");
  await journal?.clear();
  session.moveTo(undefined);
  const second = await sendOnce(session, body, patience, generalInfo);
  if (second instanceof Forgotten) throw second.refusal;
  return second;
}
