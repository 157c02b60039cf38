import { newRequest } from "../../admin/issuing/order.js";
import { readSentFile } from "../../admin/issuing/request-file.js";
import { fail, within } from "../../base/errors.js";
import { buildTemplate } from "../../bridge/openpgp-template.js";
import type { UnlockedCa } from "../../ca/ca.js";
import type { Request } from "../../ca/issuance/authorising/authorise.js";
import type { X509Request } from "../../ca/issuance/authorising/x509.js";
import { holderNamesIn, x509HolderNames } from "../../ca/policy/holder-names.js";
import { proofIn } from "../../ca/policy/keys.js";
import type { KeySpec } from "../../crypto/key-spec.js";
import { keyFromSpki } from "../../crypto/spki.js";
import { writePackets } from "../../openpgp/packet.js";
import { type Extension, subjectAltName } from "../../x509/extensions.js";
import { attributeTypes, Name, nameFrom } from "../../x509/name.js";
import type { CertificationRequest } from "../../x509/request.js";

// Turns what a person gives the page into a request. The policy judges it.

function x509Request(parts: Pick<X509Request, "subject" | "key" | "proof" | "extensions">): Request {
  return newRequest({ kind: "x509", issuer: undefined, validity: {}, ignoredFields: [], ...parts });
}

const nameFor = (address: string): Extension => subjectAltName.create([{ kind: "rfc822Name", value: address }]);

/** Programs fill in a country and an organisation unasked, and nobody vouches for those. */
function personalPart(subject: Name): Name {
  const types: readonly string[] = [attributeTypes.CN, attributeTypes.emailAddress];
  return Name.of(subject.value.filter((rdn) => rdn.some(({ type }) => types.includes(type))));
}

/** Most programs write a CSR with a subject alone. */
function fromCsr(sent: CertificationRequest, address: string): Request {
  const hasNames = sent.extensions.some(({ extnID }) => extnID === subjectAltName.oid);
  const signedNames = x509HolderNames(sent.subject, subjectAltName.find(sent.extensions, "lenient") ?? []);
  const isAnonymous = !holderNamesIn([address]).some((name) => signedNames.includes(name));
  return x509Request({
    subject: personalPart(sent.subject),
    key: { publicKey: keyFromSpki(sent.publicKey, "lenient") },
    proof: { ...proofIn(sent), isAnonymous },
    extensions: hasNames ? sent.extensions : [...sent.extensions, nameFor(address)],
  });
}

function checkPasted(pasted: Buffer): void {
  if (/-----BEGIN [A-Z ]*PRIVATE KEY/.test(pasted.toString("latin1")))
    fail("malformed_input", "it has a private key. The CA has not kept it, but it has been sent, so make a new one.");
  if (!pasted.includes("-----BEGIN"))
    fail(
      "malformed_input",
      "paste the whole text of a public OpenPGP key or a CSR, from its BEGIN line to its END line.",
    );
}

/** Of an OpenPGP key, only the User IDs with the person's address are asked for. */
export function pastedRequest(ca: UnlockedCa, address: string, pasted: Buffer): Request {
  return within("That cannot be used", () => {
    checkPasted(pasted);
    const file = readSentFile(pasted);
    if (file.kind === "x509") return fromCsr(file.request, address);
    const template = writePackets(buildTemplate({ key: file.key, userIds: [address] }, ca.clock()));
    return newRequest({ kind: "openpgp", template, proof: undefined });
  });
}

export function generationRequest(address: string, generate: KeySpec | undefined): Request {
  const subject = nameFrom([{ type: attributeTypes.emailAddress, text: address }]);
  return x509Request({ subject, key: { generate }, proof: undefined, extensions: [nameFor(address)] });
}
