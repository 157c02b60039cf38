import { fail } from "../../base/errors.js";
import {
  isPostQuantum,
  type PostQuantumType,
  postQuantumKeys,
  signsPostQuantum,
} from "../../crypto/post-quantum/algorithms.js";
import type { PublicKey } from "../../crypto/public-key.js";
import { type KeyUsage, keyPurposes } from "../../x509/extensions.js";
import type { Profile } from "../config/profile.js";
import { isNamedPurpose, serverPurposes } from "../config/purposes.js";
import type { AuthorisedNames } from "./x509-names.js";

// The key usages and extended key usages that an X.509 certificate gets.

const signing: readonly KeyUsage[] = ["digitalSignature", "nonRepudiation"];

interface Usages {
  readonly possible: readonly KeyUsage[];
  readonly usual: readonly KeyUsage[];
}

/** What each kind of key can do for an end entity. Signing certificates and CRLs is in no row. */
const usages: Readonly<Record<Exclude<PublicKey["type"], PostQuantumType>, Usages>> = {
  rsa: {
    possible: [...signing, "keyEncipherment", "dataEncipherment"],
    usual: ["digitalSignature", "keyEncipherment"],
  },
  ec: { possible: [...signing, "keyAgreement"], usual: ["digitalSignature", "keyAgreement"] },
  dsa: { possible: signing, usual: ["digitalSignature"] },
  ed25519: { possible: signing, usual: ["digitalSignature"] },
  ed448: { possible: signing, usual: ["digitalSignature"] },
  x25519: { possible: ["keyAgreement"], usual: ["keyAgreement"] },
  x448: { possible: ["keyAgreement"], usual: ["keyAgreement"] },
  elgamal: { possible: ["keyEncipherment"], usual: ["keyEncipherment"] },
};

/** The part of `requested` that is possible, or the usual values if none is. */
function narrow<T extends string>(
  what: string,
  requested: readonly T[],
  possible: readonly T[],
  usual: readonly T[],
  changes: string[],
): readonly T[] {
  const granted = possible.filter((value) => requested.includes(value));
  const dropped = requested.filter((value) => !possible.includes(value));
  if (dropped.length > 0) changes.push(`The ${what} ${dropped.slice(0, 10).join(", ")} was not granted.`);
  return granted.length > 0 ? granted : usual;
}

/** Section 5 of RFC 9881 and of RFC 9935. No older client sends these keys out of habit, so a wrong usage is refused. */
function postQuantumUsages(type: PostQuantumType, requested: readonly KeyUsage[]): Usages {
  const own: Usages = signsPostQuantum(type) ? usages.ed25519 : usages.elgamal;
  const conceivable = signsPostQuantum(type) ? [...signing, "keyCertSign", "cRLSign"] : own.possible;
  const impossible = requested.filter((usage) => !conceivable.includes(usage));
  if (impossible.length > 0)
    fail(
      "bad_template",
      `An ${postQuantumKeys[type].title} key cannot have the key usage ${impossible.join(", ")}. Ask for ${own.usual.join()}, or for none.`,
    );
  return own;
}

export function grantKeyUsage(
  key: Pick<PublicKey, "type">,
  requested: readonly KeyUsage[],
  changes: string[],
): readonly KeyUsage[] {
  const { possible, usual } = isPostQuantum(key.type) ? postQuantumUsages(key.type, requested) : usages[key.type];
  return narrow("key usage", requested, possible, usual, changes);
}

export function grantKeyPurposes(
  profile: Profile,
  names: AuthorisedNames,
  requested: readonly string[],
  changes: string[],
): readonly string[] {
  const has = (kind: string): boolean => names.altNames.some((name) => name.kind === kind);
  // Without a DNS name, TLS clients take the common name for the host, so a freely chosen one must not serve.
  const possible = profile.x509.key_purposes.filter(
    (purpose) => !serverPurposes.includes(purpose) || has("dNSName") || !names.hasDisplayName,
  );
  const fitting: Readonly<Record<string, boolean>> = {
    [keyPurposes.serverAuth]: has("dNSName") || has("iPAddress"),
    [keyPurposes.clientAuth]: true,
    [keyPurposes.emailProtection]: has("rfc822Name"),
  };
  // Few clients can ask for a purpose by its OID, so an operator who lists one means every certificate to have it.
  const usual = possible.filter((purpose) => fitting[purpose] ?? !isNamedPurpose(purpose));
  if (possible.length === 0)
    fail("bad_template", `The profile "${profile.name}" is for servers, and the request names no host.`);
  // Leaving the extension out would allow every purpose.
  return narrow("extended key usage", requested, possible, usual.length > 0 ? usual : possible, changes);
}
