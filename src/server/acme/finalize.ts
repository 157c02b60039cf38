import { z } from "zod";
import { CertbridgeError, type ErrorCode, errorTable, fail } from "../../base/errors.js";
import { credentialOf } from "../../ca/holders/acme-accounts.js";
import { originsOn } from "../../ca/holders/record.js";
import { profileOf, type Requester } from "../../ca/holders/requester.js";
import { advance, endHeldRequest } from "../../ca/issuance/held-requests.js";
import { type Channel, issue, issueApproved } from "../../ca/issuance/issue.js";
import { chainFrom, findAuthority } from "../../ca/keys/hierarchy.js";
import { addNames, findAccount, type OrderRow, ordersOf, updateOrder } from "../../store/acme.js";
import { certificateAt, findCertificates } from "../../store/certificates.js";
import type { Database } from "../../store/schema.js";
import { findTransaction, type TransactionRow } from "../../store/transactions.js";
import { certificatesPem } from "../../x509/certificate.js";
import { begin, closed } from "../cmp/transactions.js";
import { base64url } from "../runtime/acme-requests.js";
import type { AccountCall, Reply } from "./calls.js";
import { requestFor } from "./csr.js";
import {
  authorizationsOf,
  type Fault,
  faultIn,
  identifiersOf,
  orderReply,
  ownOrder,
  requesterFor,
  statusOf,
  tagsFor,
} from "./order-state.js";
import { checkUnreplaced } from "./renewal-info.js";
import { payloadOf } from "./signatures.js";

// Takes an order to its certificate, at once or after an operator's approval.

function checkStatus({ ca }: AccountCall, order: OrderRow, wanted: OrderRow["status"]): void {
  const status = statusOf(order, ca.clock());
  if (status !== wanted) fail("order_not_ready", `The order is ${status}, not ${wanted}.`);
}

/** The operator may have begun to demand challenges since the order was made. */
function checkChallenged({ ca, asItself }: AccountCall, order: OrderRow): void {
  const { name, acme } = profileOf(ca, asItself);
  const isMet = authorizationsOf(order).every(({ tried }) => tried && acme.challenges.includes(tried.type));
  if (acme.challenges.length > 0 && !isMet)
    fail("order_not_ready", `The profile "${name}" now demands ${acme.challenges.join(" or ")}. Make a new order.`);
}

/** In the commit. Another request may have finalized the order meanwhile, or given up the account. */
async function checkUnchanged(call: AccountCall, writer: Database, seen: OrderRow): Promise<void> {
  checkStatus(call, await ownOrder(call, seen.id, writer), seen.status);
  await credentialOf(call.ca, writer, (await findAccount(writer, "id", call.account.id)) ?? call.account);
  if (seen.replaces !== null) await checkUnreplaced(writer, seen.replaces);
}

/** For one account. */
const maximumHeld = 20;

function channelFor(
  call: AccountCall,
  requester: Requester,
  order: OrderRow,
  csr: Buffer,
  held?: TransactionRow,
): Channel {
  return {
    reference: order.id,
    takesEnvelope: false,
    awaitsAcceptance: false,
    async recordIssued(writer, { sequence }) {
      await checkUnchanged(call, writer, order);
      if (held !== undefined) await advance(writer, held, closed);
      await updateOrder(writer, order.id, { status: "valid", certificate: (await certificateAt(writer, sequence)).id });
      await addNames(writer, order.account, tagsFor(call, identifiersOf(order)), sequence);
    },
    async recordHeld(writer, hold) {
      await checkUnchanged(call, writer, order);
      if ((await ordersOf(writer, order.account, ["processing"], call.ca.clock(), maximumHeld)).length >= maximumHeld)
        fail("limit_reached", `The account has ${maximumHeld} orders that wait for the CA's operator.`);
      await begin(call.ca, writer, requester, order.id, { state: "waiting", ...hold, request: csr });
      // After a late approval, its client has as long again to collect it.
      await updateOrder(writer, order.id, { status: "processing", expires: 2 * hold.deadline - call.ca.clock() });
    },
  };
}

const aboutCsr: readonly ErrorCode[] = ["unsupported_algorithm", "malformed_der"];

function blameCsr(error: unknown): never {
  if (error instanceof CertbridgeError && aboutCsr.includes(error.code)) fail("bad_csr", error.message);
  throw error;
}

/** A CSR that is refused leaves the order ready for another. */
export async function finalize(call: AccountCall, id: string): Promise<Reply> {
  const order = await ownOrder(call, id);
  checkStatus(call, order, "ready");
  checkChallenged(call, order);
  const csr = Buffer.from(payloadOf(call.jws, z.object({ csr: base64url })).csr, "base64url");
  const [request, requester] = [
    requestFor(csr, order, call.key),
    await requesterFor(call, identifiersOf(order), order.replaces),
  ];
  await issue(call.ca, requester, request, channelFor(call, requester, order, csr)).catch(blameCsr);
  return orderReply(call, await ownOrder(call, id));
}

async function giveUp(call: AccountCall, writer: Database, { id }: OrderRow, fault: Fault): Promise<void> {
  if ((await ownOrder(call, id, writer)).status === "processing")
    await updateOrder(writer, id, { status: "invalid", error: JSON.stringify(faultIn(fault)) });
}

async function collect(call: AccountCall, order: OrderRow, held: TransactionRow, csr: Buffer): Promise<void> {
  const { ca, asNewcomer, asItself } = call;
  const requester =
    held.requester_id === asItself.id ? await requesterFor(call, identifiersOf(order), order.replaces) : asNewcomer;
  try {
    await issueApproved(
      ca,
      requester,
      requestFor(csr, order, call.key),
      channelFor(call, requester, order, csr, held),
      held,
    );
  } catch (error) {
    if (!(error instanceof CertbridgeError) || errorTable[error.code].httpStatus >= 500) throw error;
    await ca.store.write(async (writer) => {
      // Another of its client's requests may have been faster.
      if ((await findTransaction(writer, held.id))?.state !== "approved") return;
      await endHeldRequest(ca, writer, held, closed, [requester.label, "request.refuse", faultIn(error)]);
      await giveUp(call, writer, order, error);
    });
  }
}

/** As in CMP, an approved request is issued when its client next asks. */
async function followOperator(call: AccountCall, order: OrderRow): Promise<void> {
  const { ca } = call;
  const held = await findTransaction(ca.store.read, order.id);
  const isOpen = held !== undefined && (held.deadline ?? 0) >= ca.clock();
  if (isOpen && held.state === "waiting") return;
  if (isOpen && held.state === "approved" && held.request !== null) return collect(call, order, held, held.request);
  const reason = held?.note ? `: ${held.note}` : ". Ask them why.";
  const message =
    held?.state === "rejected"
      ? `The CA's operator rejected the order${reason}`
      : "The order was not approved in time.";
  await ca.store.write((writer) => giveUp(call, writer, order, { code: "rejected_by_operator", message }));
}

export async function showOrder(call: AccountCall, id: string): Promise<Reply> {
  const order = await ownOrder(call, id);
  if (order.status !== "processing") return orderReply(call, order);
  await followOperator(call, order);
  return orderReply(call, await ownOrder(call, id));
}

export async function showCertificate({ ca, asItself }: AccountCall, serial: string): Promise<Reply> {
  const [row] = await findCertificates(ca.store.read, serial);
  if (row === undefined || !originsOn(row).includes(asItself.id))
    fail("not_found", "The account has no such certificate.");
  const chain = chainFrom(ca, findAuthority(ca.allX509, row.authority), ca.clock());
  return { body: certificatesPem([{ der: row.content }, ...chain]) };
}
