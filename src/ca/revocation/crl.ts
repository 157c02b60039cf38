import { day, hour, type Seconds } from "../../base/time.js";
import { revocations } from "../../store/certificates.js";
import { type CrlRow, findCrl, saveCrl } from "../../store/crls.js";
import { signCrl } from "../../x509/crl.js";
import type { RevocationReason } from "../../x509/extensions.js";
import { asIssuer, type UnlockedCa, withSigner } from "../ca.js";
import type { X509Authority } from "../keys/hierarchy.js";

/** How long a relying party may go on using a CRL, and so the longest that it can miss a revocation. */
const crlLifetime: Seconds = day;
const crlRefresh: Seconds = hour;

export interface SignedCrl {
  readonly content: Buffer;
  readonly thisUpdate: Seconds;
}

/** The CRL of the issuing CA or the attribute authority. A new one is signed when the last is an hour old, or a revocation has outdated it. */
export async function currentCrl(ca: UnlockedCa, authority: X509Authority): Promise<SignedCrl> {
  const { id } = authority;
  const now = ca.clock();
  const fresh = (row: CrlRow | undefined): SignedCrl | undefined =>
    row?.content && now < row.refresh ? { content: row.content, thisUpdate: row.this_update } : undefined;
  return (
    fresh(await findCrl(ca.store.read, id)) ??
    // Inside the transaction, so that no revocation slips between reading and saving, and no number is used twice.
    ca.store.write(async (transaction) => {
      const last = await findCrl(transaction, id);
      const madeMeanwhile = fresh(last);
      if (madeMeanwhile !== undefined) return madeMeanwhile;
      // An entry stays until one CRL after its certificate has expired (RFC 5280 section 3.3).
      const rows = await revocations(transaction, id, last?.this_update ?? 0);
      const entries = rows.map((row) => ({
        serial: row.id,
        time: row.revoked ?? now,
        reason: row.revocation_reason as RevocationReason,
      }));
      const number = (last?.number ?? 0) + 1;
      const content = await signCrl(
        { number, thisUpdate: now, nextUpdate: now + crlLifetime, entries },
        asIssuer(withSigner(ca, authority)),
      );
      // Clients ask for a CRL that is newer than theirs by its time, so two of one second are soon followed by a third.
      const refresh = now + (last?.this_update === now ? 1 : crlRefresh);
      await saveCrl(transaction, { authority: id, number, this_update: now, refresh, content });
      return { content, thisUpdate: now };
    })
  );
}
