import { X509Certificate } from "node:crypto";
import { existsSync, readdirSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { beforeAll, describe, expect, it } from "vitest";
import { cliCa, onTerminal } from "../../support/cli.js";
import { describeWith, gnupg, openssl } from "../../support/programs.js";
import { scratchFile, scratchFolder } from "../../support/scratch.js";

// An operator's own issuance, with no server. test/docs has nginx serve such a certificate.

describeWith(["openssl", "gpg", "script"], "issue and reissue", () => {
  let ca;
  beforeAll(async () => {
    ca = await cliCa("--url", "http://ca.example.org");
  });

  const p256 = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256"];
  async function csr(subject, flags = [], key = p256) {
    const path = scratchFile();
    await openssl("req", "-new", ...key, "-noenc", "-keyout", scratchFile(), "-subj", subject, ...flags, "-out", path);
    return path;
  }
  const issue = (path, ...flags) => ca.json("issue", path, "--yes", ...flags);
  const parsed = ({ certificate }) => new X509Certificate(certificate);
  const count = async () => (await ca.json("list")).length;
  const days = ({ notAfter }) => Math.round((Date.parse(notAfter) - Date.now()) / 86_400_000);
  async function refusal(...args) {
    const before = await count();
    const { status, stderr } = await ca.run(args);
    expect([status === 0, await count()]).toEqual([false, before]);
    return stderr;
  }

  describe("a request", () => {
    it("gets its short common name as a host too, and is on record like any other", async () => {
      const issued = await issue(await csr("/C=DE/CN=fw"));
      expect([parsed(issued).subject, parsed(issued).subjectAltName]).toEqual(["C=DE\nCN=fw", "DNS:fw"]);
      const entry = (await ca.json("audit", "list")).findLast(({ action }) => action === "certificate.issue");
      expect([entry.actor, entry.details.id]).toEqual([expect.stringMatching(/^operator:/), issued.id]);
      expect((await ca.run(["audit", "verify"])).status).toBe(0);
    });

    it("takes the operator's subject, names, lifetime and profile in the place of its own", async () => {
      const sent = await csr("/CN=localhost", ["-addext", "subjectAltName=DNS:bank.example"]);
      const names = ["--subject", "CN=nas.example.org", "--san", "nas.example.org", "--san", "192.0.2.9"];
      const issued = await issue(sent, ...names, "--validity", "10d", "--profile", "manual");
      expect([parsed(issued).subject, parsed(issued).subjectAltName, days(issued)]).toEqual([
        "CN=nas.example.org",
        "DNS:nas.example.org, IP Address:192.0.2.9",
        10,
      ]);
    });

    it("is shown first, and certified only after a yes", async () => {
      const [sent, output] = [await csr("/CN=asked.example.org"), scratchFile()];
      expect(await refusal("issue", sent)).toMatch(/--yes/);
      const before = await count();
      expect((await ca.json("issue", sent, "--dry-run")).wouldIssue.names).toContain("asked.example.org");
      const declined = await onTerminal(["issue", sent, "-o", output], ca.env, [[/Certify this/, "n"]]);
      expect([declined.output, existsSync(output), await count()]).toEqual([
        expect.stringMatching(/Name: +asked\.example\.org[\s\S]*Key: +p256/),
        false,
        before,
      ]);
      expect((await onTerminal(["issue", sent, "-o", output], ca.env, [[/Certify this/, "y"]])).status).toBe(0);
      expect(new X509Certificate(readFileSync(output)).checkHost("asked.example.org")).toBeDefined();
    });

    it("never makes a CA, whatever it asks for", async () => {
      const powers = ["basicConstraints=critical,CA:TRUE", "keyUsage=keyCertSign", "extendedKeyUsage=OCSPSigning"];
      const sent = await csr(
        "/CN=greedy.example.org",
        powers.flatMap((each) => ["-addext", each]),
      );
      const { certificate, changes } = await issue(sent);
      const { stdout } = await openssl("x509", "-in", scratchFile(certificate), "-noout", "-text");
      expect([stdout, changes.length]).toEqual([expect.stringContaining("CA:FALSE"), 3]);
      expect(stdout).not.toMatch(/Certificate Sign|OCSP Signing/);
    });

    it("is refused for a weak key, a wrong signature, a barred name or a blocked key", async () => {
      expect(await refusal("issue", await csr("/CN=weak", [], ["-newkey", "rsa:1024"]), "--yes")).toMatch(/1024/);
      const bytes = (await openssl("req", "-in", await csr("/CN=aaaa"), "-outform", "DER")).bytes;
      bytes.write("bbbb", bytes.indexOf("aaaa"));
      expect(await refusal("issue", scratchFile(bytes), "--yes")).toMatch(/proof of possession does not verify/);

      const sent = await csr("/CN=gone.example.org");
      const { id } = await issue(sent);
      await ca.json("offboard", "gone.example.org", "--yes");
      expect(await refusal("issue", await csr("/CN=Gone.example.org"), "--yes")).toMatch(/readmit/);
      await ca.json("revoke", id, "--reason", "keyCompromise");
      expect(await refusal("issue", sent, "--yes", "--subject", "CN=other.example.org")).toMatch(/compromise/);
    });

    it("gets the CA's own host only if the operator types it", async () => {
      const sent = await csr("/CN=x.example.org", ["-addext", "subjectAltName=DNS:ca.example.org"]);
      expect(await refusal("issue", sent, "--yes")).toMatch(/--san/);
      expect((await issue(sent, "--san", "ca.example.org")).names).toContain("ca.example.org");
    });

    it("cannot become a .p12, and takes no flag for the other format", async () => {
      const sent = await csr("/CN=flags");
      expect(await refusal("issue", sent, "--yes", "-o", `${scratchFile()}.p12`)).toMatch(/not PKCS#12/);
      expect(await refusal("issue", sent, "--yes", "--user-id", "a@example.org")).toMatch(/for an OpenPGP key/);
      expect(await refusal("issue", ca.root, "--yes")).toMatch(/an X.509 certificate/);
    });
  });

  describe("an OpenPGP key", () => {
    it("gets the chosen User IDs certified, and again by reissue, as GnuPG sees", async () => {
      const [gpg, colleague] = [gnupg(), gnupg()];
      const fingerprint = await gpg.generate("Bob <bob@example.org>");
      await gpg(["--quick-add-uid", fingerprint, "Bob <bob@home.example>"]);
      const sent = scratchFile(await gpg.exported(fingerprint));
      const first = await issue(sent, "--user-id", "bob@example.org", "--validity", "2d");
      await ca.start();
      await colleague.trust(await ca.get("/ca.asc"));
      await colleague(["--import"], first.certificate);
      expect(await colleague.validity(fingerprint)).toMatchObject({ "Bob <bob@example.org>": "f" });
      expect((await colleague.validity(fingerprint))["Bob <bob@home.example>"]).not.toBe("f");

      const [again] = (await ca.json("reissue", fingerprint, "--validity", "30d")).reissued;
      expect([again.id, again.names, days(again)]).toEqual([fingerprint, ["Bob <bob@example.org>"], 30]);
      await ca.stop();
      const secret = scratchFile((await gpg(["--export-secret-keys", fingerprint])).bytes);
      expect(await refusal("issue", secret, "--yes")).toMatch(/secret key, which its holder should never send/);
    });
  });

  describe("reissue", () => {
    const dueIds = async (due) =>
      (await ca.json("reissue", "--due", due, "--dry-run")).wouldReissue.map(({ id }) => id);

    it("renews each User ID that the operator chose, and none that the holder has added since", async () => {
      const gpg = gnupg();
      const fingerprint = await gpg.generate("cy@example.org");
      await gpg(["--quick-add-uid", fingerprint, "Cy <cy@work.example>"]);
      const sent = scratchFile(await gpg.exported(fingerprint));
      await issue(sent, "--user-id", "cy@example.org", "--validity", "3h");
      await issue(sent, "--user-id", "cy@work.example", "--validity", "30d");
      await gpg(["--quick-add-uid", fingerprint, "The CEO <cy@example.org>"]);
      await ca.start();
      const body = new URLSearchParams({ keytext: (await gpg(["--armor", "--export", fingerprint])).stdout });
      expect((await fetch(`${ca.url}/pks/add`, { method: "POST", body })).status).toBe(200);
      await ca.stop();
      expect(await dueIds("4h")).toEqual([fingerprint]);
      const [again] = (await ca.json("reissue", "--due", "4h")).reissued;
      expect([again.names.sort(), await dueIds("4h")]).toEqual([["Cy <cy@work.example>", "cy@example.org"], []]);
    });

    it("does not bring back by timer what was renewed and then revoked", async () => {
      const old = await issue(await csr("/CN=ended"), "--validity", "3h");
      const [successor] = (await ca.json("reissue", old.id, "--validity", "9d")).reissued;
      await ca.json("revoke", successor.id, "--reason", "cessationOfOperation");
      expect(await dueIds("4h")).toEqual([]);
      await ca.json("revoke", old.id);
    });

    it("renews what is due once, with its key, names and lifetime, and marks the old one", async () => {
      const [old, folder] = [await issue(await csr("/CN=due"), "--validity", "1d"), join(scratchFolder(), "new")];
      await ca.json("reissue", "--due", "25h", "--dry-run", "--output-dir", folder);
      expect(readdirSync(dirname(folder))).toEqual([]);
      const blocked = await ca.run(["reissue", "--due", "25h", "--output-dir", ca.root]);
      expect([blocked.status, blocked.stderr]).toEqual([1, expect.stringContaining(`make the folder ${ca.root}:`)]);
      expect((await ca.json("reissue", "--due", "25h", "--dry-run")).wouldReissue).toMatchObject([{ id: old.id }]);
      const { reissued } = await ca.json("reissue", "--due", "25h", "--validity", "20d", "--output-dir", folder);
      expect(reissued).toMatchObject([{ replaces: old.id, names: old.names }]);
      expect(readdirSync(folder)).toEqual([`${reissued[0].id}.pem`]);
      expect(parsed(reissued[0]).publicKey.equals(parsed(old).publicKey)).toBe(true);
      expect(await ca.json("list", "--expiring", "25h")).toMatchObject([{ id: old.id, renewedBy: reissued[0].id }]);
      expect(await ca.json("reissue", "--due", "25h")).toEqual({ reissued: [], failed: [] });
      expect((await ca.run(["reissue", "--due", "25h"])).stderr).toMatch(/Nothing that "issue" certified.*list --due/);
      expect(await ca.json("show", old.id)).toMatchObject({ renewedBy: reissued[0].id, canOnlyRevokeItself: false });
      expect(days((await ca.json("reissue", reissued[0].id)).reissued[0])).toBe(20);
    });

    it("renews nothing that is revoked, on hold or another's, and goes on past those", async () => {
      await ca.start();
      const { ours } = await ca.credential("--allow", "self.example.org");
      const flags = ["--san", "self.example.org", "--new-key", scratchFile()];
      const enrolled = await ca.json("enroll", "x509", ...ours, ...flags);
      const [held, good] = [await issue(await csr("/CN=held")), await issue(await csr("/CN=good"))];
      await ca.json("revoke", held.id, "--reason", "certificateHold");
      const { status, stdout } = await ca.run(["reissue", enrolled.id, held.id, good.id, "--json"]);
      expect([status, JSON.parse(stdout)]).toMatchObject([
        1,
        { reissued: [{ replaces: good.id }], failed: [{ code: "not_the_owner" }, { code: "already_revoked" }] },
      ]);
    });
  });
});
