import { fail } from "../../base/errors.js";
import type { Seconds } from "../../base/time.js";
import { type CertificateRow, certificateAt, issuanceStates, lastAmended } from "../../store/certificates.js";
import type { NewIssuance, NewTransaction } from "../../store/changes.js";
import { spendCredential } from "../../store/credentials.js";
import type { CertificateKind, Database } from "../../store/schema.js";
import type { HeldRow } from "../../store/transactions.js";
import { audit } from "../audit/log.js";
import type { UnlockedCa } from "../ca.js";
import { checkUsable, refuseUsedUp } from "../holders/credentials.js";
import { type Claim, issuanceOrigin } from "../holders/record.js";
import { approverLabels, inheritedGrants, originsFor, profileOf, type Requester } from "../holders/requester.js";
import { checkApproved } from "../policy/powers.js";
import { questionFor } from "../revocation/bars.js";
import { restate } from "../revocation/openpgp.js";
import { writeSigning } from "../signing-ahead.js";
import { authorise, type Request } from "./authorising/authorise.js";
import type { Authorised, Context, Signed, Wishes } from "./authorising/steps.js";
import type { Summary } from "./held-requests.js";
import { type Circumstances, recordOf, writeRecord } from "./record.js";
import { checkStanding, dailyLimit } from "./standing.js";

// The one way to a certificate, whatever the protocol. An authenticated requester and a request go in, and a committed
// certificate comes out.

/** How a held request is found again, and until when. */
export interface Hold {
  readonly deadline: Seconds;
  /** The JSON of its `Summary`. */
  readonly summary: string;
  /** The JSON of its `Claim`. */
  readonly claim: string;
}

/** What the answer will have, beyond the certificate that is stored. */
export interface Delivering {
  readonly isProvisional: boolean;
  readonly hasKey: boolean;
  readonly changes: readonly string[];
}

/** What the caller's protocol adds to a request. Its records are part of the same commit, and an error in one undoes all. */
export interface Channel extends Pick<Context, "takesEnvelope" | "originator" | "deliverKey"> {
  /** What the audit log calls this request, if the protocol has a name for it. */
  readonly reference?: string;
  /** Whether the certificate counts only once its requester has accepted it. */
  readonly awaitsAcceptance: boolean;
  recordIssued(writer: Database, issuance: Delivering & { readonly sequence: number }): Promise<void>;
  /** If all that `recordIssued` does is to insert this row, the commit can be one of a group. */
  newTransaction?(issuance: Delivering): NewTransaction;
  recordHeld(writer: Database, hold: Hold): Promise<void>;
}

declare const committed: unique symbol;

/** A certificate that is durably on record, and so may be sent. Only this file makes one. */
export interface Issued extends Pick<Signed, "id" | "authority" | "content" | "notAfter" | "envelope"> {
  readonly [committed]: true;
  readonly kind: CertificateKind;
  readonly changes: readonly string[];
  /** Only its key may read it, since accepting it is the proof of possession. */
  readonly isChallenge: boolean;
  /** It is not valid until its requester has accepted it. */
  readonly isProvisional: boolean;
}

type Granted = Authorised & Wishes;

function contextFor(
  ca: UnlockedCa,
  requester: Requester,
  channel: Pick<Channel, "takesEnvelope" | "originator" | "deliverKey">,
): Context {
  const { takesEnvelope, originator, deliverKey } = channel;
  return { ca, requester, profile: profileOf(ca, requester), now: ca.clock(), takesEnvelope, originator, deliverKey };
}

async function grant(context: Context, request: Request): Promise<Granted> {
  const granted = await authorise(context, request);
  // The commit checks this anyway. Before it, one signature is cheaper than the question.
  if (granted.generatesKeys) await checkStanding(context.ca.store.read, context, granted);
  return granted;
}

function claimOf(requester: Requester, authorised: Authorised): Claim {
  const { kind, holderNames, boundTo, keys } = authorised;
  const origins = [...originsFor(requester, authorised), ...(boundTo ? [issuanceOrigin(boundTo)] : [])];
  return { kind, holderNames, origins: [...new Set(origins)], keys };
}

/** The database settles a race for a credential's last use. */
async function spendUse(writer: Database, { credential }: Requester): Promise<void> {
  if (credential !== undefined && !(await spendCredential(writer, credential.id))) refuseUsedUp();
}

function circumstancesOf(
  { requester, profile, now }: Context,
  granted: Granted,
  isProvisional: boolean,
): Circumstances {
  const { kind, names, possession, hasFreeName } = granted;
  const { holderNames, origins } = claimOf(requester, granted);
  return {
    kind,
    names,
    holderNames,
    origins,
    possession,
    publish: Number(granted.publish),
    issued: now,
    profile: profile.name,
    requester: requester.label,
    requester_id: requester.id,
    grants: JSON.stringify({ ...inheritedGrants(requester, granted), hasFreeName }),
    state: isProvisional ? "unconfirmed" : "valid",
  };
}

function recordFor(
  context: Context,
  granted: Granted,
  signed: Signed,
  isProvisional: boolean,
  { reference }: Channel,
): NewIssuance {
  const { requester, profile } = context;
  const details = {
    profile: profile.name,
    isCa: granted.isCa,
    powers: granted.powers,
    keyGenerated: signed.envelope !== undefined,
    transaction: reference,
    approvedBy: approverLabels(requester),
  };
  const entry = { actor: requester.label, action: "certificate.issue", details } as const;
  return recordOf(signed, circumstancesOf(context, granted, isProvisional), entry);
}

