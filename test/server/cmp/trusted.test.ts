import { generateKeyPairSync } from "node:crypto";
import { describe, expect, it } from "vitest";
import { approvePending } from "../../../src/admin/pending.js";
import { revoke } from "../../../src/admin/revocation/revoke.js";
import { auditEntries } from "../../../src/ca/audit/log.js";
import { updateCrls } from "../../../src/ca/holders/trusted-crls.js";
import { removeTrust } from "../../../src/ca/holders/trusted-parties.js";
import { AttCertTemplate } from "../../../src/cmp/attribute-template.js";
import { alternativeRequest, attributeTemplateType } from "../../../src/cmp/crmf.js";
import { decodeMessage, implicitConfirmInfo } from "../../../src/cmp/message.js";
import { softwareSigner } from "../../../src/crypto/signer.js";
import { parseCrl } from "../../../src/x509/crl.js";
import { extendedKeyUsage, keyPurposes, keyUsage, subjectAltName } from "../../../src/x509/extensions.js";
import { emptyName } from "../../../src/x509/name.js";
import { nameConstraints } from "../../../src/x509/name-constraints.js";
import { findPath } from "../../../src/x509/path.js";
import { CertificatePool } from "../../../src/x509/pool.js";
import {
  confirmationOf,
  dns,
  email,
  outcome,
  pgpRequest,
  revocationOf,
  testCa,
  x509Request,
} from "../../support/ca.js";
import { caExtensions, crlOf, epoch, newSigner, pgpKey, x509 } from "../../support/keys.js";
import { failure } from "../../support/scratch.js";

const {
  ca,
  clock,
  client,
  read,
  transport,
  count,
  credential,
  withSecret,
  holder,
  withCertificate,
  trust,
  authority,
  statusOf,
} = await testCa({ config: "[profiles.intolerant]\ntolerate = []" });
let vendors = 0;
const crlSigning = [caExtensions()[0], keyUsage.create(["keyCertSign", "cRLSign"], true)];
const newRoot = () => x509(`CN=Vendor ${vendors++}`, { extensions: crlSigning });
async function deviceUnder(issuer, subject = "CN=d1.example.org", { chain = [], ...fields } = {}) {
  const { signer, certificate } = await x509(subject, { issuer, ...fields });
  return { ...withCertificate(signer, certificate, chain), certificate };
}
async function trustedRoot(options?) {
  const root = await newRoot();
  return { ...root, entry: await trust([root.certificate], options) };
}
const named = (host) => x509Request({ subject: `CN=${host}` });
const vouched = async (request) => ({ certReq: (await request).certReq, popo: { kind: "raVerified", value: null } });
const attributeRequest = (name) => ({
  certReq: alternativeRequest(attributeTemplateType, AttCertTemplate.write({ holder: { entityName: [name] } })),
});

