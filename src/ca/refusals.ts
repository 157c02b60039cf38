import type { CertbridgeError } from "../base/errors.js";
import { countFutileRequest, futileRequestsOf, insertRefusal } from "../store/audit.js";
import type { Database } from "../store/schema.js";
import { audit } from "./audit/log.js";
import type { Ca } from "./ca.js";
import { isUsable } from "./credentials.js";
import { approverLabels, type Requester } from "./requester.js";
import { closed, record } from "./transactions.js";

// Puts an authenticated requester's refusals into the audit log, without letting it fill the log.

/** Enough to show who kept trying, and with what. The server's own log has the rest. */
export const maximumFutileRefusals = 20;

/** A spent credential still authenticates, and so does the maker's certificate of a device that was offboarded. */
function isFutile(ca: Ca, { credential, role }: Requester): boolean {
  return credential === undefined ? role === "device" : !isUsable(credential, ca.clock());
}

/** `claim` is false for a replay, which adds nothing. */
async function enter(
  ca: Ca,
  requester: Requester,
  details: Pick<CertbridgeError, "code" | "message">,
  claim: (transaction: Database) => Promise<boolean>,
): Promise<void> {
  const isCounted = isFutile(ca, requester);
  const roomIn = async (database: Database): Promise<number> =>
    isCounted ? maximumFutileRefusals - (await futileRequestsOf(database, requester.id)) : Number.POSITIVE_INFINITY;
  if ((await roomIn(ca.store.read)) <= 0) return;
  await ca.store.write(async (transaction) => {
    const room = await roomIn(transaction);
    if (room <= 0 || !(await claim(transaction))) return;
    if (isCounted) await countFutileRequest(transaction, requester.id);
    const note = room === 1 ? "further refusals of this requester are only in the server's log" : undefined;
    await audit(transaction, ca.clock(), requester.label, "request.refuse", { ...details, note });
  });
}

/** Uses up the ID of a refused request, so that a replay of it can neither succeed nor fill the audit log. */
export function recordRefusal(
  ca: Ca,
  requester: Requester,
  id: string,
  { code, message }: CertbridgeError,
): Promise<void> {
  const details = { transaction: id, code, message, approvedBy: approverLabels(requester) };
  return enter(ca, requester, details, (transaction) => record(ca, transaction, requester, id, closed));
}

/** For any other refusal of an authenticated message. `fingerprint` is the same for each replay of it. */
export function auditRefusal(
  ca: Ca,
  requester: Requester,
  fingerprint: string,
  details: Pick<CertbridgeError, "code" | "message">,
): Promise<void> {
  return enter(ca, requester, details, (transaction) => insertRefusal(transaction, fingerprint));
}
