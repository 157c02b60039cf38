import type { Seconds } from "../../base/time.js";
import { generateKeyObject } from "../../crypto/generation.js";
import type { PrivateKey } from "../../crypto/private-key.js";
import { fromKeyObject } from "../../crypto/spki.js";
import { findServerKey, saveServerKey } from "../../store/authorities.js";
import { type CertificateRow, findCertificates } from "../../store/certificates.js";
import type { Database } from "../../store/schema.js";
import type { Work } from "../../store/writer.js";
import { type Certificate, parseCertificate } from "../../x509/certificate.js";
import { basicConstraints, type Extension, subjectAltName } from "../../x509/extensions.js";
import type { GeneralName } from "../../x509/general-name.js";
import type { Name } from "../../x509/name.js";
import { signCertificate } from "../../x509/sign.js";
import { systemActor } from "../audit/log.js";
import { asIssuer, type UnlockedCa } from "../ca.js";
import { statusExtensions } from "../config/addresses.js";
import { issuanceOrigin } from "../holders/record.js";
import { chainFrom, findAuthority, isUnrevoked } from "../keys/hierarchy.js";
import { holderNamesOf } from "../policy/holder-names.js";
import { grantValidity, largestSkew } from "../policy/validity.js";
import { checkConstraints } from "./authorising/x509.js";
import { recordIssuance } from "./record.js";

// The keys that the CA's server makes for itself when it first needs them. All nodes share each one. Its certificate is
// on record like any other, so it can be listed and revoked.

export interface OwnKey {
  readonly key: PrivateKey;
  readonly certificate: Certificate;
  /** Its issuers. */
  readonly chain: readonly Certificate[];
}

export interface OwnKeyTerms {
  /** What it is stored under. */
  readonly slot: string;
  /** Where the one before stays, if clients may still be using that. */
  readonly formerSlot?: string;
  /** In brackets, which no profile's name has. So the key can ask for nothing over CMP. */
  readonly profile: `(${string})`;
  readonly spec: Parameters<typeof generateKeyObject>[0];
  readonly lifetime: Seconds;
  readonly subject: Name;
  readonly altNames: readonly GeneralName[];
  /** As `list` shows them. */
  readonly names: readonly string[];
  readonly usages: readonly Extension[];
}

interface Stored {
  readonly row: CertificateRow;
  readonly record: string;
}

async function storedIn(database: Database, slot: string): Promise<Stored | undefined> {
  const stored = await findServerKey(database, slot);
  const [row] = stored ? await findCertificates(database, stored.id) : [];
  return stored && row && { row, record: stored.private_key };
}

function isValid(ca: UnlockedCa, { state, not_after, authority }: CertificateRow): boolean {
  return state === "valid" && ca.clock() <= not_after && isUnrevoked(findAuthority(ca.allX509, authority));
}

function isCurrent(ca: UnlockedCa, row: CertificateRow, { lifetime }: OwnKeyTerms): boolean {
  const isDue = row.not_after - ca.clock() < lifetime / 3 && row.not_after < ca.issuing.notAfter;
  return isValid(ca, row) && !isDue && row.authority === ca.issuing.id;
}

function open(ca: UnlockedCa, { row, record }: Stored): OwnKey {
  const certificate = parseCertificate(row.content);
  const key = ca.custody.unseal(record, certificate.publicKey, "A key of the server's");
  return { key, certificate, chain: chainFrom(ca, findAuthority(ca.allX509, row.authority), ca.clock()) };
}

/** Signs a certificate for a new key, and returns the write that records it unless another node was faster. */
async function prepare(ca: UnlockedCa, terms: OwnKeyTerms): Promise<Work<OwnKey>> {
  const { slot, formerSlot, profile, lifetime, subject, altNames, names } = terms;
  const [issuing, now] = [ca.issuing, ca.clock()];
  checkConstraints(issuing, subject, altNames);
  const limits = { now, skew: largestSkew(ca.config), lifetime, issuerNotAfter: issuing.notAfter };
  const validity = grantValidity({}, limits, []);
  const key = await generateKeyObject(terms.spec);
  const publicKey = fromKeyObject(key);
  const extensions = [
    basicConstraints.create({ cA: false }, true),
    ...terms.usages,
    ...(altNames.length > 0 ? [subjectAltName.create(altNames, true)] : []),
    ...statusExtensions(ca.config, issuing.id),
  ];
  const certificate = await signCertificate({ subject, publicKey, extensions, ...validity }, asIssuer(issuing));
  const id = certificate.serial;
  const signed = { id, authority: issuing.id, publicKey, content: certificate.der, ...validity };
  const by = { requester: systemActor, requester_id: systemActor, grants: "{}", profile };
  const facts = { names, holderNames: holderNamesOf(altNames), publish: 1, issued: now, ...by };
  return async (writer) => {
    const old = await storedIn(writer, slot);
    if (old && isCurrent(ca, old.row, terms)) return open(ca, old);
    // As its renewal, it keeps the old one from being listed as due.
    const origins = old ? [issuanceOrigin(old.row)] : [];
    await recordIssuance(
      writer,
      signed,
      { kind: "x509", state: "valid", possession: "proved", origins, ...facts },
      { actor: systemActor, action: "certificate.issue", details: {} },
    );
    if (old && formerSlot) await saveServerKey(writer, { names: formerSlot, id: old.row.id, private_key: old.record });
    await saveServerKey(writer, { names: slot, id, private_key: ca.custody.seal(key) });
    return { key, certificate, chain: chainFrom(ca, issuing, now) };
  };
}

/** It is replaced with a third of its life left, once revoked, and after a rollover. */
export async function ownKey(ca: UnlockedCa, terms: OwnKeyTerms): Promise<OwnKey> {
  const present = await storedIn(ca.store.read, terms.slot);
  if (present && isCurrent(ca, present.row, terms)) return open(ca, present);
  return ca.store.write(await prepare(ca, terms));
}

/** Those that are still valid, newest first. It makes none. */
export async function existingOwnKeys(ca: UnlockedCa, { slot, formerSlot }: OwnKeyTerms): Promise<OwnKey[]> {
  const slots = formerSlot ? [slot, formerSlot] : [slot];
  const stored = await Promise.all(slots.map((each) => storedIn(ca.store.read, each)));
  return stored.flatMap((each) => (each && isValid(ca, each.row) ? open(ca, each) : []));
}
