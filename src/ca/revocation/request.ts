import { fail, within } from "../../base/errors.js";
import { type CertificateRow, findCertificates } from "../../store/certificates.js";
import { certificatesForKey } from "../../store/keys.js";
import type { Database } from "../../store/schema.js";
import type { RevocationReason } from "../../x509/extensions.js";
import type { UnlockedCa } from "../ca.js";
import { revocable } from "../policy/ownership.js";
import type { Requester } from "../requester.js";
import { begin } from "../transactions.js";
import { checkStillHeld } from "./bars.js";
import {
  compromisedKey,
  type Decision,
  gravity,
  isOnHold,
  releaseIssuances,
  revokeIssuances,
  revokeKey,
} from "./revoke.js";

export interface RevocationRequest {
  readonly transactionId: string;
  /** Serial numbers or fingerprints. One key can have several fingerprints. */
  readonly ids: readonly string[];
  readonly reason: RevocationReason | "release";
}

/**
 * Only the key itself proves a compromise. Anyone else's word reaches no further than their own certificates do, since
 * an authority can have any public key certified. Returns whether the key is blocked.
 */
async function reportCompromise(
  ca: UnlockedCa,
  transaction: Database,
  requester: Requester,
  row: CertificateRow,
  decision: Decision,
): Promise<boolean> {
  const keyHash = within("The reason cannot be keyCompromise", () => compromisedKey(row), "unsupported_request");
  const all = await certificatesForKey(transaction, keyHash);
  const own = await revocable(transaction, requester, all);
  // Anyone can get an unconfirmed certificate for any key, so those neither prove nor protect anything.
  const stands = (each: CertificateRow): boolean => each.state === "valid" || isOnHold(each);
  const isOthers = (each: CertificateRow): boolean => stands(each) && each.kind !== "attribute" && !own.includes(each);
  const isBelieved = requester.role === "ra" || row.state === "valid";
  const blocks = requester.held?.keyHash === keyHash || (isBelieved && !all.some(isOthers));
  if (blocks) await revokeKey(ca, transaction, row.id, keyHash, decision);
  else await revokeIssuances(ca, transaction, own, decision);
  return blocks;
}

/** Revokes or releases what a requester owns (RFC 9483 section 5.1.3). Returns what it left undone, in sentences. */
export function requestRevocation(ca: UnlockedCa, requester: Requester, request: RevocationRequest): Promise<string[]> {
  const { transactionId, ids, reason } = request;
  return ca.store.write(async (transaction) => {
    await begin(ca, transaction, requester, transactionId);
    await checkStillHeld(transaction, requester);
    const named = (await Promise.all(ids.map((id) => findCertificates(transaction, id)))).flat();
    const own = await revocable(transaction, requester, named);
    if (own.length === 0)
      fail(
        "not_the_owner",
        "The certificate is not yours to revoke. Protect the request with that certificate, or ask the CA's operator.",
      );

    if (reason === "release") {
      if (!own.some(isOnHold)) fail("unexpected_message", "The certificate is not on hold.");
      const held = own.filter((row) => isOnHold(row) && row.revoked_by === requester.id);
      if (held.length === 0)
        fail("not_the_owner", "Only whoever put a certificate on hold, or the CA's operator, can release it.");
      await releaseIssuances(ca, transaction, held, requester.label);
      return [];
    }
    const current = own.filter(({ not_after }) => ca.clock() <= not_after);
    const [first] = current.filter((row) => gravity(reason) > gravity(row.revocation_reason));
    if (first === undefined)
      fail("already_revoked", `The certificate ${current.length > 0 ? "is revoked already" : "has expired"}.`);
    const decision = { actor: requester.label, reason, requester };
    if (reason !== "keyCompromise") await revokeIssuances(ca, transaction, current, decision);
    else if (!(await reportCompromise(ca, transaction, requester, first, decision)))
      return [
        "Only your own certificates for the key are revoked, and the key is not blocked. Tell the CA's operator.",
      ];
    return [];
  });
}
