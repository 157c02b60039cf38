import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, expect, it } from "vitest";
import { convert, verify } from "../../src/index.js";
import { certbridge } from "../support/cli.js";
import { describeWith, openssl, run } from "../support/programs.js";
import { scratchFile, scratchFolder } from "../support/scratch.js";

// OpenSSL makes these certificates and CRLs, and gives its own verdict on each.

const newKey = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-noenc", "-config", "/dev/null"];

async function issue(subject, extensions, issuer?) {
  const [certificate, key] = [scratchFile(), scratchFile()];
  const by = issuer ? ["-CA", issuer.certificate, "-CAkey", issuer.key] : [];
  const added = extensions.flatMap((extension) => ["-addext", extension]);
  await openssl("req", "-x509", ...newKey, "-keyout", key, "-out", certificate, "-subj", subject, ...by, ...added);
  return { certificate, key, pem: readFileSync(certificate, "utf8") };
}

const asCa = ["basicConstraints=critical,CA:TRUE", "keyUsage=keyCertSign,cRLSign"];

describeWith(["openssl"], "paths that OpenSSL made", () => {
  let root: Awaited<ReturnType<typeof issue>>;
  beforeAll(async () => {
    root = await issue("/CN=Root", asCa);
  });

  it.each([
    ["permitted;DNS:example.org", "/CN=x", "DNS:a.b.example.org", true],
    ["permitted;DNS:example.org", "/CN=x", "DNS:EXAMPLE.org,email:a@other.net", true],
    ["permitted;DNS:example.org", "/CN=x", "DNS:badexample.org", false],
    ["permitted;DNS:example.org", "/CN=x", "DNS:example.org,DNS:other.net", false],
    ["permitted;DNS:example.org", "/CN=www.other.net", "email:a@example.org", false],
    ["permitted;DNS:.example.org", "/CN=x", "DNS:example.org", false],
    ["permitted;DNS:example.org,excluded;DNS:hr.example.org", "/CN=x", "DNS:a.hr.example.org", false],
    ["permitted;email:example.org", "/CN=x", "email:a@example.org", true],
    ["permitted;email:example.org", "/CN=x", "email:a@sub.example.org", false],
    ["permitted;email:.example.org", "/CN=x", "email:a@sub.example.org", true],
    ["permitted;email:a@example.org", "/CN=x", "email:b@example.org", false],
    ["permitted;email:example.org", "/CN=x/emailAddress=ceo@other.net", "email:a@example.org", false],
    ["permitted;IP:192.0.2.0/255.255.255.0", "/CN=x", "IP:192.0.2.200", true],
    ["permitted;IP:192.0.2.0/255.255.255.0", "/CN=x", "IP:192.0.3.1", false],
    ["permitted;IP:192.0.2.0/255.255.255.0", "/CN=x", "IP:2001:db8::1", false],
    ["permitted;URI:.example.org", "/CN=x", "URI:https://a.example.org:8/b", true],
    ["permitted;URI:example.org", "/CN=x", "URI:https://other.net/example.org", false],
    ["excluded;URI:example.org", "/CN=x", "URI:urn:example:a", false],
    ["excluded;RID:1.2.3", "/CN=x", "RID:1.2.4", false],
    // These get past some versions of OpenSSL.
    ["permitted;email:example.org", "/CN=Bob <ceo@other.net>", "email:a@example.org", "stricter"],
    ["permitted;email:example.org", "/CN=<ceo(x)@other.net>", "email:a@example.org", "stricter"],
    ["excluded;email:ceo@example.org", '/CN="ceo"@example.org', "email:a@example.org", "stricter"],
    ["excluded;email:ceo@example.org", "/CN=x", "email:CEO@example.org", "stricter"],
    ["excluded;DNS:hr.example.org", "/CN=x", "DNS:*.example.org", "stricter"],
    ["excluded;DNS:hr.example.org", "/CN=x", "DNS:hr.example.org.", "stricter"],
  ])("under %s, %s with %s is valid: %s", async (constraints, subject, names, expected) => {
    const middle = await issue("/CN=Middle", [...asCa, `nameConstraints=critical,${constraints}`], root);
    const leaf = await issue(subject, [`subjectAltName=${names}`], middle);
    const [ours] = (await verify(await convert([leaf.pem, middle.pem]), { trust: [root.pem] })).signatures;
    expect(ours.reason).toEqual(expected === true ? null : expect.stringContaining("name constraints"));
    if (expected === "stricter") return;
    const theirs = await run("openssl", [
      "verify",
      "-CAfile",
      root.certificate,
      "-untrusted",
      middle.certificate,
      leaf.certificate,
    ]);
    expect(theirs.status === 0, theirs.output).toBe(expected);
  });

  /** A CRL by `openssl ca`, in a file. */
  async function crlOf(issuer, revoked, ...flags) {
    const folder = scratchFolder();
    const [config, database, file] = ["ca.cnf", "index", "crl"].map((name) => join(folder, name));
    writeFileSync(database, "");
    writeFileSync(config, `[ca]\ndefault_ca=a\n[a]\ndatabase=${database}\ndefault_md=sha256\ndefault_crl_days=1\n`);
    const ca = ["ca", "-config", config, "-cert", issuer.certificate, "-keyfile", issuer.key];
    for (const { certificate } of revoked) await openssl(...ca, "-revoke", certificate, "-crl_reason", "keyCompromise");
    await openssl(...ca, "-gencrl", "-out", file, ...flags);
    return file;
  }

  it("checks its CRLs, for the certificate and for its issuer", async () => {
    const middle = await issue("/CN=Middle", asCa, root);
    const [good, bad] = [await issue("/CN=Good", [], middle), await issue("/CN=Bad", [], middle)];
    const keyring = scratchFile(await convert([good.pem, bad.pem, middle.pem]));
    const check = async (...crls) => {
      const { status, stdout } = await certbridge([
        "verify",
        keyring,
        "--json",
        "--trust",
        root.certificate,
        ...crls.flatMap((crl) => ["--crl", crl]),
      ]);
      return [status, ...JSON.parse(stdout).signatures.map(({ revocation, valid }) => `${revocation} ${valid}`)];
    };
    const [crl, asDer, asBundle] = [await crlOf(middle, [bad]), scratchFile(), scratchFile()];
    await openssl("crl", "-in", crl, "-outform", "DER", "-out", asDer);
    await openssl("crl2pkcs7", "-in", crl, "-certfile", middle.certificate, "-out", asBundle);
    for (const file of [crl, asDer, asBundle])
      expect(await check(file)).toEqual([1, "good true", "revoked false", "unchecked true"]);
    expect(await check(await crlOf(middle, []), await crlOf(root, []))).toEqual([0, ...Array(3).fill("good true")]);
    expect(await check(await crlOf(root, [middle]))).toEqual([1, ...Array(3).fill("revoked false")]);
    expect(await check(await crlOf(await issue("/CN=Middle", asCa), []))).toEqual([
      1,
      "unknown false",
      "unknown false",
      "unchecked true",
    ]);

    const unrelated = await crlOf(await issue("/CN=Other", asCa), [bad]);
    const { status, stderr } = await certbridge(["verify", keyring, "--trust", root.certificate, "--crl", unrelated]);
    expect([status, stderr.match(/revocation was not checked/g).length]).toEqual([0, 3]);

    const partly = ["verify", keyring, "--trust", root.certificate, "--crl", await crlOf(root, [])];
    const warned = await certbridge([...partly, "--json"]);
    expect([warned.status, warned.stderr.match(/covers "[^"]*"/g)]).toEqual([
      0,
      ['covers "CN=Good"', 'covers "CN=Bad"'],
    ]);
    expect(await certbridge([...partly, "--require-crl"])).toMatchObject({
      status: 1,
      stdout: expect.stringContaining('"CN=Good" is covered by no CRL'),
    });
    expect((await certbridge([...partly, await crlOf(middle, []), "--require-crl"])).status).toBe(0);
    expect((await certbridge(["verify", keyring, "--trust", root.certificate, "--require-crl"])).status).toBe(2);
  });

  it.each(["sha1", "md5"])(
    "takes a trusted root that signed itself with %s, and nothing else so signed",
    async (hash) => {
      const [key, old, leaf] = [scratchFile(), scratchFile(), scratchFile()];
      const request = ["req", "-x509", "-config", "/dev/null", "-noenc", "-addext", asCa[0]];
      await openssl(...request, "-newkey", "rsa:2048", "-keyout", key, "-subj", "/CN=Old", `-${hash}`, "-out", old);
      await openssl(
        ...request,
        "-key",
        root.key,
        "-CA",
        old,
        "-CAkey",
        key,
        "-subj",
        "/CN=Weak",
        `-${hash}`,
        "-out",
        leaf,
      );
      const strong = await issue("/CN=Strong", [], { certificate: old, key });
      const keyring = await convert([readFileSync(old), strong.pem, readFileSync(leaf)]);
      const { signatures } = await verify(keyring, { trust: [readFileSync(old)] });
      expect(signatures.map(({ reason }) => reason)).toEqual([null, null, expect.stringContaining("--legacy")]);
    },
  );
});
