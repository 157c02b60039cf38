// A CA and a gateway in this process, with a tap between them that shows what passes, and breaks the link on demand.

import { once } from "node:events";
import { createServer, request as httpRequest } from "node:http";
import { request as httpsRequest } from "node:https";
import { buffer } from "node:stream/consumers";
import { pino } from "pino";
import { expect, vi } from "vitest";
import { decodeMessage, mediaType } from "../../src/cmp/message.js";
import { digest } from "../../src/crypto/hashes.js";
import { keyToSpki } from "../../src/crypto/spki.js";
import { bigInteger, objectIdentifier, writeElement } from "../../src/der/index.js";
import { startGateway } from "../../src/gateway/gateway.js";
import { startServer } from "../../src/server/server.js";
import { onCleanUp } from "../support/scratch.js";

export const loopback = { host: "127.0.0.1", port: 0 };

/** Unlike `fetch`, it sends the path and the headers as they are. `from` is another loopback address. */
export async function ask(
  origin,
  path,
  { method = undefined, headers = {}, body = undefined, from = undefined, ...tls } = {},
) {
  const options = {
    path,
    method: method ?? (body ? "POST" : "GET"),
    headers,
    agent: false,
    localAddress: from,
    ...tls,
  };
  const request = (origin.startsWith("https") ? httpsRequest : httpRequest)(origin, options).end(body);
  const [response] = await once(request, "response");
  request.on("error", () => undefined);
  const content = await buffer(response);
  return { status: response.statusCode, headers: response.headers, content, text: content.toString() };
}

export const postCmp = (origin, body, { path = "/.well-known/cmp", headers = {}, ...rest } = {}) =>
  ask(origin, path, { body, headers: { "content-type": mediaType, ...headers }, ...rest });

/** An error message that may be unprotected. */
export function errorIn({ status, content }) {
  const { header, body, protection } = decodeMessage(content);
  const { failInfo, statusString } = body.value.value.pKIStatusInfo;
  return {
    status,
    isProtected: Boolean(protection),
    failInfo: failInfo.join(),
    text: statusString.join(),
    ...header.value,
  };
}

export async function serving(world, options?, listen = loopback) {
  const server = await startServer(world.ca, listen, world.log, options);
  onCleanUp(server.close);
  return server;
}

/** `tap.act` may answer in the CA's place. It gets the response, and a function that asks the CA. */
async function tapTo(origin) {
  const tap = { seen: [], act: undefined, url: "", connections: 0, ...{ refuse, listen } };
  const server = createServer(async (request, response) => {
    const { method, url, headers } = request;
    const seen = { method, url, headers, body: await buffer(request), status: undefined };
    tap.seen.push(seen);
    const deliver = () =>
      ask(origin, url, { method, headers: { ...headers, connection: "close" }, body: seen.body }).catch(
        () => void response.destroy(),
      );
    const answer = await (tap.act ? tap.act(response, deliver, seen) : deliver());
    if (answer?.status === undefined) return;
    seen.status = answer.status;
    const { connection: _, ...passed } = answer.headers ?? {};
    response.writeHead(answer.status, passed).end(answer.content);
  }).on("connection", () => tap.connections++);
  async function listen() {
    if (server.listening) return;
    await once(server.listen(tap.url ? Number(new URL(tap.url).port) : 0, "127.0.0.1"), "listening");
    tap.url = `http://127.0.0.1:${server.address().port}`;
  }
  function refuse() {
    server.close().closeAllConnections();
  }
  await listen();
  onCleanUp(refuse);
  return tap;
}

export async function gatewayTo(world, upstream, options = {}) {
  const logged = [];
  const settings = {
    upstream: new URL(upstream),
    trusted: [world.ca.root.certificate],
    listen: loopback,
    trustedProxies: [],
    metricsFrom: ["127.0.0.1"],
    maxFailures: 0,
    maxRequests: 8,
    crlBytes: 2 ** 24,
    lookupBytes: 2 ** 20,
    clock: () => world.clock.now,
    ...options,
  };
  const gateway = await startGateway(settings, pino({}, { write: (line) => logged.push(JSON.parse(line)) }));
  onCleanUp(gateway.close);
  return {
    ...gateway,
    logged,
    ask: (path, options?) => ask(gateway.url, path, options),
    post: (bytes, options?) => postCmp(gateway.url, bytes, options),
    untilUpstream: (upstream) =>
      vi.waitFor(
        async () => expect(JSON.parse((await ask(gateway.url, "/healthz")).text)).toEqual({ status: "ok", upstream }),
        20_000,
      ),
  };
}

/** It is handed over once it has stocked its cache. */
export async function tapped(world, { prefix = "", ...options } = {}) {
  const ca = await serving(world);
  const tap = await tapTo(ca.url);
  const gateway = await gatewayTo(world, tap.url + prefix, options);
  const isStocked = () =>
    tap.seen.some(({ url }) => url.endsWith("/crls.pem")) && tap.seen.every(({ status }) => status);
  await vi.waitFor(() => expect(isStocked()).toBe(true), 20_000);
  /** What reached the CA during `work`, but for the gateway's own questions. */
  async function forwarded(work) {
    const start = tap.seen.length;
    const result = await work();
    return [result, tap.seen.slice(start).filter(({ headers }) => headers["x-forwarded-for"])];
  }
  return { ...gateway, ca, tap, forwarded };
}

const sequence = (...parts) => writeElement(0x30, parts);

const hashOids = { sha1: "1.3.14.3.2.26", sha256: "2.16.840.1.101.3.4.2.1" };

export function statusRequest({ subject, publicKey }, serial, nonce?, hash = "sha1") {
  const hashed = [subject.der, keyToSpki(publicKey).subjectPublicKey].map((each) =>
    writeElement(4, [digest(hash, each)]),
  );
  const id = sequence(
    sequence(objectIdentifier.write(hashOids[hash])),
    ...hashed,
    bigInteger.write(BigInt(`0x${serial}`)),
  );
  const extension =
    nonce && sequence(objectIdentifier.write("1.3.6.1.5.5.7.48.1.2"), writeElement(4, [writeElement(4, [nonce])]));
  return sequence(sequence(sequence(sequence(id)), ...(nonce ? [writeElement(0xa2, [sequence(extension)])] : [])));
}

export const form = (fields) => ({
  body: new URLSearchParams(fields).toString(),
  headers: { "content-type": "application/x-www-form-urlencoded" },
});
