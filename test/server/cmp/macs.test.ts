import { createHash, createHmac, pbkdf2Sync } from "node:crypto";
import { describe, expect, it } from "vitest";
import { parseConfig } from "../../../src/ca/config/config.js";
import { initialConfig } from "../../../src/ca/config/template.js";
import { newMacAlgorithm, PbmParameter } from "../../../src/cmp/password-mac.js";
import { macProtector } from "../../../src/cmp/protection.js";
import { AlgorithmIdentifier } from "../../../src/crypto/spki.js";
import * as der from "../../../src/der/index.js";
import { deriveInTurn, maximumWaiting } from "../../../src/server/cmp/mac-keys.js";
import { emptyName } from "../../../src/x509/name.js";
import { testCa, x509Request } from "../../support/ca.js";

// The keys here are derived without the product's code.

const world = await testCa();
const { reference, secret } = await world.credential();
const salt = Buffer.alloc(16, 7);
const nist = (arc) => ({ algorithm: `2.16.840.1.101.3.4.2.${arc}` });
const hashes = {
  sha256: { owf: nist(1), hmac: { algorithm: "1.2.840.113549.2.9" } },
  "sha3-224": { owf: nist(7), hmac: nist(13) },
  "sha3-256": { owf: nist(8), hmac: nist(14) },
  "sha3-384": { owf: nist(9), hmac: nist(15) },
  "sha3-512": { owf: nist(10), hmac: nist(16) },
};

function withKey(algorithm, hash, derived) {
  const key = { algorithm, compute: (data) => createHmac(hash, derived).update(data).digest() };
  return world.client(macProtector(key, emptyName, Buffer.from(reference)), key);
}

function withPbm(hash, iterationCount, password = secret) {
  let derived = Buffer.concat([Buffer.from(password), salt]);
  for (let round = 0; round < iterationCount; round++) derived = createHash(hash).update(derived).digest();
  const parameters = PbmParameter.write({ salt, owf: hashes[hash].owf, iterationCount, mac: hashes[hash].hmac });
  return withKey({ algorithm: "1.2.840.113533.7.66.13", parameters }, hash, derived);
}

function withPbmac1(hash, iterations, password = secret) {
  const hmac = AlgorithmIdentifier.write(hashes[hash].hmac);
  const terms = [der.octetString.write(salt), der.integer.write(iterations), der.integer.write(28), hmac];
  const kdf = { algorithm: "1.2.840.113549.1.5.12", parameters: der.writeElement(0x30, terms) };
  const parameters = der.writeElement(0x30, [AlgorithmIdentifier.write(kdf), hmac]);
  const derived = pbkdf2Sync(password, salt, iterations, 28, hash);
  return withKey({ algorithm: "1.2.840.113549.1.5.14", parameters }, hash, derived);
}

describe.each([
  ["PasswordBasedMac", withPbm],
  ["PBMAC1", withPbmac1],
])("%s", (_, requester) => {
  it.each(Object.keys(hashes))("works with %s", async (hash) => {
    expect((await requester(hash, 100).granted(x509Request())).protection).toBe("mac");
  });

  it("takes 262,144 iterations, and lets other work go on meanwhile", async () => {
    const sender = requester("sha256", 262_144);
    const slow = sender.post(await sender.encode({ kind: "ir", value: [await x509Request()] }));
    const order = [];
    const other = requester("sha256", 100).granted(x509Request());
    await Promise.all([slow.then(() => order.push("slow")), other.then(() => order.push("usual"))]);
    expect([order, (await slow).kind, (await slow).failInfo]).toEqual([["usual", "slow"], "ip", undefined]);
  });

  it("refuses a wrong secret in the background too", async () => {
    await requester("sha3-256", 10_001, "wrong").refused(x509Request(), "badMessageCheck", /secret is wrong/);
  });
});

it("keeps the cap of 100,000 for a configuration without the setting, and names the setting", async () => {
  const text = initialConfig({ name: "A", domain: "example.org", url: "http://a.example", database: "sqlite:a" });
  const config = parseConfig(Buffer.from(text.replace(/^max_mac_iterations.*$/m, "")), "file");
  const deriving = (count) => deriveInTurn({ config }, Buffer.from(secret), newMacAlgorithm(count, "pbmac1"));
  await expect(deriving(100_001)).rejects.toThrow(/100 to 100000.*server\.max_mac_iterations/);
  expect((await deriving(100_000)).compute(salt)).toHaveLength(32);
});

it("lets only so many slow MACs wait, and never a usual one", async () => {
  const deriving = (count) => deriveInTurn(world.ca, Buffer.from(secret), newMacAlgorithm(count, "pbmac1"));
  const slow = Array.from({ length: maximumWaiting + 5 }, () => deriving(10_001));
  const results = await Promise.allSettled([...slow, deriving(10_000)]);
  const codes = results.map((result) => result.reason?.code ?? "derived");
  expect(codes.slice(0, maximumWaiting)).toEqual(Array(maximumWaiting).fill("derived"));
  expect(codes.slice(-2)).toEqual(["unavailable", "derived"]);
});
