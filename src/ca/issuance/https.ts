import type { KeyObject } from "node:crypto";
import { fail } from "../../base/errors.js";
import { day } from "../../base/time.js";
import { namedSpecs } from "../../crypto/key-spec.js";
import { runsInJavaScript } from "../../crypto/post-quantum/operations.js";
import { classical } from "../../crypto/private-key.js";
import type { Certificate } from "../../x509/certificate.js";
import { extendedKeyUsage, keyPurposes, keyUsage } from "../../x509/extensions.js";
import { parseGeneralName } from "../../x509/general-name.js";
import { emptyName } from "../../x509/name.js";
import type { UnlockedCa } from "../ca.js";
import type { Config } from "../config/config.js";
import { pathOf } from "../keys/hierarchy.js";
import { ownKey } from "./own-keys.js";

// The certificate of the CA's own HTTPS server.

export interface ServerIdentity {
  readonly key: KeyObject;
  readonly chain: readonly Certificate[];
}

/** A rollover asks this too, since a running server would lose its HTTPS at its next start. */
export function checkCanServeUnder({ server: { https } }: Config, keyType: string): void {
  if (https !== undefined && https.certificate === undefined && runsInJavaScript(keyType))
    fail(
      "unsupported_algorithm",
      `The server's HTTPS certificate comes from this CA, and Node.js ${process.versions.node} cannot serve one under ML-DSA. Use Node.js 24 or later, or give server.https a certificate and a key from elsewhere.`,
    );
}

/** All nodes with these names share one. */
export async function serverIdentity(ca: UnlockedCa, names: readonly string[]): Promise<ServerIdentity> {
  for (const { publicKey } of pathOf(ca.issuing)) checkCanServeUnder(ca.config, publicKey.type);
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
