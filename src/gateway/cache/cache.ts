import { setTimeout as sleep } from "node:timers/promises";
import { attempt, CertbridgeError } from "../../base/errors.js";
import type { Clock } from "../../base/time.js";
import type { Answer, Question } from "../link/exchange.js";
import { Away } from "../link/faults.js";
import type { Link } from "../link/link.js";
import { type Kind, kinds } from "./kinds.js";
import { News } from "./news.js";
import { hidesAny } from "./outdating.js";
import { Rounds } from "./rounds.js";
import { type CacheSizes, Copy, createShelves, type Shelves } from "./shelves.js";

// Asks the CA every time, so that a revocation shows at once. A copy saves the transfer of what has not changed, and
// stands in while the CA is away, unless news of a revocation has outdated it.

export interface Wanted extends Question {
  readonly kind: Kind;
  /** What it is kept under, if that is not its path. */
  readonly key?: string;
  /** For an answer that says in its content that it is none. It may throw `Away`. */
  isWorthKeeping?(content: Buffer): boolean;
}

/** How often a request that waits looks whether the probe has found the CA to be away. */
const glanceMilliseconds = 500;

/** The CA's 304 renews the copy's lifetime. An OCSP answer that is still good keeps the date of its own signature. */
function renewed({ answer }: Copy, { headers }: Answer): Answer {
  const { "Last-Modified": modified = headers["Last-Modified"] } = answer.headers;
  return { ...answer, headers: { ...answer.headers, ...headers, ...(modified && { "Last-Modified": modified }) } };
}

const keyOf = ({ key, path }: Wanted): string => key ?? path;

/** A holder's certificate is served in two forms, which the CA withdraws together. */
const formsOf = (key: string): string[] =>
  key.startsWith("/certificates/") ? ["pem", "cer"].map((type) => key.replace(/\w+$/, type)) : [key];

export class Cache {
  readonly news = new News();
  readonly shelves: Shelves;
  private readonly rounds = new Rounds<Answer>();
  private readonly link: Link;
  private readonly clock: Clock;
  private readonly onStandIn: () => void;

  constructor(link: Link, sizes: CacheSizes, clock: Clock, onStandIn: () => void) {
    this.shelves = createShelves(sizes);
    this.link = link;
    this.clock = clock;
    this.onStandIn = onStandIn;
  }

  private async ask(wanted: Wanted): Promise<Answer> {
    const { kind, body, isWorthKeeping = () => true } = wanted;
    const [shelf, key] = [this.shelves[kind.shelf], keyOf(wanted)];
    // The answer may be older than any news that comes while it is on its way.
    const [copy, mark] = [shelf.get(key), this.news.mark];
    const known = body ? undefined : copy?.answer.headers.ETag;
    const given = await this.link.ask(kind.shelf === "lookups" ? "lookups" : "authority", { ...wanted, known });
    const answer = given.status === 304 && copy ? renewed(copy, given) : given;
    // What the CA has withdrawn must not come back when the CA goes away.
    if (answer.status === 404) for (const form of formsOf(key)) shelf.delete(form);
    if (answer.status !== 200 || !isWorthKeeping(answer.content)) return answer;
    shelf.set(key, new Copy(kind, answer, this.clock(), mark));
    if (copy?.answer.content.equals(answer.content)) return answer;
    if (kind === kinds.crl && shelf.has(key)) this.news.add({ about: "crl", id: key });
    this.learnFrom(kind, answer.content);
    return answer;
  }

  /** Takes note of the revocations in an answer of the CA's. */
  learnFrom({ bringsNews, standingsIn }: Kind, content: Buffer): void {
    const standings = bringsNews ? attempt(() => standingsIn?.(content)) : undefined;
    if (standings !== undefined && !(standings instanceof CertbridgeError)) this.news.hear(standings);
  }

  /** Each report is held against a copy once, and only when the copy is needed. */
  private isOutdated(key: string, copy: Copy): boolean {
    copy.isOutdated ||= attempt(() => hidesAny(key, copy, this.news.since(copy.judgedTo), this.shelves)) === true;
    copy.judgedTo = this.news.mark;
    return copy.isOutdated;
  }

  /** The CRLs that there are copies of, or only those whose copies lack a revocation. */
  heldCrls(which: "all" | "outdated"): Wanted[] {
    const held = [...this.shelves.crls.entries()];
    const chosen = held.filter(([path, copy]) => which === "all" || this.isOutdated(path, copy));
    return chosen.map(([path, { kind }]) => ({ kind, path }));
  }

  /** The CA's own answer. However many want it at once, a large CRL is fetched once or twice. */
  refresh(wanted: Wanted): Promise<Answer> {
    return this.rounds.run(`${wanted.body ? "POST" : "GET"} ${keyOf(wanted)}`, () => this.ask(wanted));
  }

  /** No cache further on may keep it, since it would add its own time. */
  private standIn(wanted: Wanted): Answer | undefined {
    const [copy, now] = [this.shelves[wanted.kind.shelf].get(keyOf(wanted)), this.clock()];
    if (!copy?.isInDate(now) || this.isOutdated(keyOf(wanted), copy)) return undefined;
    this.onStandIn();
    const { Expires: _, ...headers } = copy.answer.headers;
    const age = String(Math.max(now - copy.confirmed, 0));
    return { ...copy.answer, headers: { ...headers, "Cache-Control": "no-cache", Age: age } };
  }

  /** A CA that is only slow is waited for, since it may be signing a CRL with a new revocation. */
  private async standInIfSilent(wanted: Wanted, signal: AbortSignal): Promise<Answer> {
    for (;;) {
      await sleep(glanceMilliseconds, undefined, { signal });
      const answer = this.link.fault && this.standIn(wanted);
      if (answer !== undefined) return answer;
    }
  }

  async get(wanted: Wanted): Promise<Answer> {
    const settled = new AbortController();
    try {
      return await Promise.race([this.refresh(wanted), this.standInIfSilent(wanted, settled.signal)]);
    } catch (error) {
      // A full queue is the CA's doing once it has fallen silent.
      const answer = error instanceof Away || this.link.fault ? this.standIn(wanted) : undefined;
      if (answer === undefined) throw error;
      return answer;
    } finally {
      settled.abort();
    }
  }
}
