import { expect, it } from "vitest";
import { systemClock } from "../../src/base/time.js";
import { generatePrivateKey } from "../../src/crypto/generation.js";
import { softwareSigner } from "../../src/crypto/signer.js";
import { writePackets } from "../../src/openpgp/packet.js";
import { cliCa } from "../support/cli.js";
import { pgpKey, x509 } from "../support/keys.js";
import { describeWith, succeed } from "../support/programs.js";
import { scratchFile } from "../support/scratch.js";

const jars = ["bcprov", "bcutil", "bcpkix", "bcpg"].map((name) => `/usr/share/java/${name}.jar`);

describeWith(["javac", ...jars], "Bouncy Castle", () => {
  it("builds requests that we answer, and verifies the attribute certificate and the certification", async () => {
    const ca = await (await cliCa()).start();
    const { reference, file } = await ca.credential(
      "--allow",
      "alice@example.org",
      "--attribute",
      "role=urn:example:admin",
      "--uses",
      "2",
    );
    const key = scratchFile(
      writePackets(await (await pgpKey({ created: systemClock() - 10 })).certificate("Alice <alice@example.org>")),
    );
    const args = [`${ca.url}/.well-known/cmp`, reference, file, key, scratchFile(await ca.get("/ca.asc"))];
    const { stdout } = await succeed("java", ["-cp", jars.join(":"), "test/interop/BouncyCastleClient.java", ...args]);
    expect(stdout.trim().split("\n")).toEqual([
      "reply authentic: true",
      "attribute tag: 0",
      "attribute signature: true",
      "attribute issuer: true true",
      "attribute role: urn:example:admin",
      "attribute target: app.example.org",
      `attribute serial: ${(await ca.json("list", "--kind", "attribute"))[0].id}`,
      "reply authentic: true",
      "openpgp tag: 2",
      "openpgp certification: true",
    ]);
  });

  it("sends PBMAC1, RSA-PSS, version 3, encrCert, hashAlg, the newer genm, nested messages and a ccr", async () => {
    const ca = await cliCa("--path-length", "1");
    ca.configure((text) => `${text}\n[profiles.partner.cross_certification]\ndomains = ["partner.example"]\n`);
    await ca.start();
    const { reference, file } = await ca.credential("--allow", "gw.example.org");
    const key = await generatePrivateKey("p256");
    const { certificate } = await x509("CN=RA", {
      signer: softwareSigner(key),
      notBefore: systemClock() - 60,
      notAfter: systemClock() + 3600,
    });
    const ra = [scratchFile(key.export({ type: "pkcs8", format: "der" })), scratchFile(certificate.der)];
    await ca.json("trust", "add", ra[1], "--ra", "--profile", "partner", "--allow", "gw.example.org", "CN=Partner CA");
    const { stdout } = await succeed("java", [
      "-cp",
      jars.join(":"),
      "test/interop/BouncyCastleLifeCycle.java",
      `${ca.url}/.well-known/cmp`,
      reference,
      file,
      ...ra,
    ]);
    expect(stdout.trim().split("\n")).toEqual([
      "PBMAC1: true, version 3",
      "encrCert RSA: CN=gw.example.org, confirmed true",
      "encrCert EC: CN=gw.example.org, confirmed true",
      "root update: 1.3.6.1.5.5.7.4.18 null",
      "template: CN=gw.example.org, 19 kinds of key",
      "CRL: true",
      "nested: 8 CN=gw.example.org",
      "batched: CN=gw.example.org",
      "batched: CN=gw.example.org",
      "ccp: 14 true partner.example",
    ]);
  });
});
