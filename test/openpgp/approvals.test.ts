import { randomBytes } from "node:crypto";
import { describe, expect, it } from "vitest";
import { approve, identitiesOf } from "../../src/openpgp/approving.js";
import { onlyCertificate, packetsOf, parseCertificate } from "../../src/openpgp/certificate.js";
import { keyFinder } from "../../src/openpgp/keyring.js";
import { makePacket } from "../../src/openpgp/packet.js";
import { pruneVetted, withoutUnlisted } from "../../src/openpgp/pruning.js";
import { createdAt, issuerIdOf, parseSignature } from "../../src/openpgp/signature.js";
import { subpacket, timeSubpacket } from "../../src/openpgp/subpackets.js";
import { vetCertificate } from "../../src/openpgp/vetting.js";
import { approval, bodies, certify, digestOf, respelled } from "../support/approvals.js";
import { epoch, flags, pgpKey } from "../support/keys.js";
import { describeWithCorpus } from "../support/programs.js";
import { flipped } from "../support/scratch.js";

function pruneWhole(certificate, keys = []) {
  const [slowly, quickly] = [certificate, ...withoutUnlisted([certificate])].map((each) =>
    packetsOf(pruneVetted(vetCertificate(each, { keysWithId: keyFinder(keys), keepsUnchecked: true }), epoch)),
  );
  expect(bodies(quickly)).toEqual(bodies(slowly));
  return quickly;
}
const prune = (packets, keys?) => pruneWhole(onlyCertificate(packets), keys);

