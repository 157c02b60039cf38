import { afterAll, describe, expect, it } from "vitest";
import { checkDelegation, delegate } from "../../src/admin/delegation.js";
import { describeHolder } from "../../src/admin/holdings.js";
import {
  credentialLeaver,
  namedLeaver,
  offboard,
  previewOffboarding,
  readmit,
  trustedLeaver,
} from "../../src/admin/offboard.js";
import { approvePending, listHeld } from "../../src/admin/pending.js";
import { revoke, revokeSelection } from "../../src/admin/revocation/revoke.js";
import { listCredentials, removeCredential } from "../../src/ca/holders/credentials.js";
import { listTrust, removeTrust } from "../../src/ca/holders/trusted-parties.js";
import { releaseHold } from "../../src/ca/revocation/release.js";
import { onlyCertificate } from "../../src/openpgp/certificate.js";
import { holderFieldByDigest, holderFieldFor } from "../../src/x509/attribute-certificate.js";
import { subjectAltName } from "../../src/x509/extensions.js";
import {
  attributeFor,
  attributeRequest,
  byOperator,
  confirmationOf,
  dns,
  email,
  idOf,
  outcome,
  pgpRequest,
  poll,
  testCa,
  uri,
  vouched,
  x509Request,
} from "../support/ca.js";
import { caExtensions, newSigner, pgpKey, x509 } from "../support/keys.js";
import { failure } from "../support/scratch.js";

const world = await testCa();
const { ca, clock, credential, obtain, obtainPgp, statuses } = world;
const attributes = ["group=a"];
const wide = await credential({ attributes });
const manual = await credential({ profile: "manual" });
afterAll(async () => expect(await world.auditProblems()).toEqual([]));

let people = 0;
function someone() {
  const address = `p${people++}@example.org`;
  return { address, userId: `Pat <${address}>`, wish: { subject: "CN=Pat", altNames: [email(address)] } };
}
const end = (name, reason?) => offboard(ca, namedLeaver(name), byOperator(reason));
const endCredential = async ({ reference }, reason?) =>
  offboard(ca, await credentialLeaver(ca, reference), byOperator(reason));
const endTrusted = async (name, reason?) => offboard(ca, await trustedLeaver(ca, name), byOperator(reason));
const each = (list, status) => list.map(() => status);
async function approved(requester, request) {
  const reply = await requester.enrol(request);
  await approvePending(ca, "operator:test", reply.header.transactionID.toString("hex"));
  return reply;
}

