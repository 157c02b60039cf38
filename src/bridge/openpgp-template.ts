import { fail } from "../base/errors.js";
import { quote } from "../base/text.js";
import type { Seconds } from "../base/time.js";
import { allHashes } from "../crypto/hashes.js";
import { type KeySpec, namedSpecs, openPgpKeyTypes, parseKeyType } from "../crypto/key-spec.js";
import { encryptionFlags, keyFlags } from "../openpgp/algorithms.js";
import {
  type Certificate,
  type Component,
  isUserIdNamed,
  mapFollowers,
  mergeCertificates,
  primaryKeyOf,
  userIdsOf,
} from "../openpgp/certificate.js";
import { makePacket, type Packet, packetTypes } from "../openpgp/packet.js";
import { keyVersionProblem } from "../openpgp/post-quantum.js";
import { mayBeIssuedBy, signatureIn, signatureTypes } from "../openpgp/signature.js";
import { type Subpacket, subpacket, subpacketTypes, textNotation, timeSubpacket } from "../openpgp/subpackets.js";
import { keyTemplateFor, writeKeyTemplate } from "../openpgp/template/key.js";
import { writeSignatureTemplate } from "../openpgp/template/signature.js";
import { viewCertificate } from "../openpgp/view.js";
import { isX509Signature } from "./signature.js";

export const subkeyUsages = {
  encrypt: encryptionFlags,
  sign: keyFlags.sign,
  authenticate: keyFlags.authenticate,
} as const;
export type SubkeyUsage = keyof typeof subkeyUsages;

/** Takes `x25519`, `cv25519`, `x448` and the ML-KEM composites too, for what they can do. */
export function subkeyFamily(type: string, usage: SubkeyUsage): KeySpec {
  const signing = type
    .replace(/^(cv|x)(?=25519|448)/i, "ed")
    .replace(/^ml-?kem-?768[-+]x25519$/i, "mldsa65-ed25519")
    .replace(/^ml-?kem-?1024[-+]x448$/i, "mldsa87-ed448");
  if (signing !== type && usage !== "encrypt") fail("usage", `A subkey of the type ${quote(type)} can only encrypt.`);
  return namedSpecs[parseKeyType(signing, openPgpKeyTypes)];
}

export interface OpenPgpWish {
  readonly key: Certificate | { readonly generate: KeySpec; readonly version: 4 | 6 };
  /** For a key of one's own, the only ones to send, by text or address. For a new key, those to give it. */
  readonly userIds?: readonly string[];
  /** `userIds` were certified before, so they stand for no other User ID that has one of them as its address. */
  readonly isExact?: boolean;
  /** To generate. A new key gets one for encryption unless this says otherwise. */
  readonly subkeys?: readonly { readonly family: KeySpec; readonly usage: SubkeyUsage }[];
  readonly lifetime?: Seconds;
  readonly notations?: readonly (readonly [name: string, value: string])[];
  readonly policyUri?: string;
}

function selectUserIds(certificate: Certificate, wanted: readonly string[], isExact = false): Certificate {
  const isNamed = (packet: Packet, name: string): boolean =>
    isExact ? packet.body.toString() === name : isUserIdNamed(packet, name);
  const userIds = userIdsOf(certificate);
  const unknown = wanted.find((name) => !userIds.some((userId) => isNamed(userId.packet, name)));
  if (unknown !== undefined) {
    fail(
      "usage",
      `The key has no User ID ${quote(unknown)}. It has ${userIds.map(({ packet }) => quote(packet.body.toString())).join(", ")}.`,
    );
  }
  const isKept = (component: Component): boolean =>
    !userIds.includes(component) || wanted.some((name) => isNamed(component.packet, name));
  return { ...certificate, components: certificate.components.filter(isKept) };
}

/** Other people's certifications are none of the CA's business. Whether the rest is valid is for the CA to say. */
function withoutThirdParties(certificate: Certificate): Certificate {
  const key = primaryKeyOf(certificate);
  const isOwn = (packet: Packet): boolean => {
    const signature = signatureIn(packet);
    return signature !== undefined && !isX509Signature(packet) && mayBeIssuedBy(signature, key);
  };
  return mapFollowers(certificate, (followers) => followers.filter(isOwn));
}

function certificationWishes({ lifetime, notations = [], policyUri }: OpenPgpWish): Subpacket[] {
  return [
    ...(lifetime === undefined ? [] : [timeSubpacket(subpacketTypes.expirationTime, lifetime)]),
    ...notations.map(([name, value]) => textNotation(name, value)),
    ...(policyUri === undefined ? [] : [subpacket(subpacketTypes.policyUri, Buffer.from(policyUri))]),
  ];
}

function keyTemplate(version: 4 | 6, family: KeySpec, forEncryption: boolean): Buffer {
  const template = keyTemplateFor(version, family, forEncryption);
  const problem = keyVersionProblem(version, template.algorithm);
  return problem === undefined ? writeKeyTemplate(template) : fail("usage", `The key cannot be made: ${problem}.`);
}

/** The packets of an OpenPGP CertTemplate. With no wishes it is a plain certificate, of the Required Profile. */
export function buildTemplate(wish: OpenPgpWish, now: Seconds): Packet[] {
  const { key, userIds = [] } = wish;
  let base: Certificate;
  if ("generate" in key) {
    const bare = (type: number, body: Buffer): Component => ({ packet: makePacket(type, body), followers: [] });
    const primary = bare(packetTypes.publicKey, keyTemplate(key.version, key.generate, false));
    base = { primary, components: userIds.map((text) => bare(packetTypes.userId, Buffer.from(text))) };
  } else {
    base = withoutThirdParties(mergeCertificates(userIds.length > 0 ? selectUserIds(key, userIds, wish.isExact) : key));
  }
  const version = base.primary.packet.body[0] === 6 ? 6 : 4;
  const template = (type: number, subpackets: readonly Subpacket[]): Packet =>
    makePacket(packetTypes.signature, writeSignatureTemplate(version, type, subpackets));

  const wishes = certificationWishes(wish);
  const asking = wishes.length > 0 ? [template(signatureTypes.positiveCertification, wishes)] : [];
  const revoked =
    "generate" in key
      ? []
      : viewCertificate(base, { time: now, hashes: allHashes }).userIds.filter(
          ({ standing }) => standing.state === "revoked",
        );
  const isInUse = (packet: Packet): boolean =>
    packet.type === packetTypes.userId && !revoked.some(({ own }) => own.packet.body.equals(packet.body));
  const subkeys = wish.subkeys ?? ("generate" in key ? [{ family: key.generate, usage: "encrypt" } as const] : []);
  return [
    base.primary.packet,
    ...base.primary.followers,
    ...(userIdsOf(base).length === 0 ? asking : []),
    ...base.components.flatMap(({ packet, followers }) => [packet, ...followers, ...(isInUse(packet) ? asking : [])]),
    ...subkeys.flatMap(({ family, usage }) => [
      makePacket(packetTypes.publicSubkey, keyTemplate(version, family, usage === "encrypt")),
      template(signatureTypes.subkeyBinding, [subpacket(subpacketTypes.keyFlags, Buffer.of(subkeyUsages[usage]))]),
    ]),
  ];
}
