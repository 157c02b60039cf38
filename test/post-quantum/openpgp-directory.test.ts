import { afterAll, afterEach, describe, expect, it, vi } from "vitest";
import { hex } from "../../src/base/bytes.js";
import { attempt } from "../../src/base/errors.js";
import { openPgpIdentity } from "../../src/client/requests/openpgp-identity.js";
import { decodeMessage } from "../../src/cmp/message.js";
import { openPgpProtector } from "../../src/cmp/protection.js";
import { native } from "../../src/crypto/post-quantum/native.js";
import { noble } from "../../src/crypto/post-quantum/noble.js";
import { examine } from "../../src/directory/examine.js";
import { upload, uploadRevocations } from "../../src/directory/upload.js";
import { checkMessage } from "../../src/gateway/checks/message.js";
import { armorPackets, readKeyPackets } from "../../src/openpgp/armor.js";
import { onlyCertificate } from "../../src/openpgp/certificate.js";
import { makePacket, readPackets } from "../../src/openpgp/packet.js";
import { signaturesIn } from "../../src/openpgp/signature.js";
import { subpacket } from "../../src/openpgp/subpackets.js";
import { wkdPlace } from "../../src/openpgp/wkd.js";
import { admit } from "../../src/server/runtime/cmp-requests.js";
import { Throttle } from "../../src/server/runtime/throttle.js";
import { startServer } from "../../src/server/server.js";
import { findUpload } from "../../src/store/directory.js";
import { approval, certify, respelled } from "../support/approvals.js";
import { pgpRequest, revocationOf, signedRequest, testCa } from "../support/ca.js";
import { epoch, pgpKey, reason } from "../support/keys.js";
import { kemSubkey, postQuantumKey } from "../support/post-quantum.js";
import { failure, flipped, onCleanUp } from "../support/scratch.js";

const world = await testCa();
const { ca } = world;
ca.config.server.max_failed_authentications = 0;
const server = await startServer(ca, { host: "127.0.0.1", port: 0 }, world.log);
onCleanUp(() => server.close());
afterAll(async () => expect(await world.auditProblems()).toEqual([]));
afterEach(() => vi.restoreAllMocks());
const client = await world.credential();

const get = async (path) => Buffer.from(await (await fetch(server.url + path)).arrayBuffer());
const post = async (path, fields) =>
  (await fetch(server.url + path, { method: "POST", body: new URLSearchParams(fields) })).text();
const served = async ({ id }) => readKeyPackets(await get(`/openpgp/${id}.asc`));
const has = (packets, { body }) => packets.some((each) => each.body.equals(body));

let people = 0;
async function person(key) {
  const address = `p${people++}@example.org`;
  const packets = await key.certificate(`<${address}>`);
  return { ...key, address, packets, identity: packets.at(-2), id: hex(key.key.fingerprint) };
}
async function member(key) {
  const self = await person(await key);
  await client.granted(pgpRequest(self.packets));
  return self;
}

/** Each is another signature that only a verification can tell from the real one. */
const forgeries = ({ body }, count) =>
  Array.from({ length: count }, (_, index) => makePacket(2, flipped(body, body.length - 100 - index)));

it.each(["mldsa65-ed25519", "slhdsa128f"])(
  "serves a %s key from enrolment to revocation, and verifies none of it on the event loop",
  async (type) => {
    const self = await person(await postQuantumKey(type));
    const [subkey, revocation] = [
      await self.subkey(kemSubkey()),
      await self.sign(0x20, {}, { subpackets: [reason(1)] }),
    ];
    const [proved, holder] = [
      await signedRequest(pgpRequest(self.packets).certReq, self.signer),
      world.withOpenPgp(self),
    ];
    const report = await holder.encode(revocationOf(self, 1));
    const spies = [noble, native].map((engine) => vi.spyOn(engine, "verify"));

    await client.granted(proved);
    expect(await post("/pks/add", { keytext: armorPackets([...self.packets, ...subkey]) })).toMatch(/updated/);
    const { domain, hash } = wkdPlace(self.address);
    for (const path of [`/pks/lookup?op=get&search=${self.address}`, `/.well-known/openpgpkey/${domain}/hu/${hash}`])
      expect(has(readKeyPackets(await get(path)), subkey[1])).toBe(true);
    expect(String(await get(`/pks/lookup?op=index&search=${self.address}`))).toContain(
      `pub:${self.id}:${self.key.algorithm}::`,
    );
    expect(String(await get(`/?q=${self.address}`)).replace(/\s/g, "")).toContain(self.id);
    const [{ steps }] = await examine(ca, Buffer.from(armorPackets(await served(self))));
    expect(steps.map(({ passed }) => passed)).toEqual([true, true, true, true]);

    // As from an address that is turned away.
    expect((await uploadRevocations(ca, [revocation]))[0].outcome).toBe("updated");
    const disarmed = await served(self);
    expect([has(disarmed, revocation), has(disarmed, subkey[0])]).toEqual([true, false]);
    await checkMessage(decodeMessage(report));
    expect((await holder.post(report)).status).toBe(0);
    expect(
      spies.flatMap((spy) => spy.mock.calls.map(([verified]) => verified)).filter((each) => each !== "ed25519"),
    ).toEqual([]);
  },
  120_000,
);

