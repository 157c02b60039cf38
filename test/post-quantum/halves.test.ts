import { afterAll, describe, expect, it } from "vitest";
import { revoke } from "../../src/admin/revocation/revoke.js";
import { hex } from "../../src/base/bytes.js";
import { unblock } from "../../src/ca/revocation/release.js";
import { upload } from "../../src/directory/upload.js";
import { makeKey } from "../../src/openpgp/key.js";
import { makePacket } from "../../src/openpgp/packet.js";
import { byOperator, email, idOf, pgpRequest, testCa, vouched, x509Request } from "../support/ca.js";
import { epoch, pgpKey, reason } from "../support/keys.js";
import { halvesOf, kemSubkey, postQuantumKey, sharing } from "../support/post-quantum.js";

const world = await testCa();
const { ca, obtain, statuses } = world;
afterAll(async () => expect(await world.auditProblems()).toEqual([]));
const client = await world.credential();
const name = "Alice <alice@example.org>";
const enrol = (key) => world.obtainPgp(client, [name], key);
const compromise = (holder) => revoke(ca, idOf(holder), byOperator("keyCompromise"));
const isRefused = async (request) => (await client.enrol(request)).failInfo === "certRevoked";
const isBlocked = async (key) =>
  isRefused(key.certificate ? pgpRequest(await key.certificate(name)) : x509Request({ signer: key }));

/** A composite, and every other form that one of its halves can take. None is enrolled. */
async function family() {
  const whole = await postQuantumKey();
  const { classical, lattice } = halvesOf(whole.secret);
  const other = (half) => postQuantumKey("mldsa65-ed25519", { secret: sharing(half, whole.secret) });
  return {
    whole,
    classical: [classical, await pgpKey({ signer: classical }), await other("classical")],
    lattice: [lattice, await other("lattice")],
  };
}
const certify = (key) => (key.certificate ? enrol(key) : obtain(client, { signer: key }));
const each = (list, work) => Promise.all(list.map(work));

describe("a compromised composite", () => {
  it.each([
    ["an operator", compromise],
    ["its own rr", (holder) => holder.revoke(holder.key, 1)],
    ["an uploaded revocation", async ({ key }) => upload(ca, [await key.sign(0x20)])],
  ])("reported by %s takes both halves with it, in every form", async (_, report) => {
    const { whole, classical, lattice } = await family();
    const [holder, stranger] = [await enrol(whole), await enrol(await postQuantumKey())];
    const twins = await each([...classical, ...lattice], certify);
    const obtained = await obtain(twins[0]);
    await report(holder);
    expect(await statuses(holder, obtained, ...twins, stranger)).toEqual([...Array(7).fill("revoked"), "valid"]);
    expect(await each([whole, ...classical, ...lattice], isBlocked)).toEqual(Array(6).fill(true));
  });

  it("is freed in both halves by one unblock", async () => {
    const { whole, classical, lattice } = await family();
    const holder = await enrol(whole);
    await compromise(holder);
    await unblock(ca, "operator:test", holder.id);
    expect(await each([whole, classical[0], lattice[0]], isBlocked)).toEqual([false, false, false]);
  });
});

describe.each([
  ["classical", "lattice"],
  ["lattice", "classical"],
])("a compromised %s half", (half, otherHalf) => {
  it("ends the composite and what it obtained, and leaves the other half alone", async () => {
    const keys = await family();
    const [holder, twin, innocent] = await each([keys.whole, keys[half][0], keys[otherHalf][0]], certify);
    const obtained = await obtain(holder, { subject: null, altNames: [email("alice@example.org")] });
    await compromise(twin);
    expect(await statuses(holder, obtained, innocent)).toEqual(["revoked", "revoked", "valid"]);
    expect(await each([keys.whole, keys[half].at(-1), ...keys[otherHalf].slice(0, 1)], isBlocked)).toEqual([
      true,
      true,
      false,
    ]);
  });

  it("can be reported by a composite that was never certified", async () => {
    const keys = await family();
    const twin = await certify(keys[half][0]);
    await upload(ca, [keys.whole.packet, await keys.whole.sign(0x20)]);
    expect(await statuses(twin)).toEqual(["revoked"]);
  });

  it("is not taken on the word of an authority that had someone else's half certified", async () => {
    const keys = await family();
    const holder = await enrol(keys.whole);
    const authority = await world.authority({ allow: ["*.example.org"] });
    const { certificate } = await authority.granted(vouched(x509Request({ signer: keys[half][0] })));
    await authority.revoke(certificate, 1);
    expect([await statuses(certificate, holder), await isBlocked(keys.whole)]).toEqual([["revoked", "valid"], false]);
  });
});

it("takes a plain Ed25519 key's revocation for the composite that has it", async () => {
  const { whole, classical } = await family();
  const holder = await enrol(whole);
  await upload(ca, [classical[1].packet, await classical[1].sign(0x20)]);
  expect(await statuses(holder)).toEqual(["revoked"]);
});

describe.each(["classical", "lattice"])("an ML-KEM subkey whose %s half is compromised in X.509", (half) => {
  it("ends its key's certification until it is revoked, and is bound nowhere again", async () => {
    const [key, subkey] = [await postQuantumKey(), kemSubkey()];
    const [own, bound] = [await key.certificate(name), await key.subkey(subkey)];
    await client.granted(pgpRequest([...own, ...bound]));
    const request = x509Request({ signer: halvesOf(subkey.secret)[half], prover: key.signer });
    const { certificate } = await (await world.authority()).granted(vouched(request));
    await compromise(certificate);
    expect(await statuses({ id: hex(key.key.fingerprint) })).toEqual(["revoked"]);
    expect([await isRefused(pgpRequest([...own, ...bound])), await isRefused(pgpRequest(own))]).toEqual([true, true]);

    const revocation = await key.sign(0x28, { subkey: subkey.key }, { subpackets: [reason(2)] });
    await client.granted(pgpRequest([...own, ...bound, revocation]));
    const again = await key.subkey(kemSubkey("mlkem768-x25519", { secret: sharing(half, subkey.secret) }));
    expect((await upload(ca, [...own, ...again]))[0].refusals).toEqual([expect.stringMatching(/reported compromised/)]);
  });
});

it("finds the halves of a subkey that came by an upload, and a plain subkey beside it", async () => {
  const [first, second, subkey] = [
    await enrol(await postQuantumKey()),
    await enrol(await pgpKey({ version: 6 })),
    kemSubkey(),
  ];
  const signer = halvesOf(subkey.secret).classical;
  const key = makeKey(6, epoch - 1000, signer.publicKey);
  await upload(ca, [...first.packets, ...(await first.key.subkey(subkey))]);
  await upload(ca, [...second.packets, ...(await second.key.subkey({ key, subkeyPacket: makePacket(14, key.body) }))]);
  const request = vouched(x509Request({ signer, prover: first.key.signer }));
  await compromise((await (await world.authority()).granted(request)).certificate);
  expect(await statuses(first, second)).toEqual(["revoked", "revoked"]);
});
