import type { Seconds } from "../../../base/time.js";
import type { PublicKey } from "../../../crypto/public-key.js";
import type { CertificateKind, Possession } from "../../../store/schema.js";
import type { Originator } from "../../../x509/cms/key-recipients.js";
import type { Content } from "../../../x509/cms/signed-data.js";
import type { UnlockedCa } from "../../ca.js";
import type { Profile } from "../../config/profile.js";
import type { Requester } from "../../holders/requester.js";
import type { Powers } from "../../policy/powers.js";
import type { Validity } from "../../policy/validity.js";
import type { Wanted } from "../../revocation/bars.js";

// The types that a request passes through on its way to a signature.

/** What each kind of request is judged against. */
export interface Context {
  readonly ca: UnlockedCa;
  readonly requester: Requester;
  readonly profile: Profile;
  readonly now: Seconds;
  /** Whether the reply can carry a generated key. */
  readonly takesEnvelope: boolean;
  /** The key that protects the reply, if an envelope is to be made with it. */
  readonly originator?: Originator;
  /** Takes the place of the envelope, for a protocol that protects a generated key in a way of its own. */
  readonly deliverKey?: (secret: Content) => Promise<Buffer>;
}

/** A request that has passed every check. Holding one is the only way to a signature. */
export interface Authorised extends Wanted {
  readonly kind: CertificateKind;
  readonly powers: Powers;
  /** Its subject has a common name that nobody vouches for. */
  readonly hasFreeName?: boolean;
  readonly isCa?: boolean;
  /** The CA is to generate a key for it, which can take seconds. */
  readonly generatesKeys?: boolean;
  /** If `challenged`, its requester has yet to prove that it holds the key, by decrypting the certificate. */
  readonly possession: Possession;
  /** The key as an operator would compare it with its holder's. */
  readonly key: string;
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
  /** Its subject's or, in an attribute certificate, its holder's. */
  readonly publicKey: PublicKey | undefined;
  /** By their identities. */
  readonly subkeys?: readonly string[];
  /** What relying parties can look it up by, besides its ID. */
  readonly terms?: readonly string[];
  readonly content: Buffer;
  /** The keys that were generated, in CMS EnvelopedData for the requester. It is never stored. */
  readonly envelope?: Buffer;
}

/** What a request of any kind may add. */
export interface Wishes {
  /** False if the requester asks that the certificate not be published. */
  readonly publish: boolean;
  /** What the protocol has passed over already, in sentences. */
  readonly changes: readonly string[];
}
