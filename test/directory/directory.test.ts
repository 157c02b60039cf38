import { randomBytes } from "node:crypto";
import { request } from "node:http";
import fc from "fast-check";
import { describe, expect, it } from "vitest";
import { checkDelegation, delegate } from "../../src/admin/delegation.js";
import { revoke } from "../../src/admin/revocation/revoke.js";
import { fromBigInt, hex, toBigInt } from "../../src/base/bytes.js";
import { PkiPublicationInfo } from "../../src/cmp/crmf.js";
import { chainsFor } from "../../src/directory/chains.js";
import { parseQuery } from "../../src/directory/search.js";
import { armorPackets, readKeyPackets } from "../../src/openpgp/armor.js";
import { groupCertificates, onlyCertificate, primaryKeyOf } from "../../src/openpgp/certificate.js";
import { parseKey } from "../../src/openpgp/key.js";
import { keyFinder } from "../../src/openpgp/keyring.js";
import { makePacket, readPackets } from "../../src/openpgp/packet.js";
import { issuerIdOf, parseSignature, writeSignedPart } from "../../src/openpgp/signature.js";
import { readSignatureFields } from "../../src/openpgp/signing.js";
import { subpacket, timeSubpacket } from "../../src/openpgp/subpackets.js";
import { viewCertificate } from "../../src/openpgp/view.js";
import { writeMpi } from "../../src/openpgp/wire.js";
import { wkdPlace } from "../../src/openpgp/wkd.js";
import { startServer } from "../../src/server/server.js";
import { approval, bodies, certify, respelled } from "../support/approvals.js";
import { email, outcome, pgpRequest, testCa, x509Request } from "../support/ca.js";
import { epoch, flags, pgpKey, reason } from "../support/keys.js";
import { failure, flipped, onCleanUp } from "../support/scratch.js";

const world = await testCa();
const { ca, credential, statusOf, withOpenPgp } = world;
// An upload that is slow counts as a failure, and on a busy machine many of these are.
ca.config.server.max_failed_authentications = 0;
const server = await startServer(ca, { host: "127.0.0.1", port: 0 }, world.log);
onCleanUp(() => server.close());
const enroller = await credential({ allow: ["*@example.org", "*@other.example"] });
const byOperator = (id, why = "affiliationChanged") => revoke(ca, id, { actor: "operator:test", reason: why });

async function get(path) {
  const response = await fetch(server.url + path);
  return { status: response.status, headers: response.headers, bytes: Buffer.from(await response.arrayBuffer()) };
}
const lookup = (search, more = "op=get") => get(`/pks/lookup?${more}&search=${encodeURIComponent(search)}`);
const idsIn = (packets) => groupCertificates(packets).map((each) => hex(primaryKeyOf(each).fingerprint));
const found = async (search, more?) => {
  const { status, bytes } = await lookup(search, more);
  return status === 200 ? idsIn(readKeyPackets(bytes)) : status;
};
const served = async ({ id }) => readKeyPackets((await get(`/openpgp/${id}.asc`)).bytes);
const shape = (packets) =>
  packets.map(({ type, body }) => (type === 2 ? body[1].toString(16) : type === 13 ? body.toString() : `key ${type}`));
async function add(packets) {
  const response = await fetch(`${server.url}/pks/add`, {
    method: "POST",
    body: new URLSearchParams({ keytext: typeof packets === "string" ? packets : armorPackets(packets) }),
  });
  return `${response.status} ${await response.text()}`;
}

let people = 0;
async function person({
  address = `p${people++}@example.org`,
  controls = undefined,
  header = undefined,
  ...options
} = {}) {
  const self = await pgpKey(options);
  const packets = await self.certificate(`<${address}>`);
  const subkey = await pgpKey({ type: "p256", version: options.version });
  await enroller.granted(pgpRequest([...packets, ...(await self.subkey(subkey))], controls), header);
  return {
    ...self,
    address,
    packets,
    identity: packets.at(-2),
    subkeyId: hex(subkey.key.fingerprint),
    id: hex(self.key.fingerprint),
  };
}
const [bob, carol] = [await pgpKey(), await pgpKey()];

