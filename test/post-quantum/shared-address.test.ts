import { afterEach, describe, expect, it, vi } from "vitest";
import { kemMacKey, secretIn, usualKemMac } from "../../src/cmp/kem-mac.js";
import { freshNonce } from "../../src/cmp/message.js";
import { agreementProtector, openPgpProtector } from "../../src/cmp/protection.js";
import { verifyInBackground } from "../../src/crypto/post-quantum/background.js";
import { FairQueue, onBehalfOf } from "../../src/crypto/post-quantum/fair-queue.js";
import { armorPackets } from "../../src/openpgp/armor.js";
import { makePacket } from "../../src/openpgp/packet.js";
import { ask, gatewayTo, postCmp, serving } from "../gateway/support.js";
import { pgpRequest, revocationOf, testCa } from "../support/ca.js";
import { ciphertextQuestion, kemHolder } from "../support/kem.js";
import { kemSubkey, postQuantumKey } from "../support/post-quantum.js";
import { flipped } from "../support/scratch.js";

const world = await testCa();
const client = await world.credential();
afterEach(() => vi.restoreAllMocks());

const junk = Buffer.from("junk");

async function serverWithLimit(limit) {
  world.ca.config.server.max_failed_authentications = limit;
  return (await serving(world)).url;
}

async function turnAway(url) {
  for (let count = 0; count < 3; count++) await postCmp(url, junk);
  expect((await postCmp(url, junk)).status).toBe(429);
}

const send = (url, packets) =>
  ask(url, "/pks/add", {
    body: new URLSearchParams({ keytext: armorPackets(packets) }).toString(),
    headers: { "content-type": "application/x-www-form-urlencoded" },
  });

async function member(address, type?) {
  const key = await postQuantumKey(type);
  const packets = await key.certificate(`<${address}>`);
  await client.granted(pgpRequest(packets));
  return { key, packets };
}

describe("a queue of verifications", () => {
  const outcomeOf = (queue, name, maximumWaiting, work = async () => name) =>
    onBehalfOf({ name, maximumWaiting }, () => queue.run(work)).catch(({ code }) => code);

  it("gives each asker a turn, and no more than its share", async () => {
    const [queue, order] = [new FairQueue(), []];
    const outcomes = await Promise.all(
      [..."aaaab"].map((name) => outcomeOf(queue, name, 3, async () => order.push(name) && name)),
    );
    expect([outcomes, order.join("")]).toEqual([["a", "a", "a", "unavailable", "b"], "abaa"]);
  });

  it("has a bound for all askers together, and goes on after a fault", async () => {
    const queue = new FairQueue();
    const outcomes = await Promise.all(Array.from({ length: 257 }, (_, index) => outcomeOf(queue, `${index}`, 1)));
    expect(outcomes.indexOf("unavailable")).toBe(256);
    expect(await outcomeOf(queue, "a", 1, () => Promise.reject({ code: "broken" }))).toBe("broken");
    expect(await outcomeOf(queue, "a", 1)).toBe("a");
  });
});

describe("SLH-DSA", async () => {
  const { key: slow } = await member("slow@example.org", "slhdsa128f");
  const { run } = FairQueue.prototype;

  /** Holds up the queue that takes SLH-DSA, until `release` is called. */
  function holdUp() {
    let release;
    const gate = new Promise((resolve) => (release = resolve));
    const spy = vi.spyOn(FairQueue.prototype, "run").mockImplementationOnce(function (work) {
      return run.call(this, () => gate.then(work));
    });
    const check = { publicKey: Buffer.alloc(32), data: junk, signature: Buffer.alloc(17088) };
    const held = verifyInBackground({ type: "slhdsa128f", ...check });
    return { spy, release: () => release() ?? held };
  }

  it("from an address that is turned away takes four places, and stops no composite revocation", async () => {
    const { key } = await member("composite@example.org");
    const protector = { ...openPgpProtector(slow, slow.packet.encoded), protect: async () => Buffer.alloc(17088, 7) };
    const forged = await world.client(protector).encode(revocationOf(slow, 1));
    const url = await serverWithLimit(3);
    await turnAway(url);
    const { spy, release } = holdUp();
    const answers = Array.from({ length: 10 }, () => postCmp(url, forged));
    try {
      await vi.waitFor(() => expect(spy).toHaveBeenCalledTimes(11), 20_000);
      expect((await send(url, [await key.sign(0x20)])).text).toContain("updated");
    } finally {
      await release();
    }
    const isShed = ({ content }) => content.includes("too many post-quantum signatures");
    expect((await Promise.all(answers)).filter(isShed)).toHaveLength(6);
  });
});

describe.each([
  ["the CA", () => serverWithLimit(3)],
  ["a gateway", async () => (await gatewayTo(world, await serverWithLimit(0), { maxFailures: 3 })).url],
])("a request for a KEM ciphertext at %s", (_, start) => {
  const statusOf = async (url, { certificate }) => (await postCmp(url, ciphertextQuestion(certificate))).status;

  it("lets a holder report a theft from an address that is turned away", async () => {
    const [url, { key, certificate }, transactionID] = [await start(), await kemHolder(client), freshNonce()];
    await turnAway(url);
    const answer = await postCmp(url, ciphertextQuestion(certificate, transactionID));
    const secret = secretIn(world.read(answer.content).message.body.value, key);
    const holder = world.client(agreementProtector(kemMacKey(secret, transactionID, usualKemMac), certificate, []));
    const report = await holder.encode(revocationOf(certificate, 1), { transactionID });
    expect(world.read((await postCmp(url, report)).content)).toMatchObject({ kind: "rp", status: 0 });
  });

  it("uses up a budget of its certificate's, and none of its address's", async () => {
    const [url, first, second] = [await start(), await kemHolder(client), await kemHolder(client)];
    const statuses = [];
    for (let count = 0; count < 21; count++) statuses.push(await statusOf(url, first));
    expect(statuses).toEqual([...Array(20).fill(200), 429]);
    expect([await statusOf(url, second), (await postCmp(url, junk)).status]).toEqual([200, 200]);
  });
});

describe.each([
  ["ML-DSA-65", 500],
  ["Ed25519", 3360],
])("an upload with a bad %s half", (half, fromEnd) => {
  const spoiled = ({ body }) => makePacket(2, flipped(body, body.length - fromEnd));

  it("is told so, for a revocation and for a binding, while a good one is not", async () => {
    const [url, { key, packets }] = [await serverWithLimit(0), await member(`half${fromEnd}@example.org`)];
    const [subkey, binding] = await key.subkey(kemSubkey());
    const revocation = await key.sign(0x20);
    const words = `nothing new that can be published. A signature was left out because its ${half} half does not verify.\n`;
    for (const sent of [[spoiled(revocation)], [...packets, subkey, spoiled(binding)]])
      expect(await send(url, sent)).toMatchObject({ status: 200, text: expect.stringContaining(words) });
    for (const sent of [[...packets, subkey, binding], [revocation], [...packets, revocation]])
      expect((await send(url, sent)).text).not.toContain("left out");
  });
});
