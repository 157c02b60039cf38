import { toBigInt } from "../../base/bytes.js";
import { fail } from "../../base/errors.js";
import { hour, isoTime, type Seconds } from "../../base/time.js";
import type { UnlockedCa } from "../../ca/ca.js";
import { isReplaced } from "../../store/acme.js";
import { type CertificateRow, findCertificates } from "../../store/certificates.js";
import type { Database } from "../../store/schema.js";
import { formatSerial } from "../../x509/certificate.js";
import type { Reply } from "./calls.js";

// Tells a client when to renew (RFC 9773).

export async function findByRenewalId(ca: UnlockedCa, id: string): Promise<CertificateRow | undefined> {
  const [, issuer, serial] = /^([\w-]{1,100})\.([\w-]{1,100})$/.exec(id) ?? [];
  if (issuer === undefined || serial === undefined)
    fail(
      "malformed_input",
      "A certificate's identifier is its issuer's key identifier, a dot and its serial number, in base64url.",
    );
  const [row] = await findCertificates(ca.store.read, formatSerial(toBigInt(Buffer.from(serial, "base64url"))));
  const authority =
    row?.kind === "x509" && row.state !== "unconfirmed"
      ? ca.allX509.find((each) => each.id === row.authority)
      : undefined;
  return authority?.certificate.keyIdentifier?.toString("base64url") === issuer ? row : undefined;
}

/** Only an order that got its certificate counts, so that a client whose first try failed can make another. */
export async function checkUnreplaced(database: Database, id: string): Promise<void> {
  if (await isReplaced(database, id)) fail("already_replaced", "Another order has replaced that certificate.");
}

/** Usually it opens when `renew --if-due` would begin, and ends well before a reminder is mailed. One that has passed means now. */
function windowOf(ca: UnlockedCa, { state, authority, not_before, not_after }: CertificateRow): [Seconds, Seconds] {
  const now = ca.clock();
  if (state === "revoked" || authority !== ca.issuing.id) return [now - 2 * hour, now - hour];
  const lifetime = not_after - not_before;
  return [not_after - Math.ceil(lifetime / 3), not_after - Math.floor(0.3 * lifetime)];
}

export async function showRenewalInfo(ca: UnlockedCa, id: string): Promise<Reply> {
  const row = (await findByRenewalId(ca, id)) ?? fail("not_found", "This CA has no such certificate.");
  const [start, end] = windowOf(ca, row).map(isoTime);
  return { body: { suggestedWindow: { start, end } }, headers: { "Retry-After": String(hour) } };
}
