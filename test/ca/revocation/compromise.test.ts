import { afterAll, describe, expect, it } from "vitest";
import { revoke } from "../../../src/admin/revocation/revoke.js";
import { unblock } from "../../../src/ca/revocation/release.js";
import { auditHead } from "../../../src/store/audit.js";
import {
  attributeFor,
  byOperator,
  email,
  idOf,
  outcome,
  pgpRequest,
  revocationOf,
  testCa,
  vouched,
  x509Request,
} from "../../support/ca.js";
import { newSigner, pgpKey } from "../../support/keys.js";
import { sameModulus } from "../../support/rsa.js";
import { failure } from "../../support/scratch.js";

const world = await testCa({ config: "[profiles.gone]" });
const { ca, clock, credential, obtain, obtainPgp, statuses } = world;
const wide = await credential({ attributes: ["group=a"] });
afterAll(async () => expect(await world.auditProblems()).toEqual([]));

const [compromise, superseded, day] = [1, 4, 86400];
const wish = { subject: null, altNames: [email("alice@example.org")] };
const userIds = ["<alice@example.org>"];
const stolen = (holder, more?) => revoke(ca, idOf(holder), byOperator("keyCompromise", more));
const isBlocked = async (signer, subject = "CN=elsewhere.example.org") =>
  (await wide.enrol(x509Request({ signer, subject }))).failInfo === "certRevoked";

describe("an operator's keyCompromise", () => {
  it("reaches what was obtained with the key, through renewals and both formats, and blocks only that key", async () => {
    const first = await obtain(wide, wish);
    const renewed = await obtain(first, wish, "kur");
    const key = await obtainPgp(renewed, userIds);
    const last = await obtain(key, wish);
    const family = [first, renewed, key, last, await attributeFor(last)];
    const apart = await obtain(wide, wish);
    await stolen(first);
    expect(await statuses(apart, ...family)).toEqual(["valid", ...family.map(() => "revoked")]);
    expect([await isBlocked(first.signer), await isBlocked(last.signer)]).toEqual([true, false]);
  });

  it("spares with --since what is older and its renewals, but nothing that the key did later", async () => {
    const first = await obtain(wide, wish);
    const [owners, sameKey] = [
      await obtain(first, wish, "kur"),
      await obtain(first, { ...wish, signer: first.signer }, "kur"),
    ];
    clock.now += 100;
    const since = clock.now;
    const [thiefs, ownersNext] = [await obtain(sameKey, wish, "kur"), await obtain(owners, wish, "kur")];
    await stolen(first, { since });
    expect(await statuses(first, sameKey, thiefs, owners, ownersNext)).toEqual([
      "revoked",
      "revoked",
      "revoked",
      "valid",
      "valid",
    ]);
    await stolen(first);
    expect(await statuses(ownersNext)).toEqual(["revoked"]);
  });

  it("reaches what a registration authority enrolled with the key", async () => {
    const own = await obtain(wide, { subject: "CN=ra.example.org" });
    await world.trust([own.certificate], { role: "ra" });
    const before = await obtain(own, wish);
    clock.now += 100;
    const after = await obtain(own, wish);
    await stolen(own, { since: clock.now });
    expect(await statuses(before, after)).toEqual(["valid", "revoked"]);
  });

  it.each([0, 1])("takes one RSA modulus for one key, whichever exponent is reported (%i)", async (index) => {
    const signers = sameModulus();
    const holders = [
      await obtain(wide, { ...wish, signer: signers[0] }),
      await obtain(wide, { ...wish, signer: signers[1] }),
    ];
    const [above, below] = [await pgpKey(), await pgpKey({ signer: signers[1 - index] })];
    await wide.granted(pgpRequest([...(await above.certificate(...userIds)), ...(await above.subkey(below))]));
    const renewed = await obtain(holders[1 - index], wish, "kur");
    await stolen(holders[index]);
    expect(await statuses(...holders, renewed, { id: above.key.fingerprint.toString("hex") })).toEqual(
      Array(4).fill("revoked"),
    );
    expect([await isBlocked(signers[0]), await isBlocked(signers[1])]).toEqual([true, true]);
  });

  it("is lifted from the key by unblock, and from no certificate", async () => {
    const holder = await obtain(wide, wish);
    expect((await failure(() => unblock(ca, "operator:test", idOf(holder)))).message).toContain("is not blocked");
    await stolen(holder);
    await unblock(ca, "operator:test", idOf(holder));
    expect([await isBlocked(holder.signer), await statuses(holder)]).toEqual([false, ["revoked"]]);
    expect((await world.audited("key.unblock")).at(-1).details.id).toBe(idOf(holder));
  });
});

