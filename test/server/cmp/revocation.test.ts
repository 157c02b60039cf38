import { describe, expect, it } from "vitest";
import { revoke } from "../../../src/admin/revocation/revoke.js";
import { findIssuances } from "../../../src/ca/holders/inventory.js";
import { currentCrl } from "../../../src/ca/revocation/crl.js";
import { alternativeRequest, attributeTemplateType } from "../../../src/cmp/crmf.js";
import { parseAttributeCertificate } from "../../../src/x509/attribute-certificate.js";
import { parseCrl } from "../../../src/x509/crl.js";
import { parseName } from "../../../src/x509/name.js";
import { email, outcome, pgpRequest, revocationOf, testCa, x509Request } from "../../support/ca.js";
import { epoch, newSigner, pgpKey } from "../../support/keys.js";
import { signatureTemplate, userId } from "../../support/templates.js";

const { ca, clock, credential, holder, pgpHolder, authority, statusOf } = await testCa({
  config: "[profiles.intolerant]\ntolerate = []",
});
const [compromise, superseded, hold, release] = [1, 4, 6, 8];
const reasonOn = async ({ serial }, issuer = ca.issuing) =>
  parseCrl((await currentCrl(ca, issuer)).content).entries.get(serial)?.reason;
const attributes = ["role=urn:example:admin"];
const attributeFor = async (requester) =>
  parseAttributeCertificate(
    (await requester.granted({ certReq: alternativeRequest(attributeTemplateType, Buffer.of(0x30, 0)) })).delivered
      .value,
  );

describe("an rr from a holder (RFC 9483 section 4.2)", () => {
  it("puts its certificate on the CRL at once, and says so the second time", async () => {
    const alice = await holder();
    expect(await reasonOn(alice.certificate)).toBeUndefined();
    expect(outcome(await alice.revoke(alice.certificate, superseded))).toBe("rp accepted");
    expect(await reasonOn(alice.certificate)).toBe("superseded");
    expect(outcome(await alice.revoke(alice.certificate, hold))).toBe("rp certRevoked");
    expect(await reasonOn(alice.certificate)).toBe("superseded");
  });

  it("revokes an OpenPGP certification and an attribute certificate", async () => {
    const [alice, gateway] = [await pgpHolder(), await holder({}, { attributes })];
    expect(outcome(await alice.revoke(alice.key))).toBe("rp accepted");
    expect((await findIssuances(ca, alice.id))[0]).toMatchObject({ state: "revoked", amendments: expect.any(Buffer) });
    const privilege = await attributeFor(gateway);
    expect(outcome(await gateway.revoke(privilege, compromise))).toBe("rp badRequest");
    expect(outcome(await gateway.revoke(privilege, 9))).toBe("rp accepted");
    expect([await reasonOn(privilege, ca.attribute), await statusOf(gateway.certificate.serial)]).toEqual([
      "privilegeWithdrawn",
      "valid",
    ]);
    expect(outcome(await gateway.revoke(privilege))).toBe("rp certRevoked");
  });

  it("ends a compromised key in both formats, and blocks it", async () => {
    const alice = await pgpHolder();
    const { certificate } = await (await credential()).granted(x509Request({ signer: alice.key.signer }));
    expect(outcome(await alice.revoke(alice.key, compromise))).toBe("rp accepted");
    expect(await reasonOn(certificate)).toBe("keyCompromise");
    await (await credential()).refused(x509Request({ signer: alice.key.signer }), "certRevoked", /compromised/);
  });

  it("reaches nothing that is another's, even with the same names", async () => {
    const [alice, twin, pgp, pgpTwin] = [
      await holder({}, { attributes }),
      await holder({}, { attributes }),
      await pgpHolder(),
      await pgpHolder(),
    ];
    const privilege = await attributeFor(alice);
    const lenient = await credential({ profile: "legacy", attributes });
    for (const requester of [twin, pgpTwin, lenient])
      for (const target of [alice.certificate, pgp.key, privilege])
        for (const reason of [compromise, hold, release])
          expect(outcome(await requester.revoke(target, reason))).toBe("rp notAuthorized");
    for (const id of [alice.certificate.serial, pgp.id, privilege.serial]) expect(await statusOf(id)).toBe("valid");
  });

  it("is checked field by field", async () => {
    const alice = await holder();
    const [details] = revocationOf(alice.certificate).value;
    const { issuer, serialNumber } = details.certDetails;
    const send = async (...value) => outcome(await alice.send({ kind: "rr", value }));
    expect([await send(), await send(details, details)]).toEqual(["rp badRequest", "rp badRequest"]);
    for (const certDetails of [
      {},
      { issuer },
      { serialNumber },
      { issuer, serialNumber: 1n },
      { issuer: parseName("CN=Other"), serialNumber },
      { issuer: ca.attribute.certificate.subject, serialNumber },
      revocationOf(await pgpKey()).value[0].certDetails,
    ])
      expect(await send({ ...details, certDetails })).toBe("rp badCertId");
    for (const code of [2, 7, 10, 99, release])
      expect(outcome(await alice.revoke(alice.certificate, code))).toBe("rp badRequest");
    expect(
      await send({ ...details, crlEntryDetails: [{ extnID: "1.2.3", critical: true, extnValue: Buffer.of(5, 0) }] }),
    ).toBe("rp unacceptedExtension");
    expect(outcome(await alice.revoke(ca.cmpSigner.certificate))).toBe("rp badCertId");
    expect(await statusOf(alice.certificate.serial)).toBe("valid");
  });

  it("needs a reason only under a strict profile", async () => {
    const ra = await authority({ profile: "intolerant" });
    const alice = await holder();
    expect(outcome(await ra.revoke(alice.certificate, null))).toBe("rp badRequest");
    expect(outcome(await alice.revoke(alice.certificate, null))).toBe("rp accepted");
  });

  it("is refused for an expired certificate, whoever sends it", async () => {
    const [alice, ra] = [await holder({ validity: { notAfter: epoch + 5 } }), await authority()];
    clock.now += 6;
    for (const requester of [alice, ra])
      expect(outcome(await requester.revoke(alice.certificate))).toBe("rp certRevoked");
    clock.now = epoch;
  });
});

