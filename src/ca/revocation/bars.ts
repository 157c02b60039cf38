import { fail } from "../../base/errors.js";
import { isoTime } from "../../base/time.js";
import { issuanceStates } from "../../store/certificates.js";
import { isRevokedByHolder } from "../../store/directory.js";
import { blockedSince, subkeysOf } from "../../store/keys.js";
import type { Database } from "../../store/schema.js";
import type { Authorised } from "../issuance/steps.js";
import type { Requester } from "../requester.js";

/** For a requester whose certificate was valid when its message was authenticated. */
export async function checkStillHeld(database: Database, { held }: Requester): Promise<void> {
  if (held && !(await issuanceStates(database, held.id)).some(({ state }) => state === "valid"))
    fail("signer_lapsed", "The certificate that protects the request was revoked meanwhile.");
}

/** Refuses what a revocation bars. One can be committed at any moment, so this runs before signing and again after. */
export async function checkNotBarred(
  database: Database,
  requester: Requester | "operator",
  { keyHashes, openPgpKey, names }: Pick<Authorised, "keyHashes" | "openPgpKey" | "names">,
): Promise<void> {
  if (requester !== "operator") await checkStillHeld(database, requester);
  const since = await blockedSince(database, keyHashes);
  if (since !== undefined)
    fail(
      "key_revoked",
      `A key in the request was reported compromised at ${isoTime(since)}. Replace it with a new one.`,
    );
  if (openPgpKey === undefined) return;

  const { id, revokedSubkeyHashes } = openPgpKey;
  const issuances = await issuanceStates(database, id);
  // All that follows needs an earlier issuance.
  if (issuances.length === 0) return;
  if (await isRevokedByHolder(database, id))
    fail("key_revoked", `The key ${id} was revoked by its holder. Make a new key.`);
  // OpenPGP programs go by the newest certification, so a new one would end a delegation or a hold.
  if (requester !== "operator" && issuances.some(({ delegation, state }) => delegation !== null && state === "valid"))
    fail("trust_not_allowed", `The key ${id} is a partner's CA, which only the CA's operator certifies.`);
  // Someone else's hold is about their own names alone.
  const isBarring = (row: (typeof issuances)[number]): boolean =>
    row.revoked_by === null ||
    row.revoked_by === `openpgp:${id}` ||
    names.some((name) => JSON.parse(row.names).includes(name));
  if (issuances.some((row) => row.revocation_reason === "certificateHold" && isBarring(row)))
    fail("key_revoked", `The key ${id} is on hold. Ask the CA's operator to release it.`);
  // Leaving it out is not enough: relying parties have it, and would go on encrypting to it.
  const earlier = (await subkeysOf(database, id)).filter((hash) => !revokedSubkeyHashes.includes(hash));
  if ((await blockedSince(database, earlier)) !== undefined)
    fail(
      "key_revoked",
      `A subkey of ${id} was reported compromised. Revoke it, and send the key with that revocation.`,
    );
}