describe("a device under an outside root (RFC 9483 section 4.1.1)", () => {
  it("gets those of its own names that the root's patterns allow, and our root", async () => {
    const extensions = [subjectAltName.create([dns("alias.example.org"), dns("d1.vendor.example")])];
    const device = await deviceUnder(await trustedRoot(), "CN=d1.example.org,O=Vendor", { extensions });
    const reply = await device.granted(
      x509Request({ subject: "CN=d1.example.org", altNames: [dns("alias.example.org")] }),
    );
    expect(reply.message.body.value.value.caPubs[0].value).toEqual(ca.root.certificate.der);
    for (const subject of ["CN=d2.example.org", "CN=d1.vendor.example", "CN=d1.example.org,O=Vendor"])
      await device.refused(x509Request({ subject }), "notAuthorized", /not among/);
    await device.refused(
      x509Request({ subject: "CN=Anyone", altNames: [dns("d1.example.org")] }),
      "notAuthorized",
      /not among/,
    );
    await device.refused(vouched(named("d1.example.org")), "notAuthorized", /Only a registration authority/);
    expect(outcome(await device.revoke(reply.certificate))).toBe("rp notAuthorized");
  });

  it("gets a name made from its serial number, unless that would widen the pattern", async () => {
    const root = await trustedRoot({ allow: ["{serialNumber}.example.org", "CN={serialNumber},O=Example"] });
    const device = await deviceUnder(root, "serialNumber=A17,O=Vendor");
    await device.granted(named("a17.example.org"));
    await device.granted(x509Request({ subject: "CN=A17,O=Example" }));
    await device.refused(named("a18.example.org"), "notAuthorized", /not among/);
    const starred = await trustedRoot({ allow: ["{CN}.example.org"] });
    for (const [subject, host] of [
      ["CN=*", "gw"],
      ["CN=gw.hq", "gw.hq"],
      ["CN=gw,CN=x", "gw"],
      ["O=No common name", "gw"],
    ])
      await (await deviceUnder(starred, subject)).refused(named(`${host}.example.org`), "notAuthorized", /not among/);
  });

  it("gets any allowed name where the operator shares them", async () => {
    const device = await deviceUnder(await trustedRoot({ sharesNames: true }), "O=Vendor");
    await device.granted(named("d2.example.org"));
    await device.refused(named("d2.example.net"), "notAuthorized", /not among/);
  });

  it("finds its path through extraCerts or the stored chain, and may then leave them out", async () => {
    const root = await trustedRoot({ profile: "manual" });
    const line = await x509("CN=Line", { issuer: root, extensions: caExtensions() });
    await (await deviceUnder(line)).refused(named("d1.example.org"), "signerNotTrusted", /no path/);
    const device = await deviceUnder(line, undefined, { chain: [line.certificate] });
    const bare = client({ ...device.protector, certificates: [] });
    const waiting = await device.enrol(named("d1.example.org"), { generalInfo: undefined });
    await approvePending(ca, "operator:test", waiting.header.transactionID.toString("hex"));
    const poll = { kind: "pollReq", value: [{ certReqId: 0n }] };
    const sibling = await deviceUnder(root);
    expect(outcome(await sibling.follow(waiting, poll))).toBe("error badRequest");
    const reply = await bare.follow(waiting, poll);
    expect(outcome(await sibling.follow(reply, confirmationOf(reply)))).toBe("error badRequest");
    expect(outcome(await bare.follow(reply, confirmationOf(reply)))).toBe("pkiconf");

    await removeTrust(ca, "operator:test", root.entry.fingerprint);
    await device.refused(named("d1.example.org"), "signerNotTrusted", /no path/);
    await trust([line.certificate, root.certificate]);
    await (await deviceUnder(line)).granted(named("d1.example.org"));
  });

  it("is refused when forged, expired, weak, or issued by another device", async () => {
    const root = await trustedRoot();
    const request = () => named("d1.example.org");
    await (await deviceUnder({ name: root.name, signer: await newSigner() })).refused(
      request(),
      "signerNotTrusted",
      /no path/,
    );
    await (await deviceUnder(root, undefined, { notAfter: epoch - 1 })).refused(
      request(),
      "signerNotTrusted",
      /expired/,
    );
    const leaf = await x509("CN=d2.example.org", { issuer: root });
    await (await deviceUnder(leaf, undefined, { chain: [leaf.certificate] })).refused(
      request(),
      "signerNotTrusted",
      /no path/,
    );
    await withCertificate(await newSigner(), leaf.certificate).refused(request(), "badMessageCheck", /does not verify/);

    const signer = softwareSigner(generateKeyPairSync("rsa", { modulusLength: 1024 }).privateKey);
    await (await deviceUnder(root, undefined, { signer })).refused(request(), "signerNotTrusted", /1024 bits/);
  });

  it("is refused once on its maker's CRL, which can be neither forged nor rolled back", async () => {
    const root = await trustedRoot();
    const [lost, kept] = [await deviceUnder(root), await deviceUnder(root)];
    const give = async (thisUpdate, entries, { issuer = root, nextUpdate = epoch + 99, number = 1 } = {}) =>
      updateCrls(ca, "operator:test", root.entry.name, [
        parseCrl(await crlOf({ number, thisUpdate, nextUpdate, entries }, issuer)),
      ]);
    await give(epoch - 10, [{ serial: lost.certificate.serial, time: epoch - 10, reason: "keyCompromise" }]);
    await lost.refused(named("d1.example.org"), "signerNotTrusted", /was revoked/);
    await kept.granted(named("d1.example.org"));
    expect((await failure(() => give(epoch - 20, []))).message).toMatch(/older/);
    expect(
      (await failure(async () => give(epoch, [], { issuer: { name: root.name, signer: await newSigner() } }))).message,
    ).toMatch(/signed by no known CA/);
    expect((await failure(() => give(epoch - 5, [], { nextUpdate: epoch - 1 }))).message).toMatch(/ran out/);
    expect((await failure(() => give(epoch - 10, [], { number: 0 }))).message).toMatch(/older/);
    const whole = parseCrl(await crlOf({ number: 2, thisUpdate: epoch, nextUpdate: epoch + 99, entries: [] }, root));
    const delta = { ...whole, extensions: [{ extnID: "2.5.29.27", critical: true, extnValue: Buffer.of(2, 1, 1) }] };
    expect((await failure(() => updateCrls(ca, "operator:test", root.entry.name, [delta]))).message).toMatch(
      /is a delta/,
    );

    const line = await x509("CN=Line", { issuer: root, extensions: crlSigning });
    const ofLine = parseCrl(await crlOf({ number: 1, thisUpdate: epoch, nextUpdate: epoch + 500, entries: [] }, line));
    const withIssuer = ({ certificate }) => updateCrls(ca, "operator:test", root.entry.name, [ofLine], [certificate]);
    expect(
      (await failure(async () => withIssuer(await x509("CN=Line", { signer: line.signer, extensions: crlSigning }))))
        .message,
    ).toMatch(/not a CA under/);
    expect(await withIssuer(line)).toMatchObject({ revoked: 1, crlsUntil: "2030-01-01T00:01:39Z" });
    clock.now += 100;
    await kept.refused(named("d1.example.org"), "signerNotTrusted", /out of date/);
    clock.now = epoch;
  });

  it("is refused once its key is blocked here", async () => {
    const signer = await newSigner();
    const device = await deviceUnder(await trustedRoot(), undefined, { signer });
    const { certificate } = await device.granted(x509Request({ subject: "CN=d1.example.org", signer }));
    await revoke(ca, certificate.serial, { actor: "operator:test", reason: "keyCompromise" });
    await device.refused(named("d1.example.org"), "signerNotTrusted", /compromised/);
  });

  it("can bring a reissued CA, and no more than five", async () => {
    const root = await newRoot();
    const old = await x509("CN=Line", { issuer: root, extensions: caExtensions(), notAfter: epoch - 1 });
    await trust([root.certificate, old.certificate]);
    let line = await x509("CN=Line", { issuer: root, signer: old.signer, extensions: caExtensions() });
    const chain = [line.certificate];
    await (await deviceUnder(line, undefined, { chain })).granted(named("d1.example.org"));
    while (chain.length < 6) {
      line = await x509(`CN=Line ${chain.length}`, { issuer: line, extensions: caExtensions() });
      chain.push(line.certificate);
    }
    await (await deviceUnder(line, undefined, { chain })).refused(
      named("d1.example.org"),
      "signerNotTrusted",
      /no path/,
    );
  });

  it("has name constraints compared only under a trusted root", async () => {
    const extensions = [
      ...caExtensions(),
      nameConstraints.create({ excludedSubtrees: [{ base: dns("example.org"), minimum: 0 }] }, true),
    ];
    const issuer = await x509("CN=Made up", { extensions });
    const { certificate } = await x509("O=Leaf", {
      issuer,
      extensions: [subjectAltName.create([dns("d1.example.org")])],
    });
    const problem = (trusted) =>
      findPath(certificate, new CertificatePool(trusted, [issuer.certificate]), { time: epoch }).problem;
    expect([problem([]), problem([issuer.certificate])]).toEqual([
      expect.stringMatching(/not trusted/),
      expect.stringMatching(/d1.example.org/),
    ]);
  });

  it("cannot pass for one of ours under a root that has certified our name", async () => {
    const root = await trustedRoot();
    const namesake = await x509(ca.issuing.certificate.subject, { issuer: root, extensions: caExtensions() });
    await (await deviceUnder(namesake, undefined, { chain: [namesake.certificate] })).refused(
      named("d1.example.org"),
      "signerNotTrusted",
      /did not issue/,
    );
  });
});