describe("an rr under a shared secret", () => {
  it("is refused, unless the profile tolerates it or the certificate has no key", async () => {
    const [usual, lenient] = [
      await credential({ allow: ["gw.example.org"], attributes }),
      await credential({ profile: "legacy", maxUses: 1 }),
    ];
    expect(outcome(await usual.revoke((await usual.granted(x509Request())).certificate))).toBe("error wrongIntegrity");
    expect(outcome(await usual.revoke(await attributeFor(usual)))).toBe("rp accepted");
    expect(outcome(await lenient.revoke((await lenient.granted(x509Request())).certificate))).toBe("rp accepted");
    expect(await lenient.uses()).toBe(1);
  });

  it("is refused once the credential has expired", async () => {
    const brief = await credential({ profile: "legacy", lifetime: 5 });
    const { certificate } = await brief.granted(x509Request());
    clock.now += 6;
    expect(outcome(await brief.revoke(certificate))).toBe("rp notAuthorized");
    clock.now = epoch;
  });

  it("cannot end someone's OpenPGP key by enrolling its public part", async () => {
    const [alice, thief] = [await pgpHolder(), await credential({ profile: "legacy" })];
    await thief.granted(pgpRequest(alice.packets));
    expect(outcome(await thief.revoke(alice.key, compromise))).toBe("rp accepted");
    expect((await findIssuances(ca, alice.id)).map(({ state }) => state)).toEqual(["valid", "revoked"]);
    expect(outcome(await alice.request("kur", pgpRequest(alice.packets)))).toBe("kup accepted");
  });
});

