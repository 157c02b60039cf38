import { isOpenPgp } from "../../base/blocks.js";
import { fail } from "../../base/errors.js";
import { readKeyPackets } from "../../openpgp/armor.js";
import { groupCertificates, isSecret, primaryKeyOf } from "../../openpgp/certificate.js";
import { type Packet, packetTypes } from "../../openpgp/packet.js";
import { x509Blocks } from "../../x509/blocks.js";
import { readAttributeBundle, readCertificates } from "../../x509/files.js";

// Parses what strangers upload and paste. Whether any of it verifies is for the CA to find.

function refuseSecret(): never {
  return fail(
    "malformed_input",
    "This is a secret key. Nothing of it was kept, but it has crossed the network: consider replacing it.",
  );
}

/** A keyring, which bare revocations may come before. */
export function checkUpload(packets: readonly Packet[]): void {
  if (packets.some(isSecret)) refuseSecret();
  const start = packets.findIndex(({ type }) => type === packetTypes.publicKey);
  for (const certificate of start < 0 ? [] : groupCertificates(packets.slice(start))) primaryKeyOf(certificate);
}

/** For the page's form that checks a certificate of any kind. */
export function checkPaste(input: Buffer): void {
  if (input.includes("PRIVATE KEY")) refuseSecret();
  if (!input.includes("-----BEGIN "))
    fail("malformed_input", "This is no certificate. Paste all of it, from its -----BEGIN line to its -----END line.");
  const blocks = x509Blocks(input);
  if (blocks.some(isOpenPgp)) checkUpload(readKeyPackets(input));
  const isOnlyOpenPgp = blocks.length > 0 && blocks.every(isOpenPgp);
  if (!isOnlyOpenPgp && readAttributeBundle(input) === undefined) readCertificates(input);
}
