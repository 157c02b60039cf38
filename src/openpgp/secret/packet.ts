import { createCipheriv, createDecipheriv, hkdfSync, randomBytes } from "node:crypto";
import { bigEndian, noBytes } from "../../base/bytes.js";
import { fail } from "../../base/errors.js";
import { digest } from "../../crypto/hashes.js";
import { isSecret } from "../certificate.js";
import { hasForeignVersion, type Key, parseSubkey } from "../key.js";
import { takeKeyFields } from "../key-material.js";
import { makePacket, type Packet, packetTypes } from "../packet.js";
import type { SecretKey } from "../self-signing.js";
import { malformed, Reader, writeCounted } from "../wire.js";
import { type AeadInput, aeadModeById, aes256, cipherById, ocb, openAead, sealAead } from "./ciphers.js";
import { readSecretMaterial, writeSecretMaterial } from "./material.js";
import { isArgon2, newSpecifier, type Passphrase, takeSpecifier } from "./s2k.js";

// Secret key packets (RFC 9580 section 5.5.3).

const usages = { unprotected: 0, aead: 253, cfb: 254, malleableCfb: 255 } as const;

/** The public key, and a reader at the S2K usage octet. */
function split({ type, body }: Packet): [Key, Reader] {
  const reader = new Reader(body);
  const version = reader.number(1, "key version");
  const isForeign = type === packetTypes.secretSubkey && hasForeignVersion(body);
  if (version !== 4 && version !== 6 && !isForeign)
    fail("unsupported_algorithm", `version ${version} secret keys are not supported.`);
  reader.bytes(4, "creation time");
  const algorithm = reader.number(1, "algorithm");
  if (version !== 4) reader.counted(4, "key material");
  else takeKeyFields(algorithm, reader, false);
  return [parseSubkey(body.subarray(0, reader.offset)), reader];
}

/** The public packet for a secret one. Any other packet is returned as it is. */
export function publicPacket(packet: Packet): Packet {
  if (!isSecret(packet)) return packet;
  return makePacket(
    packet.type === packetTypes.secretKey ? packetTypes.publicKey : packetTypes.publicSubkey,
    split(packet)[0].body,
  );
}

export function isProtected(packet: Packet): boolean {
  return split(packet)[1].number(1, "S2K usage") !== usages.unprotected;
}

function checksum(material: Buffer): Buffer {
  return bigEndian(material.reduce((sum, byte) => sum + byte, 0) % 65536, 2);
}

/** The material without the check that follows it, or undefined if that is wrong. */
function withoutCheck(bytes: Buffer, length: number, check: (material: Buffer) => Buffer): Buffer | undefined {
  const material = bytes.subarray(0, -length);
  return check(material).equals(bytes.subarray(-length)) ? material : undefined;
}

const sha1 = (material: Buffer): Buffer => digest("sha1", material);

function aeadInput(
  type: number,
  key: Key,
  [cipherId, modeId]: readonly [number, number],
  derived: Buffer,
  nonce: Buffer,
): AeadInput {
  const cipher = cipherById(cipherId);
  const info = Buffer.of(0xc0 | type, key.version, cipherId, modeId);
  const encryptionKey = Buffer.from(hkdfSync("sha256", derived, noBytes, info, cipher.keyLength));
  return {
    cipher,
    mode: aeadModeById(modeId, cipher),
    key: encryptionKey,
    nonce,
    associatedData: Buffer.concat([info.subarray(0, 1), key.body]),
  };
}

