import { expect, it } from "vitest";
import { attempt, CertbridgeError } from "../../src/base/errors.js";
import { systemClock } from "../../src/base/time.js";
import { convertCertificates } from "../../src/bridge/convert.js";
import { revalidate } from "../../src/bridge/revalidate.js";
import { currentCrl } from "../../src/ca/revocation/crl.js";
import { describeMessage } from "../../src/cli/files/describe/cmp.js";
import { describePackets } from "../../src/cli/files/describe/openpgp.js";
import { describeAttributeCertificate, describeCertificate, describeCrl } from "../../src/cli/files/describe/x509.js";
import { alternativeRequest, attributeTemplateType } from "../../src/cmp/crmf.js";
import { decodeMessage, infoTypes, PkiBody } from "../../src/cmp/message.js";
import { allHashes, digest } from "../../src/crypto/hashes.js";
import { verifyingAhead } from "../../src/crypto/post-quantum/verifying-ahead.js";
import { keyHash, keyToSpki } from "../../src/crypto/spki.js";
import { objectIdentifier, writeElement } from "../../src/der/index.js";
import { attributeTemplate, openPgpTemplate } from "../../src/library/templates.js";
import { armorCertificates, readKeyring } from "../../src/openpgp/armor.js";
import { isSecret, packetsOf, primaryKeyOf, writeCertificates } from "../../src/openpgp/certificate.js";
import { readPackets, writePackets } from "../../src/openpgp/packet.js";
import { pruneVetted, withoutUnlisted } from "../../src/openpgp/pruning.js";
import { unlockSecretPacket, withSecrets } from "../../src/openpgp/secret/packet.js";
import { signaturesIn } from "../../src/openpgp/signature.js";
import { subpacket } from "../../src/openpgp/subpackets.js";
import { readTemplate } from "../../src/openpgp/template/read.js";
import { vetCertificate } from "../../src/openpgp/vetting.js";
import { ownCertificate, viewCertificate } from "../../src/openpgp/view.js";
import { parseAttributeCertificate } from "../../src/x509/attribute-certificate.js";
import { validateAttributeCertificate } from "../../src/x509/attribute-validation.js";
import { certificatesPem, parseCertificate } from "../../src/x509/certificate.js";
import { parseCrl } from "../../src/x509/crl.js";
import { keyUsage } from "../../src/x509/extensions.js";
import { readCertificates } from "../../src/x509/files.js";
import { findPath } from "../../src/x509/path.js";
import { CertificatePool } from "../../src/x509/pool.js";
import { signCertificationRequest } from "../../src/x509/request.js";
import { approval, certify } from "../support/approvals.js";
import { dns, email, ip, pgpRequest, revocationOf, testCa, uri, x509Request } from "../support/ca.js";
import { epoch as fixedTime, newSigner, pgpKey, reason } from "../support/keys.js";
import { kemSubkey, postQuantumKey } from "../support/post-quantum.js";
import { isBehindGateway } from "../support/privileges.js";
import { cv25519Template, ed25519Template, exampleA2, signatureTemplate, userId } from "../support/templates.js";
import { inProcess, throughGateway } from "./doors.js";
import { fuzzer, mutate } from "./fuzzer.js";

// A CA in a process of its own goes by the real clock.
const epoch = isBehindGateway() ? systemClock() : fixedTime;
const created = epoch - 1000;

const world = await testCa({ time: epoch, config: "[profiles.fuzz.generation]\nmax_modulus_bits = 1024" });
const { ca } = world;
const grants = {
  allow: ["*.example.org", "*@example.org", "192.0.2.0/24"],
  attributes: ["role=urn:example:admin", "group=a"],
  profile: "fuzz",
};
const [client, authority] = [await world.credential(grants), await world.authority(grants)];
const altNames = [dns("a.example.org"), email("a@example.org"), ip(192, 0, 2, 1), uri("https://a.example.org/x")];
const holders = await Promise.all(
  ["p256", "ed25519", "rsa2048"].map((type) => world.holder({ altNames }, grants, type)),
);
const certificates = [
  ...holders.map(({ certificate }) => certificate),
  ca.issuing.certificate,
  ca.attribute.certificate,
];
const pool = () => new CertificatePool([ca.root.certificate], certificates);

