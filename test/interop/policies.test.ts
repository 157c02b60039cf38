import { readdirSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { expect, it } from "vitest";
import { convert, verify } from "../../src/index.js";
import { certificatesPem } from "../../src/x509/certificate.js";
import {
  certificatePolicies,
  inhibitAnyPolicy,
  policyConstraints,
  policyMappings,
} from "../../src/x509/certificate-policies.js";
import { findPath } from "../../src/x509/path.js";
import { CertificatePool } from "../../src/x509/pool.js";
import { caExtensions, epoch, x509 } from "../support/keys.js";
import { describeWith, describeWithCorpus, run } from "../support/programs.js";
import { scratchFile } from "../support/scratch.js";

const [gold, silver, anyPolicy] = ["2.999.1", "2.999.2", "2.5.29.32.0"];
const asserting = (...oids) => certificatePolicies.create(oids.map((policyIdentifier) => ({ policyIdentifier })));
const mapping = (pairs) =>
  policyMappings.create(
    pairs.map(([issuerDomainPolicy, subjectDomainPolicy]) => ({ issuerDomainPolicy, subjectDomainPolicy })),
    true,
  );
const requiring = (requireExplicitPolicy) => policyConstraints.create({ requireExplicitPolicy }, true);

/** From the end certificate to the root. Each level is its extensions, from the root down. */
async function chain(...levels) {
  const made = [];
  for (const [depth, extensions] of levels.entries()) {
    const own = depth < levels.length - 1 ? [...caExtensions(), ...extensions] : extensions;
    made.unshift(await x509(`CN=Level ${depth}`, { issuer: made[0], extensions: own }));
  }
  return made.map(({ certificate }) => certificate);
}
const problemOf = (path) => findPath(path[0], new CertificatePool(path.slice(-1), path), { time: epoch }).problem;

describeWith(["openssl"], "certificate policies", () => {
  const seldom = (arbitrary) => fc.option(arbitrary, { nil: undefined, freq: 2 });
  const [count, named] = [fc.nat(2), fc.constantFrom(gold, silver)];
  const policies = fc.subarray([gold, silver, anyPolicy]).map((oids) => (oids.length > 0 ? [asserting(...oids)] : []));
  const intermediate = fc
    .tuple(policies, seldom(fc.tuple(named, named)), count, seldom(count), seldom(count))
    .map(([own, pair, requireExplicitPolicy, inhibitPolicyMapping, inhibit]) => [
      ...own,
      ...(pair ? [mapping([pair])] : []),
      policyConstraints.create({ requireExplicitPolicy, inhibitPolicyMapping }, true),
      ...(inhibit === undefined ? [] : [inhibitAnyPolicy.create(inhibit, true)]),
    ]);

  it("give random paths the verdict that OpenSSL gives", async () => {
    const verdicts = [];
    const property = fc.asyncProperty(
      fc.array(intermediate, { minLength: 1, maxLength: 3 }),
      policies,
      async (intermediates, end) => {
        const path = await chain([], ...intermediates, end);
        const [own, between, trusted] = [[path[0]], path.slice(1, -1), path.slice(-1)].map((each) =>
          scratchFile(certificatesPem(each)),
        );
        const flags = ["-policy_check", "-policy", anyPolicy, "-attime", String(epoch)];
        const theirs = await run("openssl", ["verify", ...flags, "-CAfile", trusted, "-untrusted", between, own]);
        verdicts.push(theirs.status === 0);
        expect(problemOf(path) === undefined, theirs.output).toBe(theirs.status === 0);
      },
    );
    await fc.assert(property, { numRuns: 200 });
    expect([true, false].map((each) => verdicts.filter((verdict) => verdict === each).length > 30)).toEqual([
      true,
      true,
    ]);
  });
});

it("binds a path by the trusted certificate's constraints too", async () => {
  expect(problemOf(await chain([requiring(0)], []))).toContain("requires a certificate policy");
  expect(problemOf(await chain([requiring(0)], [asserting(gold)]))).toBeUndefined();
});

it("refuses constraints and mappings that cannot be obeyed, critical or not", async () => {
  const garbled = { ...requiring(0), critical: false, extnValue: Buffer.of(5, 0) };
  for (const extension of [garbled, requiring(-1), mapping([[gold, anyPolicy]]), mapping([[anyPolicy, gold]])])
    expect(problemOf(await chain([], [asserting(gold), extension], [asserting(gold)]))).toContain("cannot be used");
});

it("follows mappings whose tree would have 20 to the power of 20 leaves", async () => {
  const oids = Array.from({ length: 20 }, (_, index) => `2.999.${index}`);
  const level = [asserting(...oids), mapping(oids.flatMap((from) => oids.map((to) => [from, to]))), requiring(0)];
  expect(problemOf(await chain([], ...Array(20).fill(level), [asserting(gold)]))).toBeUndefined();
});

describeWithCorpus("NIST's PKITS", (read) => {
  it("has no invalid case accepted, and three valid ones refused", async () => {
    const namesIn = (folder) => readdirSync(join(process.env.CERTBRIDGE_CORPUS, "pkits", folder));
    const certificate = (name) => read(`pkits/certs/${name}`);
    const trust = [certificate("TrustAnchorRootCertificate.crt")];
    const undamaged = namesIn("crls").filter((name) => name !== "BadCRLSignatureCACRL.crl");
    const crls = undamaged.map((name) => read(`pkits/crls/${name}`));
    const converted = new Map();
    for (const name of namesIn("certs")) converted.set(name, await convert([certificate(name)]).catch(() => undefined));
    const readable = [...converted.keys()].filter((name) => converted.get(name));
    const keyring = Buffer.concat(readable.map((name) => converted.get(name)));
    const { signatures } = await verify(keyring, { trust, crls, requireCrl: true, at: new Date("2020-06-01") });
    expect(signatures).toHaveLength(readable.length);

    const cases = [...converted.keys()].filter((name) => /^(Valid|Invalid)/.test(name));
    const isAccepted = (name) => signatures[readable.indexOf(name)]?.valid ?? false;
    expect([cases.length, cases.filter((name) => isAccepted(name) !== name.startsWith("Valid")).sort()]).toEqual([
      203,
      [
        "ValidDSAParameterInheritanceTest5EE.crt",
        "ValidDSASignaturesTest4EE.crt",
        "Validpre2000UTCnotBeforeDateTest3EE.crt",
      ],
    ]);
  });
});
