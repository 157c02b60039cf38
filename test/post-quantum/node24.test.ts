import { appendFileSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, it } from "vitest";
import { generatePrivateKey } from "../../src/crypto/generation.js";
import { exportPkcs8 } from "../../src/crypto/private-key.js";
import { attributeFor, testCa } from "../support/ca.js";
import { cliNode, startDirectly } from "../support/cli.js";
import { kemRequest } from "../support/kem.js";
import { bothNodes, node24, node24Env, peer } from "../support/node24.js";
import { describeWith } from "../support/programs.js";
import { scratchFile, scratchFolder } from "../support/scratch.js";

const base64 = (bytes) => bytes.toString("base64");

const hasMlDsa = (node) => node === node24 || Number(process.versions.node.split(".")[0]) >= 24;

describeWith([node24], "the OpenSSL in Node.js 24", async () => {
  const world = await testCa({ keyType: "mldsa87", pvno: 3 });

  it.each([
    ["mlkem512", 5],
    ["mlkem768", 45],
    ["mlkem1024", 45],
  ])("decapsulates a certificate for %s", async (type, wrap) => {
    const key = await generatePrivateKey(type);
    const { delivered } = await (await world.credential()).granted(kemRequest(key));
    expect(await peer("open", { envelope: base64(delivered.value), key: base64(exportPkcs8(key)) })).toEqual({
      oids: ["1.2.840.113549.1.9.16.13.3", "1.2.840.113549.1.9.16.3.28", `2.16.840.1.101.3.4.1.${wrap}`],
      subject: "CN=gw.example.org",
      hasItsKey: true,
    });
  });

  it("verifies an attribute certificate, and not with another key", async () => {
    const { der: content } = await attributeFor(await world.holder({}, { attributes: ["group=a"] }));
    const by = ({ certificate }) => peer("verify", { signed: base64(content), certificate: base64(certificate.der) });
    expect([await by(world.ca.attribute), await by(world.ca.issuing)]).toEqual([true, false]);
  });

  describe.each(bothNodes)("with a CA and a client on %s", async (_, node) => {
    const ca = Object.assign(cliNode({ ...(node === node24 && node24Env), CERTBRIDGE_KEY_PASSPHRASE: "" }), { node });
    const made = await ca.run(["init", "--name", "Example", "--domain", "example.org", "--key-type", "mldsa65"]);
    await startDirectly(ca, []);
    const { ours } = await ca.credential("--allow", "*.example.org", "--uses", "unlimited");
    const server = ["--server", ca.url, "--trust", ca.root];

    async function enrol(name, ...flags) {
      const [key, pem] = ["key", "pem"].map((type) => join(scratchFolder(), `${name}.${type}`));
      const own = flags.includes("--key") ? [] : ["--new-key", key];
      const { id } = await ca.json(
        "enroll",
        "x509",
        ...ours,
        "--san",
        `${name}.example.org`,
        ...own,
        "-o",
        pem,
        ...flags,
      );
      return { id, key, pem };
    }

    it("is warned of only where a library signs", async () => {
      const { warnings, healthy } = await ca.json("status");
      const warns = (text) => text.includes("neither audited nor constant-time");
      expect([warns(made.stderr), warnings.some(warns), healthy]).toEqual([!hasMlDsa(node), !hasMlDsa(node), true]);
    });

    it("completes mutual TLS under the chain, and heeds its CRLs", async () => {
      const ends = {
        server: await enrol("server", "--key-type", "mldsa65"),
        client: await enrol("client", "--generate", "mldsa65"),
      };
      const meeting = async (more = {}) =>
        peer("tls", { ...ends, root: ca.root, crls: (await ca.get("/crls.pem")).toString(), ...more });
      expect(await meeting()).toEqual({ serverKey: "ml-dsa-65", client: "DNS:client.example.org" });
      expect(await meeting({ root: join(world.ca.folder, "root.pem"), crls: undefined })).toEqual({
        error: expect.stringContaining("ISSUER"),
      });
      await ca.json("request-revocation", ends.server.pem, "--key", ends.server.key, ...server);
      await expect.poll(meeting, { timeout: 60_000 }).toEqual({ error: "CERT_REVOKED" });
    });

    it.each(["ml-dsa-87", "ml-kem-768"])("has its own locked %s key enrol, renew, rekey and revoke", async (type) => {
      const passphrase = "a long passphrase";
      const key = scratchFile((await peer("generate", { type, passphrase })).key);
      const unlocking = ["--key", key, "--key-passphrase-file", scratchFile(passphrase)];
      const { pem } = await enrol("own", ...unlocking);
      await ca.json("renew", pem, ...unlocking, ...server);
      const before = readFileSync(key, "utf8");
      const { id } = await ca.json("renew", pem, ...unlocking, ...server, "--rekey");
      expect([readFileSync(key, "utf8") === before, await peer("match", { key, pem, passphrase })]).toEqual([
        false,
        true,
      ]);
      await ca.json("request-revocation", pem, ...unlocking, ...server);
      expect((await ca.json("show", id)).status).toBe("revoked");
    });

    it("reads an ML-KEM key that the CA generated", async () => {
      expect(await peer("match", await enrol("generated", "--generate", "mlkem1024"))).toBe(true);
    });

    it("has its audit log signed, and serves HTTPS if its Node.js can", async () => {
      await ca.stop();
      const { entries, signedUpTo } = await ca.json("audit", "verify");
      expect(signedUpTo).toBe(entries);
      appendFileSync(join(ca.folder, "certbridge.toml"), '\n[server.https]\nlisten = "127.0.0.1:0"\n');
      const starting = startDirectly(ca, []);
      if (!hasMlDsa(node)) return expect(starting).rejects.toThrow(/cannot serve one under ML-DSA/);
      const secure = ["--server", (await starting).httpsUrl, "--trust", ca.root];
      expect((await enrol("secure", ...secure)).id).toMatch(/^[0-9A-F]+$/);
    });
  });
});
