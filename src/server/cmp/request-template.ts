import { noBytes } from "../../base/bytes.js";
import type { Profile } from "../../ca/config/profile.js";
import { type Control, controlTypes } from "../../cmp/crmf.js";
import { CertReqTemplateContent } from "../../cmp/general.js";
import { specForKind } from "../../crypto/key-spec.js";
import { isOpenPgpOnly } from "../../crypto/post-quantum/algorithms.js";
import { AlgorithmIdentifier, algorithmForSpec } from "../../crypto/spki.js";
import { integer } from "../../der/index.js";
import { extendedKeyUsage, subjectAltName } from "../../x509/extensions.js";
import { emptyName } from "../../x509/name.js";
import type { CheckedMessage } from "./checked-message.js";

// Tells a client what its profile would grant.

const usualModulusSizes = [2048, 3072, 4096];

function keySpec({ key_types, min_modulus_bits: least, max_modulus_bits: most }: Profile): Control[] {
  const sizes = usualModulusSizes.filter((bits) => bits >= least && bits <= most);
  return key_types
    .filter((kind) => !isOpenPgpOnly(kind))
    .flatMap((kind): Control[] =>
      kind === "rsa"
        ? (sizes.length > 0 ? sizes : [least]).map((bits) => ({
            type: controlTypes.rsaKeyLen,
            value: integer.write(bits),
          }))
        : [{ type: controlTypes.algId, value: AlgorithmIdentifier.write(algorithmForSpec(specForKind(kind))) }],
    );
}

/** RFC 9483 section 4.3.3. A holder gets its own names, and anyone else empty ones to fill in. */
export function requestTemplate({ ca, requester: { certificate }, profile }: CheckedMessage): Buffer {
  const kept = [subjectAltName.oid, extendedKeyUsage.oid];
  const extensions = certificate?.extensions.filter(({ extnID }) => kept.includes(extnID)) ?? [
    { extnID: subjectAltName.oid, critical: false, extnValue: noBytes },
    extendedKeyUsage.create(profile.x509.key_purposes),
  ];
  return CertReqTemplateContent.write({
    certTemplate: { issuer: ca.issuing.certificate.subject, subject: certificate?.subject ?? emptyName, extensions },
    keySpec: keySpec(profile),
  });
}
