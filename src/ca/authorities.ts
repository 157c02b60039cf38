import type { KeyObject } from "node:crypto";
import { hex } from "../base/bytes.js";
import { minute, type Seconds, year } from "../base/time.js";
import { generatePrivateKey } from "../crypto/generation.js";
import type { KeyType } from "../crypto/key-spec.js";
import { softwareSigner } from "../crypto/signer.js";
import { keyFlags } from "../openpgp/algorithms.js";
import { makeKey } from "../openpgp/key.js";
import { makePacket, packetTypes, writePackets } from "../openpgp/packet.js";
import { signatureTypes } from "../openpgp/signature.js";
import { makeSignature } from "../openpgp/signing.js";
import { subpacket, subpacketTypes, timeSubpacket } from "../openpgp/subpackets.js";
import type { AuthorityRole } from "../store/schema.js";
import { aaControls } from "../x509/attribute-certificate.js";
import { basicConstraints, type Extension, extendedKeyUsage, keyPurposes, keyUsage } from "../x509/extensions.js";
import { attributeTypes, nameFrom } from "../x509/name.js";
import { type Issuer, signCertificate } from "../x509/sign.js";
import { openPgpAddress, statusExtensions } from "./addresses.js";
import type { Config } from "./config.js";

export interface NewAuthority {
  readonly id: string;
  readonly role: AuthorityRole;
  readonly certificate: Buffer;
  readonly privateKey: KeyObject;
}

const rootLifetime: Seconds = 20 * year;
const lifetime: Seconds = 10 * year;

/** More than what we issue is backdated, so that nothing starts before its issuer. */
const backdating: Seconds = 10 * minute;

export interface Hierarchy {
  readonly keyType: KeyType;
  /** How many CAs may stand below the issuing CA. Cross-certification needs at least one. */
  readonly pathLength?: number;
}

async function x509Authorities(
  config: Config,
  { keyType, pathLength = 0 }: Hierarchy,
  start: Seconds,
): Promise<NewAuthority[]> {
  async function make(
    role: AuthorityRole,
    title: string,
    extensions: Extension[],
    parent?: Issuer,
  ): Promise<NewAuthority & Issuer> {
    const privateKey = await generatePrivateKey(keyType);
    const signer = softwareSigner(privateKey);
    const name = nameFrom([
      { type: attributeTypes.O, text: config.name },
      { type: attributeTypes.CN, text: `${config.name} ${title}` },
    ]);
    const notAfter = start + (parent === undefined ? rootLifetime : lifetime);
    const fields = { subject: name, publicKey: signer.publicKey, notBefore: start, notAfter, extensions };
    const certificate = await signCertificate(fields, parent ?? { name, signer });
    return { id: certificate.serial, role, certificate: certificate.der, privateKey, name, signer };
  }

  // digitalSignature lets a CA key sign OCSP responses itself.
  const caUsage = keyUsage.create(["digitalSignature", "keyCertSign", "cRLSign"], true);
  const root = await make("root", "Root CA", [basicConstraints.create({ cA: true }, true), caUsage]);
  // With these on its path, the attribute authority can be told from everyone else under the root.
  const controls = aaControls.create({ pathLenConstraint: 0, permitUnSpecified: true });
  const issuing = await make(
    "issuing",
    "Issuing CA",
    [basicConstraints.create({ cA: true, pathLenConstraint: pathLength }, true), caUsage, controls],
    root,
  );
  const endEntity = [basicConstraints.create({ cA: false }, true), ...statusExtensions(config, issuing.id)];
  const cmpPurposes = extendedKeyUsage.create([keyPurposes.cmcCA, keyPurposes.cmKGA]);
  return [
    root,
    issuing,
    await make(
      "cmp-signer",
      "CMP Signer",
      [...endEntity, keyUsage.create(["digitalSignature"], true), cmpPurposes],
      issuing,
    ),
    await make(
      "attribute",
      "Attribute Authority",
      [...endEntity, keyUsage.create(["digitalSignature", "cRLSign"], true), controls],
      issuing,
    ),
  ];
}

async function openPgpAuthority(config: Config, version: 4 | 6, created: Seconds): Promise<NewAuthority> {
  const privateKey = await generatePrivateKey("ed25519");
  const signer = softwareSigner(privateKey);
  const key = makeKey(version, created, signer.publicKey);
  const identity = makePacket(packetTypes.userId, Buffer.from(`${config.name} <${openPgpAddress(config)}>`));
  const subpackets = [
    // OpenPGP.js verifies a certification only if its issuer may also sign data.
    subpacket(subpacketTypes.keyFlags, Buffer.of(keyFlags.certify | keyFlags.sign), true),
    timeSubpacket(subpacketTypes.keyExpirationTime, lifetime, true),
  ];
  const packets = [
    makePacket(packetTypes.publicKey, key.body),
    await makeSignature({ key, signer }, { primary: key }, { type: signatureTypes.directKey, created, subpackets }),
    identity,
    await makeSignature(
      { key, signer },
      { primary: key, identity },
      { type: signatureTypes.positiveCertification, created, subpackets },
    ),
  ];
  return { id: hex(key.fingerprint), role: `openpgp-v${version}`, certificate: writePackets(packets), privateKey };
}

/** The six keys and certificates of a new CA. */
export async function createAuthorities(config: Config, hierarchy: Hierarchy, now: Seconds): Promise<NewAuthority[]> {
  const start = now - backdating;
  return [
    ...(await x509Authorities(config, hierarchy, start)),
    await openPgpAuthority(config, 4, start),
    await openPgpAuthority(config, 6, start),
  ];
}
