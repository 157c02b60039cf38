import type { Seconds } from "../base/time.js";

/** The tables of ACME. */
export interface AcmeSchema {
  /** A credential's external account binding. The row outlives its credential, and then binds nothing. */
  acme_bindings: { id: string; credential_id: string; sealed_key: Buffer };

  acme_accounts: {
    id: string;
    credential_id: string;
    /** The public key as a JWK, and its thumbprint. */
    jwk: string;
    thumbprint: string;
    /** A keyed hash of the ID, the credential, the key and the status, so that the database alone cannot make an account. */
    seal: string;
    status: "valid" | "deactivated";
    contact: string;
    /** The binding as its client sent it. */
    binding: string;
  };

  /** Keyed hashes of the names that an account has had a certificate for, and may renew, each with its last issuance. */
  acme_names: { account: string; name: string; certificate: number };

  /** An order that waits for an operator has a row in `transactions` too, under the same ID. */
  acme_orders: {
    id: string;
    account: string;
    status: "pending" | "ready" | "processing" | "valid" | "invalid";
    expires: Seconds;
    /** One for each of its identifiers. */
    authorizations: string;
    not_before: Seconds | null;
    not_after: Seconds | null;
    /** The certificate that it renews, by the identifier of RFC 9773. */
    replaces: string | null;
    /** The serial number of the one that it got. */
    certificate: string | null;
    /** The code and message of what made it invalid. */
    error: string | null;
  };

  /** Only those that have been used. */
  acme_nonces: { id: string; expires: Seconds };
}
