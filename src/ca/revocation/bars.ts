import { fail } from "../../base/errors.js";
import { allPartsOf } from "../../base/key-identity.js";
import { quote } from "../../base/text.js";
import { isoTime } from "../../base/time.js";
import { issuanceStates } from "../../store/certificates.js";
import type { Question } from "../../store/changes.js";
import { isRevokedByHolder } from "../../store/directory.js";
import { blocksOn, subkeysOf } from "../../store/keys.js";
import type { Database } from "../../store/schema.js";
import { type Finding, findingsFor } from "../../store/standing.js";
import type { Parent } from "../holders/record.js";
import { parentsOf, type Requester } from "../holders/requester.js";

// What a revocation or an offboarding stands in the way of. One can be committed at any moment, so an enrolment is
// checked in the commit that records it. A new check here needs its twin in store/postgres-group.ts.

/** What a request would get, as far as a bar or a block can stand in its way. */
export interface Wanted {
  readonly names: readonly string[];
  /** The canonical names that authorised it. */
  readonly holderNames: readonly string[];
  /** For an attribute certificate: the issuance that its Holder field names. */
  readonly boundTo?: Parent;
  /** The ID of the CA's key that is to sign it. */
  readonly authority: string;
  /** The identities of the keys that the requester brought, or that `boundTo` has. None may be blocked. */
  readonly keys: readonly string[];
  /** If the requester brought one. */
  readonly openPgpKey?: { readonly id: string; readonly revokedSubkeys: readonly string[] };
}

const nothing: Wanted = { names: [], holderNames: [], keys: [], authority: "" };

function refuse({ kind, value, since }: Finding, { boundTo }: Wanted, speakers: readonly Requester[]): void {
  if (kind === "barred")
    fail("name_barred", `${quote(value)} was offboarded at ${isoTime(since)}. Only the CA's operator can readmit it.`);
  if (kind === "authority") fail("unavailable", "The CA's keys have just changed. Try again.");
  if (kind === "revoked" && boundTo !== undefined && !speakers.some(({ held }) => held?.id === value))
    fail("key_revoked", "The holder's certificate was revoked meanwhile.");
  if (kind === "revoked") fail("signer_lapsed", "The certificate that protects the request was revoked meanwhile.");
  if (kind === "blocked")
    fail(
      "key_revoked",
      `A key in the request was reported compromised at ${isoTime(since)}. Replace it with a new one.`,
    );
}

const speakersFor = (requester: Requester | undefined): Requester[] =>
  requester ? [requester, ...(requester.approvers ?? [])] : [];

export function questionFor(requester: Requester | undefined, wanted: Wanted): Question {
  const speakers = speakersFor(requester);
  const parents = [...speakers.flatMap((each) => parentsOf(each, wanted)), ...(wanted.boundTo ? [wanted.boundTo] : [])];
  return {
    names: wanted.holderNames,
    keys: allPartsOf([...wanted.keys, ...speakers.flatMap(({ key }) => key ?? [])]),
    issuances: parents.map(({ sequence }) => sequence),
    parties: speakers.flatMap(({ partyId }) => partyId ?? []),
    authority: wanted.authority,
  };
}

async function checkFindings(database: Database, requester: Requester | undefined, wanted: Wanted): Promise<void> {
  const question = questionFor(requester, wanted);
  const findings = await findingsFor(database, question);
  for (const finding of findings) refuse(finding, wanted, speakersFor(requester));
  if (!question.parties.every((id) => findings.some(({ kind, value }) => kind === "party" && value === id)))
    fail(
      "signer_not_trusted",
      "The CA's operator has just withdrawn the credential or the trust that the request rests on.",
    );
}

/** For a requester that was believed when its message was authenticated. */
export function checkStillBelieved(database: Database, requester: Requester): Promise<void> {
  return checkFindings(database, requester, nothing);
}

async function checkOpenPgpKey(database: Database, isOperator: boolean, wanted: Wanted): Promise<void> {
  const { openPgpKey, names, holderNames } = wanted;
  if (openPgpKey === undefined) return;
  const { id, revokedSubkeys } = openPgpKey;
  const issuances = await issuanceStates(database, id);
  // All that follows needs an earlier issuance.
  if (issuances.length === 0) return;
  if (await isRevokedByHolder(database, id))
    fail("key_revoked", `The key ${id} was revoked by its holder, or by a revoker that it named. Make a new key.`);
  // OpenPGP programs go by the newest certification, so a new one would end a delegation or a hold.
  if (!isOperator && issuances.some(({ delegation, state }) => delegation !== null && state === "valid"))
    fail("trust_not_allowed", `The key ${id} is a partner's CA, which only the CA's operator certifies.`);
  // Someone else's hold is about their own names alone.
  const isBarring = (row: (typeof issuances)[number]): boolean =>
    row.revoked_by === null ||
    row.revoked_by === `openpgp:${id}` ||
    names.some((name) => JSON.parse(row.names).includes(name));
  if (issuances.some((row) => row.revocation_reason === "certificateHold" && isBarring(row)))
    fail("key_revoked", `The key ${id} is on hold. Ask the CA's operator to release it.`);
  // Leaving it out is not enough: relying parties have it, and would go on encrypting to it.
  const revoked = allPartsOf(revokedSubkeys);
  const earlier = (await subkeysOf(database, id)).filter((key) => !revoked.includes(key));
  const blocks = earlier.length > 0 ? await blocksOn(database, earlier) : [];
  if (blocks.some(({ name }) => name === null || holderNames.includes(name)))
    fail(
      "key_revoked",
      `A subkey of ${id} was reported compromised. Revoke it, and send the key with that revocation.`,
    );
}

export async function checkNotBarred(
  database: Database,
  requester: Requester | "operator",
  wanted: Wanted,
): Promise<void> {
  await checkFindings(database, requester === "operator" ? undefined : requester, wanted);
  await checkOpenPgpKey(database, requester === "operator", wanted);
}
