import { createHash, createHmac, generateKeyPairSync, sign } from "node:crypto";
import { createSocket } from "node:dgram";
import { once } from "node:events";
import { expect } from "vitest";
import { newBinding } from "../../src/ca/holders/acme-accounts.js";
import { addCredential } from "../../src/ca/holders/credentials.js";
import { startServer } from "../../src/server/server.js";
import { subjectAltName } from "../../src/x509/extensions.js";
import { readCertificates } from "../../src/x509/files.js";
import { parseGeneralName } from "../../src/x509/general-name.js";
import { emptyName, parseName } from "../../src/x509/name.js";
import { signCertificationRequest } from "../../src/x509/request.js";
import { newSigner } from "../support/keys.js";
import { onCleanUp } from "../support/scratch.js";

// An ACME client that sends whatever it is told to, and signs without the library that the server verifies with.

/** The tests pose as a proxy that has ended TLS. */
export const behindProxy = (settings) =>
  settings.replace("trusted_proxies = []", 'trusted_proxies = ["127.0.0.1"]\nmax_failed_authentications = 0');

export const encoded = (value) => Buffer.from(value === undefined ? "" : JSON.stringify(value)).toString("base64url");

export const newKey = () => generateKeyPairSync("ec", { namedCurve: "P-256" }).privateKey;

export function jwkOf(key) {
  const { crv, e, kty, n, x, y } = key.export({ format: "jwk" });
  return { crv, e, kty, n, x, y };
}

const algorithms = { ec: "ES256", rsa: "RS256", ed25519: "EdDSA" };

export function jws(key, header, payload?) {
  const isMac = Buffer.isBuffer(key);
  const alg = isMac ? "HS256" : algorithms[key.asymmetricKeyType];
  const parts = { protected: encoded({ alg, ...header }), payload: encoded(payload) };
  const data = Buffer.from(`${parts.protected}.${parts.payload}`);
  const signature = isMac
    ? createHmac("sha256", key).update(data).digest()
    : sign(alg === "EdDSA" ? null : "sha256", data, { key, dsaEncoding: "ieee-p1363" });
  return { ...parts, signature: signature.toString("base64url") };
}

export const outcome = ({ status, body }) => `${status} ${body?.type?.split(":").at(-1) ?? body?.status ?? ""}`.trim();

export async function csrFor(names, { signer = undefined, subject = undefined } = {}) {
  const extensions = names.length > 0 ? [subjectAltName.create(names.map(parseGeneralName))] : [];
  const bytes = await signCertificationRequest(
    subject ? parseName(subject) : emptyName,
    extensions,
    signer ?? (await newSigner()),
  );
  return bytes.toString("base64url");
}

export async function serveAcme(world) {
  const server = await startServer(world.ca, { host: "127.0.0.1", port: 0 }, world.log);
  onCleanUp(() => server.close());
  return server.url;
}

let references = 0;