describe("an rr from a registration authority (RFC 9483 section 5.3.2)", () => {
  it("reaches what lies wholly within its patterns", async () => {
    const ra = await authority({ allow: ["gw.example.org", "alice@example.org"] });
    const [gateway, alice] = [await holder({}, { attributes }), await pgpHolder()];
    const [wider, bob] = [
      await holder({ altNames: [email("bob@example.org")] }, { attributes }),
      await pgpHolder(["<alice@example.org>", "<bob@example.org>"]),
    ];
    for (const target of [await attributeFor(wider), wider.certificate, bob.key])
      expect(outcome(await ra.revoke(target))).toBe("rp notAuthorized");
    for (const target of [await attributeFor(gateway), gateway.certificate, alice.key])
      expect(outcome(await ra.revoke(target))).toBe("rp accepted");
    expect(outcome(await ra.revoke(gateway.certificate, superseded))).toBe("rp certRevoked");
    expect(outcome(await ra.revoke(gateway.certificate, compromise))).toBe("rp accepted");
    await (await credential()).refused(x509Request({ signer: gateway.signer }), "certRevoked", /compromised/);
  });

  it("cannot reach past them by having someone's key certified on its word", async () => {
    const [ra, victim] = [await authority({ allow: ["branch.example.org"] }), await holder()];
    const { certReq } = await x509Request({ subject: "CN=branch.example.org", signer: victim.signer });
    const { certificate } = await ra.granted({ certReq, popo: { kind: "raVerified", value: null } });
    expect(outcome(await ra.revoke(certificate, compromise))).toBe("rp accepted");
    expect([await statusOf(certificate.serial), await statusOf(victim.certificate.serial)]).toEqual([
      "revoked",
      "valid",
    ]);
    await victim.granted(x509Request({ signer: victim.signer }));
  });

  it("cannot reach a stranger through a subkey either, and says that the key is not blocked", async () => {
    const [ra, alice, subkey] = [
      await authority({ allow: ["branch.example.org"] }),
      await pgpKey(),
      await pgpKey({ type: "p256" }),
    ];
    const packets = [...(await alice.certificate("<alice@example.org>")), ...(await alice.subkey(subkey))];
    await (await credential()).granted(pgpRequest(packets));
    const { certReq } = await x509Request({ subject: "CN=branch.example.org", signer: subkey.signer });
    const { certificate } = await ra.granted({ certReq, popo: { kind: "raVerified", value: null } });
    expect((await ra.revoke(certificate, compromise)).text).toMatch(/not blocked/);
    expect(await statusOf(alice.key.fingerprint.toString("hex"))).toBe("valid");
  });

  it("is neither stopped nor imitated by a certificate that was never confirmed", async () => {
    const [ra, victim, thief] = [
      await authority({ allow: ["gw.example.org"] }),
      await holder(),
      await credential({ profile: "legacy" }),
    ];
    const unproved = async (signer) => {
      const { certReq } = await x509Request({ subject: "CN=vpn.example.org", signer });
      await thief.enrol(
        { certReq, popo: { kind: "keyAgreement", value: { kind: "subsequentMessage", value: 0 } } },
        { pvno: 3 },
      );
      const { id } = await ca.store.read
        .selectFrom("certificates")
        .select("id")
        .orderBy("sequence", "desc")
        .executeTakeFirst();
      return { issuer: ca.issuing.certificate.subject, serial: id };
    };
    const stranger = await newSigner();
    expect((await thief.revoke(await unproved(stranger), compromise)).text).toMatch(/not blocked/);
    await (await credential()).granted(x509Request({ signer: stranger }));
    await unproved(victim.signer);
    await ra.revoke(victim.certificate, compromise);
    await thief.refused(x509Request({ signer: victim.signer }), "certRevoked", /compromised/);
  });

  it("holds only its own names on an OpenPGP key, and can put none on it", async () => {
    const [ra, alice] = [await authority({ allow: ["*@branch.example.org"] }), await pgpHolder()];
    const vouching = (packets) => ({ ...pgpRequest(packets), popo: { kind: "raVerified", value: null } });
    await ra.refused(
      vouching([alice.key.packet, userId("<x@branch.example.org>"), signatureTemplate()]),
      "badPOP",
      /self-signature/,
    );
    const branch = await alice.key.certificate("<alice@branch.example.org>");
    await ra.granted(vouching(branch));
    await ra.revoke(alice.key, hold);
    expect(outcome(await alice.request("kur", pgpRequest(alice.packets)))).toBe("kup accepted");
    await ra.refused(vouching(branch), "certRevoked", /on hold/);
  });

  it("lifts its own hold, and no other, and a replay does not bring the hold back", async () => {
    const [ra, other, alice, pgp] = [
      await authority(),
      await authority(),
      await holder({ signer: await newSigner() }),
      await pgpHolder(),
    ];
    for (const [target, id] of [
      [alice.certificate, alice.certificate.serial],
      [pgp.key, pgp.id],
    ]) {
      const holding = await ra.encode(revocationOf(target, hold));
      expect(outcome(await ra.post(holding))).toBe("rp accepted");
      expect(outcome(await other.revoke(target, release))).toBe("rp notAuthorized");
      expect(outcome(await ra.revoke(target, release))).toBe("rp accepted");
      expect(outcome(await ra.post(holding))).toBe("error transactionIdInUse");
      expect(await statusOf(id)).toBe("valid");

      await ra.revoke(target, hold);
      await revoke(ca, id, { actor: "operator:test", reason: "certificateHold" });
      expect(outcome(await ra.revoke(target, release))).toBe("rp notAuthorized");
      expect(await statusOf(id)).toBe("revoked");
    }
  });
});
