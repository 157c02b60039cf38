// The how-to pages on getting, using and ending certificates.

import { X509Certificate } from "node:crypto";
import { existsSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { freePort } from "../support/programs.js";
import { describePage, eventually, url } from "./page.js";
import {
  bootstrapped,
  configure,
  enrolGnupg,
  enrolmentAs,
  enrolX509,
  fetchKey,
  gnupgUser,
  newKey,
  operatorOfSharedCa,
  outsideRoot,
  restartSharedCa,
  secretIn,
  verdict,
  x509Enrolment,
} from "./prerequisites.js";

const [aliceId, bobId, carolId] = ["Alice <alice@example.org>", "Bob <bob@example.org>", "Carol <carol@example.org>"];
const nginx = "/usr/sbin/nginx";

const seconds = () => Math.floor(Date.now() / 1000);

const certificateIn = (person, file) => new X509Certificate(person.read(file));

/** The key IDs of all who have certified a key, without importing it. */
async function certifiersIn(person, source) {
  const packets = await person.shell(`${source} | gpg --list-packets`);
  return [...packets.matchAll(/keyid (\w{16})\n.*sigclass 0x1[0-3]/g)].map(([, keyId]) => keyId);
}

const served = (fingerprint) => `curl -fsS '${url}/pks/lookup?op=get&search=0x${fingerprint}'`;

describePage("how-to/sign-a-request.md", [nginx], async (page) => {
  const [operator, bob, httpsPort] = [await operatorOfSharedCa(page), page.person(), await freePort()];
  await operator.shell(`openssl req -new ${newKey} -subj /C=DE/CN=fw -keyout fw.key -out fw.csr`);
  expect(await operator.follow("--dry-run")).toMatch(/Name: +CN=fw,C=DE\nName: +fw\n/);
  await operator.follow("issue fw.csr");

  const temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map((kind) => `${kind}_temp_path ${kind};`);
  const site = `listen 127.0.0.1:${httpsPort} ssl; ssl_certificate fw.pem; ssl_certificate_key fw.key; return 200 hello;`;
  operator.write(
    "nginx.conf",
    `daemon off; pid nginx.pid; events {} http { access_log off; ${temporary.join(" ")} server { ${site} } }`,
  );
  operator.start(`exec ${nginx} -e stderr -p ${operator.folder} -c nginx.conf`);
  const visit = (host) =>
    operator.attempt(
      `curl -sS --noproxy '*' --cacert ca/root.pem --resolve ${host}:${httpsPort}:127.0.0.1 https://${host}:${httpsPort}/`,
    );
  for (const host of ["fw", "fw.example.org"])
    await eventually(async () => expect((await visit(host)).output).toBe("hello"));
  expect((await visit("other.example.org")).status).toBe(60);

  const fingerprint = await bob.gpg.generate(bobId);
  operator.write("bob.asc", await bob.gpg.exported(fingerprint));
  await operator.follow("issue bob.asc");
  const colleague = await gnupgUser(page);
  await colleague.gpg(["--import", operator.path("bob-certified.asc")]);
  expect(await colleague.gpg.validity(fingerprint)).toEqual({ [bobId]: "f" });
  // The other pages have a Bob of their own.
  await operator.shell(`certbridge revoke ${fingerprint} --reason superseded`);

  await operator.shell("certbridge issue fw.csr --validity 1d --yes");
  await operator.follow("reissue --due");
  const [renewed, ...others] = readdirSync(operator.path("renewed"));
  expect([certificateIn(operator, `renewed/${renewed}`).subjectAltName, others]).toEqual(["DNS:fw", []]);
});

describePage("how-to/smime-mail.md", [], async (page) => {
  // The variable answers the prompt for the file's passphrase.
  const [operator, carol] = [await operatorOfSharedCa(page), page.person({ CERTBRIDGE_KEY_PASSPHRASE: "typed" })];
  const held = async () =>
    new X509Certificate(await carol.shell("openssl pkcs12 -in carol.p12 -passin pass:typed -nokeys"));
  operator.write("staff.csv", page.snippet("csv"));
  await operator.follow("credential import");
  carol.write("carol.secret", /^carol[^,]*,(\w+)/m.exec(operator.read("secrets.csv"))[1]);
  await carol.follow("-o carol.p12");
  const first = await held();
  expect([first.subject, first.subjectAltName]).toEqual(["CN=Carol Meyer", "email:carol.meyer@example.org"]);
  await carol.follow("renew carol.p12");
  expect((await held()).publicKey.equals(first.publicKey)).toBe(true);
  await carol.follow("--rekey");
  expect((await held()).publicKey.equals(first.publicKey)).toBe(false);
  expect(readdirSync(carol.folder).filter((name) => name.startsWith("carol.old-"))).toHaveLength(1);
});

describePage("how-to/certify-gnupg-keys.md", [], async (page) => {
  const [operator, alice] = [await operatorOfSharedCa(page), page.person()];
  const fingerprint = await alice.gpg.generate(aliceId);
  await alice.gpg(["--quick-add-uid", fingerprint, "Alice <alice@home.example>"]);

  operator.write("team.csv", page.snippet("csv"));
  await operator.follow("credential import");
  alice.write("alice.secret", /^alice,(\w+)/m.exec(operator.read("secrets.csv"))[1]);
  await alice.follow("bootstrap", "enroll openpgp");
  const enrolled = seconds();
  const colleague = await gnupgUser(page);
  await fetchKey(colleague, "alice@example.org");
  expect(await colleague.gpg.validity(fingerprint)).toEqual({ [aliceId]: "f" });

  // Within the same second, the CA would make the very same signature.
  await eventually(() => expect(seconds()).toBeGreaterThan(enrolled));
  const before = await certifiersIn(alice, "gpg --export");
  await alice.follow("renew");
  expect(await certifiersIn(alice, "gpg --export")).toHaveLength(before.length + 1);
});

describePage("how-to/nginx-certificate.md", [nginx], async (page) => {
  const [operator, admin, httpsPort] = [await operatorOfSharedCa(page), page.person(), await freePort()];
  const [home, sites, cron] = ["/etc/nginx", "/etc/nginx/conf.d", "/etc/cron.d"].map((path) => page.systemFolder(path));
  const temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map((kind) => `${kind}_temp_path ${kind};`);
  writeFileSync(
    join(home, "nginx.conf"),
    `daemon off; pid nginx.pid; events {} http { access_log off; ${temporary.join(" ")} include conf.d/*.conf; }`,
  );
  admin.start(`exec ${nginx} -e stderr -p ${home} -c nginx.conf`);
  page.standIn("systemctl", `kill -HUP "$(cat ${home}/nginx.pid)"`);
  page.fill({ "listen 443": `listen 127.0.0.1:${httpsPort}` });

  async function servesTheFile() {
    const { serialNumber } = new X509Certificate(readFileSync(join(home, "tls", "www.pem")));
    const client = `openssl s_client -connect 127.0.0.1:${httpsPort} -CAfile ${operator.path("ca/root.pem")} \\
      -verify_hostname www.example.org -verify_return_error`;
    await eventually(async () =>
      expect(new X509Certificate(await admin.shell(client)).serialNumber).toBe(serialNumber),
    );
    return serialNumber;
  }

  admin.write("www.secret", secretIn(await operator.follow("credential add")));
  await admin.follow("enroll x509");
  writeFileSync(join(sites, "www.conf"), page.snippet("nginx"));
  await admin.follow("systemctl reload");
  const first = await servesTheFile();
  await admin.follow("renew");
  const second = await servesTheFile();

  await admin.follow("cron.d");
  const [, path, command] = /^(PATH=.*)\n(?:\S+ ){5}root (.*)\n$/.exec(readFileSync(join(cron, "renew-www"), "utf8"));
  const night = () => admin.shell(`${path}\n${command}`);
  await night();
  expect(await servesTheFile()).toBe(second);
  // It starts five minutes in the past, so it is due at once.
  await admin.shell(`certbridge renew ${home}/tls/www.pem --validity 2m`);
  await night();
  expect(new Set([first, second, await servesTheFile()]).size).toBe(3);
  expect(page.recorded()).toEqual(Array(3).fill("systemctl reload nginx"));
});

describePage("how-to/enrol-devices.md", [], async (page) => {
  const [operator, maker] = [await operatorOfSharedCa(page), page.person()];
  async function manufactured(root, serialNumber) {
    await outsideRoot(maker, root);
    await maker.shell(`openssl req -x509 ${newKey} -CA ${root}.pem -CAkey ${root}.key -addext basicConstraints=CA:FALSE \\
      -subj /O=Maker/serialNumber=${serialNumber} -keyout factory.key -out factory.pem`);
    const device = await bootstrapped(page);
    maker.give(device, "factory.key", "factory.pem");
    maker.give(operator, `${root}.pem`);
    return device;
  }
  const ask = (device, subject) =>
    device.attempt(`openssl genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-256 -out other.key
      openssl cmp -cmd ir -server ${url}/.well-known/cmp -trusted root.pem -cert factory.pem -key factory.key \\
        -subject ${subject} -newkey other.key -certout other.pem`);

  const device = await manufactured("maker-root", "sn17");
  await operator.follow("trust add maker-root.pem");
  await device.follow("-cmd ir");
  const first = certificateIn(device, "device.pem");
  expect(first.subjectAltName).toBe("DNS:sn17.devices.example.org");
  expect((await ask(device, "/CN=sn18.devices.example.org")).output).toContain("notAuthorized");
  await device.follow("-cmd kur");
  expect(certificateIn(device, "device.pem").serialNumber).not.toBe(first.serialNumber);
  expect(await verdict(device, "device.pem")).toContain(": OK");

  maker.write("index", "");
  maker.write("ca.cnf", "[ca]\ndefault_ca=maker\n[maker]\ndatabase=index\ndefault_md=sha256\ndefault_crl_days=30\n");
  const asMaker = "openssl ca -config ca.cnf -cert maker-root.pem -keyfile maker-root.key";
  await maker.shell(`${asMaker} -revoke factory.pem\n${asMaker} -gencrl -out maker.crl`);
  maker.give(operator, "maker.crl");
  expect(await operator.follow("trust crl")).toContain("acme");
  expect((await ask(device, "/CN=sn17.devices.example.org")).output).toMatch(/revoked/i);

  const station = await manufactured("vendor-root", "bs4");
  await operator.follow("trust add vendor-root.pem");
  expect(await ask(station, "/")).toMatchObject({ status: 0 });
  const { subject, subjectAltName } = certificateIn(station, "other.pem");
  expect(subject.split("\n").sort()).toEqual(["CN=bs4.ran.example.org", "O=Example"]);
  expect(subjectAltName).toBe("DNS:bs4.ran.example.org");
});

describePage("how-to/registration-authority.md", [], async (page) => {
  const [operator, ra, printer] = [await operatorOfSharedCa(page), await bootstrapped(page), page.person()];
  const ask = (host) =>
    ra.attempt(`openssl cmp -cmd cr -server ${url}/.well-known/cmp -trusted root.pem -cert ra.pem -key ra.key \\
      -subject /CN=${host} -newkey printer.key -certout other.pem`);

  await ra.follow("Branch RA");
  ra.give(operator, "ra.pem");
  await operator.follow("trust add");
  await printer.follow("printer.csr");
  printer.give(ra, "printer.csr");
  await ra.follow("enroll x509");
  expect(await verdict(ra, "printer.pem")).toContain(": OK");
  await ra.follow("request-revocation");
  expect(await verdict(ra, "printer.pem")).toContain("certificate revoked");

  printer.give(ra, "printer.key");
  expect((await ask("www.example.org")).output).toContain("notAuthorized");
  expect(await ask("scanner.branch.example.org")).toMatchObject({ status: 0 });
  await operator.follow("trust remove");
  expect((await ask("fax.branch.example.org")).output).toContain("signerNotTrusted");
  expect(await verdict(ra, "other.pem")).toContain(": OK");
  await operator.follow("offboard --trusted");
  expect(await verdict(ra, "other.pem")).toContain("certificate revoked");
});

describePage("how-to/approve-requests.md", [], async (page) => {
  const operator = await operatorOfSharedCa(page);
  const holder = await bootstrapped(page);
  async function waiting(client) {
    page.fill({ REQUEST_ID: await eventually(() => /request (\w+) waits/.exec(client.output)[1]) });
    return client;
  }

  holder.write("payroll.secret", secretIn(await operator.follow("--profile manual")));
  const enrolment = await waiting(holder.begin("enroll x509"));
  expect(await operator.follow("pending list")).toMatch(`${page.replacements.REQUEST_ID} `);
  expect(existsSync(holder.path("payroll.pem"))).toBe(false);
  await operator.follow("pending approve");
  expect(await enrolment.ended).toMatchObject({ status: 0 });
  expect(await verdict(holder, "payroll.pem")).toContain(": OK");

  const renewal = await waiting(holder.start("certbridge renew payroll.pem"));
  await operator.follow("pending reject");
  expect(await renewal.ended).toMatchObject({ status: 1, output: expect.stringContaining("ask the payroll team") });
});

describePage("how-to/someone-leaves.md", [], async (page) => {
  const [operator, carol] = [await operatorOfSharedCa(page), await bootstrapped(page)];
  await enrolX509(carol, "carol", "carol@example.org");
  const fingerprint = await enrolGnupg(carol, carolId);

  expect(await operator.follow("holder")).toMatch(new RegExp(`${fingerprint}.*staff`, "s"));
  expect(await operator.follow("--dry-run")).toContain("would revoke");
  expect(await verdict(carol, "carol.pem")).toContain(": OK");
  expect(await operator.follow("--yes")).toContain("revoked ");
  expect(await verdict(carol, "carol.pem")).toContain("certificate revoked");
  const colleague = await gnupgUser(page);
  await fetchKey(colleague, `0x${fingerprint}`);
  expect((await colleague.gpg.validity(fingerprint))[carolId]).not.toBe("f");

  const asksFor = async (name) => (await carol.attempt(await enrolmentAs("staff", "other", name))).status === 0;
  expect([await asksFor("carol@example.org"), await asksFor("dave@example.org")]).toEqual([false, true]);
  await operator.follow("credential remove");
  expect(await asksFor("dave@example.org")).toBe(false);

  carol.write("again.secret", secretIn(await operator.follow("readmit")));
  await carol.shell(x509Enrolment("again", "carol@example.org", "carol-again", "again.secret"));
  expect(await verdict(carol, "again.pem")).toContain(": OK");
  expect(await verdict(carol, "carol.pem")).toContain("certificate revoked");
});

describePage("how-to/stolen-laptop.md", [], async (page) => {
  const operator = await operatorOfSharedCa(page);
  const [laptop, bob, colleague] = [await bootstrapped(page), await bootstrapped(page), await gnupgUser(page)];
  await enrolX509(laptop, "bob", "bob@example.org");
  const fingerprint = await enrolGnupg(laptop, bobId);
  bob.write("bob.rev", readFileSync(join(laptop.env.GNUPGHOME, "openpgp-revocs.d", `${fingerprint}.rev`)));
  await laptop.shell(`openssl genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-256 -out thief.key
    openssl cmp -cmd kur -server ${url}/.well-known/cmp -trusted root.pem -cert bob.pem -key bob.key \\
      -newkey thief.key -certout thief.pem`);
  async function validity() {
    await fetchKey(colleague, `0x${fingerprint}`);
    return (await colleague.gpg.validity(fingerprint))[bobId];
  }

  expect(await validity()).toBe("f");
  await operator.follow("keyCompromise");
  for (const file of ["bob.pem", "thief.pem"]) expect(await verdict(laptop, file)).toContain("certificate revoked");
  expect(await validity()).toBe("-");
  await bob.follow("bob.rev");
  expect(await validity()).toBe("r");

  bob.write("bob.secret", secretIn(await operator.follow("readmit")));
  await bob.follow("enroll x509");
  expect(await verdict(bob, "bob.pem")).toContain(": OK");
  const { output } = await bob.attempt(`openssl cmp -cmd ir -server ${url}/.well-known/cmp -ref bob-new \\
    -secret file:bob.secret -subject /emailAddress=bob@example.org -newkey ${laptop.path("bob.key")} -certout old.pem`);
  expect(output).toMatch(/compromised/);
});

describePage("how-to/trust-the-ca.md", ["dirmngr"], async (page) => {
  const [operator, alice, reader] = [await operatorOfSharedCa(page), page.person(), page.person()];
  await enrolX509(alice, "alice", "alice@example.org");
  const fingerprint = await enrolGnupg(alice, aliceId);
  alice.give(reader, "alice.pem");
  await reader.gpg.generate(bobId);

  await reader.follow("bootstrap");
  expect(reader.read("root.pem")).toBe(operator.read("ca/root.pem"));
  expect((await reader.follow("-fingerprint")).replaceAll(":", "")).toContain(page.replacements.ROOT_FINGERPRINT);
  expect(await reader.follow("openssl verify")).toContain("alice.pem: OK");

  await reader.follow("ltsign");
  writeFileSync(join(reader.env.GNUPGHOME, "gpg.conf"), page.snippet("conf"), { flag: "a" });
  expect(await reader.follow("--locate-external-keys")).toContain(
    `${fingerprint}\nuid           [  full  ] ${aliceId}`,
  );
  await operator.shell(`certbridge revoke ${fingerprint}`);
  await reader.follow("--refresh-keys");
  expect(await reader.gpg.validity(fingerprint)).toEqual({ [aliceId]: "-" });

  const site = page.systemFolder("/var/www/example.org");
  await operator.follow("export --wkd");
  // The name that the Web Key Directory gives to "alice".
  expect(readdirSync(site, { recursive: true })).toContain(
    ".well-known/openpgpkey/hu/kei1q4tipxxu1yj79k9kfukdhfy631xe",
  );
});

describePage("how-to/publish-certifications.md", [], async (page) => {
  await operatorOfSharedCa(page);
  const alice = await bootstrapped(page);
  const holder = await enrolGnupg(alice, aliceId);
  async function certifiedBy(userId) {
    const signer = page.person();
    const fingerprint = await signer.gpg.generate(userId, "ed25519", null);
    await signer.gpg(["--import"], await alice.gpg.exported(aliceId));
    await signer.gpg(["--yes", "--sign-key", aliceId]);
    await alice.gpg(["--import"], (await signer.gpg(["--export"])).bytes);
    return fingerprint;
  }
  const [bob, stranger] = [await certifiedBy(bobId), await certifiedBy("Stranger <stranger@other.example>")];
  page.fill({ BOB_FINGERPRINT: bob });
  async function othersIn(source) {
    const keyIds = await certifiersIn(alice, source);
    return [bob, stranger].filter((fingerprint) => keyIds.includes(fingerprint.slice(-16)));
  }

  expect(await alice.follow("approve keys.gpg")).toMatch(/verified.*Bob|Bob.*verified/);
  expect(await othersIn(served(holder))).toEqual([]);
  await alice.follow("--add");
  expect(await othersIn(served(holder))).toEqual([bob]);
  await alice.follow("--withdraw");
  expect(await othersIn(served(holder))).toEqual([]);
  expect(await othersIn("cat approved.asc")).toEqual([bob, stranger]);
  await alice.follow("prune");
  expect(await othersIn("cat clean.asc")).toEqual([bob]);
});

describePage("how-to/one-key-in-both-formats.md", [], async (page) => {
  const operator = await operatorOfSharedCa(page);
  // The variable answers the prompt for the new key's passphrase.
  const alice = await bootstrapped(page, { CERTBRIDGE_PASSPHRASE: "what-alice-types" });
  const [colleague, checker] = [await gnupgUser(page), await bootstrapped(page)];

  alice.write("alice.secret", secretIn(await operator.follow("credential add")));
  await alice.follow("--with-openpgp");
  expect(await verdict(alice, "alice.pem")).toContain(": OK");
  await fetchKey(colleague, `0x${/^fpr:+(\w+)/m.exec((await alice.gpg(["--with-colons", "--list-keys"])).stdout)[1]}`);
  const { bytes } = await colleague.gpg(["--encrypt", "--recipient", "alice@example.org"], "Hello, Alice");
  const decrypted = await alice.gpg.attempt(["--passphrase", "what-alice-types", "--decrypt"], bytes);
  expect(decrypted.stdout).toBe("Hello, Alice");

  await alice.follow("convert");
  await checker.gpg(["--import", alice.path("converted.key.asc")]);
  expect((await checker.gpg(["--list-secret-keys"])).stdout).toContain(aliceId);

  alice.give(checker, "alice.asc");
  expect(await checker.follow("verify")).toContain(aliceId);
});

describePage("how-to/grant-a-role.md", [], async (page) => {
  const operator = await operatorOfSharedCa(page);
  const [alice, service] = [await bootstrapped(page), await bootstrapped(page)];

  alice.write("alice-admin.secret", secretIn(await operator.follow("credential add")));
  await alice.follow("enroll x509", "enroll attribute");
  alice.give(service, "work.pem", "admin.pem");
  const check = page.next("verify");
  expect(JSON.parse(await service.shell(check))).toMatchObject({
    valid: true,
    attributeCertificates: [{ attributes: ["role=urn:example:admin"] }],
  });

  await operator.follow("offboard");
  expect(await service.attempt(check)).toMatchObject({ status: 1, stdout: expect.stringContaining("revoked") });
});

describePage("how-to/trust-a-partner.md", ["dirmngr"], async (page) => {
  const [operator, partner, reader] = [await operatorOfSharedCa(page), page.person(), page.person()];
  const partnerCa = await partner.gpg.generate("Partner <openpgp-ca@partner.example>", "ed25519", null);
  operator.write("partner-ca.asc", (await partner.gpg(["--armor", "--export"])).stdout);
  const [insider, outsider] = ["Pat <pat@partner.example>", "Olga <olga@other.example>"];
  const staff = await partner.gpg.generate(insider, "ed25519", null);
  await partner.gpg(["--quick-add-uid", staff, outsider]);
  await partner.gpg(["--local-user", partnerCa, "--quick-sign-key", staff]);
  await reader.gpg(["--import"], await partner.gpg.exported(staff));
  writeFileSync(join(reader.env.GNUPGHOME, "gpg.conf"), "keyserver-options no-self-sigs-only\n", { flag: "a" });
  page.fill({ PARTNER_FINGERPRINT: partnerCa });

  expect(await operator.follow("--show-keys")).toContain(partnerCa);
  await operator.follow("delegate");
  await reader.follow("--recv-keys");
  expect(await reader.gpg.validity(staff)).toEqual({ [insider]: "f", [outsider]: "-" });
  await operator.follow("revoke");
  await fetchKey(reader, `0x${partnerCa}`);
  expect((await reader.gpg.validity(staff))[insider]).toBe("-");

  await operator.follow("--path-length 1");
  await eventually(async () =>
    expect(await reader.shell(`curl -fsS ${url}/chain.pem | openssl storeutl -noout -text /dev/stdin`)).toContain(
      "pathlen:1",
    ),
  );
  configure(operator, page.snippet("toml"));
  partner.write("partner.secret", secretIn(await operator.follow("credential add")));
  await restartSharedCa();
  await partner.shell(`openssl req -x509 -newkey ed25519 -nodes -keyout partner-ca.key -out partner-ca.pem \\
    -subj '/O=Partner/CN=Partner CA'`);
  await partner.follow("enroll cross");
  expect(await partner.shell("openssl x509 -in cross.pem -noout -ext nameConstraints")).toContain("partner.example");
});
