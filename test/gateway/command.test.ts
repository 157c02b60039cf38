import { createPrivateKey } from "node:crypto";
import { copyFileSync, readdirSync, readFileSync, statSync } from "node:fs";
import { basename, join } from "node:path";
import { beforeAll, describe, expect, it } from "vitest";
import { systemClock } from "../../src/base/time.js";
import { freshNonce } from "../../src/cmp/message.js";
import { generatePrivateKey } from "../../src/crypto/generation.js";
import { softwareSigner } from "../../src/crypto/signer.js";
import { openClientKey } from "../../src/gateway/link/client-key.js";
import { certificatesPem } from "../../src/x509/certificate.js";
import { subjectAltName } from "../../src/x509/extensions.js";
import { readCertificates } from "../../src/x509/files.js";
import { ip, pgpRequest, revocationOf, testCa, vouched, x509Request } from "../support/ca.js";
import { bin, certbridge, cliGateway, cliNode, pinGateway } from "../support/cli.js";
import { pgpKey, x509 } from "../support/keys.js";
import { describeWith, freePort, succeed } from "../support/programs.js";
import { scratchFile, scratchFolder } from "../support/scratch.js";
import { ask, errorIn, form, postCmp, serving } from "./support.js";

// The built command.

const world = await testCa({ time: systemClock() });
const root = join(world.ca.folder, "root.pem");
const ordinary = await serving(world);
const genm = { kind: "genm", value: [] };

it.each([
  [[], 2, /--upstream.*--trust/],
  [["--upstream", "ftp://ca", "--trust", root], 2, /http or https/],
  [["--upstream", ordinary.url, "--trust", scratchFile()], 1, /no such file/],
  [
    ["--upstream", ordinary.url, "--trust", scratchFile(certificatesPem([(await x509("CN=Other")).certificate]))],
    1,
    /not under the root in --trust/,
  ],
  [["--upstream", `${ordinary.url}/pki`, "--trust", root], 1, /no certbridge CA.*404/],
  [["--upstream", ordinary.url, "--trust", root, "--client-key", scratchFile()], 2, /must be an https/],
  [["--upstream", ordinary.url, "--trust", root, "--https", "127.0.0.1:0"], 2, /together/],
  [["--upstream", ordinary.url, "--trust", root, "--listen", new URL(ordinary.url).host], 1, /another program/],
  [["--client-key", root, "--print-fingerprint"], 1, /no unencrypted private key/],
])("names what is wrong at its start: %#", async (flags, status, cause) => {
  const result = await certbridge(["gateway", ...flags, "--json"]);
  expect([result.status, JSON.parse(result.stdout).error.message]).toEqual([status, expect.stringMatching(cause)]);
});

it("starts while the CA is away, and does not forward to another CA that turns up in its place", async () => {
  const [port, other] = [await freePort(), await testCa({ time: systemClock() })];
  const gateway = await cliGateway(["--upstream", `http://127.0.0.1:${port}`, "--trust", root]);
  const message = await (await other.holder()).encode(genm);
  expect(errorIn(await postCmp(gateway.url, message)).failInfo).toBe("systemUnavail");
  expect(JSON.parse((await ask(gateway.url, "/healthz")).text)).toEqual({ status: "ok", upstream: "away" });
  await serving(other, {}, { host: "127.0.0.1", port });
  await expect.poll(() => gateway.log, { timeout: 20_000 }).toMatch(/not under the root in --trust/);
  expect([errorIn(await postCmp(gateway.url, message)).failInfo, (await ask(gateway.url, "/root.pem")).status]).toEqual(
    ["systemUnavail", 503],
  );
  expect(await gateway.stop()).toBe(0);
});