describe("a key's own report", () => {
  const states = {
    "on hold": (holder) => revoke(ca, idOf(holder), byOperator("certificateHold")),
    superseded: (holder) => revoke(ca, idOf(holder), byOperator("superseded")),
    "just expired": () => {
      clock.now += 91 * day;
    },
    "under a profile that is gone": () => ca.config.profiles.delete("gone"),
  };

  it.each(Object.keys(states))("counts when its certificate is %s", async (state) => {
    const holder = await obtain(await credential({ profile: "gone" }), wish);
    const twin = await obtainPgp(wide, userIds, await pgpKey({ signer: holder.signer }));
    const thiefs = await obtainPgp(holder, userIds);
    await states[state](holder);
    expect(outcome(await holder.revoke(holder.certificate, compromise))).toBe("rp accepted");
    expect([await statuses(holder, twin, thiefs), await isBlocked(holder.signer)]).toEqual([
      Array(3).fill("revoked"),
      true,
    ]);
    expect((await world.audited("key.block")).at(-1).actor).toBe(`certificate:${idOf(holder)}`);
  });

  it("counts when its certificate is unconfirmed, or is an OpenPGP one on hold", async () => {
    const signer = await newSigner();
    const { certificate } = await wide.granted(x509Request({ signer }), { generalInfo: undefined });
    const key = await obtainPgp(wide, userIds);
    await revoke(ca, key.id, byOperator("certificateHold"));
    expect(outcome(await world.withCertificate(signer, certificate).revoke(certificate, compromise))).toBe(
      "rp accepted",
    );
    expect(outcome(await key.revoke(key.key, compromise))).toBe("rp accepted");
    expect([await isBlocked(signer), await isBlocked(key.key.signer)]).toEqual([true, true]);
  });

  it("is all that a revoked certificate can say, needs the key, and is recorded once", async () => {
    const [holder, other] = [await obtain(wide, wish), await obtain(wide, wish)];
    await holder.revoke(holder.certificate, superseded);
    const forger = world.withCertificate(await newSigner(), holder.certificate);
    expect(outcome(await forger.revoke(holder.certificate, compromise))).toBe("error badMessageCheck");
    expect(outcome(await holder.revoke(other.certificate, compromise))).toBe("error signerNotTrusted");
    expect([await isBlocked(holder.signer), await isBlocked(other.signer), await statuses(other)]).toEqual([
      false,
      false,
      ["valid"],
    ]);

    const report = await holder.encode(revocationOf(holder.certificate, compromise));
    await holder.post(report);
    const head = await auditHead(ca.store.read);
    expect(outcome(await holder.revoke(holder.certificate, compromise))).toBe("rp certRevoked");
    expect(await auditHead(ca.store.read)).toEqual(head);
    await unblock(ca, "operator:test", idOf(holder));
    expect([outcome(await holder.post(report)), await isBlocked(holder.signer)]).toEqual([
      "error transactionIdInUse",
      false,
    ]);
  });

  it.each([false, true])(
    "by whoever finds the key long after blocks it and no more (enrolled anew: %s)",
    async (enrolsIt) => {
      const old = await obtain(wide, { ...wish, validity: { notAfter: clock.now + 10 * day } });
      const later = await obtain(old, wish, "kur");
      clock.now += 18 * day;
      const finder = enrolsIt ? await obtain(wide, { subject: "CN=finder.example.org", signer: old.signer }) : old;
      const reply = await finder.revoke(old.certificate, compromise);
      expect([outcome(reply), await statuses(later), await isBlocked(old.signer)]).toEqual([
        "rp accepted",
        ["valid"],
        true,
      ]);
      expect(reply.text).toMatch(/stay valid/);
      await stolen(old);
      expect(await statuses(later)).toEqual(["revoked"]);
    },
  );

  it("reaches back as far as the key has been certified without a break", async () => {
    const first = await obtain(wide, { ...wish, validity: { notAfter: clock.now + day } });
    const thiefs = await obtain(first, wish, "kur");
    const current = await obtain(first, { ...wish, signer: first.signer }, "kur");
    clock.now += 30 * day;
    await current.revoke(current.certificate, compromise);
    expect(await statuses(thiefs)).toEqual(["revoked"]);
  });
});

describe("a registration authority's report", () => {
  it("cannot block another authority's key, or a key that has yet to enrol, beyond its own names", async () => {
    const [branch, central] = [await world.authority({ allow: ["*.branch.example.org"] }), await world.authority()];
    const enrolled = await obtain(central, wish);
    for (const signer of [central.signer, await newSigner()]) {
      const { certificate } = await branch.granted(
        vouched(x509Request({ subject: "CN=x.branch.example.org", signer })),
      );
      expect((await branch.revoke(certificate, compromise)).text).toMatch(/not blocked, except for the names/);
      expect([await isBlocked(signer)]).toEqual([false]);
      await branch.refused(x509Request({ subject: "CN=x.branch.example.org", signer }), "certRevoked", /compromised/);
    }
    await central.granted(x509Request());
    expect(await statuses(enrolled)).toEqual(["valid"]);
  });

  it("reaches the renewals of what it vouched for", async () => {
    const [ra, signer] = [await world.authority(), await newSigner()];
    const { certificate } = await ra.granted(vouched(x509Request({ ...wish, signer })));
    const renewed = await obtain(world.withCertificate(signer, certificate), wish, "kur");
    await ra.revoke(certificate, compromise);
    expect(await statuses(renewed)).toEqual(["revoked"]);
  });

  it("blocks a key for everyone where its holder proved it, and has only the authority's names", async () => {
    const [ra, holder] = [await world.authority({ allow: ["alice@example.org"] }), await obtain(wide, wish)];
    expect((await ra.revoke(holder.certificate, compromise)).text).toBeUndefined();
    expect(await isBlocked(holder.signer)).toBe(true);
  });

  it("on another authority's certificate spares all that this one enrolled", async () => {
    const own = await obtain(wide, { subject: "CN=central.example.org" });
    await world.trust([own.certificate], { role: "ra" });
    const enrolled = await obtain(own, wish);
    await (await world.authority({ allow: ["central.example.org"] })).revoke(own.certificate, compromise);
    expect(await statuses(own, enrolled)).toEqual(["revoked", "valid"]);
  });
});

it("lets no credential block an OpenPGP key by enrolling its public part first", async () => {
  const [thief, key] = [await credential({ profile: "legacy" }), await pgpKey()];
  await obtainPgp(thief, userIds, key);
  expect(outcome(await thief.revoke(key, compromise))).toBe("rp accepted");
  clock.now += 5;
  expect(await statuses(await obtainPgp(wide, userIds, key))).toEqual(["valid"]);
});