describe("offboarding a name", () => {
  it("ends every kind of certificate, its own credentials and its requests, and nobody else's", async () => {
    const [pat, other] = [someone(), someone()];
    const own = await credential({ allow: [pat.address] });
    const pair = await credential({ allow: [pat.address, other.address] });
    const first = await obtain(wide, pat.wish);
    const held = [
      first,
      await obtain(first, pat.wish, "kur"),
      await obtainPgp(own, [pat.userId]),
      await obtain(wide, { subject: `emailAddress=${pat.address.toUpperCase()}` }),
      await obtain(wide, { subject: "CN=x.example.org", altNames: [uri(`mailto:${pat.address}`)] }),
      await attributeFor(wide, { entityName: [email(pat.address)] }),
      await attributeFor(wide, holderFieldFor(first.certificate)),
      await attributeFor(wide, holderFieldByDigest(first.certificate, "publicKey")),
    ];
    const bystanders = [
      await obtain(pair, other.wish),
      await obtainPgp(wide, [`Pat <x${pat.address}>`]),
      await attributeFor(wide, { entityName: [email(other.address)] }),
    ];
    const requests = [await manual.enrol(x509Request(pat.wish)), await approved(manual, x509Request(pat.wish))];
    const theirs = await approved(manual, x509Request(other.wish));

    const holder = await describeHolder(ca, pat.address);
    expect(holder.certificates.map(idOf)).toEqual(held.map(idOf));
    expect(holder.requests.map(({ state }) => state).sort()).toEqual(["approved", "waiting"]);
    expect(holder.credentials.filter(({ isPersonal }) => isPersonal)).toMatchObject([{ reference: own.reference }]);
    expect(holder.credentials).toHaveLength(4);
    const preview = await previewOffboarding(ca, namedLeaver(pat.address), byOperator());
    expect([preview.reach.issuances.map(idOf), await statuses(...held)]).toEqual([held.map(idOf), each(held, "valid")]);

    await end(`Pat Example <${pat.address.toUpperCase()}>`);
    expect([await statuses(...held), await statuses(...bystanders)]).toEqual([
      each(held, "revoked"),
      each(bystanders, "valid"),
    ]);
    for (const reply of requests) expect((await manual.follow(reply, poll)).text).toMatch(/ended by a revocation/);
    expect(outcome(await manual.follow(theirs, poll))).toBe("ip accepted");
    expect(outcome(await own.enrol(x509Request(pat.wish)))).toBe("error badMessageCheck");
    await pair.granted(x509Request(other.wish));
  });

  it("bars the name on every path, until it is readmitted", async () => {
    const { address, userId, wish } = someone();
    const [any, ra] = [await credential({ allow: ["*"], attributes }), await world.authority()];
    await end(address);
    const key = await pgpKey();
    for (const requester of [wide, manual, any, ra]) {
      await requester.refused(x509Request(wish), "notAuthorized", /was offboarded/);
      await requester.refused(
        pgpRequest(await key.certificate(userId.toUpperCase())),
        "notAuthorized",
        /was offboarded/,
      );
    }
    await any.refused(x509Request({ subject: `CN=${address},O=Any` }), "notAuthorized", /was offboarded/);
    await any.refused(attributeRequest({ entityName: [email(address)] }), "notAuthorized", /was offboarded/);
    await readmit(ca, "operator:test", address);
    await wide.granted(x509Request(wish));
    expect((await failure(() => readmit(ca, "operator:test", address))).message).toContain("is not barred");
    expect((await world.audited("holder.readmit")).at(-1).details).toEqual({ name: address });
  });

  it("binds the operator's own delegation too", async () => {
    await end("ca@partner.example");
    const certificate = onlyCertificate(await (await pgpKey()).certificate("<ca@partner.example>"));
    const checked = checkDelegation(ca, { certificate, domain: "partner.example", profile: "default" });
    expect((await failure(() => delegate(ca, "operator:test", checked))).code).toBe("name_barred");
  });

  it("ends a device by its subject or its common name, and refuses a word that nothing has", async () => {
    const devices = await credential({ allow: ["CN=unit-*,O=Example"] });
    const list = await Promise.all([1, 2, 3].map((n) => obtain(devices, { subject: `CN=unit-${n},O=Example` })));
    await end("/O=example/CN=UNIT-1");
    await end("unit-2");
    expect(await statuses(...list)).toEqual(["revoked", "revoked", "valid"]);
    for (const subject of ["O=Example,CN=Unit-1", "CN=unit-2,O=Example"])
      await devices.refused(x509Request({ subject }), "notAuthorized", /was offboarded/);
    expect((await failure(() => end(devices.reference))).message).toContain("add --credential");
    expect((await failure(() => end("Pat"))).message).toContain("Nothing has the name");
    expect((await failure(() => end("*@example.org"))).message).toContain("is a pattern");
  });

  it("follows a holder that has dropped the name, but not a key that gave it up and was certified anew", async () => {
    const [pat, bob, role] = [someone(), someone(), someone()];
    const both = await obtain(wide, { subject: "CN=pc.example.org", altNames: [email(pat.address)] });
    const narrowed = await obtain(both, { subject: "CN=pc.example.org" });
    await end(pat.address);
    expect(await statuses(narrowed)).toEqual(["revoked"]);

    const { key, id } = await obtainPgp(wide, [bob.userId]);
    await obtainPgp(wide, [role.userId], key);
    await end(role.address);
    expect(await statuses({ id })).toEqual(["revoked"]);
    await obtainPgp(wide, [bob.userId], key);
    await end(role.address);
    expect(await statuses({ id })).toEqual(["valid"]);
  });

  it("keeps a hold in place while the name is barred", async () => {
    const { address, wish } = someone();
    const holder = await obtain(wide, wish);
    await end(address, "certificateHold");
    expect((await failure(() => releaseHold(ca, idOf(holder), "operator:test"))).code).toBe("name_barred");
    await readmit(ca, "operator:test", address);
    await releaseHold(ca, idOf(holder), "operator:test");
    expect(await statuses(holder)).toEqual(["valid"]);
  });

  it("spares what a registration authority enrolled, when its own host goes", async () => {
    const own = await obtain(wide, { subject: "CN=ra.example.org" });
    await world.trust([own.certificate], { role: "ra" });
    const customer = await obtain(own, someone().wish);
    await end("ra.example.org");
    expect(await statuses(own, customer)).toEqual(["revoked", "valid"]);
  });
});