const friend = await pgpKey({ created });
const keys = [];
for (const options of [{}, { version: 6 }, { type: "p256" }]) {
  const own = await pgpKey({ ...options, created });
  const packets = await own.certificate("Alice <alice@example.org>");
  const subkey = await own.subkey(await pgpKey({ ...options, created, type: "p256" }));
  await client.granted(pgpRequest([...packets, ...subkey]));
  const [identity, certification] = [packets.at(-2), await certify(friend, own, packets.at(-2))];
  const revocation = await certify(friend, own, identity, { subpackets: [reason(32)] }, 0x30);
  keys.push(
    writePackets([...packets, certification, await approval(own, identity, [certification]), revocation, ...subkey]),
  );
}
const postQuantumKeys = [];
for (const type of ["mldsa65-ed25519", "mldsa87-ed448", "slhdsa128f"]) {
  const own = await postQuantumKey(type, { created });
  const kem = kemSubkey(type === "mldsa87-ed448" ? "mlkem1024-x448" : "mlkem768-x25519", { created });
  const packets = [...(await own.certificate("Alice <alice@example.org>")), ...(await own.subkey(kem))];
  await client.granted(pgpRequest(packets));
  postQuantumKeys.push(writePackets(packets));
}
const compositeTemplate = Buffer.from(
  openPgpTemplate({ key: { generate: "mldsa65-ed25519" }, userIds: ["Bob <bob@example.org>"] }).bytes,
);
const terms = signatureTemplate({
  subpackets: [subpacket(3, Buffer.of(0, 1, 0, 0)), subpacket(26, Buffer.from("https://example.org/p"))],
});
const templates = [ed25519Template(), userId("Bob <bob@example.org>"), terms, cv25519Template()];
const converted = ["pgp", "literal"].map((dialect) => convertCertificates(certificates.slice(0, 4), { dialect }));
const asked = attributeTemplate({
  holder: { certificate: holders[0].certificate.der },
  attributes: grants.attributes,
  targets: ["app.example.org"],
});
const attributeRequest = { certReq: alternativeRequest(attributeTemplateType, Buffer.from(asked.bytes)) };
const attribute = (await holders[0].granted(attributeRequest)).delivered.value;
const lost = await world.holder();
await lost.revoke(lost.certificate, 1);

const request = await x509Request({
  altNames,
  extensions: [keyUsage.create(["digitalSignature"])],
  validity: { notAfter: epoch + 99 },
});
const csr = await signCertificationRequest(
  holders[0].certificate.subject,
  [keyUsage.create(["digitalSignature"])],
  await newSigner(),
);
const ir = (value) => ({ kind: "ir", value: [value] });
const bodies = [
  [client, ir(request)],
  [authority, ir({ ...request, popo: { kind: "raVerified", value: null } })],
  [authority, ir({ ...request, popo: { kind: "raVerified", value: null } })],
  [client, ir(pgpRequest(keys[0]))],
  [client, ir(pgpRequest(templates))],
  [holders[0], ir(attributeRequest)],
  [client, { kind: "p10cr", value: csr }],
  [holders[1], { kind: "kur", value: [request] }],
  [authority, revocationOf(lost.certificate, 4)],
  [client, { kind: "genm", value: [{ infoType: infoTypes.rootCaCert, infoValue: ca.root.certificate.der }] }],
  [client, { kind: "certConf", value: [{ certHash: Buffer.alloc(32), certReqId: 0n }] }],
];
const messages = await Promise.all(bodies.map(([sender, body]) => sender.encode(body, { pvno: 3 })));

const sequence = (...parts) => writeElement(0x30, parts);
const octets = (bytes) => writeElement(4, [digest("sha1", bytes)]);
const { subject, publicKey } = ca.issuing.certificate;
const certId = sequence(
  sequence(objectIdentifier.write("1.3.14.3.2.26")),
  octets(subject.der),
  octets(keyToSpki(publicKey).subjectPublicKey),
  Buffer.of(2, 1, 5),
);

const door = await (isBehindGateway() ? throughGateway(world) : inProcess(world));

const { fuzz, fuzzDoor, answer, sendBody } = fuzzer(world, door);

fuzz("CMP messages are read or refused", 0.2, messages, mutate.der, (input) => describeMessage(input, epoch));

fuzzDoor("no changed message gets a certificate", 0.1, messages, mutate.der, async (input, seed) => {
  const protectedPart = (bytes) => attempt(() => decodeMessage(bytes));
  const [changed, original] = [protectedPart(input), protectedPart(seed)];
  // Sent whole, it would use up its transaction ID, and nothing after it could be granted anyway.
  if (
    !(changed instanceof CertbridgeError) &&
    changed.header.der.equals(original.header.der) &&
    changed.body.der.equals(original.body.der) &&
    changed.protection?.equals(original.protection)
  )
    return false;
  expect(await answer(input)).toBe(false);
  return !(changed instanceof CertbridgeError);
});

it("while the messages themselves would have", async () => {
  const granted = [];
  for (const message of messages) granted.push(await answer(message));
  expect(granted.slice(0, 7)).toEqual(Array(7).fill(true));
});

fuzzDoor(
  "an authenticated requester cannot make the CA fail",
  0.1,
  bodies,
  ([, body]) => mutate.der(PkiBody.write(PkiBody.of(body))),
  (input, [sender]) => sendBody(sender, input),
);

