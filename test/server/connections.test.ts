import { subscribe, unsubscribe } from "node:diagnostics_channel";
import { EventEmitter, once } from "node:events";
import { connect } from "node:net";
import { text } from "node:stream/consumers";
import { connect as connectTls } from "node:tls";
import { pino } from "pino";
import { describe, expect, it, vi } from "vitest";
import { openClientKey } from "../../src/gateway/link/client-key.js";
import { Connections, maximumConnections } from "../../src/server/runtime/connections.js";
import { createPlainServer, drain, listenOnBoth } from "../../src/server/runtime/listener.js";
import { maximumPipelined } from "../../src/server/runtime/pipelining.js";
import { ask, gatewayTo, loopback, serving } from "../gateway/support.js";
import { testCa } from "../support/ca.js";
import { onCleanUp, scratchFile } from "../support/scratch.js";

const crowder = "127.0.0.7";
const get = (path, more = "") => `GET ${path} HTTP/1.1\r\nHost: x\r\n${more}\r\n`;
const anyCertificate = { rejectUnauthorized: false };

async function opened(url, { isTls = url.startsWith("https") } = {}) {
  const address = { host: "127.0.0.1", port: Number(new URL(url).port), localAddress: crowder };
  const socket = isTls ? connectTls({ ...address, ...anyCertificate }) : connect(address);
  onCleanUp(() => void socket.destroy());
  await once(socket, isTls ? "secureConnect" : "connect");
  return socket.on("error", () => undefined);
}

const closing = (socket) => new Promise((resolve) => socket.resume().once("close", resolve));

const world = await testCa();

async function ca(options?) {
  const logged = [];
  const log = pino({}, { write: (line) => logged.push(JSON.parse(line)) });
  const { url, httpsUrl } = await serving({ ...world, log }, options);
  return { url: httpsUrl ?? url, logged };
}

describe.each([
  ["the CA", () => ca()],
  ["the CA over HTTPS", () => ca({ https: loopback })],
  ["a gateway", async () => gatewayTo(world, (await ca()).url)],
])("%s", (_, start) => {
  const warnings = ({ logged }, pattern) => logged.filter(({ msg }) => pattern.test(msg)).map(({ address }) => address);

  it("answers a pipeline within the limit, in order and with its bodies", async () => {
    const socket = await opened((await start()).url);
    const post = `POST /ocsp HTTP/1.1\r\nHost: x\r\nContent-Length: 100000\r\n\r\n${"x".repeat(100_000)}`;
    const middle = get("/chain.pem").repeat(maximumPipelined - 3);
    socket.write(get("/nothing") + middle + post + get("/nothing", "Connection: close\r\n"));
    const statuses = [...(await text(socket)).matchAll(/HTTP\/1\.1 (\d+)/g)].map(([, status]) => Number(status));
    expect(statuses).toEqual([404, ...Array(maximumPipelined - 2).fill(200), 404]);
  });

  it.each([
    ["for a file", get("/chain.pem")],
    ["that Node.js refuses by itself", "GET / HTTP/1.1\r\n\r\n"],
    ["with an unknown expectation", get("/", "Expect: more\r\n")],
  ])("stops reading a flood of requests %s, and logs it once", async (_, request) => {
    const server = await start();
    const parsed = new Map();
    const count = ({ socket }) => parsed.set(socket, (parsed.get(socket) ?? 0) + 1);
    subscribe("http.server.request.start", count);
    for (const socket of [await opened(server.url), await opened(server.url)]) {
      socket.write(request.repeat(5000));
      await closing(socket);
    }
    unsubscribe("http.server.request.start", count);
    expect(Math.max(...parsed.values())).toBe(maximumPipelined + 1);
    expect(warnings(server, /unanswered requests/)).toEqual([crowder]);
    expect((await ask(server.url, "/healthz", anyCertificate)).status).toBe(200);
  });

  it("serves another address while one holds every connection, and logs that once", async () => {
    const server = await start();
    const sockets = [];
    const closed = () => sockets.filter((socket) => socket.closed).length;
    for (let count = 0; count < maximumConnections + 50; count++) {
      const socket = await opened(server.url, { isTls: false });
      if (server.url.startsWith("http:")) socket.write("POST /ocsp HTTP/1.1\r\nHost: x\r\nContent-Length: 100\r\n\r\n");
      sockets.push(socket.resume());
    }
    await vi.waitFor(() => expect(closed()).toBe(50), 15_000);
    expect((await ask(server.url, "/healthz", anyCertificate)).status).toBe(200);
    await vi.waitFor(() => expect([closed(), sockets[0].closed]).toEqual([51, true]), 15_000);
    expect(warnings(server, /All connections/)).toEqual([crowder]);
    for (const socket of sockets) socket.destroy();
  });
});

