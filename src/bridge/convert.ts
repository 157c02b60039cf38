import { attempt, CertbridgeError, fail, within } from "../base/errors.js";
import { isLattice, isMlDsa } from "../crypto/post-quantum/algorithms.js";
import { describeKey } from "../crypto/public-key.js";
import { keyHash } from "../crypto/spki.js";
import type { Component, Certificate as OpenPgpCertificate } from "../openpgp/certificate.js";
import { parseKey } from "../openpgp/key.js";
import { makePacket, type Packet, packetTypes } from "../openpgp/packet.js";
import { type Certificate, certificateLabel, signatureScheme } from "../x509/certificate.js";
import { keepGood, type Skip } from "../x509/files.js";
import { sameName } from "../x509/name.js";
import { checkInOpenPgp, keyDifference, keyFor } from "./key.js";
import { hashIdFor, signatureFor } from "./signature.js";
import { type Dialect, userIdFor } from "./user-id.js";

// Converts X.509 certificates into OpenPGP keys that carry them in subpacket 100.

export interface Conversion {
  readonly dialect: Dialect;
  /** The keys to add to. All that is in them stays as it is, and in its order. */
  readonly keyring?: readonly OpenPgpCertificate[];
  /** Refuse the algorithms that we added to the document's. */
  readonly rfc2440Only?: boolean;
  /** Without it, one certificate that cannot be converted fails all. */
  readonly skip?: Skip;
  /** Told of each ML-DSA CA above a converted certificate. It has no OpenPGP form, and that is no failure. */
  readonly onIssuerLeftOut?: (issuer: Certificate) => void;
}

/** MD5, SHA-1, RIPEMD-160 and MD2 (RFC 2440 section 9.4). */
const rfc2440Hashes = [1, 2, 3, 5];

function checkRfc2440(certificate: Certificate): void {
  const refuse = (what: string): never => fail("not_convertible", `RFC 2440 does not know ${what}.`);
  if (!["rsa", "dsa", "elgamal"].includes(certificate.publicKey.type))
    refuse(`its key, ${describeKey(certificate.publicKey)}`);
  const isKnownHash = rfc2440Hashes.includes(hashIdFor(certificate));
  const scheme = attempt(() => signatureScheme(certificate));
  // MD2 alone has an ID and no scheme.
  if (scheme instanceof CertbridgeError) return;
  if ((scheme.key !== "rsa" && scheme.key !== "dsa") || "pssSaltLength" in scheme)
    refuse(`the algorithm of its signature, ${scheme.key === "rsa" ? "RSASSA-PSS" : scheme.key}`);
  if (!isKnownHash) refuse(`the hash of its signature, ${scheme.hash}`);
}

/** One key of the keyring, as it grows. */
class Entry {
  private readonly primary: Component;
  private readonly components: { packet: Packet; followers: Packet[] }[];
  /** By text: where its next signature goes, and the bodies of those that it has. */
  private readonly userIds = new Map<string, { readonly followers: Packet[]; readonly bodies: Set<string> }>();

  constructor({ primary, components }: OpenPgpCertificate) {
    this.primary = primary;
    this.components = components.map(({ packet, followers }) => ({ packet, followers: [...followers] }));
    for (const { packet, followers } of this.components.filter((each) => each.packet.type === packetTypes.userId)) {
      const text = packet.body.toString("latin1");
      const known = this.userIds.get(text) ?? { followers, bodies: new Set<string>() };
      this.userIds.set(text, known);
      for (const { body } of followers) known.bodies.add(body.toString("latin1"));
    }
  }

  add(userId: Buffer, signature: Buffer): void {
    const text = userId.toString("latin1");
    let known = this.userIds.get(text);
    if (known === undefined) {
      known = { followers: [], bodies: new Set() };
      this.userIds.set(text, known);
      // User IDs come before the subkeys.
      const place = this.components.findLastIndex(({ packet }) => packet.type !== packetTypes.publicSubkey) + 1;
      this.components.splice(place, 0, { packet: makePacket(packetTypes.userId, userId), followers: known.followers });
    }
    const body = signature.toString("latin1");
    if (!known.bodies.has(body)) known.followers.push(makePacket(packetTypes.signature, signature));
    known.bodies.add(body);
  }

  get certificate(): OpenPgpCertificate {
    return { primary: this.primary, components: this.components };
  }
}

/** The name of its numbers, if they are written so that an X.509 signature on it could verify. */
export function reusableKeyHash({ primary }: OpenPgpCertificate): string | undefined {
  const key = attempt(() => parseKey(primary.packet.body));
  if (key instanceof CertbridgeError || key.material instanceof CertbridgeError) return undefined;
  return keyDifference(key, key.material) === undefined ? keyHash(key.material) : undefined;
}

/** The ML-DSA CAs that are, by name, above a certificate whose key OpenPGP can hold. */
function mlDsaIssuersAmong(certificates: readonly Certificate[]): Set<Certificate> {
  const candidates = new Set(certificates.filter(({ isCa, publicKey }) => isCa && isMlDsa(publicKey.type)));
  const issuers = new Set<Certificate>();
  const below = certificates.filter(({ publicKey }) => !isLattice(publicKey.type));
  for (const { issuer } of below) {
    for (const candidate of candidates) {
      if (!sameName(candidate.subject, issuer)) continue;
      candidates.delete(candidate);
      issuers.add(candidate);
      below.push(candidate);
    }
  }
  return issuers;
}

/** Section 1.1 of "OpenPGP Signatures Incorporating X.509 Certificates". Returns the whole keyring. */
export function convertCertificates(
  certificates: readonly Certificate[],
  { dialect, keyring = [], rfc2440Only, skip, onIssuerLeftOut }: Conversion,
): OpenPgpCertificate[] {
  const entries: Entry[] = [];
  const byKey = new Map<string | undefined, Entry>();
  const enter = (key: OpenPgpCertificate, hash: string | undefined): Entry => {
    const entry = new Entry(key);
    entries.push(entry);
    if (!byKey.has(hash)) byKey.set(hash, entry);
    return entry;
  };
  for (const key of keyring) enter(key, reusableKeyHash(key));

  const convert = (certificate: Certificate): Entry => {
    checkInOpenPgp(certificate.publicKey);
    if (rfc2440Only) checkRfc2440(certificate);
    const signature = signatureFor(certificate, dialect);
    const hash = keyHash(certificate.publicKey);
    const newKey = (): Component => ({
      packet: makePacket(packetTypes.publicKey, keyFor(certificate).body),
      followers: [],
    });
    const entry = byKey.get(hash) ?? enter({ primary: newKey(), components: [] }, hash);
    entry.add(Buffer.from(userIdFor(certificate, dialect)), signature);
    return entry;
  };
  const leftOut = mlDsaIssuersAmong(certificates);
  const wanted = certificates.filter((certificate) => !leftOut.has(certificate));
  const results = wanted.map((certificate) =>
    attempt(() =>
      within(`The certificate ${certificateLabel(certificate)} cannot be converted`, () => convert(certificate)),
    ),
  );
  keepGood(results, skip);
  for (const issuer of leftOut) onIssuerLeftOut?.(issuer);
  return entries.map(({ certificate }) => certificate);
}
