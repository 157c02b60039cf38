import { constants, publicEncrypt, randomBytes } from "node:crypto";
import { noBytes, toBigInt } from "../base/bytes.js";
import { fail } from "../base/errors.js";
import { digest, hashes } from "../crypto/hashes.js";
import type { PublicKey } from "../crypto/public-key.js";
import { toKeyObject } from "../crypto/spki.js";
import * as der from "../der/index.js";
import { contentTypes } from "../x509/bundle.js";
import { envelop, keyRecipient } from "../x509/cms/enveloped-data.js";
import { directoryName, GeneralName } from "../x509/general-name.js";
import { attributeTypes, emptyName, Name } from "../x509/name.js";
import type { Challenge } from "./message.js";

// A number that only the holder of a key can read (RFC 9810 section 5.2.8.3.3).

export const Rand = der.sequence({ int: der.bigInteger, sender: GeneralName });

/** The witness lets anyone test a guess, so the number is as long as a key. */
export function freshNumber(): bigint {
  return toBigInt(randomBytes(32));
}

/** What the CA keeps, and the `witness` that shows that the CA knew the number. */
export function witnessOf(number: bigint): Buffer {
  return digest("sha256", der.bigInteger.write(number));
}

/** PKCS#1 v1.5 takes 11 bytes of the modulus. The RFC lets a name that does not fit shrink to its common name. */
function encryptDirectly(key: PublicKey, int: bigint, sender: Name): Buffer {
  const room = key.type === "rsa" ? key.n.length - 11 : 0;
  const commonName = Name.of(sender.value.filter((rdn) => rdn.some(({ type }) => type === attributeTypes.CN)));
  const content =
    [sender, commonName]
      .map((name) => Rand.write({ int, sender: directoryName(name) }))
      .find(({ length }) => length <= room) ??
    fail("unsupported_version", "A challenge for this key needs CMP version 3.");
  return publicEncrypt({ key: toKeyObject(key), padding: constants.RSA_PKCS1_PADDING }, content);
}

export interface Challenged {
  readonly key: PublicKey;
  readonly certReqId: bigint;
  readonly takesEnvelope: boolean;
}

/** `sender` is that of the message which will carry it. */
export async function makeChallenge(
  { key, certReqId, takesEnvelope }: Challenged,
  int: bigint,
  sender: Name,
): Promise<Challenge> {
  const witnessed = { owf: { algorithm: hashes.sha256.oid }, witness: witnessOf(int) };
  if (!takesEnvelope) return { ...witnessed, challenge: encryptDirectly(key, int, sender) };
  const name = { kind: "issuerAndSerialNumber", value: { issuer: emptyName, serialNumber: certReqId } } as const;
  const recipient = keyRecipient(key, name) ?? fail("internal", "The key cannot decrypt.");
  const content = { type: contentTypes.data, bytes: Rand.write({ int, sender: directoryName(sender) }) };
  return { ...witnessed, challenge: noBytes, encryptedRand: await envelop(content, recipient) };
}
