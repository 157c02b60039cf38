import { partsOf } from "../../base/key-identity.js";
import type { Seconds } from "../../base/time.js";
import { groupById, type Issuance, setReleased, setRevoked } from "../../store/certificates.js";
import { blocksOn } from "../../store/keys.js";
import type { Database } from "../../store/schema.js";
import type { RevocationReason } from "../../x509/extensions.js";
import { auditEach } from "../audit/log.js";
import type { UnlockedCa } from "../ca.js";
import { keyOn } from "../holders/record.js";
import { approverLabels, type Requester } from "../holders/requester.js";
import { timeOf } from "../signing-ahead.js";
import { restate } from "./openpgp.js";

// Changes the status of exactly the issuances that it is given. `reach.ts` works out which those are.

export interface Decision {
  readonly actor: string;
  readonly reason: RevocationReason;
  readonly note?: string;
  /** If no operator decided it. */
  readonly requester?: Pick<Requester, "id" | "approvers">;
}

/** A hold gives way to any reason, and any reason to a compromise. Otherwise the first one stands. */
export function gravity(reason: string | null): number {
  if (reason === null) return 0;
  if (reason === "certificateHold") return 1;
  return reason === "keyCompromise" ? 3 : 2;
}

export const isOnHold = ({ revocation_reason }: Pick<Issuance, "revocation_reason">): boolean =>
  revocation_reason === "certificateHold";

/** It is valid, or a confirmation or a release can make it so. */
export function isInForce(row: Issuance, now: Seconds): boolean {
  return now <= row.not_after && (row.state !== "revoked" || isOnHold(row));
}

export function wouldChange(reason: RevocationReason): (row: Issuance) => boolean {
  return (row) => gravity(reason) > gravity(row.revocation_reason);
}

async function restateAll(ca: UnlockedCa, writer: Database, rows: readonly Issuance[]): Promise<void> {
  const openPgp = rows.filter(({ kind }) => kind === "openpgp");
  if (openPgp.length === 0) return;
  const blocks = await blocksOn(
    writer,
    openPgp.flatMap((row) => keyOn(row) ?? []),
  );
  const blocked = new Set(blocks.flatMap(({ key, name }) => (name === null ? key : [])));
  for (const changed of groupById(openPgp).values()) {
    const isFinal = changed.some((row) => partsOf(keyOn(row) ?? "").some((part) => blocked.has(part)));
    await restate(ca, writer, changed, isFinal);
  }
}

/** Revokes these issuances, each in its own format. Returns those that it changed. */
export async function revokeIssuances(
  ca: UnlockedCa,
  writer: Database,
  rows: readonly Issuance[],
  { actor, reason, note, requester }: Decision,
): Promise<Issuance[]> {
  const time = timeOf(ca, writer);
  const changed = rows.filter(wouldChange(reason));
  // A hold that an operator has repeated is no longer the requester's to lift.
  const isRepeated = (row: Issuance): boolean => row.revocation_reason === reason && row.revoked_by !== null;
  const repeated = requester === undefined ? rows.filter(isRepeated) : [];
  await setRevoked(writer, [...changed, ...repeated], { time, reason, by: requester?.id ?? null });
  const approvedBy = requester && approverLabels(requester);
  const entries = changed.map(({ id, sequence }) => ({ id, issuance: sequence, reason, note, approvedBy }));
  await auditEach(writer, time, actor, "certificate.revoke", entries);
  await restateAll(ca, writer, changed);
  return changed;
}

export async function releaseIssuances(
  ca: UnlockedCa,
  writer: Database,
  rows: readonly Issuance[],
  actor: string,
): Promise<void> {
  await setReleased(writer, rows);
  const entries = rows.map(({ id, sequence }) => ({ id, issuance: sequence }));
  await auditEach(writer, ca.clock(), actor, "certificate.release", entries);
  await restateAll(ca, writer, rows);
}
