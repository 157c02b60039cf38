import { createECDH, generateKeyPairSync, randomBytes } from "node:crypto";
import { afterAll, describe, expect, it } from "vitest";
import { revoke } from "../../src/admin/revocation/revoke.js";
import { bigEndian, hex } from "../../src/base/bytes.js";
import { generatePostQuantum } from "../../src/crypto/post-quantum/secret-key.js";
import { softwareSigner } from "../../src/crypto/signer.js";
import { findServedKeys } from "../../src/directory/search.js";
import { upload } from "../../src/directory/upload.js";
import { packetsOf } from "../../src/openpgp/certificate.js";
import { makeKey, parseKey } from "../../src/openpgp/key.js";
import { makePacket, readPackets, writePackets } from "../../src/openpgp/packet.js";
import { publicPacket } from "../../src/openpgp/secret/packet.js";
import { subpacket } from "../../src/openpgp/subpackets.js";
import { byOperator, idOf, pgpRequest, testCa, x509Request } from "../support/ca.js";
import { certbridge } from "../support/cli.js";
import { epoch, flags, pgpKey, reason } from "../support/keys.js";
import { describeWith, gnupg, succeed } from "../support/programs.js";
import { scratchFile } from "../support/scratch.js";

// Keys with a past, and keys with subkeys from the future.

const world = await testCa({ config: "[profiles.earlier]" });
const { ca } = world;
const [client, strict] = [await world.credential(), await world.credential({ profile: "earlier" })];
afterAll(async () => expect(await world.auditProblems()).toEqual([]));

const rsa = (options) => softwareSigner(generateKeyPairSync("rsa", { modulusLength: 2048, ...options }).privateKey);
const servedOf = async (id) => packetsOf((await findServedKeys(ca, { digits: id }))[0].certificate);
const has = (packets, body) => packets.some((packet) => packet.body.equals(body));

/** A new key with these subkey packets, each bound for encryption. */
async function keyWith(bodies, hash?) {
  const key = await pgpKey();
  const packets = await key.certificate("<ann@example.org>");
  for (const body of bodies)
    packets.push(makePacket(14, body), await key.sign(0x18, { subkey: { body } }, { subpackets: [flags(12)], hash }));
  return { key, packets, id: hex(key.key.fingerprint) };
}
const later = (version, algorithm, material) =>
  Buffer.concat([
    Buffer.of(version),
    bigEndian(epoch - 1000, 4),
    Buffer.of(algorithm),
    bigEndian(material.length, 4),
    material,
  ]);
const mlKem = () =>
  Buffer.concat([
    Buffer.of(4),
    bigEndian(epoch - 1000, 4),
    Buffer.of(35),
    generatePostQuantum("mlkem768-x25519").publicKey.bytes,
  ]);
const onP192 = () =>
  Buffer.concat([
    mlKem().subarray(0, 5),
    Buffer.from("12082a8648ce3d0301010183", "hex"),
    createECDH("prime192v1").generateKeys(),
    Buffer.from("03010807", "hex"),
  ]);
const bodyOf = ({ publicKey }) => makeKey(4, epoch - 1000, publicKey).body;

describe("a subkey that the CA does not know", () => {
  it.each([
    ["ML-KEM", mlKem],
    ["Kyber in version 5", () => later(5, 8, randomBytes(1230))],
    ["version 7", () => later(7, 99, randomBytes(40))],
  ])("of %s is enrolled, uploaded and served untouched, and not once its key is revoked", async (_, make) => {
    const [first, second] = [make(), make()];
    const { packets, id } = await keyWith([first, second]);
    const reply = await strict.granted(pgpRequest(packets.slice(0, -2)));
    expect([reply.status, has(readPackets(reply.delivered.value), first)]).toEqual([0, true]);
    expect(await upload(ca, packets)).toMatchObject([{ outcome: "updated", refusals: [] }]);
    const served = await servedOf(id);
    expect([has(served, first), has(served, second)]).toEqual([true, true]);
    await revoke(ca, id, byOperator());
    expect(has(await servedOf(id), first)).toBe(false);
    expect(publicPacket(makePacket(7, Buffer.concat([first, Buffer.of(0), randomBytes(98)]))).body).toEqual(first);
  });

  it("still needs its binding", async () => {
    const [{ packets }, other] = [await keyWith([later(5, 8, randomBytes(99))]), later(5, 8, randomBytes(99))];
    await client.refused(pgpRequest(packets.with(3, makePacket(14, other))), "badPOP", /subkey \w{64} cannot be used/);
    const { text, delivered } = await client.granted(pgpRequest(packets.with(3, makePacket(14, later(9, 8, other)))));
    expect([text, readPackets(delivered.value).some(({ type }) => type === 14)]).toEqual([
      expect.stringContaining("left out"),
      false,
    ]);
  });

  it("hides no weak or stolen key behind its version", async () => {
    const asVersion5 = (signer) => later(5, 1, parseKey(bodyOf(signer)).materialBytes);
    await strict.refused(
      pgpRequest((await keyWith([asVersion5(rsa({ modulusLength: 1024 }))])).packets),
      "badCertTemplate",
      /1024 bits/,
    );
    const stolen = await world.holder({}, {}, "rsa2048");
    await revoke(ca, idOf(stolen), byOperator("keyCompromise"));
    await client.refused(
      pgpRequest((await keyWith([asVersion5(stolen.signer)])).packets),
      "certRevoked",
      /compromised/,
    );
  });
});

