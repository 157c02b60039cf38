import type { Seconds } from "../../base/time.js";
import type { CertificateKind } from "../../store/schema.js";
import type { UnlockedCa } from "../ca.js";
import type { Profile } from "../config.js";
import type { Validity } from "../policy/validity.js";
import type { Requester } from "../requester.js";

/** What each kind of request is judged against. */
export interface Context {
  readonly ca: UnlockedCa;
  readonly requester: Requester;
  readonly profile: Profile;
  readonly now: Seconds;
  /** Whether the reply can carry a generated key. */
  readonly takesEnvelope: boolean;
}

/** A request that has passed every check. Holding one is the only way to a signature. */
export interface Authorised {
  readonly kind: CertificateKind;
  readonly names: readonly string[];
  /** Its subject has a common name that nobody vouches for. */
  readonly hasFreeName?: boolean;
  readonly isCa?: boolean;
  /** Its requester has yet to prove that it holds the key, by decrypting the certificate. */
  readonly isChallenge?: boolean;
  /** The key as an operator would compare it with its holder's. */
  readonly key: string;
  /** Of the keys that the requester brought, or that its holder has. None may be blocked. */
  readonly keyHashes: readonly string[];
  /** If the requester brought one. */
  readonly openPgpKey?: { readonly id: string; readonly revokedSubkeyHashes: readonly string[] };
  /** How the result differs from what was asked for, in sentences. */
  readonly changes: readonly string[];
  /** Refuses what is beyond a registration authority that wrapped the request. */
  checkApprover(approver: Requester): Promise<void>;
  sign(): Promise<Signed>;
}

/** Signed, but not yet recorded. It must not leave the process. */
export interface Signed extends Validity {
  readonly id: string;
  readonly authority: string;
  readonly keyHash: string | null;
  readonly subkeyHashes?: readonly string[];
  /** What relying parties can look it up by, besides its ID. */
  readonly terms?: readonly string[];
  readonly content: Buffer;
  /** The keys that were generated, in CMS EnvelopedData for the requester. It is never stored. */
  readonly envelope?: Buffer;
}
