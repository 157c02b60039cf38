import { fail, within } from "../../base/errors.js";
import type { Seconds } from "../../base/time.js";
import { CmpCertificates, infoTypes } from "../../cmp/message.js";
import { allHashes } from "../../crypto/hashes.js";
import { decode } from "../../der/index.js";
import {
  type Certificate,
  mergeCertificates,
  parseCertificate,
  primaryKeyOf,
  userIdsOf,
  writeCertificates,
} from "../../openpgp/certificate.js";
import type { Key } from "../../openpgp/key.js";
import { postQuantumType } from "../../openpgp/post-quantum.js";
import { createdAt, expiresAt, isCertification, mayBeIssuedBy, signatureIn } from "../../openpgp/signature.js";
import { type SigningKey, signatureProblem } from "../../openpgp/signing.js";
import { type CertificateView, ownCertificate, viewCertificate } from "../../openpgp/view.js";
import { clockTolerance } from "../cmp/delivery.js";
import { askAbout } from "../cmp/general.js";
import { type Connection, type Identity, Session } from "../cmp/session.js";

// Lets an OpenPGP key speak for itself, and finds the certifications that it has from the CA.

/** The least that is a certificate in version 6. With more of its large signatures, a throttled rr would be too long. */
function onlyPrimary({ primary }: Certificate, { primary: { binding } }: CertificateView): Certificate {
  const followers = primary.followers.filter((packet) => binding && signatureIn(packet)?.value.equals(binding.value));
  return { primary: { ...primary, followers }, components: [] };
}

export function openPgpIdentity(primary: SigningKey, certificate: Certificate, now: Seconds): Identity {
  const view = viewCertificate(certificate, { time: now + clockTolerance, hashes: allHashes });
  // A photo would make every message large.
  const own = ownCertificate({ ...view, userAttributes: [] });
  const sent = postQuantumType(primary.key.algorithm) ? onlyPrimary(own, view) : own;
  return { primary, transferable: writeCertificates([sent]) };
}

/** The CA's OpenPGP keys, which it names to the holder of an OpenPGP key. */
export async function authorityKeys(connection: Connection): Promise<Key[]> {
  const value = await askAbout(new Session(connection), { infoType: infoTypes.caCerts }, {});
  const keys = within(
    "The CA's certificates cannot be read",
    () =>
      (value ? decode(CmpCertificates, value, "caCerts") : []).flatMap((choice) =>
        choice.kind === "openPGPCert" ? primaryKeyOf(parseCertificate(choice.value)) : [],
      ),
    "bad_reply",
  );
  return keys.length > 0 ? keys : fail("bad_reply", "The CA names no OpenPGP key of its own.");
}

export interface Certified {
  readonly userId: string;
  readonly notBefore: Seconds;
  readonly notAfter: Seconds;
}

/** The newest certification by one of these keys, for each User ID that has one and that its holder still uses. */
export function certifiedBy(certificate: Certificate, authorities: readonly Key[], now: Seconds): Certified[] {
  const primary = primaryKeyOf(certificate);
  const inUse = viewCertificate(certificate, { time: now + clockTolerance, hashes: allHashes }).userIds.filter(
    ({ standing }) => standing.state !== "revoked",
  );
  return userIdsOf(mergeCertificates(certificate))
    .filter(({ packet }) => inUse.some(({ own }) => own.packet.body.equals(packet.body)))
    .flatMap(({ packet: identity, followers }) => {
      const [newest] = followers
        .flatMap((packet) => signatureIn(packet) ?? [])
        .filter(
          (signature) =>
            isCertification(signature.type) &&
            authorities.some(
              (key) =>
                mayBeIssuedBy(signature, key) && signatureProblem(signature, key, { primary, identity }) === undefined,
            ),
        )
        .sort((left, right) => createdAt(right) - createdAt(left));
      return newest
        ? {
            userId: identity.body.toString(),
            notBefore: createdAt(newest),
            notAfter: expiresAt(newest) ?? Number.POSITIVE_INFINITY,
          }
        : [];
    });
}
