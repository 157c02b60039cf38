import { once } from "node:events";
import { readFileSync } from "node:fs";
import { createServer } from "node:http";
import { buffer } from "node:stream/consumers";
import { beforeAll, expect, it } from "vitest";
import { cliCa, cliNode, enrolBoth, secondNode } from "../support/cli.js";
import { postgres } from "../support/databases.js";
import { describeWith, openssl, run } from "../support/programs.js";
import { onCleanUp, scratchFile } from "../support/scratch.js";

const health = async ({ url }) => (await fetch(`${url}/healthz`)).status;

describeWith(["postgres", "openssl"], "two nodes on one PostgreSQL", () => {
  let nodes;
  let database;
  let balancer;
  const key = scratchFile();
  const turns = [];
  beforeAll(async () => {
    database = await (await postgres()).database();
    const first = await cliCa("--database", database);
    nodes = [await first.start(), await secondNode(first).start()];
    await openssl("genpkey", "-algorithm", "EC", "-pkeyopt", "ec_paramgen_curve:P-256", "-out", key);
    // Each message goes to the other node than the one before.
    const server = createServer(async (request, response) => {
      const { url } = nodes[turns.push(turns.length % 2) % 2];
      const reply = await fetch(url + request.url, {
        method: "POST",
        headers: { "content-type": "application/pkixcmp" },
        body: await buffer(request),
      });
      const body = Buffer.from(await reply.arrayBuffer());
      response.writeHead(200, { "content-type": "application/pkixcmp", "content-length": body.length }).end(body);
    });
    await once(server.listen(0, "127.0.0.1"), "listening");
    onCleanUp(() => server.close());
    balancer = `http://127.0.0.1:${server.address().port}`;
  });
  const enrol = (client, url, out = scratchFile()) =>
    run("openssl", [
      "cmp",
      "-cmd",
      "ir",
      ...client.openssl,
      "-server",
      `${url}/.well-known/cmp`,
      "-trusted",
      nodes[0].root,
      "-subject",
      "/CN=gw.example.org",
      "-newkey",
      key,
      "-certout",
      out,
    ]);

  it("confirm on one what began on the other", async () => {
    const [client, pem] = [await nodes[1].credential("--allow", "*.example.org"), scratchFile()];
    expect(await enrol(client, balancer, pem)).toMatchObject({ status: 0 });
    expect([turns, (await nodes[0].json("list")).map(({ status }) => status)]).toEqual([[0, 1], ["valid"]]);
    expect(nodes.map(({ log }) => log.match(/"request":"\w+"/g))).toEqual([
      ['"request":"certConf"'],
      ['"request":"ir"'],
    ]);
  });

  it("give one certificate for a one-use credential that is raced across both", async () => {
    const client = await nodes[0].credential("--allow", "*.example.org");
    const before = (await nodes[0].json("list")).length;
    const results = await Promise.all(Array.from({ length: 12 }, (_, index) => enrol(client, nodes[index % 2].url)));
    expect([results.filter(({ status }) => status === 0).length, (await nodes[1].json("list")).length]).toEqual([
      1,
      before + 1,
    ]);
  });

  it("show at once on one what was revoked on the other", async () => {
    const pem = scratchFile();
    await enrol(await nodes[0].credential("--allow", "*.example.org"), nodes[0].url, pem);
    const chain = scratchFile(await nodes[1].get("/chain.pem"));
    async function seenOnSecond() {
      const crl = scratchFile(await nodes[1].get(`/crl/${nodes[0].fingerprints.issuing}.crl`));
      const ocsp = await run("openssl", [
        "ocsp",
        "-CAfile",
        chain,
        "-issuer",
        chain,
        "-cert",
        pem,
        "-url",
        `${nodes[1].url}/ocsp`,
      ]);
      return [
        (await run("openssl", ["verify", "-crl_check", "-CRLfile", crl, "-CAfile", chain, pem])).status === 0,
        /: (good|revoked)/.exec(ocsp.stdout)[1],
      ];
    }
    expect(await seenOnSecond()).toEqual([true, "good"]);
    await openssl(
      "cmp",
      "-cmd",
      "rr",
      "-server",
      `${nodes[0].url}/.well-known/cmp`,
      "-trusted",
      nodes[0].root,
      "-cert",
      pem,
      "-key",
      key,
      "-oldcert",
      pem,
    );
    expect(await seenOnSecond()).toEqual([false, "revoked"]);
  });

  it("say that the database is away, and recover by themselves", async () => {
    const [server, client] = [await postgres(), await nodes[0].credential("--allow", "*.example.org")];
    await server.stop();
    expect([await health(nodes[0]), await health(nodes[1])]).toEqual([503, 503]);
    expect((await enrol(client, nodes[1].url)).output).toContain("systemUnavail");
    expect((await nodes[0].run(["status"])).stderr).toMatch(/database postgres:.* cannot be opened: .*ECONNREFUSED/);
    await server.start();
    expect([await health(nodes[0]), await health(nodes[1]), (await enrol(client, balancer)).status]).toEqual([
      200, 200, 0,
    ]);
  });

  it("follow a rollover that was made on one, and keep one audit log", async () => {
    const { issuing } = await nodes[0].json("rollover", "issuing");
    await expect.poll(async () => (await nodes[1].get(`/crl/${issuing}.crl`))[0], { timeout: 60_000 }).toBe(0x30);
    const log = scratchFile(nodes[1].log);
    expect(await nodes[1].json("audit", "verify", "--trust", nodes[0].root, "--checkpoint", log)).toMatchObject({
      valid: true,
    });
  });

  it("are never overwritten by init, which takes no password as an argument", async () => {
    const init = (address) => cliNode().run(["init", "--name", "N", "--domain", "example.org", "--database", address]);
    expect(await init(database)).toMatchObject({ status: 1, stderr: expect.stringContaining("holds a CA") });
    const { status, stderr } = await init(database.replace("ca@", "ca:hunter2@"));
    expect([status, stderr.includes("PGPASSWORD"), stderr.includes("hunter2")]).toEqual([2, true, false]);
  });
});

