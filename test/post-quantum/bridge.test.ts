import { describe, expect, it } from "vitest";
import { signatureFor } from "../../src/bridge/signature.js";
import { userIdFor } from "../../src/bridge/user-id.js";
import { convert, verify } from "../../src/library/bridge.js";
import { readKeyring } from "../../src/openpgp/armor.js";
import { userIdsOf } from "../../src/openpgp/certificate.js";
import { makePacket, writePackets } from "../../src/openpgp/packet.js";
import { parseSignature } from "../../src/openpgp/signature.js";
import { caExtensions, epoch, newSigner, pgpKey, x509 } from "../support/keys.js";
import { failure } from "../support/scratch.js";

const at = new Date(epoch * 1000);
const rootOf = async (type) => x509("CN=Root", { signer: await newSigner(type), extensions: caExtensions() });

describe.each(["mldsa44", "mldsa65", "mldsa87"])("a classical key under an %s issuer", (type) => {
  it.each(["pgp", "literal"])(
    "converts and revalidates in the dialect %s, with the hash ID of SHA-512",
    async (dialect) => {
      const root = await rootOf(type);
      const { certificate } = await x509("CN=Alice", { issuer: root });
      const keyring = Buffer.from(await convert([certificate.der], { dialect }));
      const [{ body }] = userIdsOf(readKeyring(keyring)[0])[0].followers;
      expect([parseSignature(body).hashId, body.includes(certificate.der)]).toEqual([10, true]);
      const isValid = async (bytes, { certificate: trusted } = root) =>
        (await verify(bytes, { trust: [trusted.der], at })).valid;
      const otherHash = Buffer.from(keyring).fill(8, keyring.indexOf(body) + 3, keyring.indexOf(body) + 4);
      expect([await isValid(keyring), await isValid(otherHash), await isValid(keyring, await rootOf(type))]).toEqual([
        true,
        false,
        false,
      ]);
    },
  );
});

describe.each([
  ["mldsa65", "ML-DSA-65"],
  ["mlkem768", "ML-KEM-768"],
])("a pure %s key", async (type, title) => {
  const root = await rootOf("p256");
  const { certificate } = await x509("CN=Alice", { issuer: root, signer: await newSigner(type) });
  const refusal = `its key is ${title}, which OpenPGP has only as half of a composite key`;

  it.each([{}, { rfc2440Only: true }])("is not converted with the options %j", async (options) => {
    expect((await failure(() => convert([certificate.der], options))).message).toContain(refusal);
  });

  it("is not revalidated on some other key's packet", async () => {
    const packets = [
      (await pgpKey()).packet,
      makePacket(13, Buffer.from(userIdFor(certificate, "pgp"))),
      makePacket(2, signatureFor(certificate, "pgp")),
    ];
    const { valid, signatures } = await verify(writePackets(packets), { trust: [root.certificate.der], at });
    expect([valid, signatures[0].reason]).toEqual([false, expect.stringContaining(refusal)]);
  });
});

it("finds a path through an ML-DSA issuer that is given beside the keyring, and does not trust it for that", async () => {
  const root = await rootOf("mldsa65");
  const issuing = await x509("CN=Issuing", {
    issuer: root,
    signer: await newSigner("mldsa65"),
    extensions: caExtensions(),
  });
  const keyring = await convert([(await x509("CN=Alice", { issuer: issuing })).certificate.der]);
  const isValid = async ({ certificate }, issuers) =>
    (await verify(keyring, { trust: [certificate.der], issuers, at })).valid;
  const given = [issuing.certificate.der, root.certificate.der];
  expect([await isValid(root, []), await isValid(root, given), await isValid(await rootOf("mldsa65"), given)]).toEqual([
    false,
    true,
    false,
  ]);
});
