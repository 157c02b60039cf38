import { randomBytes } from "node:crypto";
import { fail } from "../../../base/errors.js";
import { memo } from "../../../base/memo.js";
import { type CredentialRow, findCredential } from "../../../store/credentials.js";
import type { UnlockedCa } from "../../ca.js";
import { parsePattern } from "../../policy/patterns.js";
import { credentialOrigin } from "../record.js";
import { credentialPrefix, makeRequester, parseGrants, personBehind, type Requester } from "../requester.js";
import { checkStillAdmitted } from "./person.js";

// Authenticates whoever knows a credential's shared secret.

const readGrants = memo((json: string) => {
  const grants = parseGrants(json);
  return { grants, patterns: grants.allow.map(parsePattern) };
});

/** Only for the other files of this folder. */
export function credentialRequester(ca: UnlockedCa, credential: CredentialRow): Requester {
  const { id, reference } = credential;
  const { grants, patterns } = readGrants(credential.grants);
  return makeRequester(ca, patterns, {
    role: "credential",
    id,
    label: credentialPrefix + reference,
    ...personBehind(credential),
    profileName: credential.profile,
    grants,
    origins: [credentialOrigin(reference)],
    partyId: id,
    credential,
  });
}

/**
 * `prove` checks the message against a secret, and returns undefined if it does not fit. An unknown reference costs
 * the same work and gets the same answer as a wrong secret, so a stranger cannot learn which references exist.
 */
export async function authenticateBySecret<T>(
  ca: UnlockedCa,
  reference: string,
  prove: (secret: Buffer) => Promise<T | undefined>,
): Promise<[Requester, T]> {
  const credential = await findCredential(ca.store.read, reference);
  const proof = await prove(
    credential === undefined ? randomBytes(32) : ca.vault.openSecret(credential.id, credential.sealed_secret),
  );
  if (credential === undefined || proof === undefined) {
    fail(
      "bad_protection",
      "The reference or the shared secret is wrong. Check both against what the CA's operator gave you.",
    );
  }
  if (personBehind(credential) !== undefined) checkStillAdmitted(ca, readGrants(credential.grants).grants.allow);
  return [credentialRequester(ca, credential), proof];
}