describeWith(["postgres"], "move", () => {
  it("takes a CA from SQLite to PostgreSQL and back, and silences a server that was left running", async () => {
    const ca = await (await cliCa()).start();
    const client = await ca.credential("--allow", "*@example.org", "--uses", "unlimited");
    const alice = await enrolBoth(ca, client);
    const state = async () => [
      await ca.json("list"),
      await ca.json("credential", "list"),
      await ca.json("export", alice.fingerprint),
    ];
    const [before, stale, database] = [await state(), secondNode(ca), await (await postgres()).database()];
    expect((await ca.run(["move", "--database", database.replace(/\w+$/, "missing")])).stderr).toContain(
      "does not exist",
    );
    expect(await ca.json("move", "--database", database)).toMatchObject({ from: "certbridge.db" });
    expect(
      (await ca.run(["enroll", "x509", ...client.ours, "--san", "bob@example.org", "--new-key", scratchFile()])).status,
    ).toBe(1);
    expect(await health(ca)).toBe(503);
    stale.configure((text) => text.replace("sqlite:", `sqlite:${ca.folder}/`));
    expect((await stale.run(["list"])).stderr).toContain("has moved");
    expect(await state()).toEqual(before);
    expect(readFileSync(`${ca.folder}/certbridge.toml`, "utf8")).toContain("# Where relying parties");

    await ca.stop();
    await enrolBoth(await ca.start(), client, "bob@example.org");
    await ca.stop();
    expect((await ca.run(["move", "--database", "sqlite:certbridge.db"])).stderr).toContain("exists already");
    await ca.json("move", "--database", "sqlite:again.db");
    expect([(await ca.json("list")).length, (await ca.json("audit", "verify")).valid]).toEqual([4, true]);
  });
});
