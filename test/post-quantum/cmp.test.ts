import { createHash, createHmac, hkdfSync } from "node:crypto";
import { describe, expect, it } from "vitest";
import { approvePending, listPending } from "../../src/admin/pending.js";
import { Rand } from "../../src/cmp/challenge.js";
import { ciphertextRequest, KemBmParameter, kemBasedMac, usualKemMac } from "../../src/cmp/kem-mac.js";
import { freshNonce } from "../../src/cmp/message.js";
import { agreementProtector } from "../../src/cmp/protection.js";
import { generatePrivateKey } from "../../src/crypto/generation.js";
import { hashes, hmacWithSha256 } from "../../src/crypto/hashes.js";
import { hkdfWithSha256 } from "../../src/crypto/hkdf.js";
import { namedSpecs } from "../../src/crypto/key-spec.js";
import { keyToSpki, nullParameters } from "../../src/crypto/spki.js";
import { decode } from "../../src/der/index.js";
import { encapsulationMemory, forgetSpentSecrets } from "../../src/server/cmp/encapsulation.js";
import { contentTypes } from "../../src/x509/bundle.js";
import { openEnvelope } from "../../src/x509/cms/enveloped-data.js";
import { keyUsage } from "../../src/x509/extensions.js";
import { confirmationOf, outcome, poll, revocationOf, testCa, x509Request } from "../support/ca.js";
import { askForSecret, kemHolder, kemRequest, openCertificate, withSecretFor } from "../support/kem.js";
import { newSigner, x509 } from "../support/keys.js";
import { generationRequest } from "../support/proofs.js";

const world = await testCa({
  keyType: "mldsa44",
  pvno: 3,
  config: `[profiles.listed]\nkey_types = ["p256", "rsa"]\n[profiles.tolerant]\nstrict = true
tolerate = ["encrypted_certificate", "any_mac_sender"]`,
});
const { ca, clock } = world;
const alice = await world.credential();
const usage = (...usages) => ({ extensions: [keyUsage.create(usages, true)] });
const stored = async () => (await ca.store.read.selectFrom("encapsulations").selectAll().execute()).length;

describe("ML-DSA", () => {
  it.each(["mldsa44", "mldsa65", "mldsa87"])(
    "%s enrols, renews and revokes itself under a strict profile",
    async (type) => {
      const holder = await world.obtain(await world.authority({ profile: "strict" }), {
        signer: await newSigner(type),
      });
      expect([holder.certificate.publicKey.type, holder.certificate.keyUsage]).toEqual([type, ["digitalSignature"]]);
      expect(outcome(await holder.request("kur", x509Request({ signer: holder.signer })))).toBe("kup accepted");
      expect(outcome(await holder.revoke(holder.certificate))).toBe("rp accepted");
    },
  );

  it("is confirmed with SHA-512, or with the hash that the certConf names", async () => {
    async function confirming(hash, hashAlg?) {
      const reply = await alice.enrol(x509Request(), { generalInfo: undefined });
      const certHash = createHash(hash).update(reply.certificate.der).digest();
      return outcome(await alice.follow(reply, confirmationOf(reply, { certHash, hashAlg })));
    }
    const stated = { algorithm: hashes.sha256.oid };
    expect([await confirming("sha512"), await confirming("sha256", stated), await confirming("sha256")]).toEqual([
      "pkiconf",
      "pkiconf",
      "error badCertId",
    ]);
  });

  it("protects nothing with another key's signature, or with parameters", async () => {
    const { signer, certificate, protector } = await world.holder({}, {}, "mldsa44");
    const forger = world.withCertificate(await newSigner("mldsa44"), certificate);
    const padded = world.client({ ...protector, algorithm: { ...protector.algorithm, parameters: nullParameters } });
    await forger.refused(x509Request({ signer }), "badMessageCheck", /does not verify/);
    await padded.refused(x509Request({ signer }), "badAlg", /ML-DSA-44 signature must have no parameters/);
    await alice.refused(x509Request({ signer, prover: await newSigner("mldsa44") }), "badPOP", /does not verify/);
  });
});

