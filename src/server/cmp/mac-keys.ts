import pLimit from "p-limit";
import { fail } from "../../base/errors.js";
import type { Ca } from "../../ca/ca.js";
import { hmacKey, type MacKey } from "../../cmp/mac.js";
import { readMacRecipe, usualIterations } from "../../cmp/password-mac.js";
import type { AlgorithmIdentifier } from "../../crypto/spki.js";
import { stretch, stretchInBackground } from "../../crypto/stretching.js";

// Derives MAC keys for a server, where any stranger can ask for the most costly one.

/** Each core has a worker of its own, so a second derivation beside the first would finish no sooner. */
const slowDerivations = pLimit(1);

/** At a fifth of a second each, the last in line is served well before a client gives up. */
export const maximumWaiting = 32;

/** A usual key costs less than a thread, and so never waits behind the slow ones. */
export async function deriveInTurn(
  { config }: Pick<Ca, "config">,
  secret: Buffer,
  algorithm: AlgorithmIdentifier,
): Promise<MacKey> {
  const { stretching, hmac, cost } = readMacRecipe(algorithm, config.server.max_mac_iterations);
  if (cost <= usualIterations) return hmacKey(algorithm, hmac, stretch(secret, stretching));
  if (slowDerivations.pendingCount >= maximumWaiting)
    fail(
      "unavailable",
      `The CA is checking too many slow MACs. Try again in a minute, or use at most ${usualIterations} iterations.`,
    );
  return hmacKey(algorithm, hmac, await slowDerivations(stretchInBackground, secret, stretching));
}
