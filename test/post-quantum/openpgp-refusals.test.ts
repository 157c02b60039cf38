import { createHash } from "node:crypto";
import { describe, expect, it } from "vitest";
import { upload } from "../../src/directory/upload.js";
import { hashByName } from "../../src/openpgp/algorithms.js";
import { hashedKey, parseKey, writeKeyBody } from "../../src/openpgp/key.js";
import { makePacket } from "../../src/openpgp/packet.js";
import { unlockSecretPacket, withSecrets } from "../../src/openpgp/secret/packet.js";
import { writeSignature, writeSignedPart } from "../../src/openpgp/signature.js";
import { subpacket, timeSubpacket } from "../../src/openpgp/subpackets.js";
import { writeMpi } from "../../src/openpgp/wire.js";
import { pgpRequest, signedRequest, testCa } from "../support/ca.js";
import { epoch, flags, pgpKey } from "../support/keys.js";
import { kemSubkey, postQuantumKey, sharing } from "../support/post-quantum.js";
import { failure, flipped } from "../support/scratch.js";
import { ed25519Template, keyTemplate, signatureTemplate, userId } from "../support/templates.js";

const world = await testCa({ pvno: 3, config: '[profiles.old]\nkey_types = ["p256", "ed25519", "x25519"]' });
const client = await world.credential();
const name = "Alice <alice@example.org>";
const alice = await postQuantumKey();
const packets = await alice.certificate(name);
const refused = (sent, failInfo, text) => client.refused(pgpRequest(sent), failInfo, text);

function rawKey(version, algorithm, bytes) {
  const key = parseKey(writeKeyBody(version, epoch - 1000, algorithm, bytes));
  return { key, packet: makePacket(6, key.body), subkeyPacket: makePacket(14, key.body) };
}

/** A signature that is sound in its mathematics, which `makeSignature` would not let out. */
async function signedAnyway({ key, signer }, type, hash, subkey?) {
  const [{ version }, { id, saltLength }] = [key, hashByName(hash)];
  const issuer = subpacket(33, Buffer.concat([Buffer.of(version), key.fingerprint]));
  const hashed = [timeSubpacket(2, epoch - 1000), flags(subkey ? 12 : 3), issuer];
  const signedPart = writeSignedPart({ version, type, algorithm: key.algorithm, hashId: id, hashed });
  const salt = Buffer.alloc(version === 6 ? saltLength : 0);
  const keys = [key, ...(subkey ? [subkey] : [])].map(hashedKey);
  const data = Buffer.concat([salt, ...keys, signedPart, Buffer.of(version, 0xff, 0, 0, 0, signedPart.length)]);
  const digest = createHash(hash).update(data).digest();
  const value = await signer.sign({ key: "rsa", hash }, signer.publicKey.type === "rsa" ? data : digest);
  const fields = signer.publicKey.type === "rsa" ? writeMpi(value) : value;
  return makePacket(
    2,
    writeSignature({ version, signedPart, salt, digestPrefix: digest.subarray(0, 2), value: fields }),
  );
}

describe("a key's material", () => {
  it.each([-1, 1])("is refused if its length is off by %i", async (change) => {
    const resized = (bytes) => Buffer.concat([bytes, bytes]).subarray(0, bytes.length + change);
    const primary = rawKey(6, 30, resized(alice.key.materialBytes));
    await refused(
      [primary.packet, userId(name)],
      "badCertTemplate",
      `ML-DSA-65\\+Ed25519 key has 1984 bytes, not ${1984 + change}`,
    );
    const subkey = rawKey(6, 35, resized(kemSubkey().key.materialBytes));
    await refused(
      [...packets, ...(await alice.subkey(subkey))],
      "badCertTemplate",
      /ML-KEM-768\+X25519 key has 1216 bytes/,
    );
    await refused(
      [rawKey(6, 34, resized(Buffer.alloc(64, 1))).packet, userId(name)],
      "badCertTemplate",
      /256s key has 64 bytes/,
    );
  });

  const overModulus = (bytes) => bytes.fill(0xff, 100, 103);

  it.each([
    ["mlkem768-x25519", overModulus, /fails the modulus check of ML-KEM-768\. Revoke it/],
    ["mlkem1024-x448", overModulus, /fails the modulus check of ML-KEM-1024/],
    ["mlkem768-x25519", (bytes) => bytes.fill(0, 0, 32), /in its x25519 half, it is a point of small order/],
  ])("of a %s subkey is checked in an enrolment and in an upload (%#)", async (type, change, text) => {
    const subkey = await alice.subkey(kemSubkey(type, { change }));
    await refused([...packets, ...subkey], "badCertTemplate", text);
    await client.granted(pgpRequest(packets));
    const [{ outcome, refusals }] = await upload(world.ca, [...packets, ...subkey]);
    expect([outcome, refusals]).toEqual(["unchanged", [expect.stringMatching(/is unsafe/)]]);
  });

  it.each(["classical", "lattice"])("must be that of its secret, beyond the %s half", async (half) => {
    const pair = { publicKey: alice.secret.publicKey, secret: sharing(half, alice.secret).secret };
    const [packet] = await withSecrets([alice.packet], [{ key: alice.key, pair }]);
    expect((await failure(() => unlockSecretPacket(packet))).message).toMatch(/does not belong to its public key/);
  });
});

