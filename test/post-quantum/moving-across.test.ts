import { once } from "node:events";
import { readFileSync } from "node:fs";
import { createServer } from "node:https";
import { describe, expect, it } from "vitest";
import { httpTransport } from "../../src/client/cmp/transport.js";
import { runsInJavaScript } from "../../src/crypto/post-quantum/operations.js";
import { explain } from "../../src/gateway/link/faults.js";
import { readCertificates } from "../../src/x509/files.js";
import { cliCa, enrolBoth } from "../support/cli.js";
import { failure, onCleanUp, scratchFile } from "../support/scratch.js";

const ca = await cliCa("--key-type", "mldsa65");
ca.env.CERTBRIDGE_KEY_PASSPHRASE = "a passphrase for the new key";
await ca.start();
const reach = ["--server", ca.url, "--trust", ca.root];
const credential = () => ca.credential("--allow", "*@example.org");
const keyTypeIn = (pem) => readCertificates(readFileSync(pem))[0].publicKey.type;

async function enrol(type) {
  const [key, pem] = [scratchFile(), scratchFile()];
  const flags = ["--san", `${type}@example.org`, "--key-type", type, "--new-key", key, "-o", pem];
  await ca.json("enroll", "x509", ...(await credential()).ours, ...flags);
  return { key, pem, renewal: ["renew", pem, "--key", key, ...reach] };
}

describe("renew --key-type", { timeout: 60_000 }, () => {
  it.each([
    ["rsa2048", "mldsa65"],
    ["p256", "mlkem768"],
    ["mlkem512", "mlkem1024"],
  ])("moves from %s to %s, and the new key renews", async (from, to) => {
    const { pem, renewal } = await enrol(from);
    await ca.json(...renewal, "--rekey", "--key-type", to);
    await ca.json(...renewal);
    expect(keyTypeIn(pem)).toBe(to);
  });

  it("needs --rekey, and gives an ML-KEM holder no key that signs", async () => {
    const { pem, renewal } = await enrol("mlkem768");
    expect((await ca.run([...renewal, "--key-type", "mlkem512"])).output).toContain("--key-type goes with --rekey");
    const { status } = await ca.run([...renewal, "--rekey", "--key-type", "mldsa65"]);
    expect([status > 0, keyTypeIn(pem)]).toEqual([true, "mlkem768"]);
  });
});

it("converts a file from enroll with a note, and says how to verify the result", async () => {
  const { pem, asc } = await enrolBoth(ca, await credential());
  expect(await ca.run(["convert", pem])).toMatchObject({ status: 0, output: expect.stringContaining("--issuers") });
  expect((await ca.run(["convert", ca.root])).status).not.toBe(0);
  const verify = ["verify", asc, "--trust", ca.root];
  expect(await ca.run(verify)).toMatchObject({ status: 1, output: expect.stringContaining("with --issuers") });
  expect((await ca.json(...verify, "--issuers", scratchFile(await ca.get("/chain.pem")))).valid).toBe(true);
}, 60_000);

it("does not send the holder of a composite key to GnuPG", async () => {
  const asc = scratchFile();
  const flags = ["--user-id", "<pq@example.org>", "--generate", "mldsa65-ed25519", "--new-key", scratchFile()];
  await ca.json("enroll", "openpgp", ...(await credential()).ours, ...flags, "-o", asc);
  for (const more of [[], ["--key", asc]]) {
    const { output } = await ca.run(["renew", asc, ...reach, ...more]);
    expect(output).toContain("saved when the key was made");
    expect(output).not.toContain("gpg");
  }
}, 60_000);

it.runIf(runsInJavaScript("mldsa65"))(
  "names Node.js 24 for an HTTPS certificate under ML-DSA",
  async () => {
    const { key, pem } = await enrol("p384");
    const [cert] = /-----BEGIN.*?END CERTIFICATE-----/s.exec(readFileSync(pem, "utf8"));
    // This Node.js takes a signature that it does not know for a weak one.
    const tls = {
      cert,
      key: readFileSync(key),
      passphrase: ca.env.CERTBRIDGE_KEY_PASSPHRASE,
      ciphers: "ALL@SECLEVEL=0",
    };
    const server = createServer(tls).listen(0, "127.0.0.1");
    onCleanUp(() => server.close());
    await once(server, "listening");
    const url = new URL(`https://127.0.0.1:${server.address().port}/.well-known/cmp`);
    const transport = httpTransport({ url, trusted: readCertificates(readFileSync(ca.root)) });
    expect((await failure(() => transport(Buffer.of(0)))).message).toContain("Use Node.js 24");
    const refusal = Object.assign(new Error("unable to verify"), { code: "UNABLE_TO_VERIFY_LEAF_SIGNATURE" });
    expect((await explain(url, refusal)).reason).toContain("Use Node.js 24");
  },
  60_000,
);

it("tells an operator with gateways that they need Node.js 24 after a rollover to ML-DSA", async () => {
  const old = await cliCa();
  old.configure((text) =>
    text.replace(/^trusted_proxies.*$/m, "").replace("[server]", '[server]\ntrusted_proxies = ["10.0.0.1"]'),
  );
  const adviceFor = async (...args) => (await old.run(["rollover", ...args])).output;
  expect(await adviceFor("root")).not.toContain("gateway with Node.js 24");
  for (const target of ["issuing", "root"])
    expect(await adviceFor(target, "--key-type", "mldsa65")).toContain("gateway with Node.js 24");
}, 60_000);
