import type { Kysely } from "kysely";
import type { Seconds } from "../base/time.js";
import type { AcmeSchema } from "./acme-schema.js";

/**
 * An `intermediate` stands between an outside root and the issuing CA. A `link` is one root's key, certified by another.
 * A `request` is a PKCS#10 request for an issuing CA, which waits for an outside root while it has its key.
 */
export type AuthorityRole =
  "root" | "issuing" | "cmp-signer" | "attribute" | "openpgp-v4" | "openpgp-v6" | "intermediate" | "link" | "request";
export type CertificateKind = "x509" | "openpgp" | "attribute";

/**
 * Whether the CA itself saw that the key's holder asked for a certificate. An authority's word and old self-signatures
 * only claim it. A challenge becomes a proof when it is confirmed.
 */
export type Possession = "proved" | "claimed" | "challenged";

export type TrustRole = "root" | "ra";

/** The tables as the last migration leaves them. Lists and records are JSON text. */
export interface Schema extends AcmeSchema {
  format: { version: number; is_moved: number };

  /** The CA's own certificates. The newest of each role is the one in use. */
  authorities: {
    sequence: number;
    id: string;
    role: AuthorityRole;
    certificate: Buffer;
    /** The ID of its issuer. */
    parent: string | null;
    /** A key record in JSON: the sealed key, or where it is. Null if the key is not this CA's. */
    private_key: string | null;
    /** When its key was declared compromised. */
    revoked: Seconds | null;
  };

  /** The certificates that the CA issued to its own server: for HTTPS, by their names, and for key agreement. */
  server_keys: { names: string; id: string; private_key: string };

  credentials: {
    /** Random, so that a credential added again under an old reference inherits nothing. */
    id: string;
    reference: string;
    sealed_secret: Buffer;
    profile: string;
    grants: string;
    /** Null for no limit. */
    max_uses: number | null;
    uses: number;
    created: Seconds;
    expires: Seconds;
  };

  /** Outside roots and registration authorities. */
  trusted: {
    /** Random, as a credential's is. */
    id: string;
    name: string;
    role: TrustRole;
    fingerprint: string;
    /** A DER SEQUENCE OF: the trusted certificate, and then any that help to reach it. */
    certificates: Buffer;
    crls: Buffer | null;
    crls_until: Seconds | null;
    profile: string;
    grants: string;
    /** 1 if each device under a root may have any name in the patterns, else 0. */
    shares_names: number;
    added: Seconds;
  };

  /** One row for each issuance. An OpenPGP key that enrols again has several rows with one `id`. */
  certificates: {
    sequence: number;
    id: string;
    kind: CertificateKind;
    authority: string;
    names: string;
    /** The SHA-256 of the key's SubjectPublicKeyInfo, and of `content`. An attribute certificate has its holder's, if we know it. */
    key_hash: string | null;
    content_hash: string;
    content: Buffer;
    /** 0 if the requester asked that it not be published, else 1. */
    publish: number;
    not_before: Seconds;
    not_after: Seconds;
    issued: Seconds;
    profile: string;
    requester: string;
    requester_id: string;
    /** What the certificate's holder inherits from the credential that it was issued under. */
    grants: string;
    state: "unconfirmed" | "valid" | "revoked";
    revoked: Seconds | null;
    revocation_reason: string | null;
    /** The ID of the requester that alone revoked it, and so may take it off hold. */
    revoked_by: string | null;
    /** For a trust signature on a partner's OpenPGP CA: the domain. */
    delegation: string | null;
    /** For OpenPGP: the CA's later signatures, each after its User ID, and the date that the next must exceed. */
    amendments: Buffer | null;
    amended: Seconds | null;
    /** The canonical names that authorised it, and what it descends from. `holdings` and `descent` index them. */
    holder_names: string;
    origins: string;
    /** What `keyIdentity` gives for its key. Null where that is `key_hash`, as for nearly every key. */
    key_identity: string | null;
    possession: Possession;
    /** The serial number of its renewal, if its profile ended its powers with that. */
    replaced_by: string | null;
  };

  /** The origins that an issuance has from ancestors that were archived. `descent` has them too. */
  grafts: { certificate: number; origin: string };

  /**
   * Spares the search for renewals of the X.509 certificates that have no row here. `renewed_until` is 0 if the successor
   * has other names. The row for certificate 0 has the last issuance that was looked at. It can be emptied at any time.
   */
  successors: { certificate: number; successor: number; renewed_until: Seconds };

