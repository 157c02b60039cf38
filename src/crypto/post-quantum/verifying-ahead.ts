import { createHash } from "node:crypto";
import { bigEndian } from "../../base/bytes.js";
import { isSlhDsa, type PostQuantumType } from "./algorithms.js";
import { verifyInBackground } from "./background.js";
import type { Check } from "./engine.js";
import { verifyPostQuantum } from "./operations.js";

// One post-quantum verification can take 20 ms, and an OpenPGP key has many. The code that judges a key does not wait for
// anything, so a server runs it once to note the signatures, verifies those on another thread, and runs it again.

/** In units of a slow classical verification. It is about the milliseconds that one takes in JavaScript. */
export function verificationCost(type: PostQuantumType): number {
  if (!isSlhDsa(type)) return 4;
  return type === "slhdsa128s" ? 10 : 20;
}

interface Run {
  readonly verdicts: ReadonlyMap<string, boolean>;
  readonly missing: Map<string, Check<PostQuantumType>>;
}

/** Set only while a function runs that does not wait, so no other request can see it. */
let current: Run | undefined;

function nameOf({ type, publicKey, data, signature }: Check<PostQuantumType>): string {
  const hash = createHash("sha256").update(`${type} `);
  for (const part of [publicKey, data, signature]) hash.update(bigEndian(part.length, 4)).update(part);
  return hash.digest("base64");
}

/** Outside `verifyingAhead`, it verifies at once. Inside, a signature counts as bad until it has been verified. */
export function verdictFor(check: Check<PostQuantumType>): boolean {
  if (current === undefined) return verifyPostQuantum(check.type, check.publicKey, check.data, check.signature);
  const name = nameOf(check);
  const verdict = current.verdicts.get(name);
  if (verdict === undefined) current.missing.set(name, check);
  return verdict ?? false;
}

/** Each lookup of a published key verifies it anew. This is about a megabyte, and all is forgotten when it is full. */
const maximumRemembered = 10_000;

const knownGood = new Set<string>();

async function settle(name: string, check: Check<PostQuantumType>): Promise<boolean> {
  if (knownGood.has(name)) return true;
  if (!(await verifyInBackground(check))) return false;
  if (knownGood.size >= maximumRemembered) knownGood.clear();
  knownGood.add(name);
  return true;
}

/** Nothing, if the run met a signature that is still to be verified. What it returned or threw then means nothing. */
function runOnce<T>(work: () => T, run: Run): { result: T } | undefined {
  current = run;
  try {
    const result = work();
    return run.missing.size === 0 ? { result } : undefined;
  } catch (error) {
    if (run.missing.size === 0) throw error;
    return undefined;
  } finally {
    current = undefined;
  }
}

/**
 * What `work` gives, with no post-quantum verification on this thread. `work` can run several times, so it must change
 * nothing. With classical keys it runs once. `charge` is told the cost of each round beforehand, and may throw.
 */
export async function verifyingAhead<T>(work: () => T, charge?: (cost: number) => void): Promise<T> {
  const verdicts = new Map<string, boolean>();
  for (;;) {
    const missing: Run["missing"] = new Map();
    const finished = runOnce(work, { verdicts, missing });
    if (finished !== undefined) return finished.result;
    charge?.([...missing.values()].reduce((sum, { type }) => sum + verificationCost(type), 0));
    for (const [name, check] of missing) verdicts.set(name, await settle(name, check));
  }
}

/** A `charge` that calls `refuse` once the costs come to more than `limit`. */
export function budgetOf(limit: number, refuse: () => never): (cost: number) => void {
  let spent = 0;
  return (cost) => {
    spent += cost;
    if (spent > limit) refuse();
  };
}