describe("lookup", () => {
  it("is by fingerprint, key ID, subkey or exact address, and by nothing that could list everyone", async () => {
    const alice = await person({ address: "Alice+ops@Example.org" });
    for (const search of [
      `0x${alice.id}`,
      alice.id.toLowerCase(),
      `0x${alice.id.slice(-16)}`,
      alice.subkeyId,
      alice.subkeyId.slice(-16),
      "alice+ops@example.org",
      "<ALICE+ops@example.org>",
      "A <alice+ops@example.org>",
    ])
      expect(await found(search), search).toEqual([alice.id]);
    expect((await get("/pks/lookup?op=get&search=alice+ops@example.org")).status).toBe(200);
    for (const search of [
      "",
      "alice",
      "example.org",
      "@example.org",
      "*@example.org",
      "%",
      "0x",
      `0x${alice.id.slice(-8)}`,
    ])
      expect(await found(search), search).toBe(400);
    expect([
      await found("ops@example.org"),
      await found(alice.id.slice(0, 32)),
      await found(alice.id, "op=stats"),
      await found(alice.id, "op=get&version=5"),
    ]).toEqual([404, 404, 501, 400]);
    expect(await found("openpgp-ca@example.org")).toEqual([ca.openPgp[4].id]);
  });

  it("gives an index with full fingerprints, the expiry and escaped User IDs, and flags what the CA revoked", async () => {
    const key = await pgpKey();
    const packets = [
      key.packet,
      ...(await key.userId("Zoë: 100% <zoe@example.org>", { subpackets: [flags(3), timeSubpacket(9, 5000)] })),
    ];
    await enroller.granted(pgpRequest(packets));
    const id = hex(key.key.fingerprint);
    const index = async () => (await lookup("zoe@example.org", "op=index&options=mr")).bytes.toString();
    expect(await index()).toBe(
      `info:1:1\npub:${id}:22:255:${epoch - 1000}:${epoch + 4000}:\nuid:Zo%C3%AB%3A 100%25 <zoe@example.org>:${epoch - 1000}::\n`,
    );
    await byOperator(id);
    expect(await index()).toMatch(/::r\n$/);
  });

  it("never mixes versions", async () => {
    const [old, current] = [
      await person({ address: "both@example.org" }),
      await person({ address: "both@example.org", version: 6 }),
    ];
    expect([
      await found(old.address),
      await found(old.address, "op=get&version=6"),
      await found(current.id.slice(0, 16)),
    ]).toEqual([[old.id], [current.id], [current.id]]);
    await byOperator(old.id);
    expect(await found(old.address)).toEqual([current.id]);
  });

  it("has nothing that is unconfirmed, or that was not to be published", async () => {
    const controls = [{ type: "1.3.6.1.5.5.7.5.1.3", value: PkiPublicationInfo.write({ action: 0 }) }];
    for (const hidden of [await person({ header: { generalInfo: undefined } }), await person({ controls })]) {
      await add(hidden.packets);
      const paths = [`/openpgp/${hidden.id}.asc`, `/.well-known/openpgpkey/hu/${wkdPlace(hidden.address).hash}`];
      expect([
        await found(hidden.id),
        await found(hidden.address),
        await found(hidden.subkeyId),
        ...(await Promise.all(paths.map(async (path) => (await get(path)).status))),
      ]).toEqual(Array(5).fill(404));
      expect((await get(`/?q=${hidden.address}`)).bytes.toString()).not.toContain(hidden.id);
    }
    // Nor can such a wish hide what is published. A revocation is served by fingerprint, published or not.
    const alice = await person();
    await enroller.granted(pgpRequest([...alice.packets, ...(await alice.userId("<secret@example.org>"))], controls));
    await byOperator(alice.id);
    expect([
      shape(await served(alice)).includes("30"),
      shape(await served(alice)).includes("<secret@example.org>"),
      await found("secret@example.org"),
    ]).toEqual([true, true, 404]);
  });

  it("does not answer for a key with someone who bound it as a subkey", async () => {
    const [alice, mallory] = [await person(), await person()];
    await add([mallory.packet, ...(await mallory.subkey(alice))]);
    expect([await found(alice.id), await found(alice.id.slice(-16))]).toEqual([[alice.id], [alice.id]]);
  });
});