it("trusts only what could serve", async () => {
  const root = await trustedRoot();
  const revoked = await holder();
  await revoke(ca, revoked.certificate.serial, { actor: "operator:test", reason: "superseded" });
  for (const [certificates, options, text] of [
    [[root.certificate], {}, /trusted already/],
    [[(await newRoot()).certificate], { name: root.entry.name }, /trusted already/],
    [[root.certificate, (await newRoot()).certificate], {}, /one root/],
    [[(await x509("CN=Leaf")).certificate], {}, /not a CA/],
    [[(await x509("CN=Old", { extensions: caExtensions(), notAfter: epoch - 1 })).certificate], {}, /expired/],
    [[ca.root.certificate], {}, /this CA's own/],
    [[ca.issuing.certificate], { role: "ra" }, /this CA's own/],
    [[revoked.certificate], { role: "ra" }, /is revoked/],
    [[root.certificate], { allow: ["{nothing}.example.org"] }, /not an attribute/],
    [[root.certificate], { allow: ["two words"] }, /not a pattern/],
    [[root.certificate], { role: "ra", allow: ["{CN}.example.org"] }, /Placeholders/],
    [[root.certificate], { profile: "none" }, /no profile/],
  ])
    expect((await failure(() => trust(certificates, options))).message).toMatch(text);
});

describe("a registration authority", () => {
  it("vouches for possession within its patterns, in both formats, until it is removed", async () => {
    const ra = await authority();
    await ra.granted(vouched(named("gw.example.org")));
    await ra.granted(vouched(pgpRequest(await (await pgpKey()).certificate("<alice@example.org>"))));
    await ra.refused(vouched(named("gw.example.net")), "notAuthorized", /not among/);
    await ra.refused({ certReq: (await named("gw.example.org")).certReq }, "badPOP", /no proof/);
    await removeTrust(ca, "operator:test", ra.name);
    await ra.refused(vouched(named("gw.example.org")), "signerNotTrusted", /no path/);
  });

  it("may leave its self-signed certificate out, and name its own issuer where the profile tolerates that", async () => {
    const own = await x509("CN=Lone RA");
    await trust([own.certificate], { role: "ra", profile: "intolerant" });
    const bare = (signer) => client({ ...withCertificate(signer, own.certificate).protector, certificates: [] });
    await bare(own.signer).granted(x509Request());
    await bare(await newSigner()).refused(x509Request(), "badMessageCheck", /does not verify/);
    await bare(own.signer).refused(x509Request({ issuer: own.name }), "wrongAuthority", /Lone RA/);
    const lenient = await authority();
    await lenient.granted(x509Request({ issuer: lenient.certificate.issuer }));
  });

  it("is one only by the operator's word, not by its extended key usage", async () => {
    const extensions = [extendedKeyUsage.create([keyPurposes.cmcRA])];
    await (await deviceUnder(await trustedRoot(), undefined, { extensions })).refused(
      vouched(named("d1.example.org")),
      "notAuthorized",
      /Only a registration/,
    );
    const root = await trustedRoot({ role: "ra" });
    await (await deviceUnder(root, "CN=RA 1", { extensions })).granted(vouched(named("gw.example.org")));
    await (await deviceUnder(root, "CN=RA 2")).refused(named("gw.example.org"), "signerNotTrusted", /no path/);
  });

  it("with a certificate of ours is none once that is revoked, and passes its powers to nobody", async () => {
    const ra = await holder({ subject: "CN=ra.example.org" });
    await trust([ra.certificate], { role: "ra", attributes: ["role=urn:example:admin"] });
    await ra.granted(attributeRequest(dns("gw.example.org")));
    const signer = await newSigner();
    const enrolled = withCertificate(signer, (await ra.granted(x509Request({ signer }))).certificate);
    await enrolled.refused(attributeRequest(dns("gw.example.org")), "notAuthorized", /no attributes/);
    await enrolled.refused(vouched(x509Request()), "notAuthorized", /Only a registration/);
    await revoke(ca, ra.certificate.serial, { actor: "operator:test", reason: "superseded" });
    await ra.refused(x509Request(), "certRevoked,signerNotTrusted", /is revoked/);
  });
});

describe("nested messages (RFC 9483 section 5.2.2)", async () => {
  const ra = await authority({ allow: ["gw.example.org", "alice@example.org"] });
  const ir = async (sender, request, kind = "ir") =>
    sender.encode({ kind, value: [await request] }, { generalInfo: [implicitConfirmInfo] });
  async function wrap(wrapper, inner) {
    const { transactionID, senderNonce } = decodeMessage(await inner).header.value;
    return wrapper.encode({ kind: "nested", value: [await inner] }, { transactionID, senderNonce });
  }

  it("answer the one inside, unwrapped and under its own protection, and the log names both", async () => {
    const alice = await credential();
    const reply = await alice.post(await wrap(ra, ir(alice, x509Request())));
    expect([outcome(reply), reply.protection, await alice.uses()]).toEqual(["ip accepted", "mac", 1]);
    let last: unknown;
    for await (last of auditEntries(ca.store.read));
    expect(last).toMatchObject({ actor: `credential:${alice.reference}`, details: { approvedBy: [`ra:${ra.name}`] } });
    const gateway = await holder();
    expect(outcome(await ra.post(await wrap(ra, ir(gateway, x509Request({ subject: emptyName }), "kur"))))).toBe(
      "kup accepted",
    );
    expect(outcome(await ra.post(await wrap(ra, gateway.encode(revocationOf(gateway.certificate)))))).toBe(
      "rp accepted",
    );
  });

  it("grant only what the sender and every authority may have", async () => {
    const [wide, narrow] = [
      await credential({ attributes: ["role=urn:example:admin"] }),
      await credential({ allow: ["vpn.example.org"] }),
    ];
    const before = await count();
    const bob = pgpRequest(await (await pgpKey()).certificate("<bob@example.org>"));
    for (const request of [
      named("vpn.example.org"),
      bob,
      attributeRequest(email("alice@example.org")),
      vouched(x509Request()),
    ])
      expect(outcome(await wide.post(await wrap(ra, ir(wide, request))))).toBe("ip notAuthorized");
    expect(outcome(await narrow.post(await wrap(ra, ir(narrow, x509Request()))))).toBe("ip notAuthorized");
    const central = await authority();
    expect(outcome(await wide.post(await wrap(central, wrap(ra, ir(wide, named("vpn.example.org"))))))).toBe(
      "ip notAuthorized",
    );
    expect(await count()).toBe(before);
    expect(outcome(await wide.post(await wrap(central, wrap(ra, ir(wide, x509Request())))))).toBe("ip accepted");
    const vpn = await holder({ subject: "CN=vpn.example.org" });
    expect(outcome(await ra.post(await wrap(ra, vpn.encode(revocationOf(vpn.certificate)))))).toBe("rp notAuthorized");
  });

  it("vouch for a signer that we do not know, but not for a bad signature, a wrong secret or a revoked holder", async () => {
    const stranger = await deviceUnder(await newRoot());
    const reply = await ra.post(await wrap(ra, stranger.encode({ kind: "ir", value: [await x509Request()] })));
    const { transactionID, senderNonce: recipNonce } = reply.header;
    const confirm = async (sender) =>
      outcome(await ra.post(await wrap(ra, sender.encode(confirmationOf(reply), { transactionID, recipNonce }))));
    expect([await confirm(await deviceUnder(await newRoot())), await confirm(stranger)]).toEqual([
      "error badRequest",
      "pkiconf",
    ]);
    expect(await statusOf(reply.certificate.serial)).toBe("valid");

    const revoked = await holder();
    await revoke(ca, revoked.certificate.serial, { actor: "operator:test", reason: "superseded" });
    for (const [inner, expected] of [
      [ir(stranger, named("vpn.example.org")), "ip notAuthorized"],
      [stranger.encode(revocationOf((await holder()).certificate)), "rp notAuthorized"],
      [ir(withCertificate(await newSigner(), stranger.certificate), x509Request()), "error badMessageCheck"],
      [
        ir(await deviceUnder(await newRoot(), undefined, { notAfter: epoch - 1 }), x509Request()),
        "error signerNotTrusted",
      ],
      [ir(withSecret("nobody", "guess"), x509Request()), "error badMessageCheck"],
      [ir(revoked, x509Request()), "error certRevoked,signerNotTrusted"],
    ])
      expect(outcome(await ra.post(await wrap(ra, inner)))).toBe(expected);
  });

  it("can wrap a confirmation without the authority's self-signed certificate", async () => {
    const own = await x509("CN=Quiet RA");
    await trust([own.certificate], { role: "ra" });
    const [quiet, alice] = [
      client({ ...withCertificate(own.signer, own.certificate).protector, certificates: [] }),
      await holder(),
    ];
    const reply = await quiet.post(await wrap(quiet, alice.encode({ kind: "cr", value: [await x509Request()] })));
    const { transactionID, senderNonce: recipNonce } = reply.header;
    expect(
      outcome(await quiet.post(await wrap(quiet, alice.encode(confirmationOf(reply), { transactionID, recipNonce })))),
    ).toBe("pkiconf");
  });

  it("in a batch are each answered as if alone, with no approval, and only once", async () => {
    const [alice, stranger] = [await holder({ subject: "CN=vpn.example.org" }), await deviceUnder(await newRoot())];
    const value = await Promise.all([
      ir(alice, named("vpn.example.org")),
      ir(stranger, x509Request()),
      Buffer.of(0x30, 0),
      wrap(ra, ir(stranger, x509Request())),
    ]);
    const batch = await ra.encode({ kind: "nested", value });
    const reply = await ra.post(batch);
    expect(reply.header.transactionID).toEqual(decodeMessage(batch).header.value.transactionID);
    expect(reply.message.body.value.value.map((bytes) => outcome(read(bytes)))).toEqual([
      "ip accepted",
      "error signerNotTrusted",
      "error badDataFormat",
      "ip accepted",
    ]);
    expect(outcome(read(await transport(batch)))).toBe("error transactionIdInUse");
  });

  it("come only from an authority, and within bounds", async () => {
    const [alice, secret] = [await holder(), await credential()];
    const inner = await ir(alice, x509Request());
    const before = await count();
    const batch = (sender, value) => sender.encode({ kind: "nested", value });
    for (const nest of [wrap, (sender) => batch(sender, [inner])]) {
      expect(outcome(await alice.post(await nest(alice, inner)))).toBe("error notAuthorized");
      expect(outcome(await secret.post(await nest(secret, inner)))).toBe("error wrongIntegrity");
    }
    for (const message of [
      batch(ra, Array(101).fill(inner)),
      wrap(ra, batch(ra, [inner])),
      wrap(ra, wrap(ra, wrap(ra, wrap(ra, inner)))),
    ])
      expect(outcome(await ra.post(await message))).toBe("error badRequest");
    const twice = await ra.post(await batch(ra, [await batch(ra, [inner])]));
    expect([outcome(read(twice.message.body.value.value[0])), await count()]).toEqual(["error badRequest", before]);
  });
});
