import type { Seconds } from "../base/time.js";
import {
  type Approvals,
  type Certification,
  certificationDigest,
  changedApprovals,
  signApprovals,
} from "./approvals.js";
import { type Certificate, type Component, mergeCertificates, primaryKeyOf } from "./certificate.js";
import type { Key } from "./key.js";
import { type Packet, packetTypes } from "./packet.js";
import { issuerOf, sortSignatures } from "./pruning.js";
import { createdAt } from "./signature.js";
import { isForgery, type SigningKey, signatureProblem } from "./signing.js";
import { vetCertificate } from "./vetting.js";

// A holder's view of other people's certifications, and its changes to their approval.

export interface Offered extends Certification {
  /** Short, and the same for every copy of it. */
  readonly id: string;
  readonly isApproved: boolean;
  readonly isRevoked: boolean;
  /** The key that made it, if that is at hand. */
  readonly issuer: Key | undefined;
  /** A key with its issuer's ID is at hand, and did not make it. */
  readonly isForged: boolean;
}

export interface Identity {
  /** A User ID or a User Attribute. */
  readonly packet: Packet;
  readonly approvals: Approvals;
  readonly offered: readonly Offered[];
}

export function identitiesOf(
  certificate: Certificate,
  keysWithId: (keyId: Buffer) => readonly Key[],
  now: Seconds,
): Identity[] {
  const primary = primaryKeyOf(certificate);
  return vetCertificate(certificate, { keysWithId, keepsUnchecked: true })
    .components.filter(({ packet }) => packet.type !== packetTypes.publicSubkey)
    .flatMap((component): Identity[] => {
      const { packet: identity } = component;
      const { own, approvals, approved, unapproved, revocations } = sortSignatures(component, primary, now);
      const offer = (each: Certification, isApproved: boolean): Offered => {
        const keys = keysWithId(Buffer.from(issuerOf(each), "hex"));
        const problems = keys.map((key) => signatureProblem(each.signature, key, { primary, identity }));
        return {
          ...each,
          id: certificationDigest(each, "sha256").slice(0, 12),
          isApproved,
          isRevoked: revocations.some(
            (other) => issuerOf(other) === issuerOf(each) && createdAt(other.signature) >= createdAt(each.signature),
          ),
          issuer: keys[problems.indexOf(undefined)],
          isForged: problems.length > 0 && problems.every(isForgery),
        };
      };
      const offered = [...approved.map((each) => offer(each, true)), ...unapproved.map((each) => offer(each, false))];
      return own.length > 0 ? [{ packet: identity, approvals, offered }] : [];
    });
}

export interface Choice {
  adds(offered: Offered): boolean;
  withdraws: ((offered: Offered) => boolean) | "all";
}

/** The certificate with new approvals on each of these identities where the choice changes anything. */
export async function approve(
  certificate: Certificate,
  identities: readonly Identity[],
  { adds, withdraws }: Choice,
  signing: () => Promise<SigningKey>,
  now: Seconds,
): Promise<Certificate> {
  const added: Component[] = [];
  for (const { packet, approvals, offered } of identities) {
    const withdraw = withdraws === "all" ? withdraws : offered.filter(withdraws);
    const add = offered.filter((each) => adds(each) && (withdraws === "all" || !withdraws(each)));
    const next = changedApprovals(approvals.approved, { add, withdraw });
    const listed = (approved: typeof next): string =>
      [...approved.values()]
        .flatMap((digests) => [...digests])
        .sort()
        .join();
    // Earlier approvals may be missing from this copy, so withdrawing all is always signed.
    if (withdraws !== "all" && listed(next) === listed(approvals.approved)) continue;
    added.push({ packet, followers: await signApprovals(await signing(), packet, next, approvals, now) });
  }
  return mergeCertificates(certificate, { primary: certificate.primary, components: added });
}