async function decrypt(
  type: number,
  key: Key,
  usage: number,
  reader: Reader,
  passphrase: Passphrase | undefined,
): Promise<Buffer | undefined> {
  const isV6 = key.version === 6;
  if (usage < usages.aead || (isV6 && usage === usages.malleableCfb))
    fail("unsupported_algorithm", `its protection, of type ${usage}, is obsolete.`);
  if (isV6) reader.number(1, "length of the S2K parameters");
  const cipherId = reader.number(1, "cipher");
  const modeId = usage === usages.aead ? reader.number(1, "AEAD mode") : undefined;
  if (isV6) reader.number(1, "length of the S2K specifier");
  const specifier = takeSpecifier(reader);
  const cipher = cipherById(cipherId);
  if (modeId === undefined && isArgon2(specifier)) malformed("Argon2 goes only with AEAD");
  if (passphrase === undefined) fail("wrong_passphrase", "it needs a passphrase.");
  const iv = reader.bytes(modeId === undefined ? cipher.blockSize : aeadModeById(modeId, cipher).nonceLength, "IV");
  const derived = await passphrase.key(specifier, cipher.keyLength);
  if (modeId !== undefined) return openAead(aeadInput(type, key, [cipherId, modeId], derived, iv), reader.rest());
  const plaintext = createDecipheriv(`${cipher.name}-cfb`, derived, iv).update(reader.rest());
  return usage === usages.cfb ? withoutCheck(plaintext, 20, sha1) : withoutCheck(plaintext, 2, checksum);
}

export async function unlockSecretPacket(packet: Packet, passphrase?: Passphrase): Promise<SecretKey> {
  const [key, reader] = split(packet);
  const usage = reader.number(1, "S2K usage");
  let material: Buffer;
  if (usage !== usages.unprotected) {
    material =
      (await decrypt(packet.type, key, usage, reader, passphrase)) ??
      fail("wrong_passphrase", "the passphrase does not open it.");
  } else {
    material =
      key.version === 6
        ? reader.rest()
        : (withoutCheck(reader.rest(), 2, checksum) ?? malformed("the secret key's checksum is wrong"));
  }
  return { key, pair: readSecretMaterial(key, material) };
}

function unprotected(secret: SecretKey): Buffer[] {
  const material = writeSecretMaterial(secret);
  return [Buffer.of(usages.unprotected), material, secret.key.version === 6 ? noBytes : checksum(material)];
}

/** Version 6 gets Argon2 and OCB. Version 4 gets the iterated S2K and CFB, which is all that GnuPG reads. */
async function protectedBy(
  passphrase: Passphrase,
  specifier: Buffer,
  type: number,
  secret: SecretKey,
): Promise<Buffer[]> {
  const material = writeSecretMaterial(secret);
  const cipher = cipherById(aes256);
  const derived = await passphrase.key(specifier, cipher.keyLength);
  if (secret.key.version !== 6) {
    const iv = randomBytes(cipher.blockSize);
    return [
      Buffer.of(usages.cfb, aes256),
      specifier,
      iv,
      createCipheriv("aes-256-cfb", derived, iv).update(Buffer.concat([material, sha1(material)])),
    ];
  }
  const nonce = randomBytes(aeadModeById(ocb, cipher).nonceLength);
  const parameters = Buffer.concat([Buffer.of(aes256, ocb), writeCounted(1, specifier), nonce]);
  return [
    Buffer.of(usages.aead),
    writeCounted(1, parameters),
    sealAead(aeadInput(type, secret.key, [aes256, ocb], derived, nonce), material),
  ];
}

/** Puts secret key packets, as they are, in the places of their public ones. */
export function restoreSecrets(packets: readonly Packet[], secretPackets: readonly Packet[]): Packet[] {
  return packets.map(
    (packet) => secretPackets.find((secret) => publicPacket(secret).body.equals(packet.body)) ?? packet,
  );
}

/** Makes a Transferable Secret Key of a certificate's packets, by giving each of these keys its secret. */
export async function withSecrets(
  packets: readonly Packet[],
  secrets: readonly SecretKey[],
  passphrase?: Passphrase,
): Promise<Packet[]> {
  const specifier = newSpecifier(secrets[0]?.key.version === 6 ? "argon2" : "iterated");
  const types: Readonly<Record<number, number>> = {
    [packetTypes.publicKey]: packetTypes.secretKey,
    [packetTypes.publicSubkey]: packetTypes.secretSubkey,
  };
  return Promise.all(
    packets.map(async (packet) => {
      const type = types[packet.type];
      const secret = secrets.find(({ key }) => key.body.equals(packet.body));
      if (type === undefined || secret === undefined) return packet;
      return makePacket(
        type,
        Buffer.concat([
          packet.body,
          ...(passphrase ? await protectedBy(passphrase, specifier, type, secret) : unprotected(secret)),
        ]),
      );
    }),
  );
}
