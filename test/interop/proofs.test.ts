import { expect, it } from "vitest";
import { systemClock } from "../../src/base/time.js";
import { Rand } from "../../src/cmp/challenge.js";
import { challengeResp } from "../../src/cmp/crmf.js";
import { generatePrivateKey } from "../../src/crypto/generation.js";
import { softwareSigner } from "../../src/crypto/signer.js";
import * as der from "../../src/der/index.js";
import { certificatesPem, parseCertificate } from "../../src/x509/certificate.js";
import { verifyContent } from "../../src/x509/cms/signed-data.js";
import { outcome, testCa } from "../support/ca.js";
import { cliCa } from "../support/cli.js";
import { describeWith, openssl, succeed } from "../support/programs.js";
import { agreementRequest, generationRequest } from "../support/proofs.js";
import { scratchFile } from "../support/scratch.js";

const jars = ["bcprov", "bcutil", "bcpkix"].map((name) => `/usr/share/java/${name}.jar`);

describeWith(["javac", ...jars], "Bouncy Castle's keys that do not sign", () => {
  it("answer a challenge and send an agreeMAC, under PBMAC1 with SHA-3 and 262,144 iterations", async () => {
    const ca = await (await cliCa()).start();
    const { reference, file } = await ca.credential("--allow", "gw.example.org", "--uses", "2");
    const program = ["-cp", jars.join(":"), "test/interop/BouncyCastleProofs.java"];
    const { stdout } = await succeed("java", [...program, `${ca.url}/.well-known/cmp`, reference, file]);
    expect(stdout.trim().split("\n")).toEqual([
      "witness: true",
      "sender: true",
      "challengeResp: true",
      "agreeMAC: true",
    ]);
  });
});

describeWith(["openssl"], "openssl cms, given a CMP envelope", () => {
  const ContentInfo = der.sequence({ type: der.objectIdentifier, content: der.explicit(0, der.any) });
  async function decrypt(content, key, ...more) {
    const file = scratchFile(ContentInfo.write({ type: "1.2.840.113549.1.7.3", content }));
    const keyFile = scratchFile(key.export({ type: "pkcs8", format: "pem" }));
    return (await openssl("cms", "-decrypt", "-inform", "DER", "-in", file, "-inkey", keyFile, ...more)).bytes;
  }

  it.each(["p256", "p384"])("opens a generated key on %s with the certificate that signed the reply", async (type) => {
    const [world, key] = [await testCa({ pvno: 3, time: systemClock() }), await generatePrivateKey(type)];
    const holder = await world.obtain(await world.authority({ profile: "strict" }), { signer: softwareSigner(key) });
    const { envelope, message } = await holder.request("cr", generationRequest());
    const [own, originator] = [holder.certificate, parseCertificate(message.extraCerts[0].value)].map((each) =>
      scratchFile(certificatesPem([each])),
    );
    const { signer } = verifyContent(await decrypt(envelope, key, "-recip", own, "-originator", originator));
    expect(signer.der).toEqual(world.ca.cmpSigner.certificate.der);
  });

  it.each(["p256", "rsa2048"])("opens a challenge for a key of the type %s", async (type) => {
    const [world, key] = [await testCa({ pvno: 3 }), await generatePrivateKey(type)];
    const requester = await world.credential();
    const reply = await requester.enrol(agreementRequest(key, { kind: "subsequentMessage", value: challengeResp }));
    const { int } = der.decode(Rand, await decrypt(reply.message.body.value.value[0].encryptedRand, key), "Rand");
    expect(outcome(await requester.follow(reply, { kind: "popdecr", value: [int] }))).toBe("ip accepted");
  });
});
