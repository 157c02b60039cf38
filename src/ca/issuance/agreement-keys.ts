import { year } from "../../base/time.js";
import { type AgreementCurve, agreementCurves, agreementSpec } from "../../crypto/agreement.js";
import type { CurveName } from "../../crypto/public-key.js";
import { namesOf } from "../../x509/certificate.js";
import { extendedKeyUsage, keyPurposes, keyUsage } from "../../x509/extensions.js";
import type { UnlockedCa } from "../ca.js";
import { existingOwnKeys, type OwnKey, type OwnKeyTerms, ownKey } from "./own-keys.js";

// The CA's certified keys for key agreement. Each must be on its client's curve, so the CMP signer's cannot serve.

const usages = {
  "key agreement": ["keyAgreement"],
  envelope: ["digitalSignature", "keyAgreement"],
} as const;

type Use = keyof typeof usages;

/** They have the CMP signer's subject, which clients expect as the sender and which no requester can get. */
function termsFor({ cmpSigner }: UnlockedCa, use: Use, curve: AgreementCurve): OwnKeyTerms {
  const { subject } = cmpSigner.certificate;
  return {
    slot: `${use} ${curve}`,
    formerSlot: use === "key agreement" ? `former ${use} ${curve}` : undefined,
    profile: `(${use})`,
    spec: agreementSpec(curve),
    lifetime: year,
    subject,
    altNames: [],
    names: namesOf({ subject, altNames: [] }),
    usages: [keyUsage.create(usages[use], true), extendedKeyUsage.create([keyPurposes.cmcCA])],
  };
}

/** The one that a client is given, for its MACs. */
export function agreementKey(ca: UnlockedCa, curve: AgreementCurve): Promise<OwnKey> {
  return ownKey(ca, termsFor(ca, "key agreement", curve));
}

/** Those that a client may have been given. */
export function agreementKeysInUse(ca: UnlockedCa, curve: AgreementCurve): Promise<OwnKey[]> {
  return existingOwnKeys(ca, termsFor(ca, "key agreement", curve));
}

/** It signs a reply, and is the originator of the envelope in it (RFC 9483 section 4.1.6.2). */
export function envelopeKey(ca: UnlockedCa, curve: CurveName): Promise<OwnKey> {
  return ownKey(ca, termsFor(ca, "envelope", curve));
}

/** Replaces those that are due, so that none runs out for want of a client. */
export async function renewAgreementKeys(ca: UnlockedCa): Promise<void> {
  for (const use of Object.keys(usages) as Use[])
    for (const terms of agreementCurves.map((curve) => termsFor(ca, use, curve)))
      if ((await existingOwnKeys(ca, terms)).length > 0) await ownKey(ca, terms);
}
