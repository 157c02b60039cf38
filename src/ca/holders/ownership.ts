import { succeeds } from "../../base/errors.js";
import { certificateAt, findCertificatesByHash, type Issuance } from "../../store/certificates.js";
import type { Database } from "../../store/schema.js";
import { parseAttributeCertificate } from "../../x509/attribute-certificate.js";
import { parseCertificate } from "../../x509/certificate.js";
import { systemActor } from "../audit/log.js";
import { checkOwnHosts } from "../policy/own-hosts.js";
import type { Scope } from "../policy/scope.js";
import { authoriseUserId } from "../policy/user-id.js";
import { authoriseGeneralName, authoriseX509Names } from "../policy/x509-names.js";
import { holderNamesOn, originsOn } from "./record.js";
import type { Requester } from "./requester.js";

// Who may act on what was issued.

export function ownsAttributeCertificate({ id, held }: Requester, row: Issuance): boolean {
  return row.requester_id === id || (held !== undefined && row.key_hash === held.keyHash);
}

/** Whether every name in it is among the patterns. A cross-certificate or a delegation stands for more than its own name, and the CA's HTTPS certificate is its own. */
export async function isWithin(database: Database, scope: Scope, row: Issuance): Promise<boolean> {
  if (row.delegation !== null || row.requester_id === systemActor) return false;
  if (!succeeds(() => checkOwnHosts(scope, holderNamesOn(row)))) return false;
  if (row.kind === "openpgp") {
    const names: string[] = JSON.parse(row.names);
    return names.every((name) => succeeds(() => authoriseUserId(scope, Buffer.from(name))));
  }
  const { content } = await certificateAt(database, row.sequence);
  if (row.kind === "x509") {
    const { subject, altNames, isCa } = parseCertificate(content);
    return !isCa && succeeds(() => authoriseX509Names(scope, subject, altNames, true));
  }
  const { entityName = [] } = parseAttributeCertificate(content).holder;
  if (!entityName.every((name) => succeeds(() => authoriseGeneralName(scope, name, "")))) return false;
  const holders = row.key_hash === null ? [] : await findCertificatesByHash(database, "key_hash", row.key_hash);
  if (holders.length === 0) return entityName.length > 0;
  return (await Promise.all(holders.map((each) => isWithin(database, scope, each)))).every(Boolean);
}

/** Whether it answers for all that has its names, whoever enrolled that. */
export const speaksForNames = ({ role }: Requester): boolean => role === "ra" || role === "person";

async function isOwner(database: Database, requester: Requester, row: Issuance): Promise<boolean> {
  const { role, id, held, scope } = requester;
  if (held?.id === row.id || (row.kind === "attribute" && ownsAttributeCertificate(requester, row))) return true;
  if (requester.account !== undefined) return originsOn(row).includes(requester.account);
  if (role === "credential") return row.requester_id === id;
  return speaksForNames(requester) && (row.requester_id === id || (await isWithin(database, scope, row)));
}

/** Those of the issuances that a requester may revoke, with the approval of each authority that wrapped its request. */
export async function revocable(
  database: Database,
  requester: Requester,
  rows: readonly Issuance[],
): Promise<Issuance[]> {
  const allowed: Issuance[] = [];
  for (const row of rows) {
    const approvals = (requester.approvers ?? []).map(({ scope }) => isWithin(database, scope, row));
    if ((await Promise.all([isOwner(database, requester, row), ...approvals])).every(Boolean)) allowed.push(row);
  }
  return allowed;
}
