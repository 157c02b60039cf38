import { attempt, CertbridgeError } from "../../base/errors.js";
import { decodeMessage, type PkiMessage, type RevDetails, statuses } from "../../cmp/message.js";
import { approvedMessage } from "../../cmp/nesting.js";
import { type ClaimedSender, claimedSender } from "../../cmp/sender.js";
import { anyKeyFromSpki, keyHash } from "../../crypto/spki.js";
import { formatSerial } from "../../x509/certificate.js";
import { type Name, nameKey } from "../../x509/name.js";
import { kinds } from "../cache/kinds.js";
import type { Report } from "../cache/news.js";
import type { Answer } from "../link/exchange.js";
import { lookUp, type Visit } from "./visit.js";

// Tells the cache of the revocations that the CA has taken through this gateway.

/** A key's index and the page have only its fingerprint, which is known here if the key itself has signed. */
function idsOfKey(hash: string, sender: ClaimedSender | undefined): string[] {
  const [, fingerprint] = /^openpgp:(\w+)$/.exec(sender?.label ?? "") ?? [];
  const isOwnKey = sender?.publicKey !== undefined && keyHash(sender.publicKey) === hash;
  return isOwnKey && fingerprint !== undefined ? [hash, fingerprint] : [hash];
}

/** It keeps no part of the request in memory. */
function issuerTest(key: string): (name: Name) => boolean {
  return (name) => nameKey(name) === key;
}

function reportsOn(request: PkiMessage, { certDetails: { issuer, serialNumber, publicKey } }: RevDetails): Report[] {
  if (issuer !== undefined && serialNumber !== undefined)
    return [{ about: "certificate", id: formatSerial(serialNumber), isIssuer: issuerTest(nameKey(issuer)) }];
  const ids = publicKey === undefined ? [] : idsOfKey(keyHash(anyKeyFromSpki(publicKey)), claimedSender(request));
  return ids.map((id) => ({ about: "key", id }));
}

const isAcceptance = ({ body: { value: body } }: PkiMessage): boolean =>
  body.kind === "rp" && body.value.status[0]?.status === statuses.accepted;

function grantedBy(request: PkiMessage, reply: PkiMessage): Report[] {
  const [asked, answered] = [request.body.value, reply.body.value];
  if (answered.kind !== "nested" && !isAcceptance(reply)) return [];
  const approved = approvedMessage(request);
  if (approved !== undefined) return grantedBy(decodeMessage(approved), reply);
  // A batch is answered in its own order.
  if (asked.kind === "nested" && answered.kind === "nested")
    return asked.value.flatMap((bytes, index) => grantedInBytes(() => decodeMessage(bytes), answered.value[index]));
  const [details] = asked.kind === "rr" ? asked.value : [];
  return details === undefined ? [] : reportsOn(request, details);
}

/** One message of a batch may be unreadable, and the next granted. */
function grantedInBytes(readRequest: () => PkiMessage, reply: Buffer | undefined): Report[] {
  const reports = reply === undefined ? [] : attempt(() => grantedBy(readRequest(), decodeMessage(reply)));
  return reports instanceof CertbridgeError ? [] : reports;
}

export function noteCmpRevocations({ cache }: Visit, request: PkiMessage, { content }: Answer): void {
  const { kind } = request.body.value;
  if (kind !== "rr" && kind !== "nested") return;
  for (const report of grantedInBytes(() => request, content)) cache.news.add(report);
}

/** Only where the CA starts a line or a notice, since a holder's own text may look the same. */
const outcomePatterns = {
  text: /^([0-9A-F]{32,64}): (updated)?/gm,
  html: /role="alert"><bdi>([0-9A-F]{32,64}): (updated)?/g,
};

/** For the CA's answer to an upload with a revocation in it. */
export async function noteUploadedRevocations(visit: Visit, { headers, content }: Answer): Promise<void> {
  const pattern = headers["Content-Type"]?.startsWith("text/html") ? outcomePatterns.html : outcomePatterns.text;
  const unchanged: string[] = [];
  for (const [, id = "", outcome] of content.toString().matchAll(pattern)) {
    if (outcome === "updated") visit.cache.news.add({ about: "key", id });
    else unchanged.push(id);
  }
  // Any other outcome leaves open whether the revocation is false or in force. The key as the CA serves it shows which.
  await Promise.allSettled(unchanged.map((id) => lookUp(visit, { kind: kinds.keys, path: `/openpgp/${id}.asc` })));
}