describe("a key that cannot be", async () => {
  const [signer, kem] = [await newSigner("mldsa65"), await generatePrivateKey("mlkem768")];
  const [signing, encrypting] = [signer.publicKey, kem.publicKey].map(keyToSpki);
  const changed = (spki, bytes) => ({ publicKey: { ...spki, subjectPublicKey: bytes } });
  const withParameters = (spki) => ({
    publicKey: { ...spki, algorithm: { ...spki.algorithm, parameters: nullParameters } },
  });
  const unreduced = Buffer.concat([Buffer.of(0x01, 0x0d), kem.publicKey.bytes.subarray(2)]);

  it.each([
    ["is too short", x509Request({ signer, ...changed(signing, signer.publicKey.bytes.subarray(1)) }), /1952 bytes/],
    ["is too long", kemRequest(kem, changed(encrypting, Buffer.alloc(1185))), /1184 bytes/],
    ["fails its modulus check", kemRequest(kem, changed(encrypting, unreduced)), /modulus/],
    ["signs, and has parameters", x509Request({ signer, ...withParameters(signing) }), /parameters/],
    ["decrypts, and has parameters", kemRequest(kem, withParameters(encrypting)), /parameters/],
    ["signs, and is to decrypt", x509Request({ signer, ...usage("keyEncipherment") }), /ML-DSA-65.*keyEncipherment/],
    ["decrypts, and is to sign", kemRequest(kem, usage("digitalSignature")), /ML-KEM-768.*digitalSignature/],
    [
      "decrypts, and is to agree",
      kemRequest(kem, usage("keyEncipherment", "keyAgreement")),
      /cannot have.*keyAgreement/,
    ],
    ["decrypts, and has no proof", { ...kemRequest(kem), popo: undefined }, /ML-KEM key cannot sign/],
    ["decrypts, and has a signature", x509Request({ signer, publicKey: encrypting }), /ML-KEM key cannot sign/],
  ])("is refused by name if it %s", async (_, request, text) => {
    await alice.refused(request, expect.any(String), text);
  });

  it("is refused by a profile that lists other types", async () => {
    await (await world.credential({ profile: "listed" })).refused(x509Request({ signer }), "badAlg", /takes p256, rsa/);
  });
});

describe("ML-KEM", () => {
  it.each(["mlkem512", "mlkem768", "mlkem1024"])("%s gets a certificate that only it can read", async (type) => {
    const [key, other] = [await generatePrivateKey(type), await generatePrivateKey(type)];
    const reply = await alice.enrol(kemRequest(key));
    await expect(openCertificate(reply, other)).rejects.toThrow(/does not open/);
    const certificate = await openCertificate(reply, key);
    expect([certificate.keyUsage, await world.statuses(certificate)]).toEqual([["keyEncipherment"], ["unconfirmed"]]);
  });

  it("needs version 3 for that", async () => {
    const request = kemRequest(await generatePrivateKey("mlkem512"));
    await alice.refused(request, "unsupportedVersion", /version 3/, { pvno: 2 });
  });

  it("answers a challenge", async () => {
    const key = await generatePrivateKey("mlkem768");
    const challenge = await alice.enrol(kemRequest(key, {}, 1));
    const { int } = decode(
      Rand,
      await openEnvelope(challenge.message.body.value.value[0].encryptedRand, key, contentTypes.data),
      "Rand",
    );
    expect(outcome(await alice.follow(challenge, { kind: "popdecr", value: [int] }))).toBe("ip accepted");
  });

  it.each(["mldsa65", "mlkem1024"])("%s is generated by the CA", async (type) => {
    const reply = await alice.granted(generationRequest(namedSpecs[type]));
    expect([reply.certificate.publicKey.type, reply.envelope.length > 0]).toEqual([type, true]);
  });
});

