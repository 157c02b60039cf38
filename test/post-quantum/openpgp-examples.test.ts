import { readdirSync } from "node:fs";
import { join } from "node:path";
import { expect, it } from "vitest";
import { readKeyPackets } from "../../src/openpgp/armor.js";
import { parseCertificate, primaryKeyOf, userIdsOf } from "../../src/openpgp/certificate.js";
import { unlockSecretPacket } from "../../src/openpgp/secret/packet.js";
import { signingKey } from "../../src/openpgp/self-signing.js";
import { signatureIn } from "../../src/openpgp/signature.js";
import { signatureProblem } from "../../src/openpgp/signing.js";
import { pgpRequest, signedRequest, testCa } from "../support/ca.js";
import { bothNodes, node24 } from "../support/node24.js";
import { describeWith, describeWithCorpus, succeed } from "../support/programs.js";

/** The algorithms of each, and the start of the fingerprint that appendix A gives. */
const examples = {
  "v6-eddsa": ["c789e17d9dbdca7b", "ed25519", "mlkem768-x25519"],
  "v4-eddsa": ["342e5db2de345215", "ed25519", "mlkem768-x25519"],
  "v6-mldsa-65": ["a3e2e14b6a493ff9", "mldsa65-ed25519", "mlkem768-x25519"],
  "v6-mldsa-87": ["0d7a8be1410cd68e", "mldsa87-ed448", "mlkem1024-x448"],
  "v6-slhdsa-128s": ["eed4d13fc36c78e4", "slhdsa128s", "mlkem768-x25519"],
};

function expectedIn(name) {
  // An encrypted session key, and the encrypted data.
  if (name.includes("-message")) return [1, 18];
  if (name.includes("-signature")) return [true, false];
  const [start, ...types] = examples[name.split("-sample")[0]];
  const fingerprint = expect.stringMatching(`^${start}`);
  return {
    types,
    fingerprint,
    states: ["valid"],
    defects: [],
    secrets: name.includes("-sk") ? 2 : 0,
    isWrittenBack: true,
  };
}

describeWithCorpus("the examples of RFC 9980", (read) => {
  describeWith([node24], "on each version of Node.js", () => {
    it.each(bothNodes)("are read by %s", async (_, node) => {
      const folder = join(process.env.CERTBRIDGE_CORPUS, "post-quantum/openpgp-pqc");
      const names = readdirSync(folder);
      const paths = names.map((name) => join(folder, name));
      const { stdout } = await succeed(node, ["test/post-quantum/read-openpgp-examples.js", ...paths]);
      expect(names.length).toBeGreaterThan(15);
      for (const [index, name] of names.entries()) expect(JSON.parse(stdout)[index], name).toEqual(expectedIn(name));
    });
  });

  it.each(Object.keys(examples))("are certified with all their packets: %s", async (name) => {
    const world = await testCa({ keyType: "mldsa87" });
    const packets = readKeyPackets(read(`post-quantum/openpgp-pqc/${name}-sample-pk.asc`));
    const { delivered, status } = await (await world.credential({ allow: ["*@example.com"] })).granted(
      pgpRequest(packets),
    );
    expect([status, packets.every(({ body }) => delivered.value.includes(body))]).toEqual([0, true]);
    const certificate = parseCertificate(delivered.value);
    const [primary, [{ packet: identity, followers }]] = [primaryKeyOf(certificate), userIdsOf(certificate)];
    const { key } = world.ca.openPgp[primary.version];
    expect(key.algorithm).toBe(primary.version === 6 ? 31 : 22);
    expect(signatureProblem(signatureIn(followers.at(-1)), key, { primary, identity })).toBeUndefined();
  });

  it("prove possession with the secret of algorithm 31", async () => {
    const [open, secret] = ["pk", "sk"].map((form) =>
      readKeyPackets(read(`post-quantum/openpgp-pqc/v6-mldsa-87-sample-${form}.asc`)),
    );
    const { signer } = signingKey(await unlockSecretPacket(secret[0]));
    const world = await testCa({ config: "[profiles.signed.openpgp]\nrequire_signed_request = true" });
    const client = await world.credential({ allow: ["*@example.com"], profile: "signed" });
    await client.refused(pgpRequest(open), "badPOP", /no proof/);
    await client.granted(signedRequest(pgpRequest(open).certReq, signer));
  });
});
