import { fail } from "../../base/errors.js";
import type { AccountCall } from "./calls.js";

// Bounds the challenges that a worker has under way, so that hosts which never answer hold up only their own account.

export const shares = { account: 8, credential: 32, all: 256 } as const;

const running = new Map<string, number>();

function count(keys: readonly string[], change: number): void {
  for (const key of keys) {
    const next = (running.get(key) ?? 0) + change;
    if (next === 0) running.delete(key);
    else running.set(key, next);
  }
}

export async function inShare<T>({ account, credential }: AccountCall, work: () => Promise<T>): Promise<T> {
  const limits = { [account.id]: shares.account, [credential.id]: shares.credential, all: shares.all };
  if (Object.entries(limits).some(([key, limit]) => (running.get(key) ?? 0) >= limit))
    fail("unavailable", "Too many challenges are being checked. Try again in a minute.");
  count(Object.keys(limits), 1);
  return work().finally(() => count(Object.keys(limits), -1));
}
