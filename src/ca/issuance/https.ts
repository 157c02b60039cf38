import type { KeyObject } from "node:crypto";
import { day } from "../../base/time.js";
import { namedSpecs } from "../../crypto/key-spec.js";
import { classical } from "../../crypto/private-key.js";
import type { Certificate } from "../../x509/certificate.js";
import { extendedKeyUsage, keyPurposes, keyUsage } from "../../x509/extensions.js";
import { parseGeneralName } from "../../x509/general-name.js";
import { emptyName } from "../../x509/name.js";
import type { UnlockedCa } from "../ca.js";
import { ownKey } from "./own-keys.js";

// The certificate of the CA's own HTTPS server.

export interface ServerIdentity {
  readonly key: KeyObject;
  readonly chain: readonly Certificate[];
}

/** All nodes with these names share one. */
export async function serverIdentity(ca: UnlockedCa, names: readonly string[]): Promise<ServerIdentity> {
  const { key, certificate, chain } = await ownKey(ca, {
    slot: JSON.stringify(names),
    profile: "(https)",
    spec: namedSpecs.p256,
    lifetime: 90 * day,
    subject: emptyName,
    altNames: names.map(parseGeneralName),
    names,
    usages: [keyUsage.create(["digitalSignature"], true), extendedKeyUsage.create([keyPurposes.serverAuth])],
  });
  return { key: classical(key), chain: [certificate, ...chain] };
}
