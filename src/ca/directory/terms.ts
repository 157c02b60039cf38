import { hex } from "../../base/bytes.js";
import { attempt, CertbridgeError } from "../../base/errors.js";
import type { Certificate } from "../../openpgp/certificate.js";
import { type Key, parseKey } from "../../openpgp/key.js";
import { packetTypes } from "../../openpgp/packet.js";
import { wkdPlace } from "../../openpgp/wkd.js";
import { addressIn } from "../policy/user-id.js";

// What certificates are indexed under. These texts are stored, so their forms are part of the database's format.

export const wkdPrefix = "wkd:";

/** For a key ID in upper-case hexadecimal, or the one in a fingerprint of version 4 or 6. */
export const keyTerm = (digits: string): string =>
  `key:${digits.length === 40 ? digits.slice(-16) : digits.slice(0, 16)}`;

export const x509Term = (address: string): string => `x509:${address}`;

/** It serves for lookups by address too. */
export const wkdTerm = ({ domain, hash }: ReturnType<typeof wkdPlace>): string => `${wkdPrefix}${domain}/${hash}`;

export const addressTerm = (address: string): string => wkdTerm(wkdPlace(address));

/** The primary key, and then each subkey that parses. */
export function keysOf({ primary, components }: Certificate): Key[] {
  return [primary, ...components.filter(({ packet }) => packet.type === packetTypes.publicSubkey)].flatMap(
    ({ packet }) => {
      const key = attempt(() => parseKey(packet.body));
      return key instanceof CertbridgeError ? [] : key;
    },
  );
}

export function isKeyNamed({ fingerprint, keyId }: Key, digits: string): boolean {
  return hex(fingerprint) === digits || hex(keyId) === digits;
}

export function keyTerms(certificate: Certificate): string[] {
  return keysOf(certificate).map(({ keyId }) => keyTerm(hex(keyId)));
}

export function userIdTerms(userIds: readonly string[]): string[] {
  return userIds.flatMap((text) => addressIn(text) ?? []).map(addressTerm);
}
