import { expect, it } from "vitest";
import { hex } from "../../src/base/bytes.js";
import { systemClock } from "../../src/base/time.js";
import { upload } from "../../src/directory/upload.js";
import { readKeyPackets } from "../../src/openpgp/armor.js";
import { startServer } from "../../src/server/server.js";
import { approval, certify } from "../support/approvals.js";
import { pgpRequest, testCa } from "../support/ca.js";
import { pgpKey } from "../support/keys.js";
import { kemSubkey, postQuantumKey } from "../support/post-quantum.js";
import { describeWith, gnupg } from "../support/programs.js";
import { onCleanUp } from "../support/scratch.js";

const created = systemClock() - 1000;
const world = await testCa({ time: systemClock() - 10, keyType: "mldsa65" });
const server = await startServer(world.ca, { host: "127.0.0.1", port: 0 }, world.log);
onCleanUp(() => server.close());
const client = await world.credential();

describeWith(["gpg", "dirmngr"], "GnuPG, which cannot read post-quantum keys", () => {
  /** A classical key of GnuPG's kind, with a subkey that it can encrypt to. */
  async function classical(address, more = async () => []) {
    const [self, subkey] = [await pgpKey({ created }), await pgpKey({ created, type: "rsa2048" })];
    const packets = [
      ...(await self.certificate(`<${address}>`)),
      ...(await self.subkey(subkey)),
      ...(await more(self)),
    ];
    await client.granted(pgpRequest(packets));
    return { ...self, packets };
  }

  async function expectUsable(address, { key }) {
    const gpg = gnupg(server.url);
    await gpg.trust(Buffer.from(await (await fetch(`${server.url}/ca.asc`)).arrayBuffer()));
    await gpg([
      "--keyserver-options",
      "no-self-sigs-only",
      "--auto-key-locate",
      "clear,keyserver",
      "--locate-external-keys",
      address,
    ]);
    expect(await gpg.validity(hex(key.fingerprint))).toEqual({ [`<${address}>`]: "f" });
    expect((await gpg(["--armor", "--encrypt", "--recipient", address], "Hello")).stdout).toContain(
      "BEGIN PGP MESSAGE",
    );
  }

  it("finds the classical key of an address that has both", async () => {
    const own = await classical("both@example.org");
    const { key } = await world.obtainPgp(
      client,
      ["<both@example.org>"],
      await postQuantumKey("mldsa65-ed25519", { created }),
    );
    await expectUsable("both@example.org", own);
    const index = async (more) =>
      (await fetch(`${server.url}/pks/lookup?op=index&search=both@example.org${more}`)).text();
    expect((await index("")).match(/^pub:\w+/gm)).toEqual([`pub:${hex(own.key.fingerprint)}`]);
    expect((await index("&version=6")).match(/^pub:\w+/gm)).toEqual([`pub:${hex(key.key.fingerprint)}`]);
  });

  it("uses a version 4 key that also has an ML-KEM subkey", async () => {
    const own = await classical("kem@example.org", (self) =>
      self.subkey(kemSubkey("mlkem768-x25519", { version: 4, created })),
    );
    await expectUsable("kem@example.org", own);
  });

  it.each(["ed25519", "mldsa87-ed448", "slhdsa128f"])(
    "uses a key whose holder approved a certification by %s",
    async (type) => {
      const address = `${type}@example.org`;
      const [own, friend] = [
        await classical(address),
        type === "ed25519" ? await pgpKey({ version: 6, created }) : await postQuantumKey(type, { created }),
      ];
      const certification = await certify(friend, own, own.packets[1]);
      await upload(world.ca, [
        ...own.packets.slice(0, 3),
        certification,
        await approval(own, own.packets[1], [certification]),
      ]);
      await expectUsable(address, own);
      const full = await (await fetch(`${server.url}/openpgp/${hex(own.key.fingerprint)}.asc`)).text();
      expect(readKeyPackets(Buffer.from(full)).some(({ body }) => body.equals(certification.body))).toBe(true);
    },
  );
});