describe("an upload", () => {
  it("brings subkeys, a longer life and approved certifications, and no User ID that the CA did not certify", async () => {
    const alice = await person();
    const [byBob, byCarol, subkey] = [
      await certify(bob, alice, alice.identity),
      await certify(carol, alice, alice.identity),
      await pgpKey({ type: "p256" }),
    ];
    const longer = await alice.userId(`<${alice.address}>`, {
      created: epoch - 9,
      subpackets: [flags(3), timeSubpacket(9, 1e8)],
    });
    const photo = makePacket(17, Buffer.of(1, 1));
    const more = [
      ...(await alice.userId("<boss@example.org>")),
      photo,
      await alice.sign(0x13, { identity: photo }),
      ...(await alice.subkey(subkey)),
    ];
    expect(
      await add([alice.packet, ...longer, byBob, byCarol, await approval(alice, alice.identity, [byBob]), ...more]),
    ).toBe(`200 ${alice.id}: updated.\n`);
    expect(shape(await served(alice)).sort()).toEqual([
      "10",
      "13",
      "13",
      "13",
      "16",
      "18",
      "18",
      `<${alice.address}>`,
      "key 14",
      "key 14",
      "key 6",
    ]);
    const plain = readKeyPackets((await lookup(hex(subkey.key.fingerprint))).bytes);
    expect([
      shape(plain).includes("16"),
      bodies(plain).includes(bodies([byBob])[0]),
      await found("boss@example.org"),
    ]).toEqual([false, true, 404]);

    await add([alice.packet, alice.identity, await approval(alice, alice.identity, [byCarol], { created: epoch - 1 })]);
    expect(bodies((await served(alice)).filter(({ body }) => body[1] === 0x10))).toEqual(bodies([byCarol]));
  });

  it("gives the same key in any order", async () => {
    const alice = await person();
    const [byBob, byCarol] = [await certify(bob, alice, alice.identity), await certify(carol, alice, alice.identity)];
    const on = (...packets) => [alice.packet, alice.identity, ...packets];
    const subkeys = [
      await alice.subkey(await pgpKey({ type: "p256" })),
      await alice.subkey(await pgpKey({ type: "p256" })),
    ];
    const updates = [
      on(byBob),
      on(byCarol),
      on(await approval(alice, alice.identity, [byCarol])),
      on(await approval(alice, alice.identity, [], { created: epoch - 9 })),
      on(await approval(alice, alice.identity, [byBob], { created: epoch - 5 })),
      [...on(await certify(bob, alice, alice.identity, { created: epoch - 2 }, 0x30)), bob.packet],
      ...subkeys.map((subkey) => [alice.packet, ...subkey]),
      [
        alice.packet,
        subkeys[0][0],
        await alice.sign(0x28, { subkey: primaryKeyOf({ primary: { packet: subkeys[0][0] } }) }),
      ],
    ];
    const results = new Set();
    for (const order of fc.sample(fc.shuffledSubarray(updates, { minLength: updates.length }), 12)) {
      await ca.store.write((transaction) => transaction.deleteFrom("uploads").where("id", "=", alice.id).execute());
      for (const update of order) await add(update);
      results.add(bodies(await served(alice)).join());
    }
    expect([
      results.size,
      shape(await served(alice))
        .filter((type) => ["10", "16", "30", "28"].includes(type))
        .sort(),
    ]).toEqual([1, ["10", "16", "28", "30"]]);
  });

  it("of junk never makes the key grow", async () => {
    const alice = await person({ type: "p256" });
    const [identity, own] = alice.packets.slice(1);
    const byBob = await certify(bob, alice, identity);
    const local = await certify(carol, alice, identity, { subpackets: [subpacket(4, Buffer.of(0))] });
    await add([...alice.packets, byBob, local, await approval(alice, identity, [byBob, local])]);
    const before = await served(alice);
    expect(bodies(before)).not.toContain(bodies([local])[0]);

    const padding = [subpacket(101, randomBytes(1500))];
    const [r, s] = readSignatureFields(parseSignature(own.body));
    const order = 0xffffffff00000000ffffffffffffffffbce6faada7179e84f3b9cac2fc632551n;
    const forgedRevocation = makePacket(2, flipped((await certify(bob, alice, identity, {}, 0x30)).body, -1));
    const impostor = await pgpKey();
    const signatures = [
      ...before
        .filter(({ type }) => type === 2)
        .flatMap((each) => [
          respelled(each, {}, padding),
          respelled(each, { digestPrefix: Buffer.of(1, 2) }),
          makePacket(2, flipped(each.body, -1)),
        ]),
      respelled(own, { value: Buffer.concat([r, fromBigInt(order - toBigInt(s))].map(writeMpi)) }),
      ...(await Promise.all(
        Array.from({ length: 100 }, (_, index) => certify(carol, alice, identity, { created: epoch - index })),
      )),
      await certify(carol, alice, identity, {}, 0x30),
      await carol.sign(0x20, { primary: alice.key }),
      await carol.sign(0x1f, { primary: alice.key }),
      await alice.sign(0x00, { identity }),
      forgedRevocation,
      respelled(await certify(impostor, alice, identity, {}, 0x30), {}, [subpacket(16, bob.key.keyId)]),
      makePacket(2, randomBytes(90)),
      makePacket(60, randomBytes(900)),
      makePacket(12, randomBytes(9)),
    ];
    const heads = [
      identity,
      makePacket(13, Buffer.from("<x@example.org>")),
      makePacket(17, randomBytes(900)),
      carol.subkeyPacket,
      before.find(({ type }) => type === 14),
    ];
    for (const keys of [[], [bob.packet, carol.packet, impostor.packet]])
      expect(
        await add([alice.packet, ...signatures, ...heads.flatMap((head) => [head, ...signatures]), ...keys]),
      ).toMatch(/^200/);
    const after = await served(alice);
    expect(shape(after).sort()).toEqual(shape(before).sort());
    expect(bodies(after).join().length).toBeLessThanOrEqual(bodies(before).join().length);
    expect(await add([...alice.packets, forgedRevocation])).toMatch(/cannot be checked: send that key along/);
  });

  it("takes the revocation by a certifier whom the CA knows", async () => {
    const [alice, dave] = [await person(), await person()];
    const byDave = await certify(dave, alice, alice.identity);
    await add([...alice.packets, byDave, await approval(alice, alice.identity, [byDave])]);
    await add([...alice.packets, await certify(dave, alice, alice.identity, { created: epoch }, 0x30)]);
    expect(shape(await served(alice))).toContain("30");
  });

  it("of a bare revocation ends the certification, and the key cannot come back with an old copy", async () => {
    const alice = await person();
    const revocation = await alice.sign(0x20, {}, { subpackets: [reason(3)] });
    await add([makePacket(2, flipped(revocation.body, -1))]);
    expect(await statusOf(alice.id)).toBe("valid");
    expect(await add([revocation])).toMatch(/^200 .*updated/);
    await add(alice.packets);
    expect([shape(await served(alice))[1], await statusOf(alice.id)]).toEqual(["20", "revoked"]);
    await enroller.refused(pgpRequest(alice.packets), "certRevoked", /revoked by its holder/);
    expect(outcome(await withOpenPgp(alice).request("kur", pgpRequest(alice.packets)))).toBe(
      "error certRevoked,signerNotTrusted",
    );
  });

  it("of a compromise reaches X.509, however a thief has filled the key", async () => {
    const alice = await person();
    const { certificate } = await enroller.granted(
      x509Request({ subject: "CN=A", altNames: [email(alice.address)], signer: alice.signer }),
    );
    const soft = await Promise.all(
      Array.from({ length: 40 }, (_, index) =>
        alice.sign(0x20, {}, { created: epoch - 900 + index, subpackets: [reason(1)] }),
      ),
    );
    await add([alice.packet, ...soft]);
    expect(await statusOf(certificate.serial)).toBe("valid");
    const subkeys = await Promise.all(Array.from({ length: 260 }, async () => alice.subkey(await pgpKey())));
    const bob = await person();
    const crowd = await Promise.all(Array.from({ length: 260 }, async () => bob.subkey(await pgpKey())));
    expect(await add([bob.packet, ...crowd.flat()])).toMatch(/^413 .*only revocations/);
    expect(
      await add([
        alice.packet,
        await alice.sign(0x20, {}, { created: epoch, subpackets: [reason(2)] }),
        ...subkeys.flat(),
      ]),
    ).toMatch(/^200 .*updated/);
    expect([
      await statusOf(certificate.serial),
      shape(await served(alice)).filter((type) => type === "key 14").length,
    ]).toEqual(["revoked", 1]);
  });

  it("is refused for a stranger's key, a secret key, text, and too much work", async () => {
    const alice = await person();
    expect(await add(await bob.certificate("<bob@example.org>"))).toMatch(/^403 .*not_certified/);
    expect(await add([makePacket(5, alice.packet.body)])).toMatch(/^400 .*secret key/);
    expect(await add("hello")).toMatch(/^400 /);
    expect((await fetch(`${server.url}/pks/add`, { method: "POST" })).status).toBe(400);
    expect(await add(Array(17).fill(alice.packet))).toMatch(/^413 /);
    const copies = Array.from({ length: 1001 }, (_, index) =>
      respelled(alice.packets[2], {}, [subpacket(101, Buffer.from(String(index)))]),
    );
    expect(await add([...alice.packets, ...copies])).toMatch(/^413 .*over 1000/);
  });
});

