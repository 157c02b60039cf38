import type { Seconds } from "../../base/time.js";
import type { KeyType } from "../../crypto/key-spec.js";
import type { HeldOptions } from "../files/held.js";
import type { WaitingRequest } from "../files/waiting.js";
import type { ConnectionOptions } from "../tasks/connection.js";

// What the renewals of the three kinds of certificate have in common.

export interface RenewOptions extends ConnectionOptions, HeldOptions {
  readonly ifDue?: boolean;
  readonly rekey?: boolean;
  /** With `rekey`. By default, the new key is of the old one's kind. */
  readonly keyType?: KeyType;
  readonly updateTrust?: boolean;
  /** Ask for a new root even if it would only be mentioned, since a person reads the notes. */
  readonly mentionsNewRoot?: boolean;
  /** For X.509: the file of a key to certify in the place of the old one, which is left as it is. */
  readonly newKey?: string;
  readonly p12Legacy?: boolean;
  readonly journal?: WaitingRequest;
  readonly approve?: boolean;
  readonly validity?: Seconds;
  readonly userId?: string[];
}

export interface Period {
  readonly notBefore: Seconds;
  readonly notAfter: Seconds;
}

/** A certificate that the CA has issued, and we have confirmed. */
export interface Renewed {
  readonly id: string;
  readonly names: readonly string[];
  readonly notAfter: Seconds | undefined;
  readonly changes: readonly string[];
  /** Without any secret, as PEM or armor. */
  readonly certificate: string;
  /** It is in its output file already, with its key. */
  readonly isSaved?: boolean;
  /** Puts it in the place of the old one, in the form that that had. */
  replace(): Promise<Replaced>;
}

export interface Replaced {
  /** Where the old key is now, if it was replaced and could decrypt. */
  readonly oldKeyFile?: string;
}

/** How one kind of certificate is renewed. */
export interface Plan {
  readonly id: string;
  /** It is due when any of these is. */
  readonly periods: readonly Period[];
  /** Finishes an earlier renewal that was interrupted between two files. */
  recover?(): Promise<void>;
  renew(): Promise<Renewed>;
}

export function isInPlace({ output }: RenewOptions, path: string): boolean {
  return output === undefined && path !== "-";
}
