import { createHmac, pbkdf2Sync } from "node:crypto";
import { readFileSync } from "node:fs";
import { beforeAll, describe, expect, it } from "vitest";
import { pem, readBlocks } from "../../src/base/blocks.js";
import * as der from "../../src/der/index.js";
import { armorPackets, readKeyPackets } from "../../src/openpgp/armor.js";
import { certificatesIn, readPrivateKey, unlockedBlocks } from "../../src/x509/files.js";
import { certbridge } from "../support/cli.js";
import { pgpKey } from "../support/keys.js";
import { describeWith, openssl } from "../support/programs.js";
import { failure, scratchFile } from "../support/scratch.js";

describeWith(["openssl"], "what OpenSSL wrote", () => {
  const [key, certificate] = [scratchFile(), scratchFile()];
  beforeAll(() =>
    openssl("req", "-x509", "-newkey", "ed25519", "-noenc", "-subj", "/CN=Inside", "-keyout", key, "-out", certificate),
  );
  async function p12(passphrase, ...flags) {
    const file = scratchFile();
    const from = ["-in", certificate, "-inkey", key, "-passout", `pass:${passphrase}`];
    await openssl("pkcs12", "-export", "-legacy", ...from, "-out", file, ...flags);
    return readFileSync(file);
  }
  async function expectOpens(bytes, passphrase) {
    expect(certificatesIn(await unlockedBlocks(bytes, passphrase))[0].der).toEqual(
      readBlocks(readFileSync(certificate))[0].bytes,
    );
    expect((await readPrivateKey(bytes, passphrase)).export({ type: "pkcs8", format: "pem" })).toBe(
      readFileSync(key, "utf8"),
    );
    expect((await failure(() => readPrivateKey(bytes, `${passphrase}x`))).code).toBe("wrong_passphrase");
  }

  it.each([
    ...["PBE-SHA1-RC2-128", "PBE-SHA1-RC2-40", "PBE-SHA1-2DES", "PBE-SHA1-3DES", "PBE-MD5-DES", "PBE-SHA1-RC2-64"],
    ...["aes-192-cbc", "camellia-256-cbc", "aria-128-cbc", "sm4-cbc", "des-cbc", "des-ede3-cbc", "rc2-cbc"],
  ])("opens as PKCS#12 under %s", async (cipher) => {
    for (const passphrase of ["", "pässwörd 🔑"])
      await expectOpens(await p12(passphrase, "-keypbe", cipher, "-certpbe", cipher), passphrase);
    await expectOpens(await p12("word", "-keypbe", cipher, "-certpbe", cipher, "-nomac"), "word");
  });

  it.each(["md5", "sha224", "sha512", "sha512-256", "sha3-256", "sm3"])("opens with a MAC of %s", async (hash) =>
    expectOpens(await p12("word", "-macalg", hash), "word"),
  );

  it("opens with PBMAC1, unless the content was changed or the key is too short", async () => {
    const [version, safe] = der.decode(der.sequenceOf(der.any), await p12("word"), "PFX");
    const Safe = der.sequence({ type: der.objectIdentifier, content: der.explicit(0, der.octetString) });
    const { content } = der.decode(Safe, safe, "authSafe");
    const sequence = (...parts) => der.writeElement(0x30, parts);
    const [oid, octets, number] = [der.objectIdentifier.write, der.octetString.write, der.integer.write];
    const withMac = (covered, length = 64) => {
      const [salt, hmac] = [Buffer.from("some salt"), sequence(oid("1.2.840.113549.2.11"))];
      const kdf = sequence(oid("1.2.840.113549.1.5.12"), sequence(octets(salt), number(1000), number(length), hmac));
      const mac = createHmac("sha512", pbkdf2Sync("word", salt, 1000, length, "sha512"))
        .update(covered)
        .digest();
      const info = sequence(sequence(oid("1.2.840.113549.1.5.14"), sequence(kdf, hmac)), octets(mac));
      return sequence(version, safe, sequence(info, octets(Buffer.from("NOT USED"))));
    };
    await expectOpens(withMac(content), "word");
    expect((await failure(() => unlockedBlocks(withMac(content.subarray(1)), "word"))).code).toBe("wrong_passphrase");
    expect((await failure(() => unlockedBlocks(withMac(content, 1), "word"))).code).toBe("unsupported_algorithm");
  });

  it("is opened by inspect and --trust, without a word if it has no passphrase", async () => {
    const [store, keyring] = [scratchFile(await p12("", "-nokeys")), scratchFile()];
    await certbridge(["convert", certificate, "-o", keyring]);
    expect((await certbridge(["inspect", store])).stdout).toContain("CN=Inside");
    expect((await certbridge(["verify", keyring, "--trust", store])).status).toBe(0);
  });

  it("is still an encrypted key on one line", async () => {
    const file = scratchFile();
    await openssl("genrsa", "-traditional", "-aes128", "-passout", "pass:word", "-out", file, "1024");
    const flat = Buffer.from(readFileSync(file, "utf8").replaceAll("\n", " "));
    expect((await readPrivateKey(flat, "word")).asymmetricKeyType).toBe("rsa");
  });
});

describe.each([" ", "", "\\n", "\\r\\n", "\t"])("blocks on one line, with %j for their line ends", (separator) => {
  const flat = (text) => text.trim().replaceAll("\n", separator);
  const blocks = [100, 101, 102].map((length) => ({ label: "CERTIFICATE", bytes: Buffer.alloc(length, length + 151) }));
  const texts = blocks.map(({ label, bytes }) => pem(label, bytes));

  it("are read alone, in quotes, and among tidy ones", () => {
    for (const text of [
      flat(texts.join("")),
      `CERT="${flat(texts.join(""))}"`,
      `${texts[0]}${flat(texts[1])}\n${texts[2]}`,
    ])
      expect(readBlocks(Buffer.from(text))).toMatchObject(blocks);
  });

  it("lose their armor's checksum", async () => {
    const packets = await (await pgpKey()).certificate("<a@example.org>");
    const armor = armorPackets(packets);
    const commented = separator === "" ? armor : armor.replace("-----\n", `-----\nComment: ${"AB".repeat(32)}\n`);
    expect(readKeyPackets(Buffer.from(flat(commented)))).toMatchObject(packets.map(({ body }) => ({ body })));
  });

  it("are refused when they are cut short", async () => {
    const cut = Buffer.from(texts[0] + flat(texts[1]).slice(0, 90));
    expect((await failure(() => readBlocks(cut))).message).toContain("no END line");
  });
});

it("passes over prose that mentions a BEGIN line, and names a quoted one", async () => {
  const block = pem("CERTIFICATE", Buffer.alloc(90, 1));
  const prose = "Copy all from -----BEGIN CERTIFICATE----- to -----END CERTIFICATE----- please.\n";
  expect(readBlocks(Buffer.from(prose + block))).toHaveLength(1);
  expect((await failure(() => readBlocks(Buffer.from(block + block.replace(/^/gm, "> "))))).message).toContain(
    "quoted mail",
  );
});