describe("a weak subkey", () => {
  it.each([
    ["on P-192", () => keyWith([onP192()]), /under 256 bits/],
    [
      "a signing ElGamal",
      () => keyWith([Buffer.concat([mlKem().subarray(0, 5), Buffer.of(20), randomBytes(99)])]),
      /ElGamal/,
    ],
  ])("that is %s does not pass for one of the future", async (_, make, cause) => {
    const { packets, id } = await make();
    await strict.refused(pgpRequest(packets), "badCertTemplate", cause);
    expect((await client.granted(pgpRequest(packets))).text).toMatch(cause);
    await upload(ca, packets);
    expect(has(await servedOf(id), packets[3].body)).toBe(false);
  });

  it.each([
    ["small", () => keyWith([bodyOf(rsa({ modulusLength: 1024 }))]), /1024 bits/],
    ["of a small exponent", () => keyWith([bodyOf(rsa({ publicExponent: 3 }))]), /exponent 3/],
  ])("that is %s is withheld and reported, or refused as before", async (_, make, cause) => {
    const { packets, id } = await make();
    await strict.refused(pgpRequest(packets), "badCertTemplate", cause);
    const reply = await client.granted(pgpRequest(packets));
    expect([reply.status, reply.text]).toEqual([1, expect.stringMatching(/quick-add-key.*withholds/)]);
    await upload(ca, packets);
    expect(has(await servedOf(id), packets[3].body)).toBe(false);
    // Nor can a stranger with a lenient profile have it served.
    await (await world.credential({ profile: "legacy" })).granted(pgpRequest(packets));
    expect(has(await servedOf(id), packets[3].body)).toBe(false);
  });

  it("stays withheld while any program may count it as in force", async () => {
    const subkey = { body: bodyOf(rsa({ modulusLength: 1024 })) };
    const expired = [flags(12), subpacket(9, bigEndian(5, 4))];
    for (const [type, fields] of [
      [0x28, { hash: "md5" }],
      [0x18, { subpackets: expired }],
      [0x18, { subpackets: expired, created: epoch + 1e7 }],
    ]) {
      const key = await pgpKey({ type: "rsa2048" });
      const packets = [
        ...(await key.certificate("<ann@example.org>")),
        ...(await key.subkey({ key: subkey, subkeyPacket: makePacket(14, subkey.body) })),
        await key.sign(type, { subkey }, fields),
      ];
      await client.granted(pgpRequest(packets));
      expect(has(await servedOf(hex(key.key.fingerprint)), subkey.body), JSON.stringify(fields)).toBe(false);
    }
  });

  it("is served once it is revoked, and not for a revocation that is yet to come", async () => {
    const body = bodyOf(rsa({ modulusLength: 1024 }));
    const { key, packets, id } = await keyWith([body]);
    await client.granted(pgpRequest(packets));
    const isServedAfter = async (created) => {
      await upload(ca, [...packets, await key.sign(0x28, { subkey: { body } }, { created, subpackets: [reason(3)] })]);
      return has(await servedOf(id), body);
    };
    expect([await isServedAfter(epoch + 9999), await isServedAfter(epoch)]).toEqual([false, true]);
  });

  it("sinks its key if it is broken or blocked", async () => {
    const { publicKey } = rsa({ modulusLength: 1024 });
    for (const broken of [
      { ...publicKey, e: Buffer.of(1) },
      { ...publicKey, n: Buffer.concat([publicKey.n, Buffer.of(2)]) },
    ])
      await client.refused(
        pgpRequest((await keyWith([bodyOf({ publicKey: broken })])).packets),
        "badCertTemplate",
        /unsafe/,
      );
    const [legacy, signer] = [
      await world.credential({ profile: "legacy" }),
      rsa({ modulusLength: 1024, publicExponent: 3 }),
    ];
    await revoke(ca, (await legacy.granted(x509Request({ signer }))).certificate.serial, byOperator("keyCompromise"));
    await client.refused(pgpRequest((await keyWith([bodyOf(signer)])).packets), "certRevoked", /compromised/);
  });
});

