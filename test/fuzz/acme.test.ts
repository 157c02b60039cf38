import { expect } from "vitest";
import { softwareSigner } from "../../src/crypto/signer.js";
import { acmeAt, behindProxy, csrFor, jwkOf, jws, newKey, serveAcme } from "../acme/support.js";
import { testCa } from "../support/ca.js";
import { fuzzer, mutate } from "./fuzzer.js";

const world = await testCa({ edit: behindProxy });
const { fuzz } = fuzzer(world);
const acme = acmeAt(world, await serveAcme(world));
const credential = await acme.credential({ allow: ["*.example.org", "192.0.2.0/24"] });
const [alice, other] = [await acme.register(credential), newKey()];
const names = ["a.example.org", "192.0.2.1"];
const { der } = await alice.obtain(names, softwareSigner(newKey()));

const oddities = [
  null,
  true,
  -1,
  1e308,
  "",
  "\0",
  "\ud800",
  "*",
  "a".repeat(300),
  "__proto__",
  "9999-12-31T23:59:59Z",
  [],
  {},
  [[]],
];

/** Puts something odd in the place of one value, at any depth. */
function changeJson(value) {
  const keys = typeof value === "object" && value !== null ? Object.keys(value) : [];
  if (keys.length === 0 || mutate.pick([true, false, false, false, false, false]))
    return mutate.pick(
      typeof value === "string" ? [...oddities, value.slice(1), `${value}\0`, value + value] : oddities,
    );
  const key = mutate.pick(keys);
  return Object.assign(structuredClone(value), { [key]: changeJson(value[key]) });
}

const changed = (value) => Buffer.from(JSON.stringify(changeJson(value)));

function isTaken({ status, text }) {
  expect(status, text).toBeLessThan(500);
  return status < 300;
}

const identifiers = names.map((value, index) => ({ type: ["dns", "ip"][index], value }));
const inner = jws(
  other,
  { jwk: jwkOf(other), url: `${acme.base}/key-change` },
  { account: "none", oldKey: jwkOf(alice.key) },
);
const payloads = [
  ["new-order", { identifiers, notAfter: "2030-02-01T00:00:00Z", replaces: "AAAA.AAAA", profile: "default" }],
  [alice.kid, { contact: ["mailto:a@example.org"], status: "valid" }],
  ["revoke-cert", { certificate: der.toString("base64url"), reason: 4 }],
  ["key-change", inner],
];

fuzz(
  "no payload of an account's makes the CA fail",
  0.03,
  payloads,
  ([, payload]) => changed(payload),
  async (input, [url]) => isTaken(await alice.post(url, JSON.parse(input))),
);

const registration = {
  header: { jwk: jwkOf(other) },
  payload: { contact: [], externalAccountBinding: credential.bind(other) },
};

fuzz("nor does a stranger's registration", 0.02, [registration], changed, async (input) => {
  const { header, payload } = JSON.parse(input) ?? {};
  return isTaken(await acme.withKey(other, "new-account", payload, { ...header }));
});

const csr = Buffer.from(await csrFor(names, { subject: "CN=a.example.org" }), "base64url");

fuzz("no changed CSR gets other names than its order's", 0.02, [csr], mutate.der, async (input) => {
  const reply = await alice.finalize(await alice.order(names), input.toString("base64url"));
  if (isTaken(reply)) expect((await alice.download(reply))[0].altNames).toHaveLength(names.length);
  // Otherwise the account would run into its limit.
  await world.ca.store.write((writer) => writer.deleteFrom("acme_orders").execute());
  return reply.status < 300 || reply.body.detail.includes("proof of possession");
});
