import { describe, expect, it } from "vitest";
import { convertCertificates } from "../../src/bridge/convert.js";
import { revalidate } from "../../src/bridge/revalidate.js";
import { embeddedCertificate, signatureFor } from "../../src/bridge/signature.js";
import { userIdFor } from "../../src/bridge/user-id.js";
import { convert, verify } from "../../src/index.js";
import { groupCertificates, packetsOf, primaryKeyOf } from "../../src/openpgp/certificate.js";
import { makePacket, readPackets } from "../../src/openpgp/packet.js";
import { certificatesPem } from "../../src/x509/certificate.js";
import { keyUsage, subjectAltName } from "../../src/x509/extensions.js";
import { email, testCa, x509Request } from "../support/ca.js";
import { caExtensions, epoch, newSigner, x509 } from "../support/keys.js";
import { describeWithCorpus } from "../support/programs.js";
import { failure, flipped } from "../support/scratch.js";

const check = (packets, trusted, time = epoch) => revalidate(groupCertificates(packets), trusted, { time });
const converted = (certificates, dialect = "pgp") => convertCertificates(certificates, { dialect }).flatMap(packetsOf);

describe.each([
  ["p256", "ed25519"],
  ["ed448", "rsa2048"],
  ["rsa2048", "p384"],
])("a certificate from a %s CA for a %s key", async (keyType, leafType) => {
  const world = await testCa({ keyType });
  const request = x509Request({
    subject: "/CN=Alice/emailAddress=alice@example.org",
    signer: await newSigner(leafType),
  });
  const { certificate } = await (await world.credential()).granted(request);
  const trusted = [world.ca.root.certificate];
  const packets = converted([certificate, world.ca.issuing.certificate]);

  it("verifies in both dialects, while it is in date", () => {
    for (const dialect of ["pgp", "literal"]) {
      const report = check(converted([certificate, world.ca.issuing.certificate, ...trusted], dialect), trusted);
      expect(report).toMatchObject({
        valid: true,
        signatures: Array(3).fill({ packetsMatch: true, signatureValid: true, reason: null, dialect }),
      });
      expect(report.signatures[0].userId).toBe("Alice <alice@example.org>");
    }
    expect(check(packets, trusted, certificate.notAfter + 1).signatures[0]).toMatchObject({
      signatureValid: true,
      valid: false,
      reason: expect.stringContaining("expired"),
    });
  });

  // The issuer's signature stays good throughout, so a damaged one that was merely passed over would show.
  it("stops verifying when any one byte of its User ID, signature or key material changes", () => {
    const survivors = [];
    for (const [position, from] of [
      [0, 6],
      [1, 0],
      [2, 0],
    ]) {
      const { type, body } = packets[position];
      for (let index = from; index < body.length; index++) {
        for (const mask of [0x01, 0x80]) {
          if (check(packets.with(position, makePacket(type, flipped(body, index, mask))), trusted).valid)
            survivors.push([type, index, mask]);
        }
      }
    }
    expect(survivors).toEqual([]);
  });
});

describe("revalidation", async () => {
  const root = await x509("CN=Root", { extensions: caExtensions() });
  const [one, two] = [await x509("CN=One", { issuer: root }), await x509("CN=Two", { issuer: root })];
  const trusted = [root.certificate];
  const [key, userId, signature] = converted([one.certificate]);
  const [otherKey, otherUserId] = converted([two.certificate]);

  it.each([
    ["another key", [otherKey, userId, signature], "key packet"],
    ["another User ID", [key, otherUserId, signature], 'should be "CN=One"'],
    ["no User ID", [key, signature], "does not follow a User ID"],
    ["a User Attribute", [key, makePacket(17, userId.body), signature], "does not follow a User ID"],
  ])("refuses a signature moved to %s", (_name, packets, reason) => {
    expect(check(packets, trusted)).toMatchObject({
      valid: false,
      signatures: [{ packetsMatch: false, reason: expect.stringContaining(reason) }],
    });
  });

  it("needs a signature to check, and a trusted root", () => {
    expect(check([key, userId], trusted)).toEqual({ valid: false, signatures: [] });
    const report = check(converted([one.certificate, root.certificate]), [two.certificate]);
    expect(report.signatures).toMatchObject(Array(2).fill({ packetsMatch: true, signatureValid: true, valid: false }));
  });

  it("knows minor versions up to 4, and no bytes after the certificate", () => {
    const valid = (body) => check([key, userId, makePacket(2, body)], trusted).valid;
    expect([0, 3, 4, 5].map((minor) => valid(signatureFor(one.certificate, "pgp", minor)))).toEqual([
      true,
      true,
      true,
      false,
    ]);
    expect(signatureFor(one.certificate, "pgp", 3)[2]).toBe(0);
    expect(
      valid(signatureFor({ ...one.certificate, der: Buffer.concat([one.certificate.der, Buffer.of(0)]) }, "pgp")),
    ).toBe(false);
  });

  it("takes a dialect only as a whole", async () => {
    const { certificate } = await x509("CN=a,O=b", {
      issuer: root,
      extensions: [keyUsage.create(["digitalSignature"])],
    });
    expect(check(converted([certificate]).with(1, converted([certificate], "literal")[1]), trusted).valid).toBe(false);
  });

  it("is open to programs", async () => {
    const keyring = await convert([certificatesPem([one.certificate])]);
    const at = new Date(epoch * 1000);
    expect((await verify(keyring, { trust: [await convert([root.certificate.der])], at })).valid).toBe(true);
    expect((await failure(() => verify(keyring, { trust: [], at: new Date("never") }))).code).toBe("usage");
    expect((await failure(() => verify(keyring, { trust: [flipped(keyring, -1)], at }))).message).toContain("damaged");
    expect((await failure(() => convert([keyring]))).message).toContain(
      "OpenPGP data, but an X.509 certificate is needed",
    );
  });
});