/** `origin` is where the requests go. */
export function acmeAt(world, origin) {
  const base = `${origin.replace("http:", "https:")}/acme`;

  async function ask(url, { headers = {}, ...options } = {}) {
    const usual = { "x-forwarded-proto": "https", "content-type": "application/jose+json" };
    const response = await fetch(origin + new URL(url, `${base}/`).pathname, {
      ...options,
      headers: { ...usual, ...headers },
    });
    const text = await response.text();
    const body = response.headers.get("content-type")?.includes("json") && text ? JSON.parse(text) : undefined;
    return {
      status: response.status,
      headers: response.headers,
      location: response.headers.get("location"),
      text,
      body,
    };
  }
  const nonce = async () => (await ask("new-nonce", { method: "HEAD" })).headers.get("replay-nonce");
  const send = (url, message) => ask(url, { method: "POST", body: JSON.stringify(message) });
  const signed = async (key, url, header, payload?) =>
    jws(key, { url: new URL(url, `${base}/`).href, nonce: await nonce(), ...header }, payload);
  const withKey = async (key, url, payload, header = {}) =>
    send(url, await signed(key, url, { jwk: jwkOf(key), ...header }, payload));

  async function credential({ allow = ["*.example.org"], profile = "default", maxUses = null, lifetime = 1e9 } = {}) {
    const [binding, reference, { ca }] = [newBinding(), `acme-${references++}`, world];
    const grants = { allow, userIds: [], attributes: [] };
    await addCredential(
      ca,
      ca.vault,
      "operator:test",
      { reference, grants, profile, maxUses, lifetime, binding },
      "its secret",
    );
    const bind = (key, header = {}) =>
      jws(
        Buffer.from(binding.hmacKey, "base64url"),
        { kid: binding.keyId, url: `${base}/new-account`, ...header },
        jwkOf(key),
      );
    return { reference, bind };
  }

  function client(key, kid, reference) {
    const self = {
      key,
      kid,
      reference,
      sign: (url, payload?, header = {}) => signed(self.key, url, { kid, ...header }, payload),
      post: async (url, payload?, header = {}) => send(url, await self.sign(url, payload, header)),
      order: (names, more = {}) =>
        self.post("new-order", {
          identifiers: names.map((value) => ({ type: /^[\d.]+$|:/.test(value) ? "ip" : "dns", value })),
          ...more,
        }),
      finalize: async ({ body }, csr?) =>
        self.post(body.finalize, { csr: await (csr ?? csrFor(body.identifiers.map(({ value }) => value))) }),
      async download({ body, text }) {
        expect(body.status, text).toBe("valid");
        return readCertificates(Buffer.from((await self.post(body.certificate)).text));
      },
      async obtain(names, signer?) {
        const order = await self.order(names);
        expect(outcome(order), order.text).toBe("201 ready");
        return (await self.download(await self.finalize(order, csrFor(names, { signer }))))[0];
      },
      revoke: ({ der }, reason?) => self.post("revoke-cert", { certificate: der.toString("base64url"), reason }),
      authorizationFor: (token) =>
        `${token}.${createHash("sha256")
          .update(JSON.stringify(jwkOf(self.key)))
          .digest("base64url")}`,
    };
    return self;
  }

  async function register({ bind, reference }, key = newKey()) {
    const reply = await withKey(key, "new-account", { externalAccountBinding: bind(key) });
    expect(outcome(reply), reply.text).toBe("201 valid");
    return client(key, reply.location, reference);
  }

  return {
    base,
    ask,
    nonce,
    send,
    withKey,
    credential,
    client,
    register,
    account: async (terms?) => register(await credential(terms)),
  };
}

/** A DNS server on loopback. Every name has the address 127.0.0.1, unless it starts with "nowhere". */
export async function loopbackDns(textsOf = (_name) => []) {
  const socket = createSocket("udp4").on("message", (query, { port, address }) => {
    const labels = [];
    let at = 12;
    for (; query[at] > 0; at += query[at] + 1) labels.push(query.toString("latin1", at + 1, at + 1 + query[at]));
    const [name, type] = [labels.join(".").toLowerCase(), query.readUInt16BE(at + 1)];
    const soa = Buffer.concat([Buffer.of(0xc0, 12, 0xc0, 12), Buffer.alloc(20, 1)]);
    const known = {
      1: name.startsWith("nowhere") ? [] : [Buffer.of(127, 0, 0, 1)],
      6: name === "example.org" ? [soa] : [],
      16: textsOf(name).map((text) => Buffer.concat([Buffer.of(text.length), Buffer.from(text)])),
    };
    const records = (known[type] ?? []).flatMap((data) => [
      Buffer.of(0xc0, 12, 0, type, 0, 1, 0, 0, 0, 0, 0, data.length),
      data,
    ]);
    const header = Buffer.of(query[0], query[1], 0x85, 0x80, 0, 1, 0, records.length / 2, 0, 0, 0, 0);
    socket.send(Buffer.concat([header, query.subarray(12, at + 5), ...records]), port, address);
  });
  await once(socket.bind(0, "127.0.0.1"), "listening");
  onCleanUp(() => socket.close());
  return `127.0.0.1:${socket.address().port}`;
}
