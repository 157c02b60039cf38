import { describe, expect, it } from "vitest";
import { revoke } from "../../../src/admin/revocation/revoke.js";
import { AttCertTemplate } from "../../../src/cmp/attribute-template.js";
import { alternativeRequest, attributeTemplateType, CertRequest, oldCertIdControl } from "../../../src/cmp/crmf.js";
import { openPgpProtector } from "../../../src/cmp/protection.js";
import { parseAttributeCertificate } from "../../../src/x509/attribute-certificate.js";
import { namesOf } from "../../../src/x509/certificate.js";
import { extendedKeyUsage, keyPurposes, keyUsage } from "../../../src/x509/extensions.js";
import { emptyName, parseName } from "../../../src/x509/name.js";
import { privilegesIn } from "../../../src/x509/privileges.js";
import { confirmationOf, dns, email, outcome, pgpRequest, testCa, x509Request } from "../../support/ca.js";
import { epoch, newSigner, pgpKey, x509 } from "../../support/keys.js";

const { ca, clock, client, credential, holder, pgpHolder, withOpenPgp, withCertificate, trust, authority, statusOf } =
  await testCa();
const byOperator = (id, reason = "superseded") => revoke(ca, id, { actor: "operator:test", reason });
const altNames = [dns("gw.example.org"), dns("vpn.example.org")];

describe("a kur for X.509 (RFC 9483 section 4.1.3)", () => {
  it("inherits the names and usages that it leaves out, has no caPubs, and leaves the old certificate valid", async () => {
    const extensions = [keyUsage.create(["digitalSignature"]), extendedKeyUsage.create([keyPurposes.serverAuth])];
    const old = await holder({ altNames, extensions });
    const reply = await old.request(
      "kur",
      x509Request({ subject: emptyName, controls: [oldCertIdControl(old.certificate)] }),
    );
    expect(outcome(reply)).toBe("kup accepted");
    expect(namesOf(reply.certificate)).toEqual(["CN=gw.example.org", "gw.example.org", "vpn.example.org"]);
    expect(reply.certificate).toMatchObject({ keyUsage: ["digitalSignature"], keyPurposes: [keyPurposes.serverAuth] });
    expect(reply.certificate.publicKey).not.toEqual(old.certificate.publicKey);
    expect(reply.message.body.value.value.caPubs).toBeUndefined();
    expect(await statusOf(old.certificate.serial)).toBe("valid");
  });

  it("takes the names that were first asked for, and keeps a free common name", async () => {
    const first = { altNames: [dns("vpn.example.org")] };
    expect((await (await holder(first)).request("kur", x509Request(first))).certificate.altNames).toHaveLength(2);
    const person = { subject: "CN=Alice", altNames: [email("alice@example.org")] };
    expect(outcome(await (await holder(person)).request("kur", x509Request(person)))).toBe("kup accepted");
  });

  it("generates a key of the old kind", async () => {
    const old = await holder({}, {}, "p384");
    const reply = await old.request(
      "kur",
      { certReq: CertRequest.of({ certReqId: 0n, certTemplate: {} }) },
      { pvno: 3 },
    );
    expect([reply.certificate.publicKey.curve, reply.envelope.length > 0]).toEqual(["p384", true]);
  });

  it.each([
    ["another subject", { subject: "CN=vpn.example.org" }, /the subject was/],
    ["an added name", { altNames: [...altNames, dns("new.example.org")] }, /"new.example.org" is new/],
    ["a lost name", { altNames: [altNames[0]] }, /"vpn.example.org" is missing/],
  ])("is refused with %s", async (_, request, text) => {
    const reply = await (await holder({ altNames })).request("kur", x509Request(request));
    expect([outcome(reply), reply.text]).toEqual(["kup badCertTemplate", expect.stringMatching(text)]);
  });

  it("must be signed by the certificate that it names", async () => {
    const [mine, other, ra] = [await holder(), await holder(), await authority()];
    const naming = (certificate) => x509Request({ controls: [oldCertIdControl(certificate)] });
    expect(outcome(await mine.request("kur", naming(other.certificate)))).toBe("kup notAuthorized");
    expect(outcome(await ra.request("kur", naming(other.certificate)))).toBe("kup notAuthorized");
    expect(outcome(await mine.request("kur", naming({ ...mine.certificate, serial: "01" })))).toBe("kup badCertId");
    expect(outcome(await mine.request("kur", naming({ ...mine.certificate, issuer: parseName("CN=Other") })))).toBe(
      "kup badCertId",
    );
    expect(outcome(await (await credential()).request("kur", naming(mine.certificate)))).toBe("error wrongIntegrity");
    expect(outcome(await (await pgpHolder()).request("kur", x509Request()))).toBe("kup notAuthorized");
    expect(outcome(await mine.request("kur", x509Request({ prover: await newSigner() })))).toBe("kup badPOP");
  });

  it("is refused for a certificate that is another CA's, revoked or expired", async () => {
    const device = await x509("CN=gw.example.org", { extensions: [] });
    await trust([device.certificate], { role: "ra" });
    expect(outcome(await withCertificate(device.signer, device.certificate).request("kur", x509Request()))).toBe(
      "kup badCertId",
    );
    const [revoked, brief] = [await holder(), await holder({ validity: { notAfter: epoch + 5 } })];
    await byOperator(revoked.certificate.serial);
    clock.now += 6;
    expect(outcome(await revoked.request("kur", x509Request()))).toBe("error certRevoked,signerNotTrusted");
    expect(outcome(await brief.request("kur", x509Request()))).toBe("error signerNotTrusted");
    clock.now = epoch;
  });

  it("renews a registration authority's own certificate as a holder's, with confirmation", async () => {
    const ra = await holder({ subject: "CN=ra.example.org" });
    await trust([ra.certificate], { role: "ra", allow: ["*@example.org"] });
    const reply = await ra.request("kur", x509Request({ subject: emptyName }), { generalInfo: undefined });
    expect(namesOf(reply.certificate)).toContain("ra.example.org");
    expect(outcome(await ra.follow(reply, confirmationOf(reply)))).toBe("pkiconf");
  });
});