describe("conversion", () => {
  it.each([
    ["/O=x/CN=Alice/emailAddress=a@example.org", "Alice <a@example.org>", "Alice <a@example.org>"],
    ["/emailAddress=a@example.org", "<a@example.org>", "<a@example.org>"],
    ["/C=DE/CN=gw/O=A, B/DC=x/OU=PGPKeyCreation=0x00000010", 'CN=gw, O="A, B", C=DE', "CN=gw,O=A\\, B,C=DE"],
    ["/O=x/emailAddress=a@example.org", "EMAIL=a@example.org, O=x", "EMAIL=a@example.org,O=x"],
    ["/DC=x", "(Unknown X509 name)", "(Unknown X509 name)"],
  ])("gives %s its User ID", async (subject, pgp, literal) => {
    const { certificate } = await x509(subject);
    expect([userIdFor(certificate, "pgp"), userIdFor(certificate, "literal")]).toEqual([pgp, literal]);
  });

  it("takes the address from the alternative names", async () => {
    expect(
      userIdFor(
        (await x509("CN=Alice", { extensions: [subjectAltName.create([email("a@example.org")])] })).certificate,
        "pgp",
      ),
    ).toBe("Alice <a@example.org>");
  });

  it("dates the key from the subject, else the extension, else notBefore", async () => {
    const time = Buffer.concat([Buffer.of(0x17, 13), Buffer.from("700101000020Z")]);
    const extension = (extnValue) => [{ extnID: "1.3.6.1.4.1.3401.8.1.1", critical: false, extnValue }];
    const created = async (subject, extensions) =>
      primaryKeyOf(convertCertificates([(await x509(subject, { extensions })).certificate], { dialect: "pgp" })[0])
        .created;
    expect(await created("/description=PGPKeyCreation=0x00000010", extension(time))).toBe(16);
    expect(await created("CN=a", extension(time))).toBe(20);
    expect(await created("CN=a", extension(Buffer.concat([Buffer.of(0x30, 15), time])))).toBe(20);
    expect(await created("CN=a", [])).toBe(epoch - 1000);
  });

  it("puts certificates for one key on one key packet, once each", async () => {
    const signer = await newSigner();
    const [first, second] = [
      (await x509("CN=a", { signer })).certificate,
      (await x509("CN=a", { signer, notBefore: 5 })).certificate,
    ];
    expect(converted([first, second, first]).map(({ type }) => type)).toEqual([6, 13, 2, 2]);
  });

  it.each([
    [{ notBefore: -1 }, "1970"],
    [{ notAfter: epoch - 1000 }, "does not end after"],
    [{ extensions: [{ extnID: "1.2.3", critical: false, extnValue: Buffer.alloc(66000) }] }, "too large"],
  ])("refuses what OpenPGP cannot express (%#)", async (fields, message) => {
    const { certificate } = await x509("CN=a", fields);
    expect(await failure(() => converted([certificate]))).toMatchObject({
      code: "not_convertible",
      message: expect.stringContaining(message),
    });
  });
});

describeWithCorpus("a key written by commercial PGP", (corpus) => {
  it("is rebuilt byte for byte, and verifies in 2007 although it signed itself with SHA-1", async () => {
    const bytes = corpus("pgp-x509/commercial-pgp-2006.pgp");
    const packets = readPackets(bytes);
    const { certificate } = embeddedCertificate(packets[2].body);
    expect(converted([certificate]).map(({ body }) => body)).toEqual(packets.map(({ body }) => body));
    const options = { trust: [certificate.der], at: new Date("2007-01-01") };
    expect((await verify(bytes, { ...options, legacy: true })).valid).toBe(true);
    expect((await verify(bytes, options)).valid).toBe(true);
  });
});
