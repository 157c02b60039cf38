import { day, hour, type Seconds } from "../../base/time.js";
import { endOfCertificates, endOfCrl, endOfCrls, endOfStatus } from "./dates.js";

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
  status: { shelf: "lookups", endOf: endOfStatus },
  certificates: { shelf: "lookups", endOf: endOfCertificates },
  keys: { shelf: "lookups", endOf: forADay },
  search: { shelf: "lookups", endOf: forAnHour },
} as const satisfies Record<string, Kind>;