describeWith(["gpg", "openssl"], "a key from 2012", () => {
  const in2012 = [
    "--faked-system-time",
    "20120101T000000!",
    "--cert-digest-algo",
    "SHA1",
    "--allow-weak-key-signatures",
  ];
  async function oldKey(...usages) {
    const gpg = gnupg();
    const made = await gpg([
      ...in2012,
      "--status-fd",
      "1",
      "--quick-gen-key",
      "Old <old@example.org>",
      "rsa2048",
      "cert",
      "30y",
    ]);
    const id = /KEY_CREATED . (\w+)/.exec(made.stdout)[1];
    await gpg([...in2012, "--quick-add-uid", id, "Old <older@example.org>"]);
    for (const usage of usages) await gpg([...in2012, "--quick-add-key", id, "rsa2048", usage, "never"]);
    async function follow(text) {
      const commands = new Set([...text.matchAll(/"gpg ([^"]+)"/g)].map(([, words]) => words));
      for (const words of commands) await gpg(words.split(" "));
    }
    return { gpg, id, follow, packets: async () => readPackets(await gpg.exported(id)) };
  }

  it("is certified after one refusal, whose commands cure every part and keep its expiry", async () => {
    const { gpg, id, follow, packets } = await oldKey("encr", "sign");
    const expiry = async () => /^pub(?::[^:]*){5}:(\d+)/m.exec((await gpg(["--with-colons", "-k", id])).stdout)[1];
    const before = await expiry();
    const { text } = await strict.refused(pgpRequest(await packets()), "badAlg", /back-signature.*User ID/);
    await follow(text);
    expect([(await strict.granted(pgpRequest(await packets()))).status, await expiry()]).toEqual([0, before]);
  });

  it("has its subkey served once that is cured and uploaded", async () => {
    const { id, follow, packets } = await oldKey("encr");
    await follow((await client.refused(pgpRequest(await packets()), "badAlg", /User ID/)).text);
    const { text } = await client.granted(pgpRequest(await packets()));
    const subkeys = async () => (await servedOf(id)).filter(({ type }) => type === 14).length;
    expect(await subkeys()).toBe(0);
    await follow(text);
    await upload(ca, await packets());
    expect(await subkeys()).toBe(1);
  });

  it("is given to OpenSSL by inspect", async () => {
    const packets = await (await oldKey("encr")).packets();
    const { stdout } = await certbridge(["inspect", scratchFile(writePackets(packets))]);
    const theirs = await succeed("openssl", ["rsa", "-pubin", "-noout", "-modulus"], { input: stdout });
    expect([theirs.stdout.trim(), stdout.match(/BEGIN PUBLIC KEY/g).length]).toEqual([
      `Modulus=${hex(parseKey(packets[0].body).material.n)}`,
      2,
    ]);
  });
});

describeWith(["gpg"], "an Ed25519 key with SHA-1", () => {
  it("gets advice that leads to a certificate, and is not sunk by a subkey's binding", async () => {
    const [gpg, now] = [gnupg(), await testCa({ time: Math.floor(Date.now() / 1000) })];
    const old = ["--cert-digest-algo", "SHA1", "--faked-system-time", `${now.clock.now - 100}`];
    const fingerprint = await gpg.generate("Eve <eve@example.org>", "ed25519", "cv25519", old);
    const send = async () => (await now.credential()).enrol(pgpRequest(await gpg.exported(fingerprint)));
    const follow = ({ text }) => gpg(/"gpg (.*?)"/.exec(text)[1].split(" "));
    await follow(await send());
    const second = await send();
    expect([second.status, second.text]).toEqual([1, expect.stringContaining("was left out")]);
    await follow(second);
    expect((await send()).status).toBe(0);
  });
});