describe("the work", async () => {
  const slow = await member(postQuantumKey("slhdsa128f"));
  const padded = (count) => [...slow.packets, ...forgeries(slow.packets.at(-1), count)];

  it("of an upload, an enrolment or a paste is bounded by its cost", async () => {
    expect((await upload(ca, padded(10)))[0].outcome).toBe("unchanged");
    expect((await failure(() => upload(ca, padded(49)))).message).toMatch(/more post-quantum signatures/);
    await client.granted(pgpRequest(padded(10)));
    await client.refused(pgpRequest(padded(24)), "badRequest", /more post-quantum self-signatures/);
    const pasted = Buffer.from(armorPackets([...(await served(slow)), ...forgeries(slow.packets.at(-1), 49)]));
    expect((await failure(() => examine(ca, pasted))).message).toMatch(/too many post-quantum signatures/);
    const revocations = forgeries(await slow.sign(0x20), 4);
    expect((await failure(() => uploadRevocations(ca, revocations))).code).toBe("too_large");
  });

  it("leaves other requests their turn", async () => {
    let isDone = false;
    const uploading = upload(ca, padded(45)).then(() => {
      isDone = true;
    });
    await world.holder();
    expect(isDone).toBe(false);
    await uploading;
  });

  it("still admits our client's rr with the largest signature, from an address that is turned away", async () => {
    const more = await Promise.all(["a", "b"].map((text) => slow.userId(text)));
    const { transferable } = openPgpIdentity(slow, onlyCertificate([...slow.packets, ...more.flat()]), epoch);
    expect(readPackets(transferable).map(({ type }) => type)).toEqual([6, 2]);
    const largest = Buffer.concat([transferable, Buffer.alloc(29792 - 17088)]);
    const protector = { ...openPgpProtector(slow, largest), protect: async () => Buffer.alloc(29792) };
    const throttle = new Throttle(1, () => epoch);
    throttle.charge({ address: "127.0.0.1" }, 1);
    const message = await world.client(protector).encode(revocationOf(slow, 1));
    expect(attempt(() => admit(throttle, "127.0.0.1", message))).toBe(true);
  });
});

describe("other people's post-quantum signatures", () => {
  it.each(["mldsa87-ed448", "slhdsa128f"])(
    "of %s wait for approval, are served, and can be revoked",
    async (type) => {
      const [holder, friend] = [await member(postQuantumKey()), await member(postQuantumKey(type))];
      const certification = await certify(friend, holder, holder.identity);
      await upload(ca, [...holder.packets, certification]);
      expect(has(await served(holder), certification)).toBe(false);
      await upload(ca, [...holder.packets, await approval(holder, holder.identity, [certification])]);
      expect(has(await served(holder), certification)).toBe(true);
      const revocation = await certify(friend, holder, holder.identity, { created: epoch - 10 }, 0x30);
      await upload(ca, [...holder.packets, revocation]);
      expect(has(await served(holder), revocation)).toBe(true);
    },
    120_000,
  );

  it("cannot fill the store, or push out a classical one that waits", async () => {
    const [holder, friend] = [await member(pgpKey()), await member(postQuantumKey())];
    const classical = await certify(await pgpKey(), holder, holder.identity);
    const composite = await certify(friend, holder, holder.identity);
    const signedPart = Buffer.from(signaturesIn([composite])[0].signedPart).fill(34, 2, 3);
    const slhDsa = respelled(composite, { signedPart, value: Buffer.alloc(29792) });
    const bloated = await certify(friend, holder, holder.identity, {
      subpackets: [subpacket(26, Buffer.alloc(2048, 65))],
    });
    const revocations = await Promise.all(
      [1, 2, 3, 4, 5, 6].map((age) => certify(friend, holder, holder.identity, { created: epoch - age }, 0x30)),
    );
    const stored = async () => signaturesIn(readPackets((await findUpload(ca.store.read, holder.id)).content));
    await upload(ca, [...holder.packets, classical, bloated]);
    expect((await stored()).filter(({ type }) => type === 0x10).map(({ algorithm }) => algorithm)).toEqual([22]);
    await upload(ca, [...holder.packets, ...forgeries(composite, 40), ...forgeries(slhDsa, 10), ...revocations]);
    const kinds = (await stored()).map(({ type, algorithm }) => `${type} ${algorithm}`);
    const count = (kind) => kinds.filter((each) => each === kind).length;
    expect(["16 22", "16 30", "16 34", "48 30"].map(count)).toEqual([1, 8, 2, 4]);
  });
});
