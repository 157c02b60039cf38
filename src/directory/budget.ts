import { fail } from "../base/errors.js";
import { budgetOf, verifyingAhead } from "../crypto/post-quantum/verifying-ahead.js";
import type { Certificate } from "../openpgp/certificate.js";
import { type VettingOptions, vetCertificate } from "../openpgp/vetting.js";

// Bounds the verifications that one upload can cause, in number and in cost.

type Vet = (certificate: Certificate, options: Omit<VettingOptions, "onVerify">) => Promise<Certificate>;

/** All the certificates that it vets share the budget. */
export function budgetedVetting(budget: number): Vet {
  const tooMany = (): never =>
    fail(
      "too_large",
      `The upload has over ${budget} self-signatures and revocations. Export it with --export-options export-clean.`,
    );
  const charge = budgetOf(budget, () =>
    fail("too_large", "The upload has more post-quantum signatures than are verified at once. Send only what is new."),
  );
  let finished = 0;
  return async (certificate, options) => {
    const [vetted, count] = await verifyingAhead(() => {
      // It can run several times, and only the last counts.
      let tried = finished;
      const onVerify = (): void => {
        if (++tried > budget) tooMany();
      };
      return [vetCertificate(certificate, { ...options, onVerify }), tried] as const;
    }, charge);
    finished = count;
    return vetted;
  };
}