describe("the KEM-based MAC", () => {
  it("renews a certificate and revokes it, and is answered with signatures", async () => {
    const [holder, next] = [await kemHolder(alice), await generatePrivateKey("mlkem1024")];
    const renewing = await withSecretFor(world, holder);
    const reply = await renewing.send({ kind: "kur", value: [kemRequest(next)] });
    const renewal = await openCertificate(reply, next);
    const confirmed = await renewing.follow(
      reply,
      confirmationOf({ ...reply, delivered: { kind: "x509v3PKCert", value: renewal.der } }),
    );
    expect([outcome(confirmed), confirmed.protection]).toEqual(["pkiconf", "signature"]);
    expect(outcome(await (await withSecretFor(world, holder)).send(revocationOf(holder.certificate)))).toBe(
      "rp accepted",
    );
    expect(await world.statuses(holder, renewal)).toEqual(["revoked", "valid"]);
  });

  it("is derived as RFC 9810 has it, with a context too", async () => {
    const holder = await kemHolder(alice);
    const { secret, transactionID } = await askForSecret(world, holder);
    const info = Buffer.from(`302430090c07434d502d4b454d0410${transactionID.toString("hex")}a0050403010203`, "hex");
    const key = Buffer.from(hkdfSync("sha256", secret, "", info, 48));
    const parameters = KemBmParameter.write({
      kdf: hkdfWithSha256,
      kemContext: Buffer.of(1, 2, 3),
      len: 48,
      mac: { algorithm: hmacWithSha256 },
    });
    const compute = (data) => createHmac("sha256", key).update(data).digest();
    const sender = world.client(
      agreementProtector({ algorithm: { algorithm: kemBasedMac, parameters }, compute }, holder.certificate, []),
    );
    expect(outcome(await sender.revoke(holder.certificate, 0, { transactionID }))).toBe("rp accepted");
  });

  it("is refused with another key, another transaction's secret, another holder's, or a key that can be guessed", async () => {
    const [holder, neighbour] = [await kemHolder(alice), await kemHolder(alice)];
    const revocation = revocationOf(holder.certificate);
    const [own, other] = [await withSecretFor(world, holder), await withSecretFor(world, holder)];
    const theirs = await withSecretFor(world, neighbour, own.transactionID);
    const posing = world.client({ ...own.protector, protect: theirs.protector.protect });
    const short = {
      ...usualKemMac,
      parameters: KemBmParameter.write({ ...decode(KemBmParameter, usualKemMac.parameters, ""), len: 1 }),
    };
    const replies = [
      await (await withSecretFor(world, { ...holder, key: neighbour.key })).send(revocation),
      await own.send(revocation, { transactionID: other.transactionID }),
      await own.send(revocation, { transactionID: freshNonce() }),
      await posing.send(revocation, { transactionID: own.transactionID }),
      await world.client({ ...own.protector, algorithm: short }).send(revocation, { transactionID: own.transactionID }),
    ];
    expect(replies.map(({ failInfo }) => failInfo)).toEqual([...Array(4).fill("badMessageCheck"), "badAlg"]);
    expect(await world.statuses(holder)).toEqual(["valid"]);
  });

  it("never leads to a certificate that signs, or to a second one", async () => {
    const holder = await kemHolder(alice);
    const replies = [
      await (await withSecretFor(world, holder)).send({ kind: "kur", value: [await x509Request()] }),
      await (await withSecretFor(world, holder)).send({ kind: "cr", value: [kemRequest(holder.key)] }),
    ];
    expect(replies.map(outcome)).toEqual(["kup notAuthorized", "cp notAuthorized"]);
  });

  it("gets no secret for a certificate from elsewhere or of another kind, and nothing else without protection", async () => {
    const [{ certificate }, signing] = [await kemHolder(alice), await world.holder()];
    const forged = await x509("CN=gw.example.org", {
      publicKey: certificate.publicKey,
      serial: BigInt(`0x${certificate.serial}`),
    });
    const twoQuestions = { kind: "genm", value: [...ciphertextRequest.value, { infoType: "1.3.6.1.5.5.7.4.17" }] };
    const before = await stored();
    const replies = [
      await askForSecret(world, forged),
      await askForSecret(world, signing),
      await askForSecret(world, { certificate }, freshNonce(), twoQuestions),
    ];
    expect(replies.map(({ reply }) => reply.failInfo)).toEqual([
      "signerNotTrusted",
      "signerNotTrusted",
      "badMessageCheck",
    ]);
    expect(await stored()).toBe(before);
  });

  it("keeps its secret when someone repeats the question, and on another worker", async () => {
    const holder = await kemHolder(alice);
    const { protector, transactionID } = await withSecretFor(world, holder);
    await askForSecret(world, holder, transactionID);
    const elsewhere = (await world.secondWorker()).client(protector);
    expect(outcome(await elsewhere.revoke(holder.certificate, 0, { transactionID }))).toBe("rp accepted");
  });

  it("reports a theft after the certificate was revoked", async () => {
    const holder = await kemHolder(alice);
    for (const reason of [4, 1])
      await (await withSecretFor(world, holder)).send(revocationOf(holder.certificate, reason));
    await alice.refused(kemRequest(holder.key), "certRevoked", /compromised/);
  });

  it("is refused by a strict profile", async () => {
    const holder = await kemHolder(await world.credential({ profile: "tolerant" }));
    const reply = await (await withSecretFor(world, holder)).send(revocationOf(holder.certificate));
    expect([outcome(reply), reply.text]).toEqual(["error wrongIntegrity", expect.stringContaining("agreement_mac")]);
  });

  it("has its secret forgotten soon, unless its request still waits", async () => {
    const holder = await kemHolder(alice);
    await ca.store.write((writer) =>
      writer
        .updateTable("certificates")
        .set({ profile: "manual" })
        .where("id", "=", holder.certificate.serial)
        .execute(),
    );
    const [idle, renewing] = [await withSecretFor(world, holder), await withSecretFor(world, holder)];
    const waiting = await renewing.send({ kind: "kur", value: [kemRequest(holder.key)] });
    clock.now += encapsulationMemory + 1;
    await forgetSpentSecrets(ca);
    await approvePending(ca, "operator:test", (await listPending(ca))[0].id);
    const replies = [await idle.send(revocationOf(holder.certificate)), await renewing.follow(waiting, poll)];
    expect([...replies.map(outcome), await stored()]).toEqual(["error badMessageCheck", "kup accepted", 1]);
  });
});
