import { setTimeout as sleep } from "node:timers/promises";
import { fail } from "../../base/errors.js";
import { signText } from "../../ca/audit/checkpoints.js";
import type { UnlockedCa } from "../../ca/ca.js";
import { touchFormat } from "../../store/format.js";

// Finds out whether this node could issue now, by doing what an issuance does: it signs, and it commits.

/** Load balancers give up after about five seconds. */
const deadlineMilliseconds = 4000;

/** Anyone may ask, and must not keep the HSM or the write lock busy by that. */
const reuseMilliseconds = 1000;

/** It is not DER, so its signature can pass for nothing else. */
const probe = Buffer.from("certbridge health check\n");

async function signAndCommit({ store, issuing, cmpSigner, clock }: UnlockedCa): Promise<void> {
  if ([issuing, cmpSigner].some(({ notAfter }) => notAfter < clock()))
    fail("unavailable", 'One of the CA\'s own certificates has expired. Its operator should run "certbridge status".');
  await Promise.all([signText(issuing, probe), signText(cmpSigner, probe), store.write(touchFormat)]);
}

/** Gives a check that fails with the cause. */
export function healthCheck(ca: UnlockedCa): () => Promise<void> {
  let latest: { readonly outcome: Promise<void>; ended: number } | undefined;
  function outcome(): Promise<void> {
    if (latest === undefined || performance.now() - latest.ended > reuseMilliseconds) {
      const run = { ended: Number.POSITIVE_INFINITY, outcome: signAndCommit(ca) };
      const end = (): number => (run.ended = performance.now());
      run.outcome.then(end, end);
      latest = run;
    }
    return latest.outcome;
  }
  return async () => {
    const late = sleep(deadlineMilliseconds, "late", { ref: false });
    if ((await Promise.race([ca.store.check().then(outcome), late])) === "late")
      fail("unavailable", "The CA's database or HSM does not answer.");
  };
}
