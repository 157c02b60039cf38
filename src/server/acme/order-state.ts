import { type CertbridgeError, fail } from "../../base/errors.js";
import { isoTime, type Seconds } from "../../base/time.js";
import type { ChallengeType } from "../../ca/config/acme.js";
import { nameTags } from "../../ca/holders/acme-accounts.js";
import { issuanceOrigin } from "../../ca/holders/record.js";
import type { Requester } from "../../ca/holders/requester.js";
import { endHeldRequest } from "../../ca/issuance/held-requests.js";
import { holderNamesIn } from "../../ca/policy/holder-names.js";
import { hasOnlyNames } from "../../ca/revocation/compromise.js";
import { findOrder, lastIssuances, type OrderRow } from "../../store/acme.js";
import { issuancesAt } from "../../store/certificates.js";
import type { Database } from "../../store/schema.js";
import { findTransaction } from "../../store/transactions.js";
import { closed } from "../cmp/transactions.js";
import { problemOf } from "../runtime/acme-requests.js";
import type { AccountCall, Reply } from "./calls.js";
import { findByRenewalId } from "./renewal-info.js";
import type { Identifier } from "./validation/identifiers.js";

// An order as it is stored, and as its client sees it.

export type Fault = Pick<CertbridgeError, "code" | "message">;

export const faultIn = ({ code, message }: Fault): Fault => ({ code, message });

/** Each belongs to one order, and is never used for another. */
export interface Authorization {
  readonly identifier: Identifier;
  readonly status: "pending" | "valid" | "invalid" | "deactivated";
  /** Empty if the credential is all that it takes. */
  readonly offered: readonly ChallengeType[];
  readonly token: string;
  /** The challenge that the client has chosen. */
  readonly tried?: { readonly type: ChallengeType; readonly time: Seconds; readonly fault?: Fault };
}

export const authorizationsOf = (order: OrderRow): Authorization[] => JSON.parse(order.authorizations);

export const identifiersOf = (order: OrderRow): Identifier[] =>
  authorizationsOf(order).map(({ identifier }) => identifier);

export function statusOf({ status, expires }: OrderRow, now: Seconds): OrderRow["status"] {
  return status !== "valid" && expires < now ? "invalid" : status;
}

export async function ownOrder(
  { ca, account }: AccountCall,
  id: string,
  database: Database = ca.store.read,
): Promise<OrderRow> {
  const order = (await findOrder(database, id)) ?? fail("not_found", "There is no such order. Make a new one.");
  return order.account === account.id ? order : fail("not_the_owner", "The order is another account's.");
}

export const tagsFor = ({ ca, account }: AccountCall, identifiers: readonly Identifier[]): string[] =>
  nameTags(
    ca,
    account,
    identifiers.map(({ value }) => value),
  );

/**
 * Names that the account has had before are a renewal. It descends from the certificate that it `replaces`, or else from
 * the last one, if that had no other names.
 */
export async function requesterFor(
  call: AccountCall,
  identifiers: readonly Identifier[],
  replaces?: string | null,
): Promise<Requester> {
  const { ca, asItself, asNewcomer } = call;
  const earlier = await lastIssuances(ca.store.read, call.account.id, tagsFor(call, identifiers));
  if (earlier.length < identifiers.length) return asNewcomer;
  const named = replaces ? await findByRenewalId(ca, replaces) : undefined;
  const last = new Set(earlier).size === 1 ? await issuancesAt(ca.store.read, earlier) : [];
  const names = holderNamesIn(identifiers.map(({ value }) => value));
  const renewed = (named ? [named] : last).filter((row) => hasOnlyNames(row, names));
  return { ...asItself, origins: [...asItself.origins, ...renewed.map(issuanceOrigin)] };
}

/** Takes an order that nobody can collect any more out of the operator's queue, and gives its use back. */
export async function withdraw({ ca, asItself }: AccountCall, writer: Database, id: string): Promise<void> {
  const held = await findTransaction(writer, id);
  if (held?.state === "waiting" || held?.state === "approved")
    await endHeldRequest(ca, writer, held, closed, [asItself.label, "request.end", { note: "given up by its client" }]);
}

export function orderReply({ ca, base, asItself }: AccountCall, order: OrderRow, httpStatus = 200): Reply {
  const { id, not_before, not_after, certificate, error } = order;
  const [url, status, identifiers] = [`${base}/order/${id}`, statusOf(order, ca.clock()), identifiersOf(order)];
  const body = {
    status,
    expires: isoTime(order.expires),
    identifiers,
    authorizations: identifiers.map((_, index) => `${base}/authorization/${id}/${index}`),
    finalize: `${url}/finalize`,
    notBefore: not_before === null ? undefined : isoTime(not_before),
    notAfter: not_after === null ? undefined : isoTime(not_after),
    replaces: order.replaces ?? undefined,
    certificate: certificate === null ? undefined : `${base}/certificate/${certificate}`,
    error: error === null ? undefined : problemOf(JSON.parse(error)),
  };
  const pause = status === "processing" ? ca.config.profiles.get(asItself.profileName)?.poll_interval : undefined;
  return { status: httpStatus, body, headers: { Location: url, ...(pause && { "Retry-After": String(pause) }) } };
}
