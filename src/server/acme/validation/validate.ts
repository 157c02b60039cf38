import { once, setMaxListeners } from "node:events";
import { fail } from "../../../base/errors.js";
import type { ChallengeType } from "../../../ca/config/acme.js";
import { digest } from "../../../crypto/hashes.js";
import { validateHttp } from "./http.js";
import { type Attempt, resolverFor, type Task } from "./network.js";
import { validateTlsAlpn } from "./tls-alpn.js";

// Tries one challenge, within one deadline.

/** RFC 8555 section 8.4. */
async function validateDns(attempt: Attempt): Promise<void> {
  const name = `_acme-challenge.${attempt.identifier.value}`;
  const records = await resolverFor(attempt)
    .resolveTxt(name)
    .catch(() => fail("challenge_dns", `The CA finds no TXT record at ${name}.`));
  const expected = digest("sha256", Buffer.from(attempt.keyAuthorization)).toString("base64url");
  if (!records.some((parts) => parts.join("") === expected))
    fail("challenge_failed", `No TXT record at ${name} has the digest of the key authorization.`);
}

const validators: Readonly<Record<ChallengeType, (attempt: Attempt) => Promise<void>>> = {
  "http-01": validateHttp,
  "dns-01": validateDns,
  "tls-alpn-01": validateTlsAlpn,
};

/** Clients wait 30 seconds for an answer. */
const usualMilliseconds = 12_000;

/** Throws unless the challenge is met. */
export async function validate(type: ChallengeType, task: Task, milliseconds = usualMilliseconds): Promise<void> {
  const ending = new AbortController();
  const { signal } = ending;
  // Each redirect adds a few.
  setMaxListeners(0, signal);
  const timer = setTimeout(() => ending.abort(), milliseconds);
  const overdue = once(signal, "abort").then(() =>
    fail("challenge_unreachable", `${task.identifier.value} did not answer within ${milliseconds / 1000} seconds.`),
  );
  try {
    await Promise.race([overdue, validators[type]({ ...task, signal })]);
  } finally {
    clearTimeout(timer);
    ending.abort();
  }
}
