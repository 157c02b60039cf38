import { fail, within } from "../../base/errors.js";
import { type Issuance, issuancesUnder } from "../../store/certificates.js";
import { issuancesOnKeys } from "../../store/keys.js";
import type { Database } from "../../store/schema.js";
import type { RevocationReason } from "../../x509/extensions.js";
import type { UnlockedCa } from "../ca.js";
import { revocable, speaksForNames } from "../holders/ownership.js";
import { keyOn, keyOrigin } from "../holders/record.js";
import type { Requester } from "../holders/requester.js";
import { writeSigning } from "../signing-ahead.js";
import { checkStillBelieved } from "./bars.js";
import { compromisedKey, hearsayOf, isWorthRevoking, type NamedKey, ownReport } from "./compromise.js";
import { carryOut, changesIn, isEmpty, type Reach, reachOf, revokeChoice } from "./reach.js";
import { releaseWithDependants } from "./release.js";
import { type Decision, isOnHold, wouldChange } from "./status.js";

// Revocations that a holder or an authority asks for (RFC 9483 section 5.1.3). Each returns what it left undone, in
// sentences.

/** The protocol's own record of a request, in the same commit. An error in it undoes all. */
export type RecordRequest = (writer: Database, requester: Pick<Requester, "id" | "label">) => Promise<void>;

export interface RevocationRequest {
  readonly record: RecordRequest;
  /** Serial numbers or fingerprints. One key can have several fingerprints. */
  readonly ids: readonly string[];
  readonly reason: RevocationReason | "release";
}

async function planOwnReport(
  database: Database,
  ca: UnlockedCa,
  named: NamedKey,
  decision: Decision,
): Promise<{ reach: Reach; spared: number }> {
  const report = await ownReport(database, named, ca.clock());
  const reach = await reachOf(database, report, decision, ca.clock());
  if (isEmpty(changesIn(reach, decision)))
    fail("already_revoked", "The certificate is revoked already, and its key is blocked.");
  return { reach, spared: report.spared };
}

async function takeOwnReport(ca: UnlockedCa, writer: Database, named: NamedKey, decision: Decision): Promise<string[]> {
  const { reach, spared } = await planOwnReport(writer, ca, named, decision);
  await carryOut(ca, writer, reach, decision);
  if (spared === 0) return [];
  return [
    "The key is blocked. It is no longer in use here, so the certificates that were obtained with it stay valid. If it was stolen while in use, tell the CA's operator.",
  ];
}

/** For a report that the key has signed, although its certificate authenticates nothing. It writes only if it is news. */
export async function reportOwnKey(
  ca: UnlockedCa,
  record: RecordRequest,
  named: NamedKey,
  label: string,
): Promise<string[]> {
  const requester = { id: keyOrigin(named.key), label };
  const decision = { actor: label, reason: "keyCompromise", requester } as const;
  await planOwnReport(ca.store.read, ca, named, decision);
  return writeSigning(ca, async (writer) => {
    await record(writer, requester);
    return takeOwnReport(ca, writer, named, decision);
  });
}

async function takeHearsay(
  ca: UnlockedCa,
  writer: Database,
  requester: Requester,
  row: Issuance,
  decision: Decision,
): Promise<string[]> {
  const named = within("The reason cannot be keyCompromise", () => compromisedKey(row), "unsupported_request");
  const all = await issuancesOnKeys(writer, [named.key]);
  const own = await revocable(writer, requester, all);
  const others = all.filter((each) => !own.includes(each));
  const hearsay = { ...named, own, others, speaksForNames: speaksForNames(requester) };
  const choice = await hearsayOf(writer, hearsay, ca.clock());
  await revokeChoice(ca, writer, choice, decision);
  const { blocks = [] } = choice;
  if (blocks.some(({ name }) => name === null)) return [];
  const extent = blocks.length > 0 ? "is not blocked, except for the names in those" : "is not blocked";
  return [`Only your own certificates for the key are revoked, and the key ${extent}. Tell the CA's operator.`];
}

async function release(ca: UnlockedCa, writer: Database, requester: Requester, own: Issuance[]): Promise<void> {
  if (!own.some(isOnHold)) fail("unexpected_message", "The certificate is not on hold.");
  const held = own.filter((row) => isOnHold(row) && row.revoked_by === requester.id);
  if (held.length === 0)
    fail("not_the_owner", "Only whoever put a certificate on hold, or the CA's operator, can release it.");
  await releaseWithDependants(ca, writer, held, requester.label);
}

export function requestRevocation(ca: UnlockedCa, requester: Requester, request: RevocationRequest): Promise<string[]> {
  const { record, ids, reason } = request;
  return writeSigning(ca, async (writer) => {
    await record(writer, requester);
    const named = await issuancesUnder(writer, ids);
    const by = { actor: requester.label, requester };
    const onSigningKey = named.find((row) => row.kind !== "attribute" && keyOn(row) === requester.key);
    if (reason === "keyCompromise" && onSigningKey !== undefined)
      return takeOwnReport(ca, writer, compromisedKey(onSigningKey), { ...by, reason });

    await checkStillBelieved(writer, requester);
    const own = await revocable(writer, requester, named);
    if (own.length === 0)
      fail(
        "not_the_owner",
        "The certificate is not yours to revoke. Protect the request with that certificate, or ask the CA's operator.",
      );
    if (reason === "release") return release(ca, writer, requester, own).then(() => []);

    // A person may miss an OpenPGP key long after its certification has ended, while others still encrypt to it.
    const isLost = reason === "keyCompromise" && requester.role === "person";
    const current = own.filter((row) => (isLost ? isWorthRevoking(row, ca.clock()) : ca.clock() <= row.not_after));
    const [first] = current.filter(wouldChange(reason));
    if (first === undefined)
      fail("already_revoked", `The certificate ${current.length > 0 ? "is revoked already" : "has expired"}.`);
    if (reason === "keyCompromise") return takeHearsay(ca, writer, requester, first, { ...by, reason });
    await revokeChoice(ca, writer, { issuances: current }, { ...by, reason });
    return [];
  });
}
