// Whole ACME orders over HTTPS, beside Pebble. Each of 16 accounts renews one name again and again, with no challenge.

import { execFileSync, spawn, spawnSync } from "node:child_process";
import { createHmac, generateKeyPairSync, sign } from "node:crypto";
import { once } from "node:events";
import { readFileSync, writeFileSync } from "node:fs";
import { Agent, request } from "node:https";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { setTimeout as sleep } from "node:timers/promises";
import { built } from "../cli.js";
import { throwawayCa } from "../load/ca.js";
import { many, newSigner } from "../load/requests.js";
import { freePort } from "../postgres.js";
import { inTurns } from "./measure.js";

const { subjectAltName } = await built("x509/extensions");
const { readCertificates } = await built("x509/files");
const { parseName } = await built("x509/name");
const { signCertificationRequest } = await built("x509/request");

const [accounts, ordersEach] = [16, 60];

const encoded = (/** @type {unknown} */ value) =>
  Buffer.from(value === undefined ? "" : JSON.stringify(value)).toString("base64url");

/** @param {object} header @param {unknown} payload @param {(data: Buffer) => Buffer} protect */
function jws(header, payload, protect) {
  const parts = { protected: encoded(header), payload: encoded(payload) };
  return { ...parts, signature: protect(Buffer.from(`${parts.protected}.${parts.payload}`)).toString("base64url") };
}

/** @param {Agent} agent @param {string} url @param {string} [body] */
async function ask(agent, url, body) {
  const headers = { "content-type": "application/jose+json", "user-agent": "certbridge-bench" };
  const [response] = await once(request(url, { agent, headers, method: body ? "POST" : "GET" }).end(body), "response");
  const content = await text(response);
  if (response.statusCode >= 400) throw new Error(content);
  return { headers: response.headers, content, body: content.startsWith("{") ? JSON.parse(content) : undefined };
}

/** Gives a function that takes a CSR to its certificate. @param {Agent} agent @param {string} url @param {{ keyId: string, hmacKey: string }} [binding] */
async function register(agent, url, binding) {
  const { newNonce, newAccount, newOrder } = (await ask(agent, url)).body;
  const { publicKey, privateKey: key } = generateKeyPairSync("ec", { namedCurve: "P-256" });
  const jwk = publicKey.export({ format: "jwk" });
  let nonce = (await ask(agent, newNonce)).headers["replay-nonce"];
  let identity = /** @type {object} */ ({ jwk });
  /** @param {string} to @param {unknown} [payload] */
  async function post(to, payload) {
    const message = jws({ alg: "ES256", url: to, nonce, ...identity }, payload, (data) =>
      sign("sha256", data, { key, dsaEncoding: "ieee-p1363" }),
    );
    const reply = await ask(agent, to, JSON.stringify(message));
    nonce = reply.headers["replay-nonce"];
    return reply;
  }
  const externalAccountBinding =
    binding &&
    jws({ alg: "HS256", kid: binding.keyId, url: newAccount }, jwk, (data) =>
      createHmac("sha256", Buffer.from(binding.hmacKey, "base64url")).update(data).digest(),
    );
  identity = { kid: (await post(newAccount, { termsOfServiceAgreed: true, externalAccountBinding })).headers.location };

  return async (/** @type {string} */ value, /** @type {string} */ csr) => {
    let { body: order, headers } = await post(newOrder, { identifiers: [{ type: "dns", value }] });
    // Pebble wants one for an account's first order, and takes it unseen.
    if (order.status === "pending") await post((await post(order.authorizations[0])).body.challenges[0].url, {});
    while (order.status === "pending") order = (await post(headers.location)).body;
    order = (await post(order.finalize, { csr })).body;
    while (order.status === "processing") order = (await sleep(5).then(() => post(headers.location))).body;
    return (await post(order.certificate)).content;
  };
}

/** @param {string} url @param {string} root @param {{ keyId: string, hmacKey: string }} [binding] */
async function measure(url, root, binding) {
  const agent = new Agent({ keepAlive: true, ca: readFileSync(root) });
  const clients = await many(accounts, async (index) => {
    const value = `host-${index}.example.org`;
    const names = [subjectAltName.create([{ kind: "dNSName", value }])];
    const csrs = await many(ordersEach + 1, async () =>
      (await signCertificationRequest(parseName(`CN=${value}`), names, await newSigner())).toString("base64url"),
    );
    const order = await register(agent, url, binding);
    await order(value, csrs.pop());
    return { value, csrs, order };
  });
  const [start, chains] = [performance.now(), /** @type {string[]} */ ([])];
  await Promise.all(
    clients.map(async ({ value, csrs, order }) => {
      for (const csr of csrs) chains.push(await order(value, csr));
    }),
  );
  const seconds = (performance.now() - start) / 1000;
  agent.destroy();
  const serials = new Set(chains.map((chain) => readCertificates(Buffer.from(chain))[0].serial));
  if (serials.size !== accounts * ordersEach) throw new Error("Two orders have one certificate.");
  return { "per second": Math.round(serials.size / seconds) };
}

/** @param {string} folder */
async function withPebble(folder) {
  if (spawnSync("pebble", ["-help"]).error) return undefined;
  const [certificate, privateKey, config] = ["pebble.pem", "pebble.key", "pebble.json"].map((name) =>
    join(folder, name),
  );
  const newKey = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", String(privateKey)];
  const names = ["-subj", "/CN=pebble", "-addext", "subjectAltName=IP:127.0.0.1"];
  execFileSync("openssl", ["req", "-x509", ...newKey, ...names, "-out", String(certificate)], { stdio: "ignore" });
  const listenAddress = `127.0.0.1:${await freePort()}`;
  writeFileSync(String(config), JSON.stringify({ pebble: { listenAddress, certificate, privateKey } }));
  const env = {
    ...process.env,
    PEBBLE_VA_ALWAYS_VALID: "1",
    PEBBLE_VA_NOSLEEP: "1",
    PEBBLE_WFE_NONCEREJECT: "0",
    PEBBLE_AUTHZREUSE: "100",
  };
  const pebble = spawn("pebble", ["-config", String(config), "-dnsserver", listenAddress], { env, stdio: "ignore" });
  try {
    const [url, agent] = [`https://${listenAddress}/dir`, new Agent({ ca: readFileSync(String(certificate)) })];
    for (let tries = 0; tries < 100 && !(await ask(agent, url).catch(() => undefined)); tries++) await sleep(200);
    return await measure(url, String(certificate));
  } finally {
    pebble.kill();
  }
}

/** @param {string} folder */
export async function run(folder) {
  const ca = await throwawayCa(folder);
  const { acme } = ca.certbridge(
    "credential",
    "add",
    "bench",
    "--acme",
    "--allow",
    "*.example.org",
    "--uses",
    "unlimited",
  );
  const address = `127.0.0.1:${await freePort()}`;
  const server = await ca.serve("--https", address);
  try {
    return await inTurns({
      "ACME orders": () => measure(`https://${address}/acme/directory`, join(ca.folder, "root.pem"), acme),
      "  Pebble": () => withPebble(folder),
    });
  } finally {
    await server.stop();
  }
}
