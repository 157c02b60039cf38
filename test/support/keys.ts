import { generatePrivateKey } from "../../src/crypto/generation.js";
import { softwareSigner } from "../../src/crypto/signer.js";
import { makeKey } from "../../src/openpgp/key.js";
import { makePacket } from "../../src/openpgp/packet.js";
import { makeSignature } from "../../src/openpgp/signing.js";
import { subpacket } from "../../src/openpgp/subpackets.js";
import { encodeCrlEntry, signCrl } from "../../src/x509/crl.js";
import { basicConstraints, keyUsage } from "../../src/x509/extensions.js";
import { parseName } from "../../src/x509/name.js";
import { signCertificate } from "../../src/x509/sign.js";

/** 2030-01-01, the time of every test that sets its own clock. */
export const epoch = 1893456000;

export const newSigner = async (type = "p256") => softwareSigner(await generatePrivateKey(type));

export const flags = (value) => subpacket(27, Buffer.of(value));
export const reason = (code) => subpacket(29, Buffer.of(code));

/** An OpenPGP key that will sign anything, for building certificates that no real program would write. */
export async function pgpKey({ version = 4, type = "ed25519", created = epoch - 1000, signer = undefined } = {}) {
  signer ??= await newSigner(type);
  const key = makeKey(version, created, signer.publicKey);
  const self = {
    key,
    signer,
    packet: makePacket(6, key.body),
    subkeyPacket: makePacket(14, key.body),
    sign: (signatureType, target = {}, fields = {}) =>
      makeSignature(self, { primary: key, ...target }, { type: signatureType, created, ...fields }),
    /** A User ID packet and its self-signature. */
    async userId(text, fields = {}) {
      const identity = makePacket(13, Buffer.from(text));
      return [identity, await self.sign(0x13, { identity }, { subpackets: [flags(3)], ...fields })];
    },
    /** A subkey packet and its binding. */
    async subkey(other, subpackets = [flags(0x0c)], fields = {}) {
      return [other.subkeyPacket, await self.sign(0x18, { subkey: other.key }, { subpackets, ...fields })];
    },
    async certificate(...texts) {
      const direct = version === 6 ? [await self.sign(0x1f, {}, { subpackets: [flags(3)] })] : [];
      return [self.packet, ...direct, ...(await Promise.all(texts.map((text) => self.userId(text)))).flat()];
    },
  };
  return self;
}

export const caExtensions = (pathLenConstraint?) => [
  basicConstraints.create({ cA: true, pathLenConstraint }, true),
  keyUsage.create(["keyCertSign"], true),
];

/** An X.509 certificate outside any CA of ours. Without an issuer it is self-signed. */
export async function x509(subject, { issuer = undefined, signer = undefined, ...fields } = {}) {
  signer ??= await newSigner();
  const name = typeof subject === "string" ? parseName(subject) : subject;
  const defaults = {
    subject: name,
    publicKey: signer.publicKey,
    notBefore: epoch - 1000,
    notAfter: epoch + 1000,
    extensions: [],
  };
  return { name, signer, certificate: await signCertificate({ ...defaults, ...fields }, issuer ?? { name, signer }) };
}

export const crlOf = ({ entries, ...fields }, issuer) =>
  signCrl(
    { ...fields, entries: entries.map(({ serial, time, reason }) => encodeCrlEntry(serial, time, reason)) },
    issuer,
  );
