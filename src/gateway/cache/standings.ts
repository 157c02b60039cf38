import { hex } from "../../base/bytes.js";
import { CertbridgeError } from "../../base/errors.js";
import { digest, hashByOid } from "../../crypto/hashes.js";
import { keyHash } from "../../crypto/spki.js";
import { readKeyring } from "../../openpgp/armor.js";
import { type Certificate, primaryKeyOf } from "../../openpgp/certificate.js";
import { signaturesIn, signatureTypes } from "../../openpgp/signature.js";
import { formatSerial } from "../../x509/certificate.js";
import { revocationReasons } from "../../x509/extensions.js";
import { readCertificates } from "../../x509/files.js";
import type { Name } from "../../x509/name.js";
import { type CertId, readStatuses } from "../../x509/ocsp.js";
import type { Report, Standings } from "./news.js";

// Reads which certificates and keys an answer of the CA's shows as good, and which as revoked.

/** It copies the hash, which would otherwise keep the whole answer in memory. */
function issuerTest({ hashAlgorithm, issuerNameHash }: CertId["value"]): (name: Name) => boolean {
  const [hash, expected] = [hashByOid(hashAlgorithm.algorithm), hex(issuerNameHash)];
  return (name) => hash !== undefined && hex(digest(hash, name.der)) === expected;
}

export function standingsInStatus(content: Buffer): Standings {
  const good: string[] = [];
  const revoked: Report[] = [];
  for (const { certID, certStatus } of readStatuses(content)) {
    const id = formatSerial(certID.value.serialNumber);
    if (certStatus.kind === "good") good.push(id);
    // Under a stolen issuer every serial number is revoked, so a client could name any, another issuer's too.
    if (certStatus.kind !== "revoked" || certStatus.value.revocationReason === revocationReasons.cACompromise) continue;
    const revokedAt = certStatus.value.revocationTime;
    revoked.push({ about: "certificate", id, revokedAt, isIssuer: issuerTest(certID.value) });
  }
  return { good, revoked };
}

/** The CA serves a holder's certificate only while it is not revoked. */
export function standingsInChain(content: Buffer): Standings {
  return { good: readCertificates(content).map(({ serial }) => serial), revoked: [] };
}

interface ShownKey {
  readonly ids: readonly string[];
  readonly isRevoked: boolean;
}

function shownKey(certificate: Certificate): ShownKey {
  const { fingerprint, material } = primaryKeyOf(certificate);
  const hashes = material instanceof CertbridgeError ? [] : [keyHash(material)];
  const isRevoked = signaturesIn(certificate.primary.followers).some(
    ({ type }) => type === signatureTypes.keyRevocation,
  );
  return { ids: [hex(fingerprint), ...hashes], isRevoked };
}

function keysInIndex(index: string): ShownKey[] {
  const lines = [...index.matchAll(/^pub:([0-9A-F]+):.*:(\w*)$/gm)];
  return lines.map(([, fingerprint = "", flags = ""]) => ({ ids: [fingerprint], isRevoked: flags.includes("r") }));
}

/** For a keyring, or a keyserver's index. */
export function standingsInKeys(content: Buffer): Standings {
  const isIndex = content.toString("latin1", 0, 5) === "info:";
  const keys = isIndex ? keysInIndex(content.toString()) : readKeyring(content).map(shownKey);
  const good = keys.filter(({ isRevoked }) => !isRevoked).flatMap(({ ids }) => ids);
  const revoked = keys.filter(({ isRevoked }) => isRevoked).flatMap(({ ids }) => ids);
  return { good, revoked: revoked.map((id) => ({ about: "key", id })) };
}

/** The page's verdicts are for people, so every serial number and fingerprint on it counts as shown to be good. */
export function standingsInPage(content: Buffer): Standings {
  const ungrouped = content.toString().replaceAll("</span><span>", "");
  return { good: ungrouped.match(/\b[0-9A-F]{16,64}\b/g) ?? [], revoked: [] };
}
