import { readdirSync } from "node:fs";
import { join } from "node:path";
import { expect, it } from "vitest";
import { isSignedBy } from "../../src/x509/certificate.js";
import { readCertificates } from "../../src/x509/files.js";
import { bothNodes, node24 } from "../support/node24.js";
import { describeWith, describeWithCorpus, succeed } from "../support/programs.js";

describeWithCorpus("the examples of RFC 9881 and RFC 9935", (read) => {
  describeWith([node24], "on each version of Node.js", () => {
    it.each(bothNodes)("are read by %s, or refused if they are bad", async (_, node) => {
      for (const kind of ["ml-dsa", "ml-kem"]) {
        const folder = join(process.env.CERTBRIDGE_CORPUS, "post-quantum", kind);
        const names = readdirSync(folder);
        const paths = names.map((name) => join(folder, name));
        const outcomes = JSON.parse((await succeed(node, ["test/post-quantum/read-examples.js", ...paths])).stdout);
        expect(names.length).toBeGreaterThan(15);
        for (const [index, name] of names.entries()) {
          if (name.startsWith("bad")) {
            expect(outcomes[index].refusal, name).toMatch(/private key is inconsistent/);
            continue;
          }
          const [set] = /^ML-...-\d+/.exec(name);
          const { hash } = outcomes[names.indexOf(`${set}.pub`)];
          expect(outcomes[index], name).toEqual({ type: set.toLowerCase().replaceAll("-", ""), hash });
        }
      }
    });
  });

  it.each([
    ["44", "512"],
    ["65", "768"],
    ["87", "1024"],
  ])("carry signatures of ML-DSA-%s that verify, and that fail once changed", (dsa, kem) => {
    const [issuer] = readCertificates(read(`post-quantum/ml-dsa/ML-DSA-${dsa}.crt`));
    const [issued] = readCertificates(read(`post-quantum/ml-kem/ML-KEM-${kem}.crt`));
    expect([issuer, issued].map((each) => isSignedBy(each, issuer.publicKey))).toEqual([true, true]);
    const signed = { ...issued.signed, toBeSigned: issuer.signed.toBeSigned };
    expect(isSignedBy({ signed }, issuer.publicKey)).toBe(false);
  });
});
