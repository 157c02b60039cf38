import type { Logger } from "pino";
import { type Clock, minute } from "../../base/time.js";

/** For what anyone who can reach a port can cause, and could otherwise fill the log with. */
export function onceAMinute(log: Logger, clock: Clock, message: string): (facts: object) => void {
  let loggedAt = Number.NEGATIVE_INFINITY;
  return (facts) => {
    if (clock() < loggedAt + minute) return;
    loggedAt = clock();
    log.warn(facts, message);
  };
}
