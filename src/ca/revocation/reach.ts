import { allPartsOf, partsOf } from "../../base/key-identity.js";
import type { Seconds } from "../../base/time.js";
import type { Issuance } from "../../store/certificates.js";
import { issuancesFrom, issuancesNamed } from "../../store/holders.js";
import { type Block, blocksOn, insertBlock } from "../../store/keys.js";
import type { CertificateKind, Database } from "../../store/schema.js";
import { advanceTransaction, type HeldRow, heldTransactions } from "../../store/transactions.js";
import { auditEach } from "../audit/log.js";
import type { UnlockedCa } from "../ca.js";
import { type Claim, claimOn, holderNamesOn, issuanceOrigin, keyOn, keyOrigin } from "../holders/record.js";
import { type Decision, isInForce, revokeIssuances, wouldChange } from "./status.js";

// Every revocation takes these two steps in one commit: `reachOf` adds what cannot outlast a choice, and
// `carryOut` ends it all. A preview takes only the first.

export interface NewBlock extends Block {
  /** The certificate by which the key was named. */
  readonly id: string;
}

/** What a command or a request has picked out. */
export interface Choice {
  readonly issuances?: readonly Issuance[];
  readonly blocks?: readonly NewBlock[];
  /** The held requests for these names, or of these origins, end too. */
  readonly names?: readonly string[];
  readonly origins?: readonly string[];
  /** Limits the requests that end for their names. */
  readonly kind?: CertificateKind;
}

export interface Reach {
  /** Oldest first. Some may be revoked already. */
  readonly issuances: readonly Issuance[];
  readonly blocks: readonly NewBlock[];
  readonly requests: readonly HeldRow[];
}

export function united(...choices: readonly Choice[]): Required<Omit<Choice, "kind">> {
  return {
    issuances: choices.flatMap(({ issuances = [] }) => issuances),
    blocks: choices.flatMap(({ blocks = [] }) => blocks),
    names: choices.flatMap(({ names = [] }) => names),
    origins: choices.flatMap(({ origins = [] }) => origins),
  };
}

export function distinctIssuances(rows: readonly Issuance[]): Issuance[] {
  const bySequence = new Map(rows.map((row) => [row.sequence, row]));
  return [...bySequence.values()].sort((left, right) => left.sequence - right.sequence);
}

const isAttribute = ({ kind }: Issuance): boolean => kind === "attribute";

/** It names a certificate of this CA as its holder, and not merely a name. */
const isBound = (row: Issuance): boolean => isAttribute(row) && row.key_hash !== null;

/** The attribute certificates for a name that has no certificate once `ending` are revoked. */
async function orphansOf(database: Database, ending: readonly Issuance[], now: Seconds): Promise<Issuance[]> {
  const gone = new Set(ending.map(({ sequence }) => sequence));
  const stays = (row: Issuance): boolean => !isAttribute(row) && isInForce(row, now) && !gone.has(row.sequence);
  const lost = ending.filter((row) => !isAttribute(row) && isInForce(row, now)).flatMap(holderNamesOn);
  const named = await issuancesNamed(database, lost);
  const kept = new Set(named.filter(stays).flatMap(holderNamesOn));
  return named.filter((row) => isAttribute(row) && !isBound(row) && !holderNamesOn(row).some((name) => kept.has(name)));
}

/** Their attribute certificates, and what they have asked for and not yet confirmed. */
async function dependantsOf(
  database: Database,
  chosen: readonly Issuance[],
  { reason, isAboutHolder }: Pick<Decision, "reason"> & { readonly isAboutHolder: boolean },
  now: Seconds,
): Promise<Issuance[]> {
  const children = await issuancesFrom(database, chosen.map(issuanceOrigin));
  const inFlight = reason === "certificateHold" ? [] : children.filter(({ state }) => state === "unconfirmed");
  const ending = [...chosen, ...inFlight];
  // Anyone who may have a name could get a certificate for it and revoke that. They end only what it asked for itself.
  const own = new Set(children.map(({ sequence }) => sequence));
  const orphans = (await orphansOf(database, ending, now)).filter((row) => isAboutHolder || own.has(row.sequence));
  return [...children.filter(isBound), ...inFlight, ...orphans].filter((row) => isInForce(row, now));
}