/** False if nothing was written. */
function commitInGroup(
  context: Context,
  granted: Granted,
  record: NewIssuance,
  transaction: NewTransaction,
): Promise<boolean> {
  const { ca, requester } = context;
  return ca.store.commitInGroup({
    kind: "issuance",
    ...record,
    transaction,
    spends: requester.credential?.id,
    question: questionFor(requester, granted),
    limit: dailyLimit(context, granted),
  });
}

/** Names whatever stands in its way. Returns the issuance's number. */
async function commitAlone(writer: Database, context: Context, granted: Granted, record: NewIssuance): Promise<number> {
  const { id, not_before, not_after } = record.certificate;
  await checkStanding(writer, context, granted);
  const earlier = granted.kind === "openpgp" ? await issuanceStates(writer, id) : [];
  if (lastAmended(earlier) >= not_before)
    fail("unavailable", "The key's certifications changed while this one was being made. Try again.");
  const sequence = await writeRecord(writer, record);

  // OpenPGP programs go by the newest certification, so a short one would cut off a longer one that stands.
  const cutsOffLonger = earlier.some((each) => each.state !== "revoked" && each.not_after > not_after);
  if (cutsOffLonger) await restate(context.ca, writer, [await certificateAt(writer, sequence)], false);
  return sequence;
}

async function signAndCommit(
  context: Context,
  granted: Granted,
  channel: Channel,
  use: "spend" | "reserved",
): Promise<Issued> {
  const { ca, requester } = context;
  const isChallenge = granted.possession === "challenged";
  const isProvisional = isChallenge || channel.awaitsAcceptance;
  // Signing stays outside the database's write lock. If the commit then fails, the signature is never seen.
  const signed = await granted.sign();
  const record = recordFor(context, granted, signed, isProvisional, channel);
  const delivering = { isProvisional, hasKey: signed.envelope !== undefined, changes: granted.changes };
  const transaction = use === "spend" ? channel.newTransaction?.(delivering) : undefined;
  const isCommitted = transaction !== undefined && (await commitInGroup(context, granted, record, transaction));
  if (!isCommitted)
    await writeSigning(ca, async (writer) => {
      const sequence = await commitAlone(writer, context, granted, record);
      // A replay has usually used its credential up too, and the channel is the one to name it.
      await channel.recordIssued(writer, { sequence, ...delivering });
      if (use === "spend") await spendUse(writer, requester);
    });
  const { id, authority, content, notAfter, envelope } = signed;
  const { kind, changes } = granted;
  return { id, kind, authority, content, notAfter, envelope, changes, isChallenge, isProvisional } as Issued;
}

/** For a requester that missed its answer. A generated key is never stored, and so cannot be sent again. */
export function issuedEarlier(row: CertificateRow, changes: readonly string[]): Issued {
  const { id, kind, authority, content, not_after: notAfter, state, possession } = row;
  const [isChallenge, isProvisional] = [possession === "challenged", state === "unconfirmed"];
  return { id, kind, authority, content, notAfter, changes, isChallenge, isProvisional } as Issued;
}

function summaryOf({ profile }: Context, { kind, names, key, isCa, powers, changes }: Granted): Summary {
  return { kind, names, key, profile: profile.name, isCa, powers, changes };
}

function hold(context: Context, granted: Granted, channel: Channel): Promise<void> {
  const { ca, requester, profile, now } = context;
  const summary = summaryOf(context, granted);
  return ca.store.write(async (writer) => {
    await checkStanding(writer, context, granted);
    await channel.recordHeld(writer, {
      deadline: now + profile.approval_wait,
      summary: JSON.stringify(summary),
      claim: JSON.stringify(claimOf(requester, granted)),
    });
    await spendUse(writer, requester);
    await audit(writer, now, requester.label, "request.hold", { transaction: channel.reference, ...summary });
  });
}

/** Whether a requester can start anything. A caller asks first if even reading the request is costly. */
export function checkEntitled({ credential }: Requester, now: Seconds): void {
  if (credential !== undefined) checkUsable(credential, now);
}

/** Takes a new request from check to commit. Under a manual profile it is held instead, and its use is reserved. */
export async function issue(
  ca: UnlockedCa,
  requester: Requester,
  request: Request,
  channel: Channel,
): Promise<Issued | "held"> {
  const context = contextFor(ca, requester, channel);
  checkEntitled(requester, context.now);
  const granted = await grant(context, request);
  // An operator is the one who would approve it.
  const isApproved = context.profile.approval === "automatic" || requester.role === "operator";
  if (isApproved) return signAndCommit(context, granted, channel, "spend");
  await hold(context, granted, channel);
  return "held";
}

/** What `issue` would grant now, with every check and no signature. */
export async function preview(ca: UnlockedCa, requester: Requester, request: Request): Promise<Summary> {
  const context = contextFor(ca, requester, { takesEnvelope: false });
  const granted = await authorise(context, request);
  await checkStanding(ca.store.read, context, granted);
  return summaryOf(context, granted);
}

/** Issues a held request that an operator has approved. Every check runs again, because time has passed. */
export async function issueApproved(
  ca: UnlockedCa,
  requester: Requester,
  request: Request,
  channel: Channel,
  held: Pick<HeldRow, "summary">,
): Promise<Issued> {
  const context = contextFor(ca, requester, channel);
  const granted = await grant(context, request);
  const { powers: approved }: Summary = JSON.parse(held.summary ?? "{}");
  if (approved !== undefined) checkApproved(granted.powers, approved, context.profile.max_clock_skew);
  return signAndCommit(context, granted, channel, "reserved");
}
