import { LRUCache } from "lru-cache";
import { attempt, CertbridgeError } from "../../base/errors.js";
import type { Seconds } from "../../base/time.js";
import type { Answer } from "../link/exchange.js";
import type { Kind, Shelf } from "./kinds.js";

// The copies of the CA's answers, in memory.

export class Copy {
  readonly answer: Answer;
  readonly confirmed: Seconds;
  readonly kind: Kind;
  /** The mark in the news up to which it has been judged. */
  judgedTo: number;
  isOutdated = false;
  private end: Seconds | undefined;

  constructor(kind: Kind, answer: Answer, confirmed: Seconds, judgedTo: number) {
    // A small buffer is a view of a larger one, which it would keep alive uncounted.
    const { content } = answer;
    const isView = content.length < content.buffer.byteLength;
    this.answer = isView ? { ...answer, content: Buffer.from(new Uint8Array(content).buffer) } : answer;
    this.kind = kind;
    this.confirmed = confirmed;
    this.judgedTo = judgedTo;
  }

  /** The content is read only when this is first asked, which is while the CA is away. */
  isInDate(now: Seconds): boolean {
    if (this.end === undefined) {
      const end = attempt(() => this.kind.endOf(this.answer.content, this.confirmed));
      this.end = end instanceof CertbridgeError ? 0 : end;
    }
    return now < this.end;
  }
}

export type Shelves = Readonly<Record<Shelf, LRUCache<string, Copy>>>;

export const mebibyte = 1024 * 1024;

/** For an entry's headers and its objects. */
const overheadBytes = 1024;

function shelf(entries: number, bytes: number): LRUCache<string, Copy> {
  return new LRUCache({
    max: entries,
    maxSize: bytes,
    sizeCalculation: ({ answer }, key) => answer.content.length + key.length + overheadBytes,
  });
}

export interface CacheSizes {
  readonly crlBytes: number;
  readonly lookupBytes: number;
}

/** An issuer has 273 CRLs with all its shards, so there is room for those of thirty issuers. */
export function createShelves({ crlBytes, lookupBytes }: CacheSizes): Shelves {
  return { authority: shelf(1024, 8 * mebibyte), crls: shelf(8192, crlBytes), lookups: shelf(50_000, lookupBytes) };
}
