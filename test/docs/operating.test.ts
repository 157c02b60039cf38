import { readCertificates } from "../../src/x509/files.js";
// The how-to pages on running the CA itself.

import { X509Certificate } from "node:crypto";
import { readdirSync, readFileSync, symlinkSync } from "node:fs";
import { join, resolve } from "node:path";
import { expect } from "vitest";
import { newDatabase } from "../support/databases.js";
import { node24, peer } from "../support/node24.js";
import { freePort } from "../support/programs.js";
import { scratchFile, scratchFolder } from "../support/scratch.js";
import { answering, describePage, eventually, hsmModule, port, url } from "./page.js";
import {
  bootstrapped,
  configure,
  enrolGnupg,
  enrolX509,
  fetchKey,
  newOperator,
  operatorOfOwnCa,
  outsideRoot,
  passphrase,
  secretIn,
  serve,
  verdict,
  x509Enrolment,
} from "./prerequisites.js";

const rootKeysIn = (folder) => readdirSync(folder).filter((name) => /^root-\w+\.json$/.test(name));

/** Enrols `gw.pem` at a CA that the page made itself. */
async function enrolGateway(operator) {
  operator.write("gw.secret", secretIn(await operator.shell("certbridge credential add gw --allow gw.example.org")));
  await operator.shell(x509Enrolment("gw", "gw.example.org", "gw", "gw.secret"));
}

describePage("how-to/run-in-production.md", [], async (page) => {
  const [operator, httpsPort] = [page.person(), await freePort()];
  const [safe, units] = ["/media/safe", "/etc/systemd/system", "/var/lib"].map((path) => page.systemFolder(path));
  symlinkSync(resolve("ca-config"), operator.path("ca-config"));
  page.fill({
    "0.0.0.0:80": `127.0.0.1:${port}`,
    "0.0.0.0:443": `127.0.0.1:${httpsPort}`,
    "https://ca.example.org": `https://127.0.0.1:${httpsPort}`,
  });

  await operator.follow("init");
  await operator.follow("first.backup");
  expect([rootKeysIn(join(operator.env.CERTBRIDGE_DIR, "keys")).length, rootKeysIn(safe).length]).toEqual([0, 1]);

  configure(operator, page.snippet("toml"));
  await operator.follow("systemctl enable");
  expect(page.recorded()).toEqual([
    "useradd --system certbridge",
    `chown -R certbridge: ${operator.env.CERTBRIDGE_DIR}`,
    "systemctl enable --now certbridge",
  ]);
  // In systemd's place: the variable names where it puts the file that LoadCredential names.
  const unit = page.localised(readFileSync(join(units, "certbridge.service"), "utf8"));
  const [, credential] = /^LoadCredential=passphrase:(.*)/m.exec(unit);
  const service = page
    .person()
    .start(/^ExecStart=(.*)/m.exec(unit)[1].replace(/\$\{CREDENTIALS_DIRECTORY\}\/passphrase/, credential));
  await answering(url);
  expect(await operator.follow("/healthz")).toContain('"ok"');

  await enrolGateway(operator);
  expect(await operator.follow("status")).toMatch(/Health: +good/);
  const crls = () => operator.shell(`curl -fsS ${url}/crls.pem`);
  const before = await crls();
  await operator.follow("root-crl");
  expect(await crls()).not.toBe(before);
  expect(await verdict(operator, "gw.pem", "$CERTBRIDGE_DIR/root.pem")).toContain(": OK");

  operator.write("serve.log", (await service.stop()).output);
  expect(await operator.shell("certbridge audit verify --checkpoint serve.log")).toContain("intact");
});

