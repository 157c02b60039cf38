import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import * as openpgp from "openpgp";
import { beforeAll, expect, it, vi } from "vitest";
import { readKeyPackets } from "../../src/openpgp/armor.js";
import { certbridge, cliCa, freeUrl } from "../support/cli.js";
import { isBehindGateway } from "../support/privileges.js";
import { describeWith, gnupg, succeed } from "../support/programs.js";
import { scratchFile, scratchFolder } from "../support/scratch.js";

const typesIn = (bytes) =>
  readKeyPackets(bytes).flatMap(({ type, body }) =>
    type === 2 ? [body[2] === 100 ? "x509" : body[1].toString(16)] : [],
  );
const sq = (args, input?) => succeed("sq", args, { input });

describeWith(
  ["gpg", "dirmngr", "/usr/lib/gnupg/gpg-wks-client", "sq", "rnpkeys", "openssl", "curl"],
  "relying parties",
  () => {
    let ca;
    let credential;
    let recipes;
    beforeAll(async () => {
      const url = await freeUrl();
      ca = await cliCa("--url", url);
      ca.url = url;
      await ca.start();
      credential = await ca.credential("--allow", "*@example.org", "*@elsewhere.example", "--uses", "unlimited");
      const blocks = (await ca.get("/")).toString().matchAll(/<pre tabindex="0"><code>(.*?)<\/code>/gs);
      recipes = [...blocks].map(([, text]) => text.replace(/&#(\d+);/g, (_, code) => String.fromCharCode(code)));
    });
    const follow = (start, options) =>
      succeed("bash", ["-o", "pipefail", "-c", recipes.find((text) => text.includes(start))], options);
    async function enrolled(gpg, userId, ...algorithms) {
      const id = await gpg.generate(userId, ...algorithms);
      const { status, bytes, stderr } = await ca.run(
        ["enroll", "openpgp", "-", ...credential.ours],
        await gpg.exported(id),
      );
      expect(status, stderr).toBe(0);
      await gpg(["--import"], bytes);
      return id;
    }
    const wkdPath = async (address) => {
      const { stdout } = await succeed("/usr/lib/gnupg/gpg-wks-client", ["--print-wkd-url", address], {
        env: gnupg().env,
      });
      return new URL(stdout.trim()).pathname;
    };
    const fetchKey = (gpg, id) => gpg(["--keyserver-options", "no-self-sigs-only", "--recv-keys", id]);

    it("follow the page's commands, and GnuPG then trusts the CA for its domain alone", async () => {
      const [holder, reader, cwd] = [gnupg(), gnupg(ca.url), scratchFolder()];
      const [inside, outside] = [
        await enrolled(holder, "Alice <alice@example.org>"),
        await enrolled(holder, "Eve <eve@elsewhere.example>"),
      ];
      await reader.generate("Me <me@home.example>");
      await follow("ltsign", { env: reader.env });
      await follow("--locate-external-keys", { env: reader.env });
      await fetchKey(reader, outside);
      expect({ ...(await reader.validity(inside)), ...(await reader.validity(outside)) }).toEqual({
        "Alice <alice@example.org>": "f",
        "Eve <eve@elsewhere.example>": "-",
      });

      await ca.json(
        "enroll",
        "x509",
        ...credential.ours,
        "--new-key",
        scratchFile(),
        "--san",
        "alice@example.org",
        "-o",
        join(cwd, "alice.pem"),
      );
      expect((await follow("-fingerprint", { cwd })).stdout.replaceAll(":", "")).toContain(
        ca.fingerprints.rootFingerprint,
      );
      expect((await follow("openssl verify", { cwd })).stdout).toContain("alice.pem: OK");
      await sq(["key", "generate", "--userid", "<me@home.example>", "--export", join(cwd, "me.key")]);
      expect((await follow("sq inspect", { cwd })).stdout).toContain(ca.fingerprints.openpgpFingerprint);
      await follow("sq certify", { cwd });
      expect((await sq(["packet", "dump", join(cwd, "trusted-ca.asc")])).stdout).toMatch(
        /Regular expression: <\[\^>\]\+\[@.\]example\\.org>\$/,
      );
      expect((await follow("sq keyserver", { cwd })).stdout).toContain("Alice <alice@example.org>");
    });

    it("use gpg --send-keys, --search-keys and --recv-keys, down to a revocation certificate", async () => {
      const [holder, reader] = [gnupg(ca.url), gnupg(ca.url)];
      const id = await enrolled(holder, "Bob <bob@example.org>");
      await sleep(1000);
      await holder(["--quick-add-key", id, "ed25519", "sign"]);
      await holder(["--quick-set-expire", id, "5y"]);
      await holder(["--send-keys", id]);
      expect((await reader.attempt(["--with-colons", "--search-keys", "bob@example.org"])).stdout).toMatch(
        new RegExp(`pub:${id}:22:255:.*\nuid:Bob <bob@example.org>`),
      );
      await reader(["--recv-keys", id]);
      const keysIn = async (gpg) =>
        (await gpg(["--with-colons", "--list-keys", id])).stdout
          .match(/^(pub|sub):.*/gm)
          .map((line) =>
            line
              .split(":")
              .filter((_, index) => [0, 4, 6, 11].includes(index))
              .join(),
          )
          .sort();
      expect(await keysIn(reader)).toEqual(await keysIn(holder));

      const keytext = readFileSync(join(holder.env.GNUPGHOME, "openpgp-revocs.d", `${id}.rev`), "utf8").replace(
        ":-----BEGIN",
        "-----BEGIN",
      );
      expect(
        (await fetch(`${ca.url}/pks/add`, { method: "POST", body: new URLSearchParams({ keytext }) })).status,
      ).toBe(200);
      await reader(["--recv-keys", id]);
      expect([await reader.validity(id), (await ca.json("show", id)).status]).toEqual([
        { "Bob <bob@example.org>": "r" },
        "revoked",
      ]);
    });

    // No server has a part in it.
    it.skipIf(isBehindGateway()).each(["ed25519", "rsa2048", "nistp384", "dsa2048"])(
      "approve through gpg-agent with %s, and Sequoia finds the digests that it would write",
      async (algorithm) => {
        const gpg = gnupg();
        const [id, friend] = [
          await gpg.generate("<holder@example.org>", algorithm, ""),
          await gpg.generate("Friend <friend@example.org>", "ed25519", ""),
        ];
        await gpg(["-u", friend, "--quick-sign-key", id]);
        const keyring = (await gpg(["--export"])).bytes;
        const approve = (...flags) => certbridge(["approve", "-", ...flags], { env: gpg.env, input: keyring });
        expect((await approve()).stderr).toMatch(/--holder/);
        expect(JSON.parse((await approve("--holder", id, "--json")).stdout)).toMatchObject([
          { issuer: friend, issuerName: "Friend <friend@example.org>", check: "verified", approved: false },
        ]);
        const { bytes, stderr } = await approve("--holder", id, "--add", friend);
        expect(stderr).toMatch(/Approved: 1 of 1/);

        const digestsIn = async (input) =>
          (await sq(["packet", "dump"], input)).stdout
            .match(/Attested Certifications:\s+[0-9A-F]{128}/g)
            ?.map((text) => text.slice(-128));
        const ours = (await sq(["keyring", "filter", "--handle", id], bytes)).bytes;
        expect((await sq(["inspect"], ours)).stdout).not.toMatch(/Bad Signature/i);
        const theirs = await sq(["key", "attest-certifications"], (await gpg(["--export-secret-keys", id])).bytes);
        expect([await digestsIn(ours), typesIn(ours)]).toEqual([
          await digestsIn(theirs.bytes),
          expect.arrayContaining(["16"]),
        ]);
        expect(await digestsIn(ours)).toHaveLength(1);
        const pruned = async (input) =>
          typesIn((await certbridge(["prune", "-", "--binary"], { input })).bytes).filter((type) => type === "10")
            .length;
        expect([await pruned(keyring), await pruned(bytes)]).toEqual([0, 1]);
      },
    );

    it("keep earlier approvals that GnuPG has dropped, by way of the keyserver", async () => {
      const [gpg, others] = [gnupg(), gnupg()];
      const id = await gpg.generate("<carol@example.org>");
      const withAgent = async (...args) => {
        const result = await ca.run(args, await gpg.exported(id), gpg.env);
        expect(result.status, result.stderr).toBe(0);
        return result;
      };
      await gpg(["--import"], (await withAgent("enroll", "openpgp", "-", ...credential.ours, "--approve")).bytes);
      await others(["--import"], await gpg.exported(id));
      const friends = [await others.generate("<f1@home.example>"), await others.generate("<f2@home.example>")];
      for (const friend of friends) await others(["-u", friend, "--quick-sign-key", id]);
      await gpg(["--import"], await others.exported(id));
      const published = async () =>
        JSON.parse((await ca.run(["approve", "-", "--json"], await ca.get(`/openpgp/${id}.asc`))).stdout)
          .flatMap(({ approved, issuer }) => (approved ? issuer : []))
          .sort();
      for (const friend of friends) await withAgent("approve", "-", "--add", friend, "--send", "--server", ca.url);
      expect(await published()).toEqual([...friends, ca.fingerprints.openpgpFingerprint].sort());
      await withAgent("approve", "-", "--withdraw-all", "--add", friends[1], "--send", "--server", ca.url);
      expect(await published()).toEqual([friends[1]]);
      const { stderr } = await ca.run(
        ["enroll", "openpgp", "-", ...credential.ours, "--approve"],
        await gpg.exported(id),
        others.env,
      );
      expect(stderr).toMatch(/GnuPG has no secret primary key/);
    });

    it("import in all four programs what HKP and WKD serve for a key with an approval and an X.509 signature", async () => {
      const [file, secret, site] = [scratchFile(), scratchFile(), scratchFolder()];
      const flags = [
        "--new-key",
        scratchFile(),
        "--subject",
        "CN=Dave",
        "--san",
        "Dave.Doe@example.org",
        "--with-openpgp",
        "--openpgp-output",
        file,
        "--secret-output",
        secret,
      ];
      const { id } = (await ca.json("enroll", "x509", ...credential.ours, ...flags)).openpgp;
      await ca.json("approve", file, "--key", secret, "--all", "--send", "--server", ca.url);
      const full = await ca.get(`/openpgp/${id}.asc`);
      expect(typesIn(full)).toEqual(expect.arrayContaining(["16", "x509"]));
      expect(
        (await ca.json("verify", scratchFile(full), "--trust", scratchFile(await ca.get("/chain.pem")))).valid,
      ).toBe(true);

      const path = await wkdPath("Dave.Doe@Example.org");
      for (const bytes of [await ca.get(`/pks/lookup?op=get&search=0x${id}`), await ca.get(path)]) {
        const reader = gnupg();
        await reader.trust(await ca.get("/ca.asc"));
        await reader(["--import"], bytes);
        expect(Object.values(await reader.validity(id))).toEqual(["f"]);
        expect((await sq(["inspect"], bytes)).stdout).toContain(id);
        expect(
          (await succeed("rnpkeys", ["--homedir", scratchFolder(), "--import", scratchFile(bytes)])).stdout,
        ).toContain(id.toLowerCase());
        const key = await openpgp.readKey(bytes[0] === 0x2d ? { armoredKey: bytes.toString() } : { binaryKey: bytes });
        expect((await key.getEncryptionKey()).getKeyID()).toBeDefined();
      }

      const folder = join(site, ".well-known", "openpgpkey");
      await ca.json("export", "--wkd", site);
      writeFileSync(join(folder, "policy"), "mailbox-only\n");
      expect(await ca.json("export", "--wkd", site)).toMatchObject({
        domains: expect.arrayContaining(["example.org"]),
      });
      for (const each of [path, path.replace("example.org/", ""), await wkdPath("openpgp-ca@example.org")])
        expect(readFileSync(join(site, each))).toEqual(await ca.get(each));
      expect([readFileSync(join(folder, "policy"), "utf8"), existsSync(join(folder, "example.org", "policy"))]).toEqual(
        ["mailbox-only\n", true],
      );
    });

    it("find a delegated partner's keys valid inside its domain alone, until the delegation is revoked", async () => {
      const [partner, reader] = [gnupg(), gnupg(ca.url)];
      const authority = await partner.generate("Partner CA <ca@partner.example>", "ed25519", "");
      const userIds = [
        "<in@partner.example>",
        "<in@lab.partner.example>",
        "<out@example.org>",
        "<out@notpartner.example>",
      ];
      const ids = [];
      for (const userId of userIds) ids.push(await partner.generate(`P ${userId}`, "ed25519", ""));
      for (const id of ids) await partner(["-u", authority, "--quick-sign-key", id]);
      await ca.json("delegate", scratchFile(await partner.exported(authority)), "--domain", "partner.example");
      expect(await ca.json("delegate", "--list")).toMatchObject([
        { id: authority, delegation: "partner.example", status: "valid" },
      ]);

      await reader.trust(await ca.get("/ca.asc"));
      await reader(["--import"], (await partner(["--export", ...ids])).bytes);
      const validities = async () => {
        await fetchKey(reader, authority);
        await reader(["--check-trustdb", "--yes"]);
        return (await Promise.all(ids.map((id) => reader.validity(id)))).flatMap(Object.values);
      };
      expect(await validities()).toEqual(["f", "f", "-", "-"]);
      await ca.json("revoke", authority);
      await vi.waitFor(async () => expect(await validities()).toEqual(["-", "-", "-", "-"]), 10_000);
    });
  },
);
