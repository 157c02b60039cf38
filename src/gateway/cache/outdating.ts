import { readBlocks } from "../../base/blocks.js";
import * as der from "../../der/index.js";
import { headOfCrl } from "./dates.js";
import type { CertificateReport, Report } from "./news.js";
import type { Copy, Shelves } from "./shelves.js";

// Judges whether a copy hides a revocation that the gateway has heard of since.

/** Serial numbers are long and random, so a search finds the entry without opening any. */
const lists = (crl: Buffer, serial: string): boolean =>
  crl.includes(der.unsignedInteger.write(Buffer.from(serial, "hex")));

function omits(crl: Buffer, { id, revokedAt, isIssuer }: CertificateReport): boolean {
  const { issuer, thisUpdate } = headOfCrl(crl);
  // A later CRL that lacks it is right: the certificate has expired, or its hold has ended.
  const isLater = revokedAt !== undefined && revokedAt < thisUpdate;
  return !isLater && isIssuer(issuer) && !lists(crl, id);
}

/** A shard has the serial numbers that end in its digits. */
const shardIn = (path: string): string => /^\/crl\/\w+\/(\w+)\.crl$/.exec(path)?.[1] ?? "";

function crlHides(path: string, { answer: { content } }: Copy, reports: readonly Report[]): boolean {
  const shard = shardIn(path);
  const covered = reports.filter((report) => report.about === "certificate").filter(({ id }) => id.endsWith(shard));
  if (covered.length === 0) return false;
  const crls = path.endsWith(".pem") ? readBlocks(content).map(({ bytes }) => bytes) : [content];
  return crls.some((crl) => covered.some((report) => omits(crl, report)));
}

function lookupHides(copy: Copy, reports: readonly Report[], shelves: Shelves): boolean {
  const good = new Set(copy.kind.standingsIn?.(copy.answer.content).good);
  if (reports.some(({ id }) => good.has(id))) return true;
  const paths = new Set(reports.filter(({ about }) => about === "crl").map(({ id }) => id));
  const newerCrls = [...paths].flatMap((path) => shelves.crls.peek(path)?.answer.content ?? []);
  return newerCrls.some((crl) => [...good].some((id) => lists(crl, id)));
}

/** `reports` are those that came after the copy was asked for. */
export function hidesAny(key: string, copy: Copy, reports: readonly Report[], shelves: Shelves): boolean {
  if (reports.length === 0) return false;
  return copy.kind.shelf === "crls" ? crlHides(key, copy, reports) : lookupHides(copy, reports, shelves);
}