fuzz(
  "no changed certificate has a path",
  0.12,
  certificates.map(({ der }) => der),
  mutate.der,
  (input, seed) => {
    const certificate = parseCertificate(input);
    describeCertificate(input);
    if ("path" in findPath(certificate, pool(), { time: epoch }))
      expect(certificate.signed.toBeSigned).toEqual(parseCertificate(seed).signed.toBeSigned);
    convertCertificates([certificate], { dialect: mutate.pick(["pgp", "literal"]) });
  },
);

fuzz("no changed attribute certificate is valid", 0.04, [attribute], mutate.der, (input, seed) => {
  const certificate = parseAttributeCertificate(input);
  describeAttributeCertificate(input);
  if ("path" in validateAttributeCertificate(certificate, pool(), { time: epoch, targets: "any" }))
    expect(certificate.signed.toBeSigned).toEqual(parseAttributeCertificate(seed).signed.toBeSigned);
});

fuzz("CRLs are read or refused", 0.03, [(await currentCrl(ca, ca.issuing)).content], mutate.der, (input) => {
  describeCrl(input);
  findPath(lost.certificate, pool(), { time: epoch, crls: [parseCrl(input)] });
});

fuzzDoor(
  "OCSP requests are answered",
  0.03,
  [sequence(sequence(sequence(sequence(certId))))],
  mutate.der,
  async (input) => (await door.ocsp(input)).length > 5,
);

fuzz("OpenPGP keys are read, viewed and pruned", 0.1, keys, mutate.packets, (input) => {
  describePackets(readPackets(input), epoch);
  for (const key of withoutUnlisted(readKeyring(input)))
    pruneVetted(vetCertificate(key, { keysWithId: () => [friend.key], keepsUnchecked: true }), epoch);
});

fuzzDoor("uploads are merged or refused", 0.02, keys, mutate.packets, door.upload);

/** The bytes that its primary key is found to have signed, and those signatures. */
const signedIn = (bytes) =>
  readKeyring(bytes).flatMap((key) =>
    signaturesIn(packetsOf(ownCertificate(viewCertificate(key, { time: epoch, hashes: allHashes })))).map(
      ({ signedPart, value }) => digest("sha256", Buffer.concat([signedPart, value])).toString("hex"),
    ),
  );
const reallySigned = postQuantumKeys.flatMap(signedIn);

fuzz("no changed post-quantum signature verifies", 0.015, postQuantumKeys, mutate.packets, (input) =>
  verifyingAhead(() => {
    describePackets(readPackets(input), epoch);
    expect(reallySigned).toEqual(expect.arrayContaining(signedIn(input)));
  }),
);

fuzzDoor("post-quantum uploads are merged or refused", 0.01, postQuantumKeys, mutate.packets, door.upload);

fuzzDoor(
  "post-quantum keys and Key Templates are certified or refused",
  0.01,
  [...postQuantumKeys, compositeTemplate],
  mutate.packets,
  async (input) => answer(await client.encode(ir(pgpRequest(input)), { pvno: 3 })),
);

const secretSubkeys = [];
for (const version of [4, 6]) {
  const { subkeyPacket, key, pair } = kemSubkey("mlkem768-x25519", { version, created });
  secretSubkeys.push(writePackets(await withSecrets([subkeyPacket], [{ key, pair }])));
}

fuzz("post-quantum secret keys are opened or refused", 0.02, secretSubkeys, mutate.packets, async (input) => {
  for (const packet of readPackets(input).filter(isSecret)) await unlockSecretPacket(packet);
});

fuzz(
  "templates are read or refused",
  0.1,
  [templates, exampleA2(), compositeTemplate].map((each) => (Buffer.isBuffer(each) ? each : writePackets(each))),
  mutate.packets,
  (input) => {
    readTemplate(readPackets(input));
    describePackets(readPackets(input), epoch);
  },
);

/** By the key's numbers, since X.509 does not sign the date in a key packet. */
const vouchedFor = (keyring) =>
  keyring.flatMap((key) =>
    revalidate([key, ...converted[0].slice(-1)], [ca.root.certificate], { time: epoch })
      .signatures.slice(0, -1)
      .filter(({ valid }) => valid)
      .map(({ userId }) => `${keyHash(primaryKeyOf(key).material)} ${userId}`),
  );
const genuine = converted.flatMap(vouchedFor);

fuzz(
  "the bridge vouches for no other key or User ID",
  0.06,
  converted.flat().map((key) => writeCertificates([key])),
  mutate.packets,
  (input) => {
    const vouched = vouchedFor(readKeyring(input));
    expect(genuine).toEqual(expect.arrayContaining(vouched));
    return vouched.length > 0;
  },
);

const texts = [
  certificatesPem(certificates.slice(0, 2)),
  armorCertificates(readKeyring(keys[0])),
  armorCertificates(converted[0].slice(0, 1)),
].map((text) => Buffer.from(text));

fuzzDoor("PEM and armor are read or refused", 0.1, texts, mutate.lines, async (input, seed) => {
  if (!isBehindGateway()) (seed === texts[0] ? readCertificates : readKeyring)(input);
  await door.paste(input);
});