async function caWith(settings, options?) {
  const other = await testCa();
  Object.assign(other.ca.config.server, settings);
  return serving(other, options);
}

async function caWithGateway() {
  const { fingerprint, cert, key } = await openClientKey(scratchFile());
  const { httpsUrl } = await caWith({ gateways: [fingerprint] }, { https: loopback });
  expect((await ask(httpsUrl, "/root.pem", { ...anyCertificate, cert, key, from: crowder })).status).toBe(200);
  return { url: httpsUrl };
}

it.each([
  ["a CA's proxy", () => caWith({ trusted_proxies: [crowder] })],
  ["a CA's gateway", caWithGateway],
  ["a gateway's proxy", async () => gatewayTo(world, (await ca()).url, { trustedProxies: [crowder] })],
])("takes no connection from %s for a stranger", async (_, start) => {
  const { url } = await start();
  const sockets = [];
  for (let count = 0; count <= maximumConnections; count++) sockets.push(await opened(url, { isTls: false }));
  await closing(sockets.at(-1));
  await expect(ask(url, "/healthz", anyCertificate)).rejects.toMatchObject({ code: "ECONNRESET" });
  for (const socket of sockets) socket.destroy();
});

it("starts on a pipelined request only once the one before it is answered", async () => {
  const events = [];
  const server = createPlainServer((request, response) => {
    events.push(`start ${request.url}`);
    response.on("finish", () => events.push(`end ${request.url}`));
    setImmediate(() => response.end());
  });
  const { url } = await listenOnBoth([server, loopback], undefined, {
    ...world.ca,
    log: world.log,
    isSpared: () => false,
  });
  const socket = await opened(url);
  socket.write(get("/1") + get("/2", "Connection: close\r\n"));
  await closing(socket);
  await drain(server);
  expect(events).toEqual(["start /1", "end /1", "start /2", "end /2"]);
});

describe("a listener with four connections", () => {
  const [proxy, a, b, c] = ["192.0.2.9", "192.0.2.1", "192.0.2.2", "192.0.2.3"];
  const peer = (remoteAddress) => Object.assign(new EventEmitter(), { remoteAddress, destroy: vi.fn() });

  it.each([
    ["lets one address have them all", [a, a, a, a], []],
    ["refuses the address that holds most", [a, a, a, b, a], [4]],
    ["takes the oldest from that address for another", [b, a, a, a, c], [1]],
    ["stops taking once the shares are even", [a, a, a, a, b, b, b], [0, 1, 6]],
    ["counts an IPv6 /64 as one", [a, "2001:db8::1", "2001:db8::2", b, c], [1]],
    ["tells IPv4 addresses apart on an IPv6 port", [a, a, a, a, b].map((each) => `::ffff:${each}`), [0]],
    ["takes none from a proxy", [proxy, proxy, proxy, proxy, a, proxy], [4, 5]],
    ["makes room for a proxy", [proxy, proxy, proxy, a, proxy], [3]],
  ])("%s", (_, addresses, dropped) => {
    const connections = new Connections((address) => address === proxy, 4);
    const sockets = addresses.map(peer);
    for (const socket of sockets) connections.admit(socket);
    expect(sockets.flatMap(({ destroy }, index) => (destroy.mock.calls.length > 0 ? index : []))).toEqual(dropped);
  });

  it("has room again after a connection has closed, and counts a dropped one only once", () => {
    const connections = new Connections(() => false, 4);
    const sockets = [a, a, a, a, a].map(peer);
    for (const socket of sockets) connections.admit(socket);
    for (const socket of sockets.slice(3)) socket.emit("close");
    expect([connections.admit(peer(a)), connections.admit(peer(a))]).toEqual([
      undefined,
      { address: a, connections: 5 },
    ]);
  });
});