describe("versions", () => {
  it.each([
    [30, 1984, "ML-DSA-65.Ed25519"],
    [31, 2649, "ML-DSA-87.Ed448"],
    [32, 32, "SLH-DSA-SHAKE-128s"],
    [33, 32, "SLH-DSA-SHAKE-128f"],
    [34, 64, "SLH-DSA-SHAKE-256s"],
    [36, 1624, "ML-KEM-1024.X448"],
  ])(
    "keep algorithm %i out of version 4, as a primary key, a subkey or a Key Template",
    async (algorithm, size, title) => {
      const [old, text] = [rawKey(4, algorithm, Buffer.alloc(size, 1)), `${title} key must be of version 6, not 4`];
      await refused(
        [old.packet, userId(name)],
        algorithm === 36 ? "badAlg" : "badCertTemplate",
        algorithm === 36 ? /only be a subkey/ : text,
      );
      const classical = await pgpKey();
      const bound = await classical.subkey(old, [flags(algorithm === 36 ? 12 : 2)]);
      await refused(
        [...(await classical.certificate(name)), ...bound],
        algorithm === 36 ? "badCertTemplate" : "badPOP",
        text,
      );
      const template = keyTemplate(algorithm, [Buffer.alloc(size, 0xff)], { type: 14 });
      await refused([ed25519Template(), userId(name), template], "badCertTemplate", text);
    },
  );

  it("let algorithm 35 be a version 4 subkey, and no primary key", async () => {
    const [classical, subkey] = [await pgpKey(), kemSubkey("mlkem768-x25519", { version: 4 })];
    await client.granted(pgpRequest([...(await classical.certificate(name)), ...(await classical.subkey(subkey))]));
    await refused([makePacket(6, subkey.key.body), userId(name)], "badAlg", /ML-KEM-768\+X25519 key cannot sign/);
  });

  it("refuse a version 4 signature by a composite key", async () => {
    const signature = await signedAnyway({ ...alice, key: { ...alice.key, version: 4 } }, 0x1f, "sha512");
    await refused([alice.packet, signature, ...packets.slice(2)], "badPOP", /makes no version 4 signatures/);
  });
});

describe("hashes", () => {
  it("must have 256 bits, in a revocation too", async () => {
    const key = await postQuantumKey();
    const named = await key.userId(name);
    await refused(
      [key.packet, await signedAnyway(key, 0x1f, "sha224"), ...named],
      "badPOP",
      /needs 256 bits, sha224 is too weak a hash\. Sign it anew/,
    );
    await client.granted(pgpRequest([key.packet, await signedAnyway(key, 0x1f, "sha256"), ...named]));
    const outcomeWith = async (hash) => (await upload(world.ca, [await signedAnyway(key, 0x20, hash)]))[0].outcome;
    expect([await outcomeWith("sha224"), await outcomeWith("sha256")]).toEqual(["unchanged", "updated"]);
  });

  it("must not be SHA-1 in the binding of an ML-KEM subkey, whatever the profile takes", async () => {
    const [rsa, subkey] = [await pgpKey({ type: "rsa2048" }), kemSubkey("mlkem768-x25519", { version: 4 })];
    const legacy = await world.credential({ profile: "legacy" });
    const bound = async (hash) =>
      pgpRequest([
        ...(await rsa.certificate(name)),
        subkey.subkeyPacket,
        await signedAnyway(rsa, 0x18, hash, subkey.key),
      ]);
    await legacy.refused(bound("sha1"), "badPOP", /binding an ML-KEM-768\+X25519 subkey, sha1 is too weak/);
    await legacy.granted(bound("sha256"));
  });
});

