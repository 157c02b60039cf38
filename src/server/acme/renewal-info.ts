import { toBigInt } from "../../base/bytes.js";
import { fail } from "../../base/errors.js";
import { hour, isoTime, type Seconds } from "../../base/time.js";
import type { UnlockedCa } from "../../ca/ca.js";
import { type CertificateRow, findCertificates } from "../../store/certificates.js";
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

/** Usually it opens when `renew --if-due` would begin. One that has passed means now. */
function windowOf(ca: UnlockedCa, { state, authority, not_before, not_after }: CertificateRow): [Seconds, Seconds] {
  const now = ca.clock();
  if (state === "revoked" || authority !== ca.issuing.id) return [now - 2 * hour, now - hour];
  const sixth = Math.ceil((not_after - not_before) / 6);
  return [not_after - 2 * sixth, not_after - sixth];
}

export async function showRenewalInfo(ca: UnlockedCa, id: string): Promise<Reply> {
  const row = (await findByRenewalId(ca, id)) ?? fail("not_found", "This CA has no such certificate.");
  const [start, end] = windowOf(ca, row).map(isoTime);
  return { body: { suggestedWindow: { start, end } }, headers: { "Retry-After": String(hour) } };
}