describe("offboarding a credential", () => {
  it("reaches every generation in both formats, after the credential was removed and the first has expired", async () => {
    const { userId, wish } = someone();
    const leaked = await credential({ attributes });
    const first = await obtain(leaked, { ...wish, validity: { notAfter: clock.now + 5 } });
    const key = await obtainPgp(await obtain(first, wish, "kur"), [userId]);
    await key.request("kur", pgpRequest(key.packets));
    const last = await obtain(key, { ...wish, subject: null });
    const family = [key, last, await attributeFor(last)];
    const bystander = await obtain(wide, wish);
    await removeCredential(ca, "operator:test", leaked.reference);
    clock.now += 10;
    await endCredential(leaked);
    expect(await statuses(first, bystander, ...family)).toEqual(["expired", "valid", ...each(family, "revoked")]);
    await wide.granted(x509Request(wish));
    expect((await failure(() => credentialLeaver(ca, "never"))).code).toBe("not_found");
  });

  it("removes it, and ends its requests and its holders'", async () => {
    const leaked = await credential({ profile: "manual" });
    const [signer, { wish }] = [await newSigner(), someone()];
    const { certificate } = await leaked.follow(await approved(leaked, x509Request({ ...wish, signer })), poll);
    const replies = [
      await leaked.enrol(x509Request(wish)),
      await approved(world.withCertificate(signer, certificate), x509Request(wish)),
    ];
    const { reach } = await endCredential(leaked);
    expect(reach.requests.map(({ id }) => id).sort()).toEqual(
      replies.map(({ header }) => header.transactionID.toString("hex").toUpperCase()).sort(),
    );
    expect((await listCredentials(ca)).map(({ reference }) => reference)).not.toContain(leaked.reference);
  });

  it("takes nothing from someone whose public key or name it enrolled, even as a compromise", async () => {
    const [pat, kim] = [someone(), someone()];
    const leaked = await credential();
    const victim = await obtainPgp(wide, [pat.userId]);
    const privilege = await attributeFor(wide, { entityName: [email(kim.address)] });
    await leaked.granted(pgpRequest(victim.packets));
    const thief = await obtain(leaked, kim.wish);
    await victim.request("kur", pgpRequest(victim.packets));
    const descendant = await obtain(victim, { ...pat.wish, subject: null });
    await endCredential(leaked, "keyCompromise");
    expect(await statuses(thief, victim, descendant, privilege)).toEqual(["revoked", "valid", "valid", "valid"]);
    expect(outcome(await victim.request("kur", pgpRequest(victim.packets)))).toBe("kup accepted");
    await wide.refused(x509Request({ signer: thief.signer }), "certRevoked", /compromised/);
  });
});

describe("offboarding a trusted party", () => {
  it("reaches what an authority enrolled or vouched for, and its own certificate, even after it was removed", async () => {
    const own = await obtain(wide, { subject: "CN=branch.example.org" });
    const { name, fingerprint } = await world.trust([own.certificate], { role: "ra", name: "Branch/1" });
    const { wish } = someone();
    const renewed = await obtain(await obtain(own, wish), wish, "kur");
    const stranger = await x509("CN=Stranger", { notAfter: clock.now + 1000 });
    const inner = await world
      .withCertificate(stranger.signer, stranger.certificate)
      .encode({ kind: "ir", value: [await x509Request(wish)] }, { transactionID: Buffer.alloc(16, 7) });
    const wrapped = await own.send({ kind: "nested", value: [inner] }, { transactionID: Buffer.alloc(16, 7) });
    const others = await obtain(await world.authority(), wish);
    await removeTrust(ca, "operator:test", name);
    await endTrusted(fingerprint);
    expect(await statuses(own, renewed, wrapped, others)).toEqual(["revoked", "revoked", "revoked", "valid"]);
    expect((await failure(() => trustedLeaver(ca, "Branch"))).code).toBe("not_found");
  });

  it("removes a maker's root, and ends its devices", async () => {
    const root = await x509("CN=Maker", { extensions: caExtensions(), notAfter: clock.now + 1000 });
    const { name } = await world.trust([root.certificate], { allow: ["sn-{serialNumber}.example.org"] });
    const made = await x509("serialNumber=7", { issuer: root, notAfter: clock.now + 1000 });
    const device = world.withCertificate(made.signer, made.certificate);
    const wish = { subject: "CN=sn-7.example.org" };
    const renewed = await obtain(await obtain(device, wish), wish, "kur");
    expect((await describeHolder(ca, "sn-7.example.org")).trusted.map((party) => party.name)).toContain(name);
    await endTrusted(name);
    expect([await statuses(renewed), (await listTrust(ca)).some((party) => party.name === name)]).toEqual([
      ["revoked"],
      false,
    ]);
    await device.refused(x509Request(wish), "signerNotTrusted", /no path/);
  });
});

