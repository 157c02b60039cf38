import { expect } from "vitest";
import { systemClock } from "../../src/base/time.js";
import { describeMessage } from "../../src/cli/files/describe/cmp.js";
import { describeCertificate } from "../../src/cli/files/describe/x509.js";
import { secretIn } from "../../src/cmp/kem-mac.js";
import { decodeMessage, freshNonce, PkiBody } from "../../src/cmp/message.js";
import { generatePrivateKey } from "../../src/crypto/generation.js";
import { expandSeed } from "../../src/crypto/post-quantum/noble.js";
import { exportPkcs8, OneAsymmetricKey } from "../../src/crypto/private-key.js";
import { fromKeyObject, keyToSpki } from "../../src/crypto/spki.js";
import { octetString, writeElement } from "../../src/der/index.js";
import { contentTypes } from "../../src/x509/bundle.js";
import { parseCertificate } from "../../src/x509/certificate.js";
import { openEnvelope } from "../../src/x509/cms/enveloped-data.js";
import { readPrivateKey } from "../../src/x509/files.js";
import { findPath } from "../../src/x509/path.js";
import { CertificatePool } from "../../src/x509/pool.js";
import { revocationOf, testCa, x509Request } from "../support/ca.js";
import { askForSecret, ciphertextQuestion, kemHolder, kemRequest, withSecretFor } from "../support/kem.js";
import { epoch as fixedTime, newSigner } from "../support/keys.js";
import { isBehindGateway } from "../support/privileges.js";
import { inProcess, throughGateway } from "./doors.js";
import { fuzzer, mutate } from "./fuzzer.js";

// ML-DSA and ML-KEM in X.509 and CMP. The shares are small, since each input may cost a signature in JavaScript.

const epoch = isBehindGateway() ? systemClock() : fixedTime;
const world = await testCa({ time: epoch, pvno: 3 });
const client = await world.credential();
const [signing, decrypting] = [await world.holder({}, {}, "mldsa44"), await kemHolder(client, "mlkem512")];
const door = await (isBehindGateway() ? throughGateway(world) : inProcess(world));
const { fuzz, fuzzDoor, sendBody } = fuzzer(world, door);

const ir = (value) => ({ kind: "ir", value: [value] });
const bodies = [
  [client, ir(await x509Request({ signer: await newSigner("mldsa44") }))],
  [client, ir(kemRequest(decrypting.key))],
  [client, ir(kemRequest(decrypting.key, {}, 1))],
];

fuzzDoor(
  "a request for a post-quantum key cannot make the CA fail",
  0.02,
  bodies,
  ([, body]) => mutate.der(PkiBody.write(PkiBody.of(body))),
  (input, [sender]) => sendBody(sender, input),
);

const revoking = await withSecretFor(world, decrypting);
const messages = [
  await signing.encode(revocationOf(signing.certificate)),
  await revoking.encode(revocationOf(decrypting.certificate), { transactionID: revoking.transactionID }),
  ciphertextQuestion(decrypting.certificate, freshNonce()),
];

fuzzDoor(
  "no changed message under ML-DSA or a KEM-based MAC revokes",
  0.03,
  messages,
  mutate.der,
  async (input, seed) => {
    const { header, body } = decodeMessage(seed);
    // Whole, it would rightly succeed.
    if (input.includes(header.der) && input.includes(body.der) && body.value.kind === "rr") return false;
    expect(decodeMessage(await door.cmp(input)).body.value.kind).not.toBe("rp");
    describeMessage(input, epoch);
  },
);

const { ca } = await testCa({ time: epoch, keyType: "mldsa44" });
const certificates = [ca.issuing.certificate, ca.cmpSigner.certificate, decrypting.certificate];
const roots = [ca.root.certificate, world.ca.root.certificate];

fuzz(
  "no changed post-quantum certificate has a path",
  0.02,
  certificates,
  ({ der }) => mutate.der(der),
  (input, seed) => {
    const certificate = parseCertificate(input);
    describeCertificate(input);
    const pool = new CertificatePool(roots, [ca.issuing.certificate, world.ca.issuing.certificate]);
    if ("path" in findPath(certificate, pool, { time: epoch }))
      expect(certificate.signed.toBeSigned).toEqual(seed.signed.toBeSigned);
  },
);

/** As a seed, expanded, and both. */
function formsOf(key) {
  const expanded = octetString.write(expandSeed(key.publicKey.type, key.secret).secretKey);
  const fields = [expanded, writeElement(0x30, [octetString.write(key.secret), expanded])];
  const privateKeyAlgorithm = keyToSpki(key.publicKey).algorithm;
  return [
    exportPkcs8(key),
    ...fields.map((privateKey) => OneAsymmetricKey.write({ version: 0, privateKeyAlgorithm, privateKey })),
  ];
}

fuzz(
  "post-quantum private keys are read or refused",
  0.03,
  [decrypting.key, await generatePrivateKey("mldsa44")].flatMap(formsOf),
  mutate.der,
  async (input) => keyToSpki(fromKeyObject(await readPrivateKey(input))),
);

const envelope = (await client.granted(kemRequest(decrypting.key))).delivered.value;
fuzz("an envelope for an ML-KEM key is opened or refused", 0.03, [envelope], mutate.der, (input) =>
  openEnvelope(input, decrypting.key, contentTypes.data),
);

const answer = (await askForSecret(world, decrypting)).reply.message.body.value;
fuzz("a KEM ciphertext is read or refused", 0.02, [answer.value[0].infoValue], mutate.der, (infoValue) =>
  secretIn({ kind: "genp", value: [{ ...answer.value[0], infoValue }] }, decrypting.key),
);
