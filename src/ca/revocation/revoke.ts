import { fail } from "../../base/errors.js";
import { type CertificateRow, findCertificates, setRevocation } from "../../store/certificates.js";
import { blockedSince, blockKey, certificatesForKey } from "../../store/keys.js";
import type { Database } from "../../store/schema.js";
import type { RevocationReason } from "../../x509/extensions.js";
import { audit } from "../audit/log.js";
import type { Ca, UnlockedCa } from "../ca.js";
import { approverLabels, type Requester } from "../requester.js";
import { restate } from "./openpgp.js";

export interface Decision {
  readonly actor: string;
  readonly reason: RevocationReason;
  readonly note?: string;
  /** If no operator decided it. */
  readonly requester?: Requester;
}

/** A hold gives way to any reason, and any reason to a compromise. Otherwise the first one stands. */
export function gravity(reason: string | null): number {
  return reason === null ? 0 : reason === "certificateHold" ? 1 : reason === "keyCompromise" ? 3 : 2;
}

async function restateAll(ca: UnlockedCa, transaction: Database, rows: readonly CertificateRow[]): Promise<void> {
  for (const id of new Set(rows.filter(({ kind }) => kind === "openpgp").map((row) => row.id))) {
    const [first, ...rest] = rows.filter((row) => row.id === id);
    if (first === undefined) continue;
    const isFinal = (await blockedSince(transaction, [first.key_hash ?? ""])) !== undefined;
    await restate(ca, transaction, [first, ...rest], isFinal);
  }
}

/** Revokes these issuances, each in its own format. Returns those that it changed. */
export async function revokeIssuances(
  ca: UnlockedCa,
  transaction: Database,
  rows: readonly CertificateRow[],
  { actor, reason, note, requester }: Decision,
): Promise<CertificateRow[]> {
  const now = ca.clock();
  const changed = rows.filter((row) => gravity(reason) > gravity(row.revocation_reason));
  for (const row of changed) {
    await setRevocation(transaction, row, { time: row.revoked ?? now, reason, by: requester?.id ?? null });
    const approvedBy = requester && approverLabels(requester);
    await audit(transaction, now, actor, "certificate.revoke", { id: row.id, reason, note, approvedBy });
  }
  // A hold that an operator has repeated is no longer the requester's to lift.
  const isRepeated = (row: CertificateRow): boolean => row.revocation_reason === reason && row.revoked_by !== null;
  for (const row of requester === undefined ? rows.filter(isRepeated) : [])
    await setRevocation(transaction, row, { time: row.revoked ?? now, reason, by: null });
  await restateAll(ca, transaction, changed);
  return changed;
}

export function compromisedKey(row: CertificateRow | undefined): string {
  if (row?.key_hash == null || row.kind === "attribute")
    fail("usage", "An attribute certificate has no key. Revoke its holder's certificate, or give another reason.");
  return row.key_hash;
}

/** Blocks a key, and revokes all that rests on it. Only this key: anyone can bind someone else's as a subkey. */
export async function revokeKey(
  ca: UnlockedCa,
  transaction: Database,
  id: string,
  keyHash: string,
  decision: Decision,
): Promise<CertificateRow[]> {
  if (await blockKey(transaction, keyHash, ca.clock()))
    await audit(transaction, ca.clock(), decision.actor, "key.block", { keyHash, id });
  return revokeIssuances(ca, transaction, await certificatesForKey(transaction, keyHash), decision);
}

/** The issuances that `revoke` would change now. */
export async function reachOf(ca: Ca, id: string, reason: RevocationReason): Promise<CertificateRow[]> {
  const own = await findCertificates(ca.store.read, id);
  const rows = reason === "keyCompromise" ? await certificatesForKey(ca.store.read, compromisedKey(own[0])) : own;
  return rows.filter((row) => gravity(reason) > gravity(row.revocation_reason));
}

/** Revokes all that was issued under an ID. A compromise reaches all else that rests on its key. */
export function revoke(ca: UnlockedCa, id: string, decision: Decision): Promise<CertificateRow[]> {
  return ca.store.write(async (transaction) => {
    const rows = await findCertificates(transaction, id);
    return decision.reason === "keyCompromise"
      ? revokeKey(ca, transaction, id, compromisedKey(rows[0]), decision)
      : revokeIssuances(ca, transaction, rows, decision);
  });
}

export const isOnHold = ({ revocation_reason }: CertificateRow): boolean => revocation_reason === "certificateHold";

export async function releaseIssuances(
  ca: UnlockedCa,
  transaction: Database,
  rows: readonly CertificateRow[],
  actor: string,
): Promise<void> {
  for (const row of rows) {
    await setRevocation(transaction, row, undefined);
    await audit(transaction, ca.clock(), actor, "certificate.release", { id: row.id });
  }
  await restateAll(ca, transaction, rows);
}

/** Takes what was issued under an ID off hold. */
export function releaseHold(ca: UnlockedCa, id: string, actor: string): Promise<CertificateRow[]> {
  return ca.store.write(async (transaction) => {
    const rows = await findCertificates(transaction, id);
    const held = rows.filter(isOnHold);
    if (held.length === 0) {
      const isRevoked = rows.every(({ state }) => state === "revoked");
      fail("not_found", `${id} is not on hold${isRevoked ? ": it is revoked for good" : ""}.`);
    }
    await releaseIssuances(ca, transaction, held, actor);
    return held;
  });
}
