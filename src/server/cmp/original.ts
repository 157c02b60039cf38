import { fail, within, withinAsync } from "../../base/errors.js";
import type { Subject } from "../../ca/issuance/authorising/subject.js";
import { checkKey, checkProof, type Proof } from "../../ca/policy/keys.js";
import { decodeMessage, findInfo, infoTypes, type PkiMessage } from "../../cmp/message.js";
import { checkSignature, findSigner, protectionOf, x509Certificates } from "../../cmp/protection.js";
import type { PublicKey } from "../../crypto/public-key.js";
import { sameKey } from "../../crypto/spki.js";
import * as der from "../../der/index.js";
import { packetTypes, readPackets } from "../../openpgp/packet.js";
import { type CheckedMessage, refuseUnlessTolerated } from "./checked-message.js";
import { readPkcs10, readRequest } from "./read-request.js";

// Checks the request that a registration authority says it has replaced with its own (RFC 9810 section 5.1.1.3). The
// original can only stand in a request's way. It grants nothing, since the authority could have taken it from anywhere.

function onlyMessageIn(value: Buffer | undefined): PkiMessage {
  const [only, second] = value ? der.decode(der.sequenceOf(der.opaqueSequence), value, "OrigPKIMessageValue") : [];
  if (only === undefined || second !== undefined) fail("unsupported_request", "It must hold exactly one message.");
  return decodeMessage(only);
}

/** RFC 9483 section 5.2.3. */
function checkSameTransaction(checked: CheckedMessage, message: PkiMessage, original: PkiMessage): void {
  const isKept = (field: "transactionID" | "senderNonce"): boolean =>
    original.header.value[field]?.toString("hex") === message.header.value[field]?.toString("hex");
  if (!isKept("transactionID") || !isKept("senderNonce"))
    refuseUnlessTolerated(
      checked,
      "changed_header",
      "unsupported_request",
      "The request must keep its transactionID and senderNonce.",
    );
}

/** Whom the signer is, and any MAC, are the authority's business. */
function checkOwnSignature({ profile }: CheckedMessage, original: PkiMessage): void {
  if (protectionOf(original).kind !== "signature") return;
  const signer = findSigner(original.header.value, x509Certificates(original.extraCerts));
  if (signer === undefined) return;
  checkKey(profile, signer.publicKey, "Its signer's key");
  checkSignature(original, signer);
}

/** Only a signature can be checked afterwards. Any other proof was made to the authority. */
async function subjectIn(checked: CheckedMessage, { body: { value: body } }: PkiMessage): Promise<Subject> {
  if (body.kind === "p10cr") return readPkcs10(body.value);
  if (body.kind === "kur")
    fail("unsupported_request", "A kur must keep its own protection. Wrap it in a nested message.");
  const [request, second] = body.kind === "ir" || body.kind === "cr" || body.kind === "ccr" ? body.value : [];
  if (request === undefined || second !== undefined)
    fail("unsupported_request", "It must be one request for a certificate.");
  const { certReq, popo } = request;
  const isCheckable = popo?.kind === "signature" && popo.value.poposkInput === undefined;
  return readRequest(checked, isCheckable ? request : { certReq, popo: popo && { kind: "raVerified", value: null } });
}

function checkSameKey({ profile }: CheckedMessage, wanted: PublicKey, key: PublicKey, proof: Proof | undefined): void {
  if (!sameKey(wanted, key)) fail("bad_proof", "It is for another key.");
  checkKey(profile, key, "The key");
  checkProof(profile, key, proof);
}

/** An authority may change the User IDs and what is asked for them, but not whose key it is. */
function checkSamePrimary(original: Buffer, wanted: Buffer): void {
  const primaryIn = (template: Buffer): string | undefined =>
    readPackets(template)
      .find(({ type }) => type === packetTypes.publicKey)
      ?.body.toString("hex");
  if (primaryIn(original) !== primaryIn(wanted)) fail("bad_proof", "It is for another key.");
}

async function compare(checked: CheckedMessage, original: PkiMessage, wanted: Subject): Promise<void> {
  const subject = await subjectIn(checked, original);
  if (subject.kind !== wanted.kind) fail("unsupported_request", "It asks for another kind of certificate.");
  if (subject.kind === "openpgp" && wanted.kind === "openpgp") checkSamePrimary(subject.template, wanted.template);
  if (subject.kind !== "x509" || wanted.kind !== "x509") return;
  // An authority that has generated the key itself sends its public part.
  if ("publicKey" in subject.key && "publicKey" in wanted.key)
    checkSameKey(checked, wanted.key.publicKey, subject.key.publicKey, subject.proof);
  else if (!("publicKey" in wanted.key))
    fail(
      "unsupported_request",
      "A request for a generated key must keep its own protection. Wrap it in a nested message.",
    );
}

export async function checkOriginal(checked: CheckedMessage, message: PkiMessage, wanted: Subject): Promise<void> {
  const info = findInfo(message.header.value, infoTypes.origPKIMessage);
  if (info === undefined || !checked.profile.verify_original) return;
  if (checked.requester.role !== "ra")
    fail("not_an_authority", "Only a registration authority may send an origPKIMessage. Leave it out.");
  const place = "The origPKIMessage does not bear the request out";
  const original = within(place, () => onlyMessageIn(info.infoValue));
  await withinAsync(place, async () => {
    checkSameTransaction(checked, message, original);
    checkOwnSignature(checked, original);
    await compare(checked, original, wanted);
  });
}