async function newBlocks(database: Database, wanted: readonly NewBlock[]): Promise<NewBlock[]> {
  const label = ({ key, name }: Block): string => JSON.stringify([key, name]);
  const existing = await blocksOn(
    database,
    wanted.map(({ key }) => key),
  );
  const known = new Set(existing.map(label));
  const isNew = (block: Block): boolean => !known.has(label(block)) && !known.has(label({ ...block, name: null }));
  return [...new Map(wanted.filter(isNew).map((block) => [label(block), block])).values()];
}

/** Whether a held request has one of the names, comes from one of the origins, or has a key that is blocked. */
function claimTest(choice: Choice): (claim: Claim) => boolean {
  const { issuances, blocks, names, origins } = united(choice);
  const everywhere = blocks.filter(({ name }) => name === null).map(({ key }) => keyOrigin(key));
  const ended = new Set([...origins, ...issuances.map(issuanceOrigin), ...everywhere]);
  return (claim) =>
    ((choice.kind ?? claim.kind) === claim.kind && claim.holderNames.some((name) => names.includes(name))) ||
    claim.origins.some((origin) => ended.has(origin)) ||
    blocks.some(
      ({ key, name }) => allPartsOf(claim.keys).includes(key) && (name === null || claim.holderNames.includes(name)),
    );
}

/** An approved request for an OpenPGP key would undo an operator's revocation of it, since the newest signature counts. */
function undoes(issuances: readonly Issuance[], { kind, keys: [primary] }: Claim): boolean {
  return kind === "openpgp" && issuances.some((row) => row.kind === "openpgp" && keyOn(row) === primary);
}

export async function reachOf(database: Database, choice: Choice, decision: Decision, now: Seconds): Promise<Reach> {
  const whole = united(choice);
  const blocks = whole.blocks.flatMap((block) => partsOf(block.key).map((key) => ({ ...block, key })));
  // Neither a requester nor a leaked credential shows that the names or keys in its certificates were its own.
  const isAboutHolder = decision.requester === undefined && whole.origins.length === 0;
  const dependants = await dependantsOf(database, whole.issuances, { ...decision, isAboutHolder }, now);
  const issuances = distinctIssuances([...whole.issuances, ...dependants]);
  const isClaimed = claimTest({ ...choice, issuances, blocks });
  const requests = (await heldTransactions(database, now)).filter((row) => {
    const claim = claimOn(row);
    return isClaimed(claim) || (isAboutHolder && undoes(issuances, claim));
  });
  return { issuances, blocks: await newBlocks(database, blocks), requests };
}

/** Without what it would leave as it is. */
export function changesIn(reach: Reach, { reason }: Decision): Reach {
  return { ...reach, issuances: reach.issuances.filter(wouldChange(reason)) };
}

export function isEmpty({ issuances, blocks, requests }: Reach): boolean {
  return issuances.length + blocks.length + requests.length === 0;
}

/** Returns what it changed. An ended request gives no use back: what was revoked is not to be had again for nothing. */
export async function carryOut(ca: UnlockedCa, writer: Database, reach: Reach, decision: Decision): Promise<Reach> {
  const { actor, reason } = decision;
  const now = ca.clock();
  for (const block of reach.blocks) await insertBlock(writer, block, now);
  const blocks = reach.blocks.map(({ key, id, name }) => ({ keyHash: key, id, name: name ?? undefined }));
  await auditEach(writer, now, actor, "key.block", blocks);

  const note = `it was ended by a revocation (${reason}).`;
  for (const row of reach.requests) await advanceTransaction(writer, row, { state: "rejected", note });
  const requests = reach.requests.map(({ id }) => ({ transaction: id, note }));
  await auditEach(writer, now, actor, "request.reject", requests);
  return { ...reach, issuances: await revokeIssuances(ca, writer, reach.issuances, decision) };
}

export async function revokeChoice(
  ca: UnlockedCa,
  writer: Database,
  choice: Choice,
  decision: Decision,
): Promise<Reach> {
  return carryOut(ca, writer, await reachOf(writer, choice, decision, ca.clock()), decision);
}