describePage("how-to/run-a-gateway.md", [], async (page) => {
  const [operator, front] = [await operatorOfOwnCa(page), page.person()];
  const [plain, secure] = [`127.0.0.1:${await freePort()}`, `127.0.0.1:${await freePort()}`];
  const units = page.systemFolder("/etc/systemd/system");
  symlinkSync(resolve("ca-config"), front.path("ca-config"));
  front.write("root.pem", readFileSync(join(operator.env.CERTBRIDGE_DIR, "root.pem")));
  page.fill({
    GATEWAY_FINGERPRINT: (await front.follow("--print-fingerprint")).trim(),
    "127.0.0.1:8290": plain,
    "0.0.0.0:8443": secure,
    "ca.internal:8443": secure,
    "ca.internal": "127.0.0.1",
    "0.0.0.0:80": `127.0.0.1:${port}`,
  });

  configure(operator, page.snippet("toml"));
  await operator.follow("systemctl restart");
  operator.start("exec certbridge serve --workers 1");
  await answering(`http://${plain}`);
  expect((await fetch(`http://${plain}/root.pem`)).status).toBe(403);

  await front.follow("systemctl enable");
  // In systemd's place, as above.
  const unit = page.localised(readFileSync(join(units, "certbridge-gateway.service"), "utf8"));
  const credentialFor = (_, name) => new RegExp(`^LoadCredential=${name}:(.*)`, "m").exec(unit)[1];
  front.start(/^ExecStart=(.*)/m.exec(unit)[1].replace(/\$\{CREDENTIALS_DIRECTORY\}\/(\w+)/g, credentialFor));
  expect(await front.follow("/healthz")).toContain('"upstream":"up"');
  await enrolGateway(operator);
  expect(await verdict(operator, "gw.pem", "$CERTBRIDGE_DIR/root.pem")).toContain(": OK");
});

describePage("how-to/use-postgresql.md", ["postgres"], async (page) => {
  const [operator, second] = [await operatorOfOwnCa(page), page.person({ CERTBRIDGE_PASSPHRASE: passphrase })];
  const secondAddress = `127.0.0.1:${await freePort()}`;
  page.fill({
    "postgres://certbridge@db.example.org/certbridge?sslmode=verify-full": await newDatabase("postgres"),
    "0.0.0.0:8290": secondAddress,
  });

  await operator.follow("move");
  const first = await serve(operator);
  expect(await operator.follow("status")).toMatch(/Health: +good\nDatabase: +postgres/);
  // Its credential was made before the move.
  await enrolX509(operator, "gw", "gw.example.org");

  await operator.follow("node.tar.gz");
  operator.give(second, "node.tar.gz");
  second.begin("serve");
  await answering(`http://${secondAddress}`);
  await first.stop();
  await operator.shell(`openssl cmp -cmd kur -server http://${secondAddress}/.well-known/cmp -trusted ca/root.pem \\
    -cert gw.pem -key gw.key -certout renewed.pem`);
});

describePage("how-to/use-an-hsm.md", [hsmModule, "softhsm2-util"], async (page) => {
  const env = { SOFTHSM2_CONF: scratchFile(`directories.tokendir = ${scratchFolder()}\n`) };
  const [operator, earlier] = [newOperator(page, env), await operatorOfOwnCa(page, env)];
  for (const [label, file] of Object.entries({ certbridge: "daily.pin", "certbridge-root": "root.pin" })) {
    await operator.shell(`softhsm2-util --init-token --free --label ${label} --pin ${label}-pin --so-pin officer`);
    operator.write(file, `${label}-pin\n`);
    operator.give(earlier, file);
  }
  const keysInHsm = (status) => status.match(/key in .*(HSM|token)/g);

  await operator.follow("init");
  expect(keysInHsm(await operator.follow("status"))).toHaveLength(6);
  expect(rootKeysIn(operator.path("ca/keys"))).toEqual([]);
  const server = operator.begin("serve");
  await answering(url);
  await enrolGateway(operator);
  expect(await verdict(operator, "gw.pem", "ca/root.pem")).toContain(": OK");
  await server.stop();

  configure(earlier, page.snippet("toml"));
  await earlier.follow("rollover root");
  expect(keysInHsm(await earlier.shell("certbridge status"))).toHaveLength(6);
});