it("serves HTTPS in front of an ordinary CA's HTTPS, and has loaded no code of a CA's by then", async () => {
  const key = await generatePrivateKey("p256");
  const { certificate } = await x509("CN=Front", {
    signer: softwareSigner(key),
    notBefore: systemClock() - 60,
    extensions: [subjectAltName.create([ip(127, 0, 0, 1)])],
  });
  const [cert, keyFile] = [
    scratchFile(certificatesPem([certificate])),
    scratchFile(key.export({ type: "pkcs8", format: "pem" })),
  ];
  const node = cliNode({ CERTBRIDGE_PASSPHRASE: "passphrase" }, (await testCa({ time: systemClock() })).ca.folder);
  node.configure((text) => `${text}\n[server.https]\nlisten = "127.0.0.1:0"\nnames = ["127.0.0.1"]`);
  await node.start();

  // The inspector is told of every script that V8 compiles, however it was loaded.
  const record = scratchFile();
  const spy = scratchFile(`process.on("exit", () => {
    const [session, urls] = [new (require("node:inspector").Session)(), []];
    session.connect();
    session.on("Debugger.scriptParsed", ({ params }) => urls.push(params.url)).post("Debugger.enable");
    require("node:fs").writeFileSync(${JSON.stringify(record)}, JSON.stringify(urls));
  });`);
  const https = ["--https", "127.0.0.1:0", "--https-certificate", cert, "--https-key", keyFile];
  const gateway = await cliGateway(["--upstream", node.httpsUrl, "--trust", node.root, ...https], {
    env: { NODE_OPTIONS: `--require ${spy}` },
  });
  const trust = { ca: readFileSync(cert) };
  expect((await ask(gateway.httpsUrl, "/root.pem", trust)).text).toBe(readFileSync(node.root, "utf8"));
  expect(
    (
      await postCmp(
        gateway.httpsUrl,
        await (await world.pgpHolder(undefined, {}, { created: systemClock() - 9 })).encode(genm),
        trust,
      )
    ).status,
  ).toBe(200);
  for (const path of ["/pks/add", "/revocation", "/", "/ocsp"]) await ask(gateway.url, path, form({ text: "x" }));
  expect(await gateway.stop()).toBe(0);

  const parts = JSON.parse(readFileSync("dist/bundle/parts.json", "utf8"));
  const loaded = JSON.parse(readFileSync(record, "utf8")).flatMap((url) =>
    url.includes("/dist/bundle/") ? parts[basename(url)] : url,
  );
  const isOfCa = (file) =>
    /\/dist\/(ca|admin|store|directory)\/|\/node_modules\/(better-sqlite3|pg|kysely|pkcs11js|express)/.test(file);
  expect(loaded).toEqual(
    expect.arrayContaining([
      expect.stringMatching(/dist\/gateway\/routes/),
      expect.stringMatching(/node_modules\/pino\//),
    ]),
  );
  expect(Object.values(parts).flat().some(isOfCa)).toBe(true);
  expect(loaded.filter(isOfCa)).toEqual([]);
});

describe("a thief with every file of a gateway", () => {
  const home = scratchFolder();
  let [node, holder, pgp, gateway, client] = [];
  beforeAll(async () => {
    node = cliNode({ CERTBRIDGE_PASSPHRASE: "passphrase" }, world.ca.folder);
    const key = join(home, "gateway.key");
    const { stdout } = await certbridge(["gateway", "--client-key", key, "--print-fingerprint", "--json"]);
    await pinGateway(node, "127.0.0.1", key);
    expect(readFileSync(join(node.folder, "certbridge.toml"), "utf8")).toContain(JSON.parse(stdout).fingerprint);
    node.configure((text) => text.replace("[server]", "[server]\nmax_failed_authentications = 0"));
    await node.start("--workers", "2");
    copyFileSync(root, join(home, "root.pem"));
    const env = { HOME: home, TMPDIR: home, XDG_DATA_HOME: home, XDG_CACHE_HOME: home, XDG_CONFIG_HOME: home };
    const flags = ["--upstream", node.httpsUrl, "--trust", "root.pem", "--client-key", "gateway.key"];
    gateway = await cliGateway(flags, { env, cwd: home });

    // It has been at work, so that whatever it writes is there.
    client = await world.credential();
    [holder, pgp] = [
      await world.holder(),
      await world.pgpHolder(["Ann <ann@example.org>"], {}, { created: systemClock() - 9 }),
    ];
    const requests = await Promise.all(
      Array.from({ length: 8 }, async () => client.encode({ kind: "ir", value: [await x509Request()] })),
    );
    for (const { content } of await Promise.all(requests.map((bytes) => postCmp(gateway.url, bytes))))
      expect(world.read(content, client.macKey).certificate).toBeDefined();
    expect(await gateway.stop()).toBe(0);
  });

  it("finds a root certificate and one key, which only its owner could read, and no secret in the log", () => {
    expect(readdirSync(home, { recursive: true }).sort()).toEqual(["gateway.key", "root.pem"]);
    expect(statSync(join(home, "gateway.key")).mode & 0o777).toBe(0o600);
    expect([gateway.log.includes("Forwarded"), gateway.log.includes(client.secret)]).toEqual([true, false]);
  });

  it("gets no certificate and revokes none, though the CA admits the key", async () => {
    const files = readdirSync(home).map((name) => readFileSync(join(home, name), "utf8"));
    const { cert, key } = await openClientKey(join(home, "gateway.key"));
    const [signer, [own]] = [softwareSigner(createPrivateKey(key)), readCertificates(Buffer.from(cert))];
    const dated = { signer, notBefore: systemClock() - 60 };
    const asOpenPgp = await pgpKey({ signer, created: systemClock() - 9 });
    const posing = async (subject, fields = {}) =>
      world.withCertificate(signer, (await x509(subject, { ...dated, ...fields })).certificate);
    const senders = [
      world.withCertificate(signer, own),
      world.withCertificate(signer, holder.certificate),
      world.withCertificate(signer, world.ca.root.certificate),
      await posing(world.ca.root.certificate.subject),
      await posing(holder.certificate.subject, {
        serial: BigInt(`0x${holder.certificate.serial}`),
        issuer: { name: holder.certificate.issuer, signer },
      }),
      world.withOpenPgp(asOpenPgp),
      ...files.map((text) => world.withSecret(client.reference, text)),
    ];
    const request = await x509Request({ signer });
    const transactionID = freshNonce();
    const bodies = [
      ...["ir", "cr", "kur", "ccr"].map((kind) => ({ kind, value: [request] })),
      { kind: "ir", value: [await vouched(request)] },
      { kind: "ir", value: [pgpRequest(await asOpenPgp.certificate("Eve <eve@example.org>"))] },
      { kind: "nested", value: [await senders[0].encode({ kind: "ir", value: [request] }, { transactionID })] },
      ...[0, 1].flatMap((reason) => [revocationOf(holder.certificate, reason), revocationOf(pgp.key, reason)]),
    ];
    const [before, tls] = [
      await world.count(),
      { ca: readFileSync(root), cert, key, headers: { "x-forwarded-for": "127.0.0.1" } },
    ];
    for (const sender of senders)
      for (const body of bodies) {
        const { status, content } = await postCmp(
          node.httpsUrl,
          await sender.encode(body, body.kind === "nested" ? { transactionID } : {}),
          tls,
        );
        expect([status, world.read(content)]).toMatchObject([
          200,
          { status: 2, failInfo: expect.stringMatching(/signerNotTrusted|badMessageCheck/) },
        ]);
      }
    expect([await world.count(), await world.statuses(holder, pgp)]).toEqual([before, ["valid", "valid"]]);
    // The same connection does carry a revocation from one who may.
    await postCmp(node.httpsUrl, await holder.encode(revocationOf(holder.certificate)), tls);
    expect(await world.statuses(holder)).toEqual(["revoked"]);
  });
});

describeWith(["systemd-analyze"], "the gateway's unit", () => {
  it("is one that systemd reads without a complaint", async () => {
    const unit = `${scratchFile()}.service`;
    copyFileSync(
      scratchFile(
        readFileSync("ca-config/certbridge-gateway.service", "utf8").replace("/usr/local/bin/certbridge", bin),
      ),
      unit,
    );
    expect((await succeed("systemd-analyze", ["verify", "--man=no", unit])).output).not.toContain(basename(unit));
  });
});
