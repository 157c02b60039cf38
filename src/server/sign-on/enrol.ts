import { randomBytes } from "node:crypto";
import { hex } from "../../base/bytes.js";
import { fail } from "../../base/errors.js";
import type { UnlockedCa } from "../../ca/ca.js";
import type { Requester } from "../../ca/holders/requester.js";
import { advance } from "../../ca/issuance/held-requests.js";
import { type Channel, type Issued, issue, issueApproved } from "../../ca/issuance/issue.js";
import { takeRevocationsIn } from "../../directory/upload.js";
import type { Database } from "../../store/schema.js";
import { openTransactionsOf } from "../../store/sign-on.js";
import type { TransactionRow } from "../../store/transactions.js";
import { begin, closed } from "../cmp/transactions.js";
import { pastedRequest } from "./requests.js";
import type { Session } from "./session.js";

// Takes a pasted key or CSR to the CA's one way to a certificate. Under a manual profile it waits where CMP's requests
// do, so the operator's `pending` commands and an offboarding find it.

/** In the place of CMP's certReqId. It tells these requests from those of the person's commands. */
const fromPage = "page";

/** For each person, so that nobody can bury the operator's list. */
const maximumWaiting = 5;

export async function requestsOf(ca: UnlockedCa, database: Database, { id }: Requester): Promise<TransactionRow[]> {
  return (await openTransactionsOf(database, id, ca.clock())).filter(({ request_id }) => request_id === fromPage);
}

/** The page has no step in which a certificate is confirmed, and keeps no record of its own. */
export const pageChannel: Channel = {
  takesEnvelope: false,
  awaitsAcceptance: false,
  recordIssued: async () => undefined,
  recordHeld: () =>
    fail(
      "generation_not_allowed",
      "Your requests wait for the CA's operator, and the CA keeps no key that long. Paste a CSR, or run certbridge enroll x509 --login.",
    ),
};

function holdingChannel(ca: UnlockedCa, requester: Requester, pasted: Buffer): Channel {
  const reference = hex(randomBytes(16));
  return {
    ...pageChannel,
    reference,
    async recordHeld(writer, hold) {
      const waiting = (await requestsOf(ca, writer, requester)).filter(({ state }) => state !== "rejected");
      if (waiting.length >= maximumWaiting)
        fail("limit_reached", `You have ${maximumWaiting} requests open. Wait for the CA's operator, or collect one.`);
      await begin(ca, writer, requester, reference, {
        state: "waiting",
        ...hold,
        request_id: fromPage,
        request: pasted,
      });
    },
  };
}

export async function enrolPasted(ca: UnlockedCa, session: Session, pasted: Buffer): Promise<Issued | "held"> {
  const { requester, person } = session;
  const request = pastedRequest(ca, person.address, pasted);
  if (request.kind === "openpgp") await takeRevocationsIn(ca, request.template);
  return issue(ca, requester, request, holdingChannel(ca, requester, pasted));
}

export async function collect(ca: UnlockedCa, { requester, person }: Session, id: string): Promise<Issued> {
  const row = (await requestsOf(ca, ca.store.read, requester)).find((each) => each.id === id);
  if (row?.state !== "approved" || row.request === null) fail("not_found", "You have no such approved request.");
  const channel: Channel = {
    ...pageChannel,
    reference: id,
    recordIssued: (writer, { sequence }) => advance(writer, row, { ...closed, certificate: sequence }),
  };
  return issueApproved(ca, requester, pastedRequest(ca, person.address, row.request), channel, row);
}
