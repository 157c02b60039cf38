import { day, hour, type Seconds } from "../../base/time.js";
import { endOfCertificates, endOfCrl, endOfCrls, endOfStatus } from "./dates.js";
import type { Standings } from "./news.js";
import { standingsInChain, standingsInKeys, standingsInPage, standingsInStatus } from "./standings.js";

// Where each kind of answer is kept, and how long it may be served while the CA is away.

/**
 * A client can make up any number of lookups, so those have a shelf of their own. The others hold only what the CA has
 * a fixed number of, each under one name.
 */
export type Shelf = "authority" | "crls" | "lookups";

export interface Kind {
  readonly shelf: Shelf;
  /** `confirmed` is when the CA last gave it. */
  endOf(content: Buffer, confirmed: Seconds): Seconds;
  /** For an answer about holders' certificates or keys. */
  standingsIn?(content: Buffer): Standings;
  /** Whether its standings can include a revocation, so that each new answer is read. */
  readonly bringsNews?: boolean;
}

/** A key has no date by which to ask again. It gets the time for which a CRL can hide a revocation. */
const forADay = (_: Buffer, confirmed: Seconds): Seconds => confirmed + day;

/** A page that shows a status gets the time of an OCSP answer. */
const forAnHour = (_: Buffer, confirmed: Seconds): Seconds => confirmed + hour;

export const kinds = {
  ownCertificates: { shelf: "authority", endOf: endOfCertificates },
  ownText: { shelf: "authority", endOf: forADay },
  crl: { shelf: "crls", endOf: endOfCrl },
  crls: { shelf: "crls", endOf: endOfCrls },
  status: { shelf: "lookups", endOf: endOfStatus, standingsIn: standingsInStatus, bringsNews: true },
  certificates: { shelf: "lookups", endOf: endOfCertificates, standingsIn: standingsInChain },
  keys: { shelf: "lookups", endOf: forADay, standingsIn: standingsInKeys, bringsNews: true },
  search: { shelf: "lookups", endOf: forAnHour, standingsIn: standingsInPage },
} as const satisfies Record<string, Kind>;
