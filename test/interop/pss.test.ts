import { readdirSync } from "node:fs";
import { join } from "node:path";
import { expect, it } from "vitest";
import { cliNode } from "../support/cli.js";
import { newHsm, softHsm } from "../support/hsm.js";
import { describeWith, gnupg, openssl } from "../support/programs.js";
import { scratchFile, scratchFolder } from "../support/scratch.js";

const naming = ["--name", "Example", "--domain", "example.org"];
const pss = ["--key-type", "rsa2048", "--openpgp-key-type", "rsa2048", "--rsa-padding", "pss"];

async function playLifeCycle(ca) {
  const client = await ca.credential("--allow", "gw.example.org", "--allow", "a@example.org", "--uses", "9");
  const [key, pem] = [scratchFile(), scratchFile()];
  await openssl("genpkey", "-algorithm", "EC", "-pkeyopt", "ec_paramgen_curve:P-256", "-out", key);
  await openssl(
    "cmp",
    ...client.openssl,
    "-cmd",
    "ir",
    "-subject",
    "/CN=gw.example.org",
    "-newkey",
    key,
    "-certout",
    pem,
  );
  const [chain, crls] = [scratchFile(await ca.get("/chain.pem")), scratchFile(await ca.get("/crls.pem"))];
  await openssl("verify", "-CAfile", ca.root, "-untrusted", chain, "-CRLfile", crls, "-crl_check_all", pem);
  const ocsp = ["ocsp", "-issuer", chain, "-cert", pem, "-url", `${ca.url}/ocsp`, "-CAfile", chain, "-resp_text"];
  const texts = [
    await openssl("x509", "-in", ca.root, "-noout", "-text"),
    await openssl("x509", "-in", chain, "-noout", "-text"),
    await openssl("x509", "-in", pem, "-noout", "-text"),
    await openssl("crl", "-in", crls, "-noout", "-text"),
    await openssl(...ocsp),
  ];
  for (const { stdout } of texts) expect(/Signature Algorithm: (\w+)/.exec(stdout)[1]).toBe("rsassaPss");

  const reply = scratchFile();
  const signed = ["-server", `${ca.url}/.well-known/cmp`, "-trusted", ca.root, "-cert", pem, "-key", key];
  await openssl("cmp", ...signed, "-cmd", "kur", "-certout", scratchFile(), "-rspout", `${reply},${scratchFile()}`);
  const { stdout: dump } = await openssl("asn1parse", "-inform", "DER", "-in", reply);
  expect(/rsassaPss|sha256WithRSA/.exec(dump)[0]).toBe("rsassaPss");
  return client;
}

describeWith(["openssl", "gpg"], "a CA that signs with RSASSA-PSS", () => {
  it("is verified by OpenSSL, and keeps PKCS#1 for OpenPGP and its audit log", async () => {
    const ca = cliNode();
    await ca.json("init", ...naming, ...pss);
    const rootKey = readdirSync(join(ca.folder, "keys")).find((name) => name.startsWith("root-"));
    await ca.json("rollover", "issuing", "--root-key", join(ca.folder, "keys", rootKey), "--yes");
    const { ours } = await playLifeCycle(await ca.start());

    const [secret, asc] = [scratchFile(), scratchFile()];
    const generating = ["--generate", "ed25519", "--user-id", "A <a@example.org>", "--new-key", secret, "-o", asc];
    const { id } = await ca.json("enroll", "openpgp", ...ours, "--mac", "pbmac1", ...generating);
    const gpg = gnupg();
    await gpg.trust(await ca.get("/ca.asc"));
    await gpg(["--import", asc]);
    expect(await gpg.validity(id)).toEqual({ "A <a@example.org>": "f" });

    const [person, converted] = [join(scratchFolder(), "a.pem"), scratchFile()];
    await ca.json("enroll", "x509", ...ours, "--san", "a@example.org", "--new-key", scratchFile(), "-o", person);
    await ca.json("convert", person, "-o", converted);
    await ca.json("verify", converted, "--trust", ca.root);
    await ca.json("audit", "verify");
  });

  it("is refused for keys that are not RSA", async () => {
    expect((await cliNode().run(["init", ...naming, "--rsa-padding", "pss"])).stderr).toContain("is for RSA keys");
  });
});

describeWith(["openssl", "softhsm2-util", softHsm], "RSASSA-PSS in an HSM", () => {
  it("is verified by OpenSSL", async () => {
    const ca = cliNode((await newHsm()).env);
    await ca.json("init", ...naming, ...pss, "--pkcs11-module", softHsm, "--pkcs11-token", "daily");
    await playLifeCycle(await ca.start());
  });
});