it("publishes the CA's certification only once approved, where the setting says so", async () => {
  const alice = await person();
  const certification = (await served(alice)).findLast(({ body }) => body[1] === 0x13);
  ca.config.directory.require_approval = true;
  const isServed = async () => bodies(await served(alice)).includes(bodies([certification])[0]);
  const before = await isServed();
  await add([...alice.packets, await approval(alice, alice.identity, [certification])]);
  const after = await isServed();
  ca.config.directory.require_approval = false;
  expect([before, after]).toEqual([false, true]);
});

describe("the Web Key Directory", () => {
  const wkd = (address) => get(`/.well-known/openpgpkey/${wkdPlace(address).domain}/hu/${wkdPlace(address).hash}?l=x`);
  const direct = (host, address) =>
    new Promise((resolve) =>
      request(
        `${server.url}/.well-known/openpgpkey/hu/${wkdPlace(address).hash}`,
        { headers: { host }, agent: false },
        (response) => resolve(response.resume().statusCode),
      ).end(),
    );

  it("has binary keys with the one address, by both methods, for each domain and for the CA", async () => {
    const key = await pgpKey();
    await enroller.granted(pgpRequest(await key.certificate("<w@example.org>", "<v@other.example>")));
    const { bytes, headers } = await wkd("v@other.example");
    expect([shape(readPackets(bytes)), headers.get("access-control-allow-origin")]).toEqual([
      ["key 6", "<v@other.example>", "13", "13"],
      "*",
    ]);
    const hosts = [
      ["other.example", "v@x"],
      ["example.org", "v@x"],
      ["example.org:443", "w@x"],
      ["ca.example.org", "w@x"],
      ["third.example", "w@x"],
    ];
    expect(await Promise.all(hosts.map(([host, address]) => direct(host, address)))).toEqual([200, 404, 200, 200, 404]);
    expect(idsIn(readPackets((await wkd("openpgp-ca@example.org")).bytes))).toEqual([ca.openPgp[4].id]);
    for (const path of ["policy", "example.org/policy"])
      expect((await get(`/.well-known/openpgpkey/${path}`)).status).toBe(200);
    for (const path of ["hu/", "example.org/hu/"])
      expect((await get(`/.well-known/openpgpkey/${path}`)).status).toBe(404);
  });

  it("passes a revocation on, with nothing to encrypt to", async () => {
    const alice = await person();
    await byOperator(alice.id);
    expect(shape(readPackets((await wkd(alice.address)).bytes))).toEqual([
      "key 6",
      `<${alice.address}>`,
      "13",
      "13",
      "30",
    ]);
  });
});

