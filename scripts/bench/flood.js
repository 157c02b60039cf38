// `prune` on a key that strangers have flooded with certifications, one of which its holder approved.

import { randomBytes } from "node:crypto";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { built } from "../cli.js";
import { timeCommand } from "./measure.js";

const { generatePrivateKey } = await built("crypto/generation");
const { softwareSigner } = await built("crypto/signer");
const { changedApprovals, signApprovals } = await built("openpgp/approvals");
const { armorPackets } = await built("openpgp/armor");
const { makeKey } = await built("openpgp/key");
const { makePacket, readPackets, writePackets } = await built("openpgp/packet");
const { signUserId } = await built("openpgp/self-signing");
const { parseSignature } = await built("openpgp/signature");
const { makeSignature } = await built("openpgp/signing");

const created = Math.floor(Date.now() / 1000) - 60;

/** @param {string} type */
async function newKey(type) {
  const signer = softwareSigner(await generatePrivateKey(type));
  return { signer, key: makeKey(4, created, signer.publicKey) };
}

/** The same size, by another issuer. Nobody can verify it without that issuer's key. @param {Buffer} body @param {Buffer} keyId */
function lookalike(body, keyId) {
  const [copy, issuer] = [Buffer.from(body), randomBytes(8)];
  for (let at = body.indexOf(keyId); at >= 0; at = body.indexOf(keyId, at + 1)) issuer.copy(copy, at);
  issuer.copy(copy, copy.length - issuer.length);
  return makePacket(2, copy);
}

/** @param {string} folder */
export async function run(folder) {
  const [input, output] = [join(folder, "flooded"), join(folder, "pruned.gpg")];
  const holder = await newKey("ed25519");
  const identity = makePacket(13, Buffer.from("Alice <alice@example.org>"));
  const rows = [];
  for (const type of ["ed25519", "rsa2048"]) {
    const friend = await newKey(type);
    const packet = await makeSignature(friend, { primary: holder.key, identity }, { type: 0x10, created });
    const approved = changedApprovals(new Map(), {
      add: [{ packet, signature: parseSignature(packet.body) }],
      withdraw: [],
    });
    const honest = [
      makePacket(6, holder.key.body),
      identity,
      await signUserId(holder, identity, { created, flags: 3 }, true),
      packet,
      ...(await signApprovals(holder, identity, approved, { signatures: [] }, created)),
    ];
    const packets = [...honest, ...Array.from({ length: 100_000 }, () => lookalike(packet.body, friend.key.keyId))];
    for (const [form, content] of [
      ["binary", writePackets(packets)],
      ["armored", armorPackets(packets)],
    ]) {
      writeFileSync(input, content);
      const { seconds, megabytes } = timeCommand(["prune", input, "--binary", "-o", output]);
      if (readPackets(readFileSync(output)).length !== honest.length) throw new Error("The wrong packets were kept.");
      rows.push({
        certifiers: type,
        form,
        "file (MB)": Math.round(content.length / 1e6),
        "prune (s)": seconds,
        "memory (MB)": megabytes,
      });
    }
  }
  return rows;
}