describe.each([
  [4, 13],
  [4, 17],
  [6, 13],
  [6, 17],
])("approvals on a version %i key, for a packet of type %i", async (version, type) => {
  const [alice, bob, carol] = await Promise.all([1, 2, 3].map(() => pgpKey({ version })));
  const identity = makePacket(type, Buffer.from("<alice@example.org>"));
  const base = [
    ...(await alice.certificate()),
    identity,
    await alice.sign(0x13, { identity }, { subpackets: [flags(3)] }),
  ];
  const certifications = { bob: await certify(bob, alice, identity), carol: await certify(carol, alice, identity) };
  const approving = (names, created = epoch - 500, fields = {}) =>
    approval(
      alice,
      identity,
      names.map((name) => certifications[name] ?? name),
      { created, ...fields },
    );
  async function staying(...approvals) {
    const kept = bodies(prune([...base, ...Object.values(certifications), ...(await Promise.all(approvals))]));
    return Object.keys(certifications).filter((name) => kept.includes(bodies([certifications[name]])[0]));
  }

  it("count only the newest, unite those of one time, and withdraw all when empty", async () => {
    expect(await staying()).toEqual([]);
    expect(await staying(approving(["carol"], epoch - 400), approving(["bob"]))).toEqual(["carol"]);
    expect(await staying(approving(["bob"]), approving(["carol"], undefined, { hash: "sha256" }))).toEqual([
      "bob",
      "carol",
    ]);
    expect(await staying(approving(["bob", "carol"]), approving([], epoch - 400))).toEqual([]);
  });

  it("pass over unknown digests, and unite several lists", async () => {
    expect(await staying(approving([randomBytes(64), "carol"]))).toEqual(["carol"]);
    const subpackets = Object.values(certifications).map((each) => subpacket(37, digestOf(each), true));
    expect(await staying(approving([], undefined, { subpackets }))).toEqual(["bob", "carol"]);
  });

  it.each([
    ["forged", async () => makePacket(2, flipped((await approving(["carol"], epoch - 1)).body, -1))],
    [
      "by another key",
      () =>
        bob.sign(
          0x16,
          { primary: alice.key, identity },
          { created: epoch - 1, subpackets: [subpacket(37, digestOf(certifications.carol))] },
        ),
    ],
    [
      "for another User ID",
      () => approval(alice, makePacket(13, Buffer.from("x")), [certifications.carol], { created: epoch - 1 }),
    ],
    ["a byte too long", () => approving(["carol", Buffer.of(0)], epoch - 1)],
    [
      "unhashed",
      async () =>
        respelled(await approving([], epoch - 1, { subpackets: [] }), {}, [
          subpacket(37, digestOf(certifications.carol)),
        ]),
    ],
    [
      "in a self-signature",
      () =>
        alice.sign(
          0x13,
          { identity },
          { created: epoch - 1, subpackets: [subpacket(37, digestOf(certifications.carol))] },
        ),
    ],
    ["from the future", () => approving(["carol"], epoch + 1000)],
  ])("approve and supersede nothing when %s", async (_, make) => {
    expect(await staying(make(), approving(["bob"]))).toEqual(["bob"]);
  });

  it("approve nothing when older than the key, or expired", async () => {
    expect(await staying(approving(["bob"], epoch - 2000))).toEqual([]);
    const subpackets = [timeSubpacket(3, 10), subpacket(37, digestOf(certifications.bob))];
    expect(await staying(approving([], undefined, { subpackets }), approving(["carol"], epoch - 600))).toEqual([]);
  });

  it("are written with three hashed subpackets and sorted digests, keep unknown ones, and are split when long", async () => {
    const unknown = Array.from({ length: 700 }, () => randomBytes(32));
    const given = onlyCertificate([
      ...base,
      ...Object.values(certifications),
      await approving([...unknown, "bob"], epoch, { hash: "sha256" }),
    ]);
    const change = (certificate, choice) =>
      approve(
        certificate,
        identitiesOf(certificate, () => [], epoch),
        { adds: () => false, withdraws: () => false, ...choice },
        async () => alice,
        epoch,
      );
    const isBy =
      (key) =>
      ({ signature }) =>
        issuerIdOf(signature).equals(key.key.keyId);
    const result = await change(given, { adds: isBy(carol), withdraws: isBy(bob) });
    const written = packetsOf(result)
      .slice(packetsOf(given).length)
      .map(({ body }) => parseSignature(body));
    expect(written.map((each) => [createdAt(each), each.hashed.map(({ type: number }) => number)])).toEqual(
      Array(3).fill([epoch + 1, [2, 37, 33]]),
    );
    expect(Buffer.concat(written.map(({ hashed }) => hashed[1].data))).toEqual(
      Buffer.concat([...unknown, digestOf(certifications.carol, "sha256")].sort(Buffer.compare)),
    );
    expect(packetsOf(await change(result, { adds: isBy(carol) }))).toHaveLength(packetsOf(result).length);
    expect(
      parseSignature(packetsOf(await change(result, { withdraws: "all" })).at(-1).body).hashed[1].data,
    ).toHaveLength(0);
  });
});