describe("what is in flight", () => {
  it("is not issued for a name that is offboarded while it is signed", async () => {
    const { address, wish } = someone();
    world.whileSigning(() => end(address));
    await wide.refused(x509Request(wish), "notAuthorized", /was offboarded/);
  });

  it("is not issued to an authority, or an approved credential, that goes meanwhile", async () => {
    const [ra, leaked] = [await world.authority(), await credential({ profile: "manual" })];
    world.whileSigning(() => endTrusted(ra.name));
    await ra.refused(vouched(x509Request()), "signerNotTrusted", /just withdrawn/);
    const reply = await approved(leaked, x509Request());
    const before = await world.count();
    world.whileSigning(() => removeCredential(ca, "operator:test", leaked.reference));
    expect([(await leaked.follow(reply, poll)).failInfo, await world.count()]).toEqual(["signerNotTrusted", before]);
  });

  it("is not issued as an attribute certificate for a holder that is revoked meanwhile", async () => {
    const { certificate } = await obtain(wide, someone().wish);
    world.whileSigning(() => revoke(ca, certificate.serial, byOperator()), ca.attribute);
    await wide.refused(attributeRequest(holderFieldFor(certificate)), "certRevoked", /revoked meanwhile/);
  });

  it("is revoked with its signer if it was not confirmed yet", async () => {
    const { wish } = someone();
    const old = await obtain(wide, wish);
    const reply = await old.request("kur", x509Request(wish), { generalInfo: undefined });
    await revoke(ca, idOf(old), byOperator("superseded"));
    expect(await statuses(reply)).toEqual(["revoked"]);
    expect(outcome(await old.follow(reply, confirmationOf(reply)))).toBe("error certRevoked,signerNotTrusted");
  });

  it("is ended by revoke --name, even once approved, and by revoking the OpenPGP key that it is for", async () => {
    const { address, userId, wish } = someone();
    const once = await credential({ profile: "manual", maxUses: 1 });
    const reply = await approved(once, x509Request(wish));
    await revokeSelection(ca, { filter: { name: address } }, byOperator("keyCompromise"));
    expect([outcome(await once.follow(reply, poll)), await once.uses()]).toEqual(["ip notAuthorized", 1]);

    const key = await obtainPgp(wide, [userId]);
    const again = await approved(manual, pgpRequest(key.packets));
    await revoke(ca, key.id, byOperator());
    expect([outcome(await manual.follow(again, poll)), await statuses(key)]).toEqual(["ip notAuthorized", ["revoked"]]);
    expect((await listHeld(ca)).filter(({ names }) => names.includes(userId))).toEqual([]);
  });
});

describe("an attribute certificate", () => {
  it("is held, released and revoked with the certificate that it names", async () => {
    const { wish } = someone();
    const holder = await obtain(wide, wish);
    const [own, apart] = [
      await attributeFor(holder),
      await attributeFor(wide, holderFieldByDigest(holder.certificate, "publicKeyCert")),
    ];
    const others = await attributeFor(await obtain(wide, wish));
    await revoke(ca, idOf(apart), byOperator("certificateHold"));
    clock.now++;
    await revoke(ca, idOf(holder), byOperator("certificateHold"));
    expect(await statuses(own)).toEqual(["revoked"]);
    await releaseHold(ca, idOf(holder), "operator:test");
    expect(await statuses(own, apart)).toEqual(["valid", "revoked"]);
    await holder.revoke(holder.certificate, 5);
    expect(await statuses(own, others)).toEqual(["revoked", "valid"]);
  });

  it("for a name ends with the name's last certificate, but not on a stranger's word", async () => {
    const { address, wish } = someone();
    const privilege = await attributeFor(wide, { entityName: [email(address)] });
    const impostor = await obtain(wide, wish);
    await impostor.revoke(impostor.certificate, 1);
    const [first, second] = [await obtain(wide, wish), await obtain(wide, wish)];
    await revoke(ca, idOf(first), byOperator("keyCompromise"));
    expect(await statuses(privilege)).toEqual(["valid"]);
    await revoke(ca, idOf(second), byOperator("keyCompromise"));
    expect(await statuses(privilege)).toEqual(["revoked"]);
  });
});

it("revokes by a name however it is spelled, and still by any whole value in a subject", async () => {
  const any = await credential({ allow: ["*"] });
  const altNames = [dns("XN--BCHER-KVA.example")];
  const list = [
    await obtain(any, { subject: null, extensions: [subjectAltName.create(altNames)] }),
    await obtain(any, { subject: "CN=a,OU=Closed plant" }),
    await obtain(any, { subject: "CN=b,OU=Closed plant 2" }),
  ];
  for (const name of ["Bücher.example.", "closed plant"]) await revokeSelection(ca, { filter: { name } }, byOperator());
  expect(await statuses(...list)).toEqual(["revoked", "revoked", "valid"]);
  expect(
    (await failure(() => revokeSelection(ca, { filter: { name: "nobody@example.org" } }, byOperator()))).code,
  ).toBe("not_found");
});
