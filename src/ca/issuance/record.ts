import { hex } from "../../base/bytes.js";
import { digest } from "../../crypto/hashes.js";
import { type CertificateRow, insertCertificate } from "../../store/certificates.js";
import { insertTerms } from "../../store/directory.js";
import { insertSubkeys } from "../../store/keys.js";
import type { Database } from "../../store/schema.js";
import type { Signed } from "./steps.js";

type Circumstances = Pick<
  CertificateRow,
  "kind" | "publish" | "issued" | "profile" | "requester" | "requester_id" | "grants" | "state"
> & {
  readonly names: readonly string[];
  readonly delegation?: string;
};

/** Returns the number of the new issuance. */
export async function recordIssuance(
  transaction: Database,
  signed: Signed,
  { names, kind, publish, issued, profile, requester, requester_id, grants, state, delegation }: Circumstances,
): Promise<number> {
  const sequence = await insertCertificate(transaction, {
    kind,
    publish,
    issued,
    profile,
    requester,
    requester_id,
    grants,
    state,
    delegation,
    id: signed.id,
    authority: signed.authority,
    names: JSON.stringify(names),
    key_hash: signed.keyHash,
    content: signed.content,
    content_hash: hex(digest("sha256", signed.content)),
    not_before: signed.notBefore,
    not_after: signed.notAfter,
  });
  await insertSubkeys(transaction, sequence, signed.subkeyHashes ?? []);
  await insertTerms(transaction, signed.id, signed.terms ?? []);
  return sequence;
}
