import pLimit from "p-limit";
import { fail, withinAsync } from "../../../base/errors.js";
import { generateKey } from "../../../crypto/generation.js";
import type { KeySpec } from "../../../crypto/key-spec.js";
import { describeSpec, hasModulus } from "../../../crypto/key-spec.js";
import type { KeyPair } from "../../../crypto/private-key.js";
import { contentTypes } from "../../../x509/bundle.js";
import { certificateRecipient, envelop, passwordRecipient, type Recipient } from "../../../x509/cms/enveloped-data.js";
import { type Content, signContent } from "../../../x509/cms/signed-data.js";
import { tolerates } from "../../config/profile.js";
import { chainFrom } from "../../keys/hierarchy.js";
import { mostEntropyIn, securityStrength } from "../../policy/generation.js";
import type { Context } from "./steps.js";

// Central key generation: who may have a key made, and how it reaches them.

/** Signs a generated secret, and encrypts it to the requester. It is the only form in which one leaves `sign`. */
export type DeliverKey = (secret: Content) => Promise<Buffer>;

function recipientFor({ ca, profile, originator, requester: { credential, signer } }: Context): Recipient {
  const wrap = profile.generation.envelope === "rfc9483" ? "aes" : "rfc3211";
  if (credential !== undefined)
    return passwordRecipient(ca.vault.openSecret(credential.id, credential.sealed_secret), wrap);
  return (
    (signer && certificateRecipient(signer, originator)) ??
    fail(
      "generation_not_allowed",
      "A generated key cannot be encrypted to the certificate that protects the request. Use an RSA one with keyEncipherment, an EC one with keyAgreement, or a shared secret.",
    )
  );
}

/** Refuses, before any key is made, a requester who may not have `count` keys or could not receive them. */
export function authoriseGeneration(context: Context, count: number): DeliverKey {
  const { ca, profile, takesEnvelope } = context;
  const { max_keys } = profile.generation;
  if (max_keys === 0)
    fail(
      "generation_not_allowed",
      `The profile "${profile.name}" does not generate keys. Send a public key of your own.`,
    );
  if (count > max_keys)
    fail(
      "too_large",
      `The request asks for ${count} keys, and the profile "${profile.name}" generates at most ${max_keys} at once.`,
    );
  if (context.deliverKey !== undefined) return context.deliverKey;
  if (!takesEnvelope) {
    fail(
      "unsupported_version",
      "The request leaves a key for the CA to generate, which needs CMP version 3. Use that, or send a public key of your own.",
    );
  }
  const recipient = recipientFor(context);
  const { signer, certificate } = ca.cmpSigner;
  return async (secret) => {
    const bytes = await signContent(secret, signer, certificate, chainFrom(ca, ca.issuing, context.now));
    return envelop({ type: contentTypes.signedData, bytes }, recipient);
  };
}

/** RFC 9483 section 4.1.6.3. */
export function checkSecretProtects({ ca, profile, requester: { credential } }: Context, spec: KeySpec): void {
  if (credential === undefined || tolerates(profile, "short_secret")) return;
  const bits = mostEntropyIn(ca.vault.openSecret(credential.id, credential.sealed_secret));
  if (bits < securityStrength(spec))
    fail(
      "generation_not_allowed",
      `Your secret has at most ${bits} bits, too few to protect ${describeSpec(spec)} of ${securityStrength(spec)} bits' strength. Send a public key of your own, or get a longer secret. The profile "${profile.name}" does not tolerate short_secret.`,
    );
}

/** Half of Node.js's four threads, so that key derivation and file access always find one free. */
const slowKeys = pLimit(2);

/** With RSA-4096 at about a second each, the last in line is served well before a client gives up. */
const maximumWaiting = 32;

/** Keys on curves take microseconds, and never wait behind the slow ones. */
export async function generateInTurn(spec: KeySpec, place: string): Promise<KeyPair> {
  if (!hasModulus(spec)) return generateKey(spec);
  if (slowKeys.pendingCount >= maximumWaiting)
    fail("unavailable", "The CA is generating too many keys. Try again in a minute, or ask for a key on a curve.");
  return withinAsync(`${place} cannot be generated`, () => slowKeys(generateKey, spec));
}