  holdings: { name: string; certificate: number };
  descent: { origin: string; certificate: number };

  /** The identities of the subkeys that were in use when an OpenPGP certificate was issued, or were uploaded to it. */
  subkeys: { certificate: number; key_hash: string };

  /** What relying parties can look a certificate's ID up by. It is never pruned, so each match is checked again. */
  terms: { term: string; id: string; since: Seconds };

  /** What was sent to the keyserver for an OpenPGP key, vetted and merged. `is_revoked` is 1 once that revokes the key. */
  uploads: { id: string; content: Buffer; is_revoked: number };

  /** The identities of the keys that they themselves or an operator reported compromised. */
  blocked_keys: { key_hash: string; blocked: Seconds };

  /** The same on anyone else's word, which binds only the names that they speak for. */
  name_blocks: { key_hash: string; name: string; blocked: Seconds };

  /** The canonical names that were offboarded. */
  barred_names: { name: string; barred: Seconds; note: string | null };

  /** Kept after they end, since that is what makes a replay fail. */
  transactions: {
    id: string;
    requester_id: string;
    requester: string;
    state: "challenged" | "waiting" | "approved" | "rejected" | "unconfirmed" | "closed";
    created: Seconds;
    /** When the next step stops being possible. Null once closed. */
    deadline: Seconds | null;
    /** The nonce that the requester's next message must echo. While it polls, the one before follows. */
    nonce: Buffer | null;
    request_id: string | null;
    /** The certificates that authenticated the first message, since later ones may leave them out. */
    sender: Buffer | null;
    /** While it waits for an operator or for the answer to a challenge: the request as it came, and what it asks for. */
    request: Buffer | null;
    summary: string | null;
    /** The names, origins and keys by which a revocation finds it. */
    claim: string | null;
    /** The operator's reason for rejecting it. */
    note: string | null;
    certificate: number | null;
    /** What it takes to send the certificate again, for as long as its requester may have missed it. */
    reply: string | null;
    /** While it is open, under a profile with rules for renewals: the issuance that it renews. */
    renews: number | null;
    /** The SHA-256 of the number that its requester must send back. */
    challenge: string | null;
  };

  /** The senderNonces of the last weeks under strict profiles, each with a hash of its message. */
  nonces: { nonce: string; message: string; seen: Seconds };

  /** The ID is that of the transaction, and then the serial number of the certificate. */
  encapsulations: { id: string; transaction_id: string; ciphertext: Buffer; sealed_secret: Buffer; created: Seconds };

  /** The PINs that are being tried, or that a token has refused. The ID is a keyed hash of the PIN and the token's label. */
  pin_tries: { id: string; tried: Seconds; is_refused: number };

  /** One piece of news for one recipient. It is kept after it is sent, so that it is not found again. */
  notices: {
    id: string;
    recipient: string;
    content: string;
    state: "waiting" | "sending" | "sent" | "failed" | "dropped";
    /** When it should go, and when it is next tried. The second is null once nothing more will be done. */
    ready: Seconds;
    next_try: Seconds | null;
    keep_until: Seconds;
  };

  /** One row, once a server has run with a mail server. */
  notice_progress: {
    id: number;
    /** The last audit entry that was looked at. Null to start at the log's end. */
    position: number | null;
    restored: Seconds;
    next_follow: Seconds;
    next_survey: Seconds;
    /** While the mail server is away. */
    paused_until: Seconds;
    failure: string | null;
  };

  crls: {
    authority: string;
    number: number;
    this_update: Seconds;
    /** When the next is due. */
    refresh: Seconds;
    /** How many changes of status the authority has had, and how many of them its last CRL shows. */
    changes: number;
    covers: number;
    /** Null once a revocation has outdated it. */
    content: Buffer | null;
  };

  audit: {
    sequence: number;
    time: Seconds;
    actor: string;
    action: string;
    details: string;
    /** Covers this entry and all before it. */
    hash: string;
  };

  /** The CA's signature on the audit entry with this number and hash. */
  checkpoints: { sequence: number; hash: string; time: Seconds; signer: string; signature: Buffer };

  /** The messages whose refusal is in the audit log, so that a replay adds nothing. */
  refusals: { id: string };

  /** How many refusals the audit log has of a requester that can get nothing any more, and a few other counts. */
  futile_requests: { requester_id: string; count: number };
}

/** The database, or a transaction on it. */
export type Database = Kysely<Schema>;
