// What each command prints with --json. The tests hold every such output against these.

import { z } from "zod";

const { strictObject: object, string: text, array: list, boolean: flag, int: count } = z;
const id = text().regex(/^[0-9A-F]+$/);
const time = z.iso.datetime();
const texts = list(text());
const kind = z.enum(["x509", "openpgp", "attribute"]);
const status = z.enum(["valid", "unconfirmed", "expired", "revoked"]);

const entry = object({
  id,
  kind,
  names: texts,
  status,
  notAfter: time,
  delegation: text().optional(),
  renewedBy: id.optional(),
  ownUse: text().optional(),
});
const issuance = object({
  names: texts,
  status,
  issued: time,
  notBefore: time,
  notAfter: time,
  issuer: id,
  profile: text(),
  requester: text(),
  publish: flag(),
  holderNames: texts,
  revocation: object({ time, reason: text() }).nullable(),
});
const anchors = z.union([
  object({
    dir: text(),
    root: text(),
    rootFingerprint: id,
    issuing: id,
    cmpSigner: id,
    openpgpFingerprint: id,
    openpgpV6Fingerprint: id,
  }),
  object({ dir: text(), request: text() }),
]);
const tally = z.record(status, count());
const powers = object({
  lifetime: count(),
  keyUsages: texts.optional(),
  purposes: texts.optional(),
  pathLength: count().optional(),
  trustDepth: count().optional(),
  trustScopes: texts.optional(),
});
const request = object({
  id,
  kind,
  names: texts,
  key: text(),
  profile: text(),
  isCa: flag().optional(),
  powers: powers.optional(),
  changes: texts.optional(),
  requester: text(),
  received: time,
  state: z.enum(["waiting", "approved", "rejected"]),
});
const decided = request.extend({ decision: text() });
const trusted = object({
  name: text(),
  role: z.enum(["root", "ra"]),
  fingerprint: id,
  names: texts,
  notAfter: time,
  profile: text(),
  allow: texts,
  attributes: texts,
  sharesNames: flag(),
  crlsUntil: time.nullable(),
});
const credential = object({
  reference: text(),
  profile: text(),
  allow: texts,
  userIds: texts,
  attributes: texts,
  status: z.enum(["usable", "expired", "used-up"]),
  uses: count(),
  maxUses: count().nullable(),
  expires: time,
  acmeAccounts: count().optional(),
});
const ended = object({
  requests: list(request),
  blockedKeys: list(object({ key: id, id, name: text().nullable() })),
});
const revocation = ended.extend({ stillAllowedBy: object({ credentials: texts, trusted: texts }).optional() });
const offboarding = ended.extend({ removedCredentials: texts, removedTrusted: texts, barred: text().nullable() });
const enrolled = object({
  id,
  kind,
  names: texts,
  notAfter: time.nullable(),
  changes: texts,
  certificate: text(),
  issuer: id.optional(),
  keyFile: text().optional(),
  openpgp: object({ id, names: texts, issuer: id, file: text().optional(), certificate: text() }).optional(),
});
const certification = object({
  id,
  userId: text().nullable(),
  issuer: text(),
  issuerName: text().nullable(),
  created: time,
  check: z.enum(["verified", "unchecked", "revoked", "forged"]),
  approved: flag(),
});
const signature = object({
  fingerprint: text(),
  userId: text(),
  packetsMatch: flag(),
  dialect: z.enum(["pgp", "literal"]).nullable(),
  mismatch: object({ packet: z.enum(["key", "userId", "signature"]), field: text() }).nullable(),
  signatureValid: flag(),
  path: texts.nullable(),
  inDate: flag(),
  revocation: z.enum(["good", "revoked", "unknown", "unchecked"]),
  valid: flag(),
  reason: text().nullable(),
});
const failure = object({ code: text(), message: text() });

