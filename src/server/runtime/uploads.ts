import { decodeText } from "../../base/blocks.js";
import { fail, within } from "../../base/errors.js";
import { readKeyPackets } from "../../openpgp/armor.js";
import { isSecret } from "../../openpgp/certificate.js";
import type { Packet } from "../../openpgp/packet.js";
import { isRevocation, signaturesIn } from "../../openpgp/signature.js";
import { formField } from "./http.js";

// Reads OpenPGP packets out of the keyserver's form and the page's.

export const uploadPath = "/pks/add";
export const revocationPath = "/revocation";

/** Room for a key with its revocations, in armor and in a form's encoding. With SLH-DSA, each signature takes 45 KB. */
export const maximumThrottledBytes = 256 * 1024;

export function keytextIn(form: Buffer): Packet[] {
  const text = formField(form, "keytext") ?? fail("usage", "Send the armored key in the form field keytext.");
  return within("The keytext cannot be used", () => readKeyPackets(Buffer.from(text)));
}

export const hasRevocation = (packets: readonly Packet[]): boolean =>
  signaturesIn(packets).some(({ type }) => isRevocation(type));

/** The chosen file, or else what was pasted. */
export async function chosenContent(body: Buffer, type = ""): Promise<Buffer> {
  const form = await new Response(body, { headers: { "content-type": type } })
    .formData()
    .catch(() => fail("malformed_input", "The form cannot be read."));
  const parts = [form.get("file"), form.get("text")].map((part) => new Blob([part ?? ""]).arrayBuffer());
  const [content, second] = (await Promise.all(parts))
    .map((bytes) => Buffer.from(bytes))
    .filter((bytes) => bytes.toString().trim() !== "");
  if (second !== undefined) fail("usage", "Choose a file or paste one, but not both.");
  return content ?? fail("usage", "Choose a file, or paste its text.");
}

/** GnuPG puts a colon before the armor, against importing it by accident. Sending this form is no accident. */
function withoutSafetyColon(content: Buffer): Buffer {
  const text = decodeText(content);
  // Blanks within one line only. Across lines, the search would take the square of their number.
  const colon = /^[^\S\r\n\u2028\u2029]*:(?=-----BEGIN PGP)/gm;
  return colon.test(text) ? Buffer.from(text.replace(colon, "")) : content;
}

export function revocationIn(content: Buffer): Packet[] {
  const packets = within("That cannot be used", () => readKeyPackets(withoutSafetyColon(content)));
  if (packets.some(isSecret))
    fail("malformed_input", "This is a secret key. Nothing of it was kept. Send only its revocation.");
  if (!hasRevocation(packets))
    fail("malformed_input", 'This holds no revocation, so nothing has changed. "gpg --gen-revoke" makes one.');
  return packets;
}