describe("a delegation", () => {
  const wish = async (key, domain, more = {}, text = "Partner <ca@partner.example>") =>
    checkDelegation(ca, {
      certificate: onlyCertificate(await key.certificate(text)),
      domain,
      profile: "default",
      ...more,
    });

  it("is only for a partner's own domain and User ID", async () => {
    const key = await pgpKey();
    for (const [domain, text] of [
      ["example.org", /own addresses/],
      ["org", /top-level/],
      ["artner.example", /exactly one User ID/],
    ])
      expect((await failure(() => wish(key, domain))).message).toMatch(text);
    expect(
      (
        await failure(() =>
          wish(key, "partner.example", { userId: "openpgp-ca@example.org" }, "<openpgp-ca@example.org>"),
        )
      ).message,
    ).toMatch(/CA's own address/);
    const alice = await person();
    expect(
      (await failure(async () => delegate(ca, "operator:test", await wish(alice, "partner.example")))).message,
    ).toMatch(/ordinary key/);
  });

  it("replaces the last one, and gives the partner no standing over CMP", async () => {
    const key = await pgpKey();
    const id = await delegate(ca, "operator:test", await wish(key, "partner.example", { lifetime: 1e7 }));
    await delegate(
      ca,
      "operator:test",
      await wish(key, "lab.partner.example", { userId: "ca@partner.example", lifetime: 1e5 }),
    );
    const newest = parseSignature((await served({ id })).at(-1).body);
    expect(newest.hashed.find(({ type }) => type === 6)).toMatchObject({
      critical: true,
      data: Buffer.from("<[^>]+[@.]lab\\.partner\\.example>$\0"),
    });
    const packets = await key.certificate("Partner <ca@partner.example>");
    expect(outcome(await withOpenPgp(key).request("kur", pgpRequest(packets)))).toBe("error signerNotTrusted");
    await (await credential({ allow: ["*"] })).refused(pgpRequest(packets), "notAuthorized", /partner's CA/);
    expect(outcome(await (await world.authority({ allow: ["*"] })).revoke(key))).toBe("rp notAuthorized");
  });
});

describe("what a stranger or a certifier cannot do by uploading", () => {
  const revocationBy = (issuer, { key, identity }, fields = {}) =>
    certify(issuer, { key }, identity, { created: epoch - 500, ...fields }, 0x30);
  const padding = (length) => [subpacket(101, randomBytes(length))];
  const standings = async (text) =>
    (await chainsFor(ca, parseQuery(text))).flatMap(({ links }) => links.slice(1).map(({ standing }) => standing));
  async function approved(issuer = bob) {
    const alice = await person();
    const certification = await certify(issuer, alice, alice.identity);
    return {
      alice,
      certification,
      send: async () => add([...alice.packets, certification, await approval(alice, alice.identity, [certification])]),
    };
  }

  it("pose as a certifier, with a version 3 key of the same ID", () => {
    const old = parseKey(
      Buffer.concat([
        Buffer.of(3, 0, 0, 0, 1, 0, 0, 1),
        writeMpi(Buffer.concat([Buffer.alloc(248, 0xc1), bob.key.keyId])),
        writeMpi(Buffer.of(3)),
      ]),
    );
    expect(old.keyId).toEqual(bob.key.keyId);
    expect(keyFinder([old, bob.key])(bob.key.keyId)).toEqual([bob.key]);
  });

  it("make the key unreadable with a huge revocation", async () => {
    const { alice, send } = await approved();
    await send();
    await add([...alice.packets, await revocationBy(bob, alice, { subpackets: padding(11_000) }), bob.packet]);
    const issuers = (await served(alice))
      .filter(({ type }) => type === 2)
      .map(({ body }) => hex(issuerIdOf(parseSignature(body))));
    expect(issuers).not.toContain(hex(bob.key.keyId));
  });

  it("fill the key, so that its holder cannot update it", async () => {
    const self = await pgpKey();
    const packets = await self.certificate(...Array.from({ length: 18 }, (_, index) => `<many${index}@example.org>`));
    await enroller.granted(pgpRequest(packets));
    for (const identity of packets.filter(({ type }) => type === 13)) {
      const junk = await Promise.all(
        Array.from({ length: 32 }, () => certify(carol, self, identity, { subpackets: padding(1880) })),
      );
      await add([self.packet, identity, ...junk]);
    }
    expect(await add([self.packet, ...(await self.subkey(await pgpKey({ type: "p256" })))])).toMatch(/^200 .*updated/);
  });

  it("push out a member's revocation that came before the approval", async () => {
    const member = await person();
    const { alice, send } = await approved(member);
    const revocation = await revocationBy(member, alice);
    await add([...alice.packets, revocation]);
    const junk = await Promise.all(
      Array.from({ length: 400 }, () => revocationBy(carol, alice, { subpackets: padding(8) })),
    );
    await add([...alice.packets, ...junk, carol.packet]);
    await send();
    expect(bodies(await served(alice))).toContain(revocation.body.toString("hex"));
  });

  it("put another issuer on an old certification", async () => {
    const alice = await person();
    const signedPart = writeSignedPart({
      version: 4,
      type: 0x10,
      algorithm: 22,
      hashId: 10,
      hashed: [timeSubpacket(2, epoch - 500)],
    });
    const [real, forged] = [bob, carol].map(({ key }) =>
      respelled(alice.packets.at(-1), { signedPart }, [subpacket(16, key.keyId)]),
    );
    await add([...alice.packets, forged]);
    await add([...alice.packets, real, await approval(alice, alice.identity, [respelled(real)])]);
    await add([...alice.packets, forged]);
    expect(bodies(await served(alice))).toContain(real.body.toString("hex"));
  });

  it("hide its holder's revocation: after another key, after junk, or of a later subkey", async () => {
    const [first, second, third] = [await person(), await person(), await person()];
    await add([...(await bob.certificate("<bob@other.example>")), await first.sign(0x20)]);
    const junk = await Promise.all(
      Array.from({ length: 9 }, (_, index) => second.sign(0x20, { primary: bob.key }, { created: epoch - index })),
    );
    const packets = [...second.packets, ...junk, await second.sign(0x20)];
    expect(viewCertificate(onlyCertificate(packets), { time: epoch, hashes: ["sha512"] }).primary.standing.state).toBe(
      "revoked",
    );
    await add(packets);
    expect([await statusOf(first.id), await statusOf(second.id)]).toEqual(["revoked", "revoked"]);

    const later = await pgpKey({ type: "p256" });
    await add([third.packet, ...(await third.subkey(later))]);
    expect(await standings(hex(later.key.fingerprint))).toEqual(["valid", "valid"]);
    await add([await third.sign(0x28, { subkey: later.key }, { subpackets: [reason(2)] })]);
    expect(await standings(hex(later.key.fingerprint))).toEqual(["valid", "revoked"]);
  });

  it("revoke the key, unless its holder designated it", async () => {
    const alice = await person();
    const designation = subpacket(12, Buffer.concat([Buffer.of(0x80, bob.key.algorithm), bob.key.fingerprint]));
    await add([alice.packet, await alice.sign(0x1f, {}, { subpackets: [designation] })]);
    for (const [revoker, standing] of [
      [carol, "valid"],
      [bob, "revoked"],
    ]) {
      await add([alice.packet, await revoker.sign(0x20, { primary: alice.key }), revoker.packet]);
      expect(await standings(alice.id)).toEqual([standing]);
    }
  });
});

it("signs no revocation for one who enrols and rejects another's key, and lets that not run the dates away", async () => {
  const alice = await person();
  const outcomes = new Set();
  for (let round = 0; round < 160 && !outcomes.has("error systemUnavail"); round++) {
    const reply = await enroller.enrol(pgpRequest(alice.packets), { generalInfo: undefined });
    outcomes.add(outcome(reply));
    if (reply.delivered) await enroller.follow(reply, { kind: "certConf", value: [] });
  }
  expect([
    outcomes.has("error systemUnavail"),
    await statusOf(alice.id),
    shape(await served(alice)).includes("30"),
  ]).toEqual([true, "valid", false]);
});