describe("pruning", async () => {
  const [alice, bob, carol] = [await pgpKey(), await pgpKey(), await pgpKey()];
  const base = await alice.certificate("<alice@example.org>");
  const identity = base[1];
  const byBob = await certify(bob, alice, identity);
  const approved = [...base, byBob, await approval(alice, identity, [byBob])];
  const revocation = (issuer, created = epoch - 5) => certify(issuer, alice, identity, { created }, 0x30);

  it("takes no approval under SHA-1", async () => {
    const old = await pgpKey({ type: "rsa2048" });
    const packets = await old.certificate("<old@example.org>");
    const certification = await certify(bob, old, packets[1]);
    expect(
      bodies(prune([...packets, certification, await approval(old, packets[1], [certification], { hash: "sha1" })])),
    ).not.toContain(bodies([certification])[0]);
  });

  it("keeps the revocation of a certification that stays, and no forgery that it can tell", async () => {
    const real = await revocation(bob);
    const forged = await Promise.all(
      Array.from({ length: 40 }, async (_, index) =>
        makePacket(2, flipped((await revocation(bob, epoch - 100 - index)).body, -1)),
      ),
    );
    const flooded = [...approved, ...forged, real, await revocation(carol)];
    expect(
      prune(flooded, [bob.key, carol.key])
        .slice(approved.length)
        .map(({ body }) => parseSignature(body).signedPart),
    ).toEqual([parseSignature(real.body).signedPart]);
    expect(prune([...approved, real])).toHaveLength(approved.length + 1);
    expect(prune(flooded)).toHaveLength(approved.length + 16);
  });

  it("keeps a designated revoker's revocation, and the holder's wherever it stands", async () => {
    const naming = await alice.sign(
      0x1f,
      {},
      { subpackets: [subpacket(12, Buffer.concat([Buffer.of(0x80, 22), bob.key.fingerprint]))] },
    );
    const [byRevoker, byStranger] = await Promise.all(
      [bob, carol].map((issuer) => issuer.sign(0x20, { primary: alice.key })),
    );
    const own = await alice.sign(0x20);
    expect(
      bodies(prune([base[0], naming, byRevoker, byStranger, ...base.slice(1), own], [bob.key, carol.key])),
    ).toEqual(bodies([base[0], naming, byRevoker, own, ...base.slice(1)]));
  });

  it("drops unsigned components, local certifications, copies, and what was added to an unhashed area", async () => {
    const local = await certify(carol, alice, identity, { subpackets: [subpacket(4, Buffer.of(0))] });
    const both = await approval(alice, identity, [byBob, local]);
    const junk = [subpacket(101, Buffer.alloc(5000))];
    const stranger = makePacket(13, Buffer.from("<other@example.org>"));
    const packets = [
      base[0],
      identity,
      respelled(base[2], { digestPrefix: Buffer.of(0, 0) }, junk),
      base[2],
      respelled(byBob, {}, junk),
      byBob,
      local,
      both,
      stranger,
      await certify(bob, alice, stranger),
      bob.subkeyPacket,
    ];
    expect(bodies(prune(packets))).toEqual(bodies([...base, byBob, both]));
  });

  it("keeps a subkey's back-signature, whichever copy comes first", async () => {
    const signing = await pgpKey();
    const back = await signing.sign(0x19, { primary: alice.key, subkey: signing.key });
    const [head, bare] = await alice.subkey(signing, [flags(2)]);
    const whole = respelled(bare, {}, [subpacket(32, back.body)]);
    const spoiled = respelled(bare, {}, [subpacket(32, flipped(back.body, -1))]);
    for (const copies of [
      [bare, spoiled, whole],
      [whole, bare],
    ])
      expect(bodies(prune([...base, head, ...copies]))).toEqual(bodies([...base, head, whole]));
  });
});

describeWithCorpus("approvals by Sequoia", (read) => {
  const [bob, carol] = ["3b2e5d2678bd32ac", "72700acf989edc0b"];
  const others = (packets) =>
    packets
      .filter(({ type, body }) => type === 2 && body[1] === 0x10)
      .map(({ body }) => issuerIdOf(parseSignature(body)).toString("hex"));

  it.each([
    ["approved-bob-unapproved-carol", 2, [bob]],
    ["approved-both", 2, [carol, bob]],
    ["approved-none", 2, []],
    ["approved-gpgcert", 1, ["7f213815c8b06081"]],
  ])("prune %s", (name, count, issuers) => {
    const certificate = parseCertificate(read(`approvals/${name}.pgp`));
    const [before, after] = [packetsOf(certificate), pruneWhole(certificate)];
    expect([others(before).length, others(after)]).toEqual([count, issuers]);
    expect(after).toEqual(before.filter((packet) => others([packet]).every((issuer) => issuers.includes(issuer))));
  });
});

it("keeps no User ID for a self-signature that merely cannot be checked", async () => {
  const packets = await (await pgpKey()).certificate("<alice@example.org>");
  const withUnknownHash = makePacket(2, Buffer.from(packets[2].body).fill(99, 3, 4));
  expect(bodies(prune([...packets, makePacket(13, Buffer.from("Mallory")), withUnknownHash]))).toEqual(bodies(packets));
});
