import type { IncomingMessage, ServerResponse } from "node:http";
import { fail, publicError } from "../../base/errors.js";
import { day, hour, type Seconds } from "../../base/time.js";
import type { Ca, UnlockedCa } from "../../ca/ca.js";
import { deleteFrom, type ExpiringTable, expiredIn, hasBindings } from "../../store/acme.js";
import { sweep } from "../../store/sweep.js";
import type { Service } from "../node/service.js";
import { sendProblem } from "../runtime/acme-requests.js";

// ACME is off, and none of its code is loaded, until a credential has been made for it.

const opened = new WeakSet<Service>();

export async function answerAcme(
  ca: UnlockedCa,
  service: Service,
  request: IncomingMessage,
  response: ServerResponse,
): Promise<void> {
  try {
    if (!opened.has(service) && !(await hasBindings(ca.store.read)))
      fail("not_found", 'This CA has no ACME yet. Its operator starts it with "certbridge credential add --acme".');
    opened.add(service);
    await (await import("./endpoint.js")).answer(ca, service, request, response);
  } catch (thrown) {
    const error = publicError(thrown);
    if (error.cause !== undefined) service.log.error({ code: error.code, err: error.cause }, error.message);
    sendProblem(response, error);
  }
}

/** A nonce outlasts any difference between the nodes' clocks, and a client can still read what became of its order. */
const keptFor: readonly [ExpiringTable, Seconds][] = [
  ["acme_nonces", hour],
  ["acme_orders", day],
];

export async function forgetExpiredAcme({ store, clock }: Ca): Promise<void> {
  for (const [table, grace] of keptFor)
    await sweep(
      store,
      (database, limit) => expiredIn(database, table, clock() - grace, limit),
      (writer, ids) => deleteFrom(writer, table, ids),
    );
}
