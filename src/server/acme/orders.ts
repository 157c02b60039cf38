import { randomBytes } from "node:crypto";
import { z } from "zod";
import { hex } from "../../base/bytes.js";
import { fail, within } from "../../base/errors.js";
import { quote } from "../../base/text.js";
import { day, type Seconds } from "../../base/time.js";
import type { ChallengeType } from "../../ca/config/acme.js";
import type { Profile } from "../../ca/config/profile.js";
import { originsOn } from "../../ca/holders/record.js";
import { profileOf } from "../../ca/holders/requester.js";
import { checkNamesAhead } from "../../ca/issuance/authorising/names-ahead.js";
import { checkEntitled } from "../../ca/issuance/issue.js";
import { grantValidity, type Validity } from "../../ca/policy/validity.js";
import { insertOrder, type OrderRow, ordersOf } from "../../store/acme.js";
import type { AccountCall, Reply } from "./calls.js";
import { type Authorization, orderReply, requesterFor } from "./order-state.js";
import { checkUnreplaced, findByRenewalId } from "./renewal-info.js";
import { payloadOf } from "./signatures.js";
import { generalNameOf, type Identifier, isWildcard, readIdentifier } from "./validation/identifiers.js";

// New orders (RFC 8555 section 7.4). Policy has allowed every name in one before a challenge can be tried for it.

const orderLifetime: Seconds = day;

/** An account's orders of the last day that have led to no certificate. It bounds the challenges that can be tried too. */
export const maximumUnfinished = 300;

const time = z.iso.datetime({ offset: true }).transform((text): Seconds => Math.floor(Date.parse(text) / 1000));

const newOrder = z.object({
  identifiers: z
    .array(z.object({ type: z.string(), value: z.string() }))
    .min(1)
    .max(100),
  notBefore: time.optional(),
  notAfter: time.optional(),
  replaces: z.string().max(200).optional(),
  profile: z.string().optional(),
});

function challengesFor({ name, acme }: Profile, identifier: Identifier): ChallengeType[] {
  const fits = (type: ChallengeType): boolean =>
    type === "dns-01" ? identifier.type === "dns" : !isWildcard(identifier);
  const offered = acme.challenges.filter(fits);
  if (offered.length === 0 && acme.challenges.length > 0)
    fail(
      "name_not_allowed",
      `The profile "${name}" demands ${acme.challenges.join(" or ")}, which cannot prove ${quote(identifier.value)}.`,
    );
  return offered;
}

function newAuthorization(profile: Profile, identifier: Identifier): Authorization {
  const offered = challengesFor(profile, identifier);
  const status = offered.length > 0 ? "pending" : "valid";
  return { identifier, offered, status, token: randomBytes(32).toString("base64url") };
}

/** CMP would cut it short and say so. ACME has no way to say that, and so must refuse. */
function checkValidity({ ca }: AccountCall, profile: Profile, asked: Partial<Validity>): void {
  const { max_clock_skew: skew, x509 } = profile;
  const limits = { now: ca.clock(), skew, lifetime: x509.validity, issuerNotAfter: ca.issuing.notAfter };
  const [place, changes] = ["The order's notBefore and notAfter cannot be granted", [] as string[]];
  within(place, () => grantValidity(asked, limits, changes), "malformed_input");
  if (changes.length > 0) fail("malformed_input", `${place}. Leave them out, or change them. ${changes.join(" ")}`);
}

/** RFC 9773 section 5. A client that has had to register anew still names its old certificate, which then links nothing. */
async function replacedBy(
  { ca, asItself }: AccountCall,
  id: string,
  identifiers: readonly Identifier[],
): Promise<string | null> {
  const row = await findByRenewalId(ca, id);
  if (row === undefined || !originsOn(row).includes(asItself.id)) return null;
  const names: string[] = JSON.parse(row.names);
  if (!identifiers.some(({ value }) => names.includes(value)))
    fail("malformed_input", "The certificate that the order replaces has none of its names.");
  await checkUnreplaced(ca.store.read, id);
  return id;
}

export async function createOrder(call: AccountCall): Promise<Reply> {
  const { ca, account } = call;
  const asked = payloadOf(call.jws, newOrder);
  const identifiers = [...new Map(asked.identifiers.map(readIdentifier).map((each) => [each.value, each])).values()];
  const requester = await requesterFor(call, identifiers);
  const [profile, now] = [profileOf(ca, requester), ca.clock()];
  if ((asked.profile ?? profile.name) !== profile.name)
    fail("profile_not_allowed", `You may use the profile "${profile.name}". Name that one, or none.`);
  checkEntitled(requester, now);
  await checkNamesAhead(ca, requester, identifiers.map(generalNameOf));
  checkValidity(call, profile, asked);
  const authorizations = identifiers.map((each) => newAuthorization(profile, each));
  const order: OrderRow = {
    id: hex(randomBytes(16)),
    account: account.id,
    status: authorizations.every(({ status }) => status === "valid") ? "ready" : "pending",
    expires: now + orderLifetime,
    authorizations: JSON.stringify(authorizations),
    not_before: asked.notBefore ?? null,
    not_after: asked.notAfter ?? null,
    replaces: asked.replaces === undefined ? null : await replacedBy(call, asked.replaces, identifiers),
    certificate: null,
    error: null,
  };
  await ca.store.write(async (writer) => {
    const unfinished = await ordersOf(
      writer,
      account.id,
      ["pending", "ready", "processing", "invalid"],
      now,
      maximumUnfinished,
    );
    if (unfinished.length >= maximumUnfinished)
      fail(
        "limit_reached",
        `The account has ${maximumUnfinished} orders that have led to no certificate. Each counts for a day.`,
      );
    await insertOrder(writer, order);
  });
  return orderReply(call, order, 201);
}