describePage("how-to/under-an-outside-root.md", [], async (page) => {
  const [operator, owner] = [newOperator(page), page.person()];
  await outsideRoot(owner, "company-root");

  await operator.follow("--request issuing.csr");
  operator.give(owner, "issuing.csr");
  await owner.follow("openssl req");
  const signing = page.next("openssl x509 -req");
  await owner.shell(signing);
  owner.give(operator, "issuing.pem", "company-root.pem");
  await operator.follow("--certificate issuing.pem");

  await operator.follow("--request next.csr");
  operator.give(owner, "next.csr");
  await owner.shell(signing.replaceAll("issuing.", "next."));
  owner.give(operator, "next.pem");
  await operator.follow("--certificate next.pem");

  await serve(operator);
  await enrolGateway(operator);
  expect(await operator.shell("openssl verify -CAfile company-root.pem -untrusted next.pem gw.pem")).toContain(": OK");
});

describePage("how-to/back-up-and-restore.md", [], async (page) => {
  const operator = await operatorOfOwnCa(page);
  const server = await serve(operator);
  await enrolX509(operator, "gw", "gw.example.org");

  await operator.follow("certbridge backup");
  await operator.shell("certbridge offboard gw.example.org --yes");
  expect(await operator.follow("--checkpoint")).toContain("intact");
  // The backup is older than the revocation.
  const { status, stdout, output } = await operator.begin("restore").ended;
  expect(status, output).toBe(0);
  expect(stdout).toMatch(/intact.*valid .*gw\.example\.org/s);
  expect(output).toContain("staff");

  await server.stop();
  await operator.follow("offboard", "credential remove");
  operator.env.CERTBRIDGE_DIR = operator.path("restored");
  await serve(operator);
  expect(await verdict(operator, "gw.pem", "ca/root.pem")).toContain("certificate revoked");
});

describePage("how-to/replace-a-ca-key.md", [], async (page) => {
  const [operator, safe] = [await operatorOfOwnCa(page), page.systemFolder("/media/safe")];
  await serve(operator);
  const holder = await bootstrapped(page);
  await enrolX509(holder, "gw", "gw.example.org");
  const alice = await enrolGnupg(holder, "Alice <alice@example.org>");
  await operator.shell(`mv ca/keys/root-*.json ${safe}`);
  const [firstRootKey] = rootKeysIn(safe);
  page.fill({ "root-ID.json": firstRootKey });

  /** Runs the next block, and waits until the running server has followed it. */
  async function rollOver(words, path) {
    const published = async () => (await fetch(url + path, { headers: { connection: "close" } })).text();
    const before = await published();
    const printed = await operator.follow(words);
    await eventually(async () => expect(await published()).not.toBe(before));
    return printed;
  }
  const issuer = () => new X509Certificate(holder.read("gw.pem")).issuer;

  await rollOver("rollover issuing", "/chain.pem");
  expect(await verdict(holder, "gw.pem")).toContain(": OK");
  await holder.shell("certbridge renew gw.pem");
  expect(issuer()).toContain("Generation 2");
  await rollOver("rollover openpgp", "/ca.asc");
  await rollOver("rollover root", "/root.pem");
  expect(await verdict(holder, "gw.pem")).toContain(": OK");
  page.fill({ "root-ID.json": rootKeysIn(safe).find((name) => name !== firstRootKey) });

  await holder.shell(`certbridge renew gw.pem\ncurl -fsS -O ${url}/root.pem`);
  await rollOver("issuing --compromised", "/chain.pem");
  expect(await verdict(holder, "gw.pem")).not.toContain(": OK");
  await holder.follow("renew");
  expect(await verdict(holder, "gw.pem")).toContain(": OK");

  const printed = await rollOver("openpgp --compromised", "/ca.asc");
  const colleague = page.person();
  await colleague.shell(`curl -fsS ${url}/ca.asc | gpg --import`);
  await colleague.gpg(["--import-ownertrust"], `${/\(v4\): +(\w+)/.exec(printed)[1]}:6:\n`);
  await fetchKey(colleague, "alice@example.org");
  expect(Object.values(await colleague.gpg.validity(alice))).toEqual(["f"]);

  await rollOver("--without-old-root", "/root.pem");
  await enrolX509(holder, "new", "gw.example.org");
  expect(await verdict(holder, "new.pem")).not.toContain(": OK");
  expect(await verdict(holder, "new.pem", operator.path("ca/root.pem"))).toContain(": OK");
});

