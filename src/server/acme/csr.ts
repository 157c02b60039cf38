import { fail, within } from "../../base/errors.js";
import { quote } from "../../base/text.js";
import type { Request } from "../../ca/issuance/authorising/authorise.js";
import { proofIn } from "../../ca/policy/keys.js";
import type { PublicKey } from "../../crypto/public-key.js";
import { keyFromSpki, sameKey } from "../../crypto/spki.js";
import type { OrderRow } from "../../store/acme.js";
import { subjectAltName } from "../../x509/extensions.js";
import { formatGeneralName, type GeneralName } from "../../x509/general-name.js";
import { attributeTypes, emptyName, nameFrom, textsOf } from "../../x509/name.js";
import { parseCertificationRequest } from "../../x509/request.js";
import { identifiersOf } from "./order-state.js";
import { generalNameOf, identifierFor } from "./validation/identifiers.js";

// Turns an order and its CSR into the terms of the CA's one way to a certificate.

const canonical = (text: string): string => identifierFor(text)?.value ?? text;

function nameIn(name: GeneralName): string {
  if (name.kind !== "dNSName" && name.kind !== "iPAddress")
    fail("bad_csr", `it has ${quote(formatGeneralName(name))}, which is no host or IP address.`);
  return canonical(formatGeneralName(name));
}

function checkSameNames(asked: readonly string[], ordered: readonly string[]): void {
  const added = asked.find((name) => !ordered.includes(name));
  if (added !== undefined) fail("bad_csr", `it has ${quote(added)}, which its order does not.`);
  const missing = ordered.find((name) => !asked.includes(name));
  if (missing !== undefined) fail("bad_csr", `it lacks ${quote(missing)}, which its order has.`);
}

function readCsr(bytes: Buffer, order: OrderRow, accountKey: PublicKey): Request {
  const csr = parseCertificationRequest(bytes);
  const publicKey = keyFromSpki(csr.publicKey, "lenient");
  if (sameKey(publicKey, accountKey))
    fail("bad_csr", "it has the account's own key. Make another for the certificate.");
  const identifiers = identifiersOf(order);
  const commonNames = textsOf(csr.subject, attributeTypes.CN).map(canonical);
  const altNames = (subjectAltName.find(csr.extensions, "lenient") ?? []).map(nameIn);
  checkSameNames(
    [...commonNames, ...altNames],
    identifiers.map(({ value }) => value),
  );
  // Nothing else in the subject is part of the order. RFC 5280 gives a common name 64 characters.
  const text = commonNames.find(({ length }) => length <= 64);
  const others = csr.extensions.filter(({ extnID }) => extnID !== subjectAltName.oid);
  return {
    kind: "x509",
    purpose: { kind: "new" },
    subject: text === undefined ? emptyName : nameFrom([{ type: attributeTypes.CN, text }]),
    key: { publicKey },
    proof: proofIn(csr),
    issuer: undefined,
    validity: { notBefore: order.not_before ?? undefined, notAfter: order.not_after ?? undefined },
    extensions: [...others, subjectAltName.create(identifiers.map(generalNameOf))],
    ignoredFields: [],
    publish: true,
    changes: [],
  };
}

export function requestFor(bytes: Buffer, order: OrderRow, accountKey: PublicKey): Request {
  return within("The CSR cannot be used", () => readCsr(bytes, order, accountKey), "bad_csr");
}