describe("a kur for OpenPGP", () => {
  it.each([4, 6])("is signed by the version %i key itself, which later messages may leave out", async (version) => {
    const alice = await pgpHolder(undefined, {}, { version });
    const reply = await alice.request("kur", pgpRequest(alice.packets), { generalInfo: undefined });
    expect(outcome(reply)).toBe("kup accepted");
    expect(outcome(await client({ ...alice.protector, certificates: [] }).follow(reply, confirmationOf(reply)))).toBe(
      "pkiconf",
    );
  });

  it("moves its User IDs to a new key, and gets no others", async () => {
    const alice = await pgpHolder();
    const next = await pgpKey();
    expect(outcome(await alice.request("kur", pgpRequest(await next.certificate("Alice <alice@example.org>"))))).toBe(
      "kup accepted",
    );
    for (const text of ["Bob <bob@example.org>", "The Boss <alice@example.org>"])
      expect(outcome(await alice.request("kur", pgpRequest(await alice.key.certificate(text))))).toBe(
        "kup notAuthorized",
      );
    await alice.granted(x509Request({ subject: "CN=Alice", altNames: [email("alice@example.org")] }));
    await alice.refused(
      x509Request({ subject: "CN=Boss", altNames: [email("alice@example.org")] }),
      "notAuthorized",
      /knows you as/,
    );
    await alice.refused(x509Request(), "notAuthorized", /not among/);
  });

  it("keeps its profile when someone enrols its public part, and brings no name from that other profile", async () => {
    const alice = await pgpHolder();
    const boss = await alice.key.certificate("Boss <boss@example.org>");
    await (await credential({ profile: "legacy" })).granted(pgpRequest(boss));
    expect(outcome(await alice.request("kur", pgpRequest(alice.packets)))).toBe("kup accepted");
    expect(outcome(await alice.request("kur", pgpRequest(boss)))).toBe("kup notAuthorized");
  });

  it("is refused from a stranger, a forger, a revoked key and an X.509 holder", async () => {
    const [alice, stranger] = [await pgpHolder(), await pgpKey()];
    const request = pgpRequest(alice.packets);
    expect(outcome(await withOpenPgp(stranger).request("kur", request))).toBe("error signerNotTrusted");
    expect(outcome(await withOpenPgp({ ...alice.key, signer: stranger.signer }).request("kur", request))).toBe(
      "error badMessageCheck",
    );
    expect(outcome(await client({ ...alice.protector, senderKID: Buffer.alloc(20) }).request("kur", request))).toBe(
      "error badMessageCheck",
    );
    for (const junk of [Buffer.of(1, 2), alice.packets[1].encoded])
      expect(outcome(await client(openPgpProtector(alice.key, junk)).request("kur", request))).toBe(
        "error signerNotTrusted",
      );
    const sameName = await holder({ subject: "CN=Alice", altNames: [email("alice@example.org")] });
    expect(outcome(await sameName.request("kur", request))).toBe("kup notAuthorized");
    await byOperator(alice.id);
    expect(outcome(await alice.request("kur", request))).toBe("error certRevoked,signerNotTrusted");
  });
});

it("renews an attribute certificate for its holder alone, while it is valid", async () => {
  const grants = { attributes: ["role=urn:example:admin", "role=urn:example:audit"] };
  const [alice, other] = [await holder({}, grants), await holder({}, grants)];
  const asking = (template, controls?) => ({
    certReq: alternativeRequest(attributeTemplateType, AttCertTemplate.write(template), controls),
  });
  const all = parseAttributeCertificate((await alice.granted(asking({}))).delivered.value);
  const attributes = [{ ...all.attributes[0], values: all.attributes[0].values.slice(0, 1) }];
  const old = parseAttributeCertificate((await alice.granted(asking({ attributes }))).delivered.value);
  const renewal = asking({}, [oldCertIdControl(old)]);

  const renewed = parseAttributeCertificate((await alice.request("kur", renewal)).delivered.value);
  expect(privilegesIn(renewed.attributes)).toEqual(privilegesIn(attributes));
  expect(outcome(await other.request("kur", renewal))).toBe("kup notAuthorized");
  expect(outcome(await alice.request("kur", asking({})))).toBe("kup badCertId");
  await byOperator(old.serial);
  expect(outcome(await alice.request("kur", renewal))).toBe("kup certRevoked");
});