describe("key flags", () => {
  it.each([1, 2, 0x20, 0x0e])(
    "of %i are refused on an ML-KEM subkey, in an enrolment and in an upload",
    async (usage) => {
      const subkey = await alice.subkey(kemSubkey(), [flags(usage)]);
      const text = /let it sign, certify or authenticate, which an ML-KEM-768\+X25519 key cannot/;
      await refused([...packets, ...subkey], "badPOP", text);
      await client.granted(pgpRequest(packets));
      expect((await upload(world.ca, [...packets, ...subkey]))[0].refusals).toEqual([expect.stringMatching(text)]);
    },
  );

  it("for encryption are refused on a key that signs, wherever they stand", async () => {
    const text = /let it encrypt, which an ML-DSA-65\+Ed25519 key cannot/;
    const subpackets = [flags(7)];
    await refused([alice.packet, await alice.sign(0x1f, {}, { subpackets }), ...packets.slice(2)], "badPOP", text);
    await refused([...packets.slice(0, 2), ...(await alice.userId(name, { subpackets }))], "badPOP", text);
    await refused([...packets, signatureTemplate({ subpackets })], "badCertTemplate", text);
    const template = keyTemplate(30, [Buffer.alloc(1984, 0xff)], { version: 6 });
    await refused([template, userId(name), signatureTemplate({ subpackets })], "badCertTemplate", text);
  });

  it("for signing need the composite subkey's consent", async () => {
    const claimed = await alice.subkey(await postQuantumKey(), [flags(2)]);
    await refused([...packets, ...claimed], "badPOP", /no valid back-signature/);
  });
});

describe.each([
  ["mldsa65-ed25519", "Ed25519", -3340],
  ["mldsa65-ed25519", "ML-DSA-65", -3000],
  ["mldsa87-ed448", "Ed448", -4700],
  ["mldsa87-ed448", "ML-DSA-87", -3000],
])("a %s signature with a bad %s half", (type, half, place) => {
  const spoil = (bytes) => flipped(bytes, bytes.length + place);
  const spoilt = ({ signer }) => ({ ...signer, sign: async (...terms) => spoil(await signer.sign(...terms)) });

  it("binds nothing, proves nothing, protects nothing and revokes nothing", async () => {
    const key = await postQuantumKey(type);
    const own = await key.certificate(name);
    await refused(own.with(-1, makePacket(2, spoil(own.at(-1).body))), "badPOP", `its ${half} half does not verify`);
    const where = `does not verify in its ${half} half`;
    await client.refused(signedRequest(pgpRequest(own).certReq, spoilt(key)), "badPOP", where);

    const holder = await world.obtainPgp(client, [name], key);
    const reply = await world.withOpenPgp({ ...key, signer: spoilt(key) }).revoke(key, 1);
    expect([reply.failInfo, reply.text]).toEqual(["badMessageCheck", expect.stringContaining(where)]);
    await upload(world.ca, [makePacket(2, spoil((await key.sign(0x20)).body))]);
    expect(await world.statuses(holder)).toEqual(["valid"]);
  });
});

it("refuses a signature that is only its classical half", async () => {
  const stripped = makePacket(2, packets.at(-1).body.subarray(0, -3309));
  await refused(packets.with(-1, stripped), "badPOP", /ML-DSA-65\+Ed25519 signature needs 3373 bytes/);
});

it("generates no SLH-DSA key", async () => {
  await refused(
    [keyTemplate(32, [Buffer.alloc(32, 0xff)], { version: 6 }), userId(name)],
    "badCertTemplate",
    /is SLH-DSA/,
  );
});

it("leaves a profile with its own key_types as it was: with ML-KEM subkeys, and no more", async () => {
  const [old, classical] = [await world.credential({ profile: "old" }), await pgpKey({ version: 6 })];
  const own = await classical.certificate(name);
  expect((await old.granted(pgpRequest([...own, ...(await classical.subkey(kemSubkey()))]))).status).toBe(0);
  await old.refused(pgpRequest(packets), "badAlg", /of type mldsa65-ed25519/);
  const template = keyTemplate(35, [Buffer.alloc(1216, 0xff)], { version: 6, type: 14 });
  await old.refused(pgpRequest([...own, template]), "badAlg", /of type mlkem768-x25519/);
});
