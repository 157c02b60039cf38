import { z } from "zod";
import { CertbridgeError, errorTable, fail } from "../../base/errors.js";
import { isoTime, minute, type Seconds } from "../../base/time.js";
import type { ChallengeType } from "../../ca/config/acme.js";
import { checkNamesAhead } from "../../ca/issuance/authorising/names-ahead.js";
import { type OrderRow, updateOrder } from "../../store/acme.js";
import { problemOf } from "../runtime/acme-requests.js";
import type { AccountCall, Reply } from "./calls.js";
import {
  type Authorization,
  authorizationsOf,
  type Fault,
  faultIn,
  ownOrder,
  statusOf,
  withdraw,
} from "./order-state.js";
import { inShare } from "./shares.js";
import { isPostAsGet, payloadOf } from "./signatures.js";
import { generalNameOf, type Identifier, isWildcard } from "./validation/identifiers.js";
import { validate } from "./validation/validate.js";

// Authorizations and their challenges (RFC 8555 section 7.5).

interface Place {
  readonly order: OrderRow;
  readonly index: number;
  readonly authorization: Authorization;
}

function placeIn(order: OrderRow, index: number): Place {
  return {
    order,
    index,
    authorization: authorizationsOf(order)[index] ?? fail("not_found", "There is no such authorization."),
  };
}

function orderStatus({ status }: OrderRow, all: readonly Authorization[]): OrderRow["status"] {
  if (status === "valid" || status === "invalid") return status;
  if (all.some((each) => each.status === "invalid" || each.status === "deactivated")) return "invalid";
  return status === "pending" && all.every((each) => each.status === "valid") ? "ready" : status;
}

/** `change` sees the authorization as it is under the lock, and gives undefined to leave it so. */
function update(
  call: AccountCall,
  { order: { id }, index }: Place,
  change: (now: Place) => Partial<Authorization> | undefined,
): Promise<Place> {
  return call.ca.store.write(async (writer) => {
    const place = placeIn(await ownOrder(call, id, writer), index);
    const changed = change(place);
    if (changed === undefined) return place;
    const all = authorizationsOf(place.order).with(index, { ...place.authorization, ...changed });
    const error = changed.tried?.fault ? JSON.stringify(changed.tried.fault) : place.order.error;
    const fields = { authorizations: JSON.stringify(all), status: orderStatus(place.order, all), error };
    await updateOrder(writer, id, fields);
    if (fields.status === "invalid") await withdraw(call, writer, id);
    return placeIn({ ...place.order, ...fields }, index);
  });
}

function challengeOf(base: string, { order, index, authorization }: Place, type: ChallengeType): object {
  const { token, tried, status } = authorization;
  const common = { type, token, url: `${base}/challenge/${order.id}/${index}/${type}` };
  if (tried?.type !== type) return { ...common, status: "pending" };
  if (tried.fault !== undefined) return { ...common, status: "invalid", error: problemOf(tried.fault) };
  return status === "pending"
    ? { ...common, status: "processing" }
    : { ...common, status: "valid", validated: isoTime(tried.time) };
}

const baseOf = (identifier: Identifier): Identifier => ({
  ...identifier,
  value: identifier.value.replace(/^\*\./, ""),
});

function authorizationReply({ ca, base }: AccountCall, place: Place): Reply {
  const { identifier, status, offered, tried } = place.authorization;
  const { expires } = place.order;
  const shown = status !== "pending" && tried ? [tried.type] : offered;
  const body = {
    identifier: baseOf(identifier),
    wildcard: isWildcard(identifier) || undefined,
    status: expires < ca.clock() && (status === "pending" || status === "valid") ? "expired" : status,
    expires: isoTime(expires),
    challenges: shown.map((type) => challengeOf(base, place, type)),
  };
  return { body };
}

export async function showAuthorization(call: AccountCall, id: string, index: string): Promise<Reply> {
  const place = placeIn(await ownOrder(call, id), Number(index));
  if (isPostAsGet(call.jws)) return authorizationReply(call, place);
  payloadOf(call.jws, z.object({ status: z.literal("deactivated") }));
  const ended = await update(call, place, ({ authorization }) =>
    authorization.status === "invalid" ? undefined : { status: "deactivated" },
  );
  return authorizationReply(call, ended);
}

/** Longer than a validation can take. After it, the worker that began one is taken to have died. */
const patience: Seconds = 2 * minute;

async function faultOf(
  call: AccountCall,
  { identifier, token }: Authorization,
  type: ChallengeType,
): Promise<Fault | undefined> {
  const { ca, account, asItself } = call;
  const checkAllowed = (name: Identifier): Promise<void> => checkNamesAhead(ca, asItself, [generalNameOf(name)]);
  try {
    // The name may have been offboarded since its order was made.
    await checkAllowed(identifier);
    const keyAuthorization = `${token}.${account.thumbprint}`;
    const task = { identifier: baseOf(identifier), token, keyAuthorization, settings: ca.config.acme, checkAllowed };
    return await validate(type, task).then(() => undefined);
  } catch (error) {
    if (!(error instanceof CertbridgeError) || errorTable[error.code].httpStatus >= 500) throw error;
    return faultIn(error);
  }
}

/** There is one try, and it ends before the answer, so that no work outlives its request. */
async function tryChallenge(call: AccountCall, place: Place, type: ChallengeType): Promise<Place> {
  const { clock } = call.ca;
  let isOurs = false;
  const begun = await update(call, place, ({ order, authorization: { status, tried } }) => {
    const isFree = tried === undefined || tried.time + patience < clock();
    isOurs = isFree && status === "pending" && statusOf(order, clock()) !== "valid" && order.expires >= clock();
    return isOurs ? { tried: { type, time: clock() } } : undefined;
  });
  if (!isOurs) return begun;
  const fault = await faultOf(call, begun.authorization, type);
  const outcome = { status: fault ? "invalid" : "valid", tried: { type, time: clock(), fault } } as const;
  return update(call, place, ({ authorization }) => (authorization.status === "pending" ? outcome : undefined));
}

export async function answerChallenge(call: AccountCall, id: string, index: string, name: string): Promise<Reply> {
  const { base, jws } = call;
  const place = placeIn(await ownOrder(call, id), Number(index));
  const type =
    place.authorization.offered.find((each) => each === name) ?? fail("not_found", "There is no such challenge.");
  if (!isPostAsGet(jws)) payloadOf(jws, z.object({}));
  const latest = isPostAsGet(jws) ? place : await inShare(call, () => tryChallenge(call, place, type));
  return { body: challengeOf(base, latest, type), up: `${base}/authorization/${id}/${index}` };
}
