import { fail } from "../../base/errors.js";
import { isoTime, type Seconds } from "../../base/time.js";
import { type CertificateRow, certificateAt, markReplaced } from "../../store/certificates.js";
import type { Database } from "../../store/schema.js";
import { openRenewals } from "../../store/transactions.js";
import type { UnlockedCa } from "../ca.js";
import type { Profile } from "../config/profile.js";
import { profileOf, type Requester } from "../holders/requester.js";
import { revokeIssuances } from "../revocation/status.js";

// A profile's rules for renewing an X.509 certificate, and what then becomes of the old one.

export const endsWithRenewal = ({ renewal }: Profile): boolean => renewal.old_certificate !== "valid";

/** The issuance that this requester would renew, unless its profile has no rules for that. */
export function issuanceUnderRules({ certificate, held }: Requester, profile: Profile): number | undefined {
  const hasRules = endsWithRenewal(profile) || profile.renewal.one_at_a_time;
  return hasRules && certificate !== undefined ? held?.issuances[0]?.sequence : undefined;
}

function checkUnreplaced({ replaced_by }: CertificateRow): void {
  if (replaced_by !== null) fail("renewal_open", `The certificate has been renewed meanwhile, as ${replaced_by}.`);
}

/** Call it in the commit of each step of a renewal. `reference` names that renewal's own transaction. */
export async function checkRenewable(
  writer: Database,
  { name, renewal }: Profile,
  sequence: number,
  reference: string,
  now: Seconds,
): Promise<void> {
  checkUnreplaced(await certificateAt(writer, sequence));
  if (!renewal.one_at_a_time) return;
  const other = (await openRenewals(writer, sequence, now)).find(({ id }) => id !== reference);
  if (other !== undefined)
    fail(
      "renewal_open",
      `The certificate is being renewed in the transaction ${other.id}, and the profile "${name}" allows one renewal at a time. Finish that one, or try again after ${isoTime(other.deadline ?? now)}.`,
    );
}

/**
 * Call it in the commit that makes a renewal valid. Gives the old certificate's ID if that has lost its powers. Only it is
 * revoked, so that its attribute certificates can still be renewed onto the new one.
 */
export async function succeed(
  ca: UnlockedCa,
  writer: Database,
  sequence: number,
  renewal: CertificateRow,
): Promise<string | undefined> {
  const old = await certificateAt(writer, sequence);
  const profile = profileOf(ca, { profileName: old.profile });
  checkUnreplaced(old);
  if (!endsWithRenewal(profile)) return undefined;
  await markReplaced(writer, sequence, renewal.id);
  const decision = { actor: renewal.requester, reason: "superseded", note: `renewed as ${renewal.id}` } as const;
  if (profile.renewal.old_certificate === "superseded") await revokeIssuances(ca, writer, [old], decision);
  return old.id;
}
