// Reads each OpenPGP file that is named with the built code, under whichever Node.js runs this, and prints what is in it.

import { readFileSync } from "node:fs";
import { scanBlocks } from "../../dist/base/blocks.js";
import { allHashes, digest } from "../../dist/crypto/hashes.js";
import { findKeyDefect } from "../../dist/crypto/key-checks.js";
import { verifyingAhead } from "../../dist/crypto/post-quantum/verifying-ahead.js";
import { verifySignature } from "../../dist/crypto/signature.js";
import { hashById } from "../../dist/openpgp/algorithms.js";
import { readKeyPackets, readKeyring } from "../../dist/openpgp/armor.js";
import { isSecret, onlyCertificate, primaryKeyOf } from "../../dist/openpgp/certificate.js";
import { readPackets, writePackets } from "../../dist/openpgp/packet.js";
import { publicPacket, unlockSecretPacket, withSecrets } from "../../dist/openpgp/secret/packet.js";
import { parseSignature } from "../../dist/openpgp/signature.js";
import { readSignatureFields } from "../../dist/openpgp/signing.js";
import { viewCertificate } from "../../dist/openpgp/view.js";

const packetsIn = (path) => readPackets(scanBlocks(readFileSync(path))[0].bytes);
const bodiesOf = (packets) => writePackets(packets.map(({ body }) => ({ encoded: body })));

async function keysIn(path) {
  const packets = readKeyPackets(readFileSync(path));
  const open = packets.map(publicPacket);
  const view = () => viewCertificate(onlyCertificate(open), { time: Date.now() / 1000, hashes: allHashes });
  const [atOnce, ahead] = [view(), await verifyingAhead(view)];
  const states = ({ primary, userIds, subkeys }) =>
    [primary, ...userIds, ...subkeys].map((each) => each.standing.state);
  const keys = [ahead.primary, ...ahead.subkeys].map(({ key }) => key);
  const secrets = await Promise.all(packets.filter(isSecret).map((packet) => unlockSecretPacket(packet)));
  return {
    types: keys.map(({ material }) => material.type),
    fingerprint: keys[0].fingerprint.toString("hex"),
    states: [...new Set([...states(atOnce), ...states(ahead)])],
    defects: keys.flatMap(({ material }) => findKeyDefect(material) ?? []),
    secrets: secrets.length,
    isWrittenBack: bodiesOf(await withSecrets(open, secrets)).equals(bodiesOf(packets)),
  };
}

/** It is over a text, which certbridge has no call to verify, so the hashing of RFC 9580 section 5.2.4 is done here. */
function verifies(path, text) {
  const { material } = primaryKeyOf(readKeyring(readFileSync(path.replace("signature", "pk")))[0]);
  const signature = parseSignature(packetsIn(path)[0].body);
  const trailer = Buffer.of(6, 0xff, 0, 0, 0, signature.signedPart.length);
  const data = Buffer.concat([signature.salt, Buffer.from(text), signature.signedPart, trailer]);
  const message = digest(hashById(signature.hashId).name, data);
  return verifySignature(material, { key: material.type }, message, readSignatureFields(signature)[0]);
}

async function contentOf(path) {
  if (path.includes("-message")) return packetsIn(path).map(({ type }) => type);
  return path.includes("-signature")
    ? ["Testing\r\n", "Resting\r\n"].map((text) => verifies(path, text))
    : keysIn(path);
}

const outcomes = [];
for (const path of process.argv.slice(2)) outcomes.push(await contentOf(path));
console.log(JSON.stringify(outcomes));