describePage("how-to/go-post-quantum.md", [node24], async (page) => {
  const operator = await operatorOfOwnCa(page);
  configure(operator, page.snippet("toml"));
  await serve(operator);
  const alice = await bootstrapped(page, { CERTBRIDGE_KEY_PASSPHRASE: "a long passphrase" });
  await enrolX509(alice, "old", "gw.example.org");
  alice.write(
    "alice.secret",
    secretIn(await operator.shell("certbridge credential add alice --allow alice@example.org --uses 3")),
  );
  await alice.follow("--key-type mlkem768");
  expect(await alice.shell("certbridge inspect alice.asc")).toContain("mlkem768-x25519");

  await operator.follow("rollover root");
  await eventually(async () =>
    expect(await (await fetch(`${url}/root.pem`)).text()).toBe(operator.read("ca/root.pem")),
  );
  await alice.follow("renew signing.pem");
  alice.write("new-root.pem", operator.read("ca/root.pem"));
  await alice.shell(`curl -fsS -O ${url}/chain.pem`);
  expect(await verdict(alice, "old.pem")).toContain(": OK");
  expect(await verdict(alice, "signing.pem")).not.toContain(": OK");
  for (const root of ["root.pem", "new-root.pem"]) {
    const paths = { root: alice.path(root), others: alice.path("chain.pem") };
    for (const name of ["old.pem", "signing.pem", "mail.pem"])
      expect(await peer("chain", { ...paths, pem: alice.path(name) }), `${name} under ${root}`).toBe(true);
  }
  expect(JSON.parse(alice.read("client.json")).root).toContain(alice.read("new-root.pem"));

  await alice.follow("--rekey");
  expect(readCertificates(Buffer.from(alice.read("old.pem")))[0].publicKey.type).toBe("mldsa65");
  const firstRelease = readFileSync(new URL("../fixtures/format-1/ca/certbridge.toml", import.meta.url), "utf8");
  for (const type of JSON.parse(/^key_types = (.*)/m.exec(firstRelease)[1]))
    expect(page.snippet("toml")).toContain(`"${type}"`);
});

describePage("how-to/acme.md", ["lego"], async (page) => {
  const [operator, server, secure] = [await operatorOfOwnCa(page), page.person(), `127.0.0.1:${await freePort()}`];
  configure(operator, `[server.https]\nlisten = "${secure}"\nnames = ["127.0.0.1"]`);
  await serve(operator);
  const printed = await operator.follow("--acme");
  const [KEY_ID, HMAC_KEY] = [/Key ID: +(\S+)/, /HMAC key: +(\S+)/].map((field) => field.exec(printed)[1]);
  const onLoopback = `--dns.resolvers ${secure} --http.port 127.0.0.1:${await freePort()} --http `;
  page.fill({ "https://ca.example.org": `https://${secure}`, KEY_ID, HMAC_KEY, "--http ": onLoopback });
  server.write("root.pem", operator.read("ca/root.pem"));
  await server.follow("lego");
  const certificate = ".lego/certificates/www.example.org.crt";
  expect(await verdict(server, certificate)).toContain(": OK");
  await operator.follow("offboard");
  expect(await verdict(server, certificate)).toContain("revoked");
});
