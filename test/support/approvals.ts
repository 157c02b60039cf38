import { createHash } from "node:crypto";
import { makePacket } from "../../src/openpgp/packet.js";
import { parseSignature, writeSignature } from "../../src/openpgp/signature.js";
import { subpacket } from "../../src/openpgp/subpackets.js";

/** Section 2.2 of the draft, byte by byte, for a certification with an empty unhashed area. */
export function digestOf({ body }, hash = "sha512") {
  const header = Buffer.of(0x88, 0, 0, 0, 0);
  header.writeUInt32BE(body.length, 1);
  return createHash(hash).update(parseSignature(body).salt).update(header).update(body).digest();
}

export const certify = (issuer, holder, identity, fields = {}, type = 0x10) =>
  issuer.sign(type, { primary: holder.key, identity }, fields);

export function approval(holder, identity, certifications, { hash = "sha512", ...fields } = {}) {
  const list = subpacket(
    37,
    Buffer.concat(certifications.map((each) => (Buffer.isBuffer(each) ? each : digestOf(each, hash)))),
  );
  return holder.sign(0x16, { identity }, { hash, subpackets: [list], ...fields });
}

/** The same signature, changed where it is not signed. */
export function respelled({ body }, changes = {}, unhashed = []) {
  return makePacket(2, writeSignature({ ...parseSignature(body), ...changes }, unhashed));
}

export const bodies = (packets) => packets.map(({ body }) => body.toString("hex"));
