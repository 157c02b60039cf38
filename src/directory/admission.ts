import { hex } from "../base/bytes.js";
import { attempt, CertbridgeError, fail } from "../base/errors.js";
import { sharePart } from "../base/key-identity.js";
import { quote } from "../base/text.js";
import type { Seconds } from "../base/time.js";
import type { Profile } from "../ca/config/profile.js";
import { identityOf } from "../ca/holders/search-terms.js";
import { checkSoundness } from "../ca/policy/keys.js";
import { checkSelfSignatureHashes } from "../ca/policy/self-signature-hashes.js";
import { checkSubkeyStrength } from "../ca/policy/subkeys.js";
import { verdictOn } from "../ca/revocation/openpgp-verdict.js";
import { gravity } from "../ca/revocation/status.js";
import {
  type Certificate,
  type Component,
  mapFollowers,
  mergeCertificates,
  packetIdentity,
  packetsOf,
  primaryKeyOf,
} from "../openpgp/certificate.js";
import { hasUnknownAlgorithm, type Key, parseSubkey, publicKeyOf } from "../openpgp/key.js";
import { type Packet, packetTypes } from "../openpgp/packet.js";
import { keyFlagsProblem } from "../openpgp/post-quantum.js";
import {
  createdAt,
  isRevocation,
  issuerIdOf,
  type Signature,
  signatureIn,
  signaturesIn,
  signatureTypes,
} from "../openpgp/signature.js";
import { findSubpacket, subpacketTypes } from "../openpgp/subpackets.js";
import { expiryIn, flagsOf } from "../openpgp/view.js";

// Which parts of a vetted upload the directory takes. They obey the rules of an enrolment, and a revocation always passes.

export interface Admission {
  readonly admitted: Certificate;
  /** The identities of the subkeys that it binds anew. */
  readonly subkeys: readonly string[];
  /** Why something that its holder still uses was left out. */
  readonly refusals: readonly string[];
}

export interface Rules {
  readonly profile: Profile;
  /** By their identities. */
  readonly blocked: readonly string[];
  readonly now: Seconds;
}

/** Those on the parts that are known, and the designation without which a revoker's would not count. */
export function onlyRevocations(vetted: Certificate, known: Certificate): Certificate {
  const gravityOf = (certificate: Certificate): number => gravity(verdictOn(certificate)?.reason ?? null);
  const components = vetted.components.filter(({ packet }) =>
    known.components.some((each) => each.packet.body.equals(packet.body)),
  );
  const keeping = (isKept: (signature: Signature) => boolean): Certificate =>
    mapFollowers({ ...vetted, components }, (followers) =>
      followers.filter((packet) => signaturesIn([packet]).some(isKept)),
    );
  const bare = keeping(({ type }) => isRevocation(type));
  const designated = keeping(
    ({ type, hashed }) => isRevocation(type) || findSubpacket(hashed, subpacketTypes.revocationKey) !== undefined,
  );
  const needsDesignation = gravityOf(mergeCertificates(known, designated)) > gravityOf(mergeCertificates(known, bare));
  return needsDesignation ? designated : bare;
}

function placeOf(packet: Packet, subkey: Key | undefined): string {
  if (subkey !== undefined) return `The subkey ${hex(subkey.fingerprint)}`;
  return packet.type === packetTypes.userId ? `The User ID ${quote(packet.body.toString())}` : "The primary key";
}

function checkSubkey({ profile, blocked }: Rules, subkey: Key, place: string): void {
  checkSubkeyStrength(profile, subkey, place);
  if (hasUnknownAlgorithm(subkey)) return;
  checkSoundness(publicKeyOf(subkey), place);
  if (blocked.some((key) => sharePart(key, identityOf(subkey))))
    fail("key_revoked", `${place} was reported compromised. Replace it with a new one.`);
}

function checkFlags({ algorithm }: Key, signature: Signature, place: string): void {
  const problem = keyFlagsProblem(algorithm, flagsOf(signature));
  if (problem !== undefined) fail("bad_self_signature", `${place} cannot be used: ${problem}.`);
}

/** Old signatures and retired subkeys come along with every export, and nobody needs to be told of them. */
function isInUse(signature: Signature, own: readonly Signature[], subkey: Key | undefined, now: Seconds): boolean {
  const isOverruled = own.some(
    (other) => other.type === signatureTypes.subkeyRevocation || createdAt(other) > createdAt(signature),
  );
  const isExpired = subkey !== undefined && (expiryIn(signature, subkey) ?? Number.POSITIVE_INFINITY) <= now;
  return !isOverruled && !isExpired;
}

export function admit(vetted: Certificate, known: Certificate, rules: Rules): Admission {
  const key = primaryKeyOf(vetted);
  const { keyId } = key;
  const isOwn = (signature: Signature): boolean => issuerIdOf(signature)?.equals(keyId) ?? false;
  const stored = new Set(packetsOf(known).map(packetIdentity));
  const [subkeys, refusals] = [new Set<string>(), new Set<string>()];

  function admitComponent({ packet: head, followers }: Component): Component {
    const subkey = head.type === packetTypes.publicSubkey && followers.length > 0 ? parseSubkey(head.body) : undefined;
    const place = placeOf(head, subkey);
    const earlier = [known.primary, ...known.components].find(({ packet }) => packet.body.equals(head.body));
    const own = signaturesIn([...followers, ...(earlier?.followers ?? [])]).filter(isOwn);
    const isAdmitted = (packet: Packet): boolean => {
      const signature = signatureIn(packet);
      if (!signature || !isOwn(signature) || isRevocation(signature.type) || stored.has(packetIdentity(packet)))
        return true;
      const fault = attempt(() => {
        if (subkey !== undefined) checkSubkey(rules, subkey, place);
        checkFlags(subkey ?? key, signature, place);
        checkSelfSignatureHashes(rules.profile, signature, place, {
          primary: key,
          subkey,
          expires: expiryIn(signature, subkey ?? key),
        });
      });
      const isUsed = isInUse(signature, own, subkey, rules.now);
      if (isUsed && fault instanceof CertbridgeError) refusals.add(fault.message);
      else if (isUsed && subkey !== undefined && !hasUnknownAlgorithm(subkey)) subkeys.add(identityOf(subkey));
      return !(fault instanceof CertbridgeError);
    };
    return { packet: head, followers: followers.filter(isAdmitted) };
  }

  const admitted = { primary: admitComponent(vetted.primary), components: vetted.components.map(admitComponent) };
  return { admitted, subkeys: [...subkeys], refusals: [...refusals] };
}
