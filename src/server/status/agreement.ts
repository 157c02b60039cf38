import { Router } from "express";
import { fail } from "../../base/errors.js";
import type { UnlockedCa } from "../../ca/ca.js";
import { agreementKey } from "../../ca/issuance/agreement-keys.js";
import { agreementCurves } from "../../crypto/agreement.js";
import { certificatesPem } from "../../x509/certificate.js";
import { send } from "../runtime/http.js";

// Serves the CA's keys for key agreement. A key that cannot sign needs one before it can protect any CMP message.

export function agreementRoutes(ca: UnlockedCa): Router {
  const profiles = [...ca.config.profiles.values()];
  const offered = agreementCurves.filter((curve) => profiles.some(({ key_types }) => key_types.includes(curve)));
  return Router().get("/agreement/:curve.pem", async (request, response) => {
    const curve =
      offered.find((each) => each === request.params.curve) ??
      fail("not_found", `This CA agrees keys only on these curves: ${offered.join(", ") || "none"}.`);
    const { certificate, chain } = await agreementKey(ca, curve);
    send(response, "application/pem-certificate-chain", certificatesPem([certificate, ...chain]));
  });
}