/** By command. Any of them can print `error` instead. */
export const outputs = {
  error: object({ error: failure.extend({ failInfo: texts.optional() }) }),
  init: anchors,
  rollover: z.union([anchors, object({ wouldRevoke: list(object({ id, role: text() })), certificates: count() })]),
  "root-crl": object({ renewed: list(object({ root: id, notAfter: time })) }),
  serve: object({ url: text(), httpsUrl: text().optional() }),
  gateway: z.union([
    object({ url: text(), httpsUrl: text().optional(), fingerprint: text().optional() }),
    object({ fingerprint: text() }),
  ]),
  status: object({
    healthy: flag(),
    name: text(),
    database: text(),
    databaseFormat: count(),
    authorities: list(
      object({
        role: text(),
        id,
        keyType: text(),
        key: z.enum(["database", "hsm", "file", "offline", "outside"]),
        notAfter: time,
      }),
    ),
    certificates: z.record(kind, tally),
    usableCredentials: count(),
    pendingRequests: count(),
    auditEntries: count(),
    auditSignedUpTo: count(),
    due: count(),
    expiringNext: list(entry),
    mail: object({
      waiting: count(),
      delay: count(),
      failure: text().optional(),
      unreached: z.array(text()),
    }).optional(),
    problems: texts,
    warnings: texts,
  }),
  "credential add": object({
    reference: text(),
    secret: text(),
    acme: object({ keyId: text(), hmacKey: text() }).optional(),
  }),
  "credential import": list(object({ reference: text(), secret: text().nullable() })),
  "credential list": list(credential),
  "credential remove": object({ reference: text(), references: texts, removed: flag() }),
  "trust add": trusted,
  "trust list": list(trusted),
  "trust crl": object({ name: text(), revoked: count(), crlsUntil: time.nullable() }),
  "trust remove": object({ name: text(), removed: flag() }),
  "pending list": list(request),
  "pending approve": decided,
  "pending reject": decided,
  list: list(entry),
  show: entry.extend({
    replacedBy: id.optional(),
    canOnlyRevokeItself: z.boolean(),
    descendsFrom: texts,
    keyBlocks: list(object({ name: text().nullable(), since: time })),
    issuances: list(issuance),
  }),
  holder: object({
    name: text(),
    barred: object({ since: time, note: text().nullable() }).nullable(),
    certificates: list(entry),
    credentials: list(credential.extend({ isPersonal: flag() })),
    trusted: list(trusted),
    requests: list(request),
    wildcards: list(entry),
    heirs: list(entry),
    trustedAs: texts,
  }),
  export: z.union([
    object({ id, kind, certificate: text() }),
    object({ folder: text(), addresses: count(), domains: texts }),
  ]),
  revoke: z.union([revocation.extend({ revoked: list(entry) }), revocation.extend({ wouldRevoke: list(entry) })]),
  offboard: z.union([offboarding.extend({ revoked: list(entry) }), offboarding.extend({ wouldRevoke: list(entry) })]),
  readmit: z.union([
    object({ name: text(), readmitted: flag() }),
    list(object({ name: text(), since: time, note: text().nullable() })),
  ]),
  unblock: object({ id, key: id, unblocked: flag() }),
  release: object({ released: list(entry) }),
  delegate: z.union([entry, list(entry)]),
  "audit list": list(
    object({ sequence: count(), time, actor: text(), action: text(), details: z.looseObject({}), hash: text() }),
  ),
  "audit checkpoint": object({ format: count(), sequence: count(), hash: text(), time, signer: id, signature: text() }),
  "audit verify": object({
    valid: flag(),
    entries: count(),
    archived: count(),
    checkpoints: count(),
    signedUpTo: count(),
    signedAt: time.nullable(),
    problems: texts,
  }),
  archive: object({ file: text().nullable(), before: time, entries: count(), certificates: count() }),
  backup: object({ file: text(), time, auditEntries: count(), rootKeys: texts }),
  restore: object({ dir: text(), time, auditEntries: count(), credentials: list(credential), trusted: list(trusted) }),
  move: object({ from: text(), to: text(), rows: count() }),
  passphrase: object({ file: text() }),
  completion: object({ shell: text(), script: text() }),
  bootstrap: object({ server: text(), fingerprint: id, config: text(), certificate: text() }),
  issue: z.union([
    enrolled,
    object({ wouldIssue: object({ kind, names: texts, key: text(), profile: text() }).loose() }),
  ]),
  "test-mail": object({ sentTo: z.array(text()) }),
  "retry-pin": object({ forgotten: count() }),
  reissue: object({
    reissued: list(enrolled.extend({ replaces: id, file: text().optional() })).optional(),
    wouldReissue: list(object({ id, names: texts })).optional(),
    failed: list(object({ id: text(), code: text(), message: text() })),
  }),
  enroll: enrolled,
  renew: z.union([
    enrolled.extend({ renewed: z.literal(true), oldKeyFile: text().optional() }),
    object({ renewed: z.literal(false), id, kind, due: time }),
  ]),
  "request-revocation": object({ id, kind, status, reason: text().optional() }),
  convert: object({ keys: list(object({ fingerprint: id, userIds: texts })), skipped: list(failure), keyring: text() }),
  verify: object({
    valid: flag(),
    signatures: list(signature),
    attributeCertificates: list(
      object({ id, holder: texts, attributes: texts, valid: flag(), reason: text().nullable() }),
    ).optional(),
  }),
  approve: z.union([list(certification), object({ id, certifications: list(certification), keyring: text() })]),
  prune: object({ keys: count(), kept: count(), removed: count(), unreadable: count(), keyring: text() }),
  inspect: list(z.looseObject({ type: text() })),
};
