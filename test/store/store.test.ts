import { sql } from "kysely";
import { expect, it } from "vitest";
import { auditRows, insertAuditRow } from "../../src/store/audit.js";
import { certificateSummaries, insertCertificate } from "../../src/store/certificates.js";
import { migrations } from "../../src/store/migrations.js";
import { openStore } from "../../src/store/store.js";
import { failure, onCleanUp, scratchFile } from "../support/scratch.js";

async function open(file = scratchFile(""), steps = migrations) {
  const store = await openStore(file, steps);
  onCleanUp(() => store.close());
  return store;
}

async function all(rows) {
  const list = [];
  for await (const row of rows) list.push(row);
  return list;
}

const entry = { time: 1, actor: "a", action: "b", details: "{}" };
const certificate = (id, kind) => ({
  id,
  kind,
  authority: "A",
  names: "[]",
  content: Buffer.of(1),
  content_hash: "01",
  publish: 1,
  not_before: 1,
  not_after: 2,
  issued: 1,
  profile: "p",
  requester_id: "r",
  requester: "r",
  grants: "{}",
  state: "valid",
});

it("commits to disk before it answers", async () => {
  const { read } = await open();
  const pragma = async (name) => (await sql.raw(`pragma ${name}`).execute(read)).rows[0][name];
  expect([await pragma("journal_mode"), await pragma("synchronous")]).toEqual(["wal", 2]);
});

it("upgrades in one transaction, keeps the data, and refuses a newer format", async () => {
  const file = scratchFile("");
  await (await open(file)).write((transaction) => insertAuditRow(transaction, entry));
  const addColumn = ({ schema }) => schema.alterTable("audit").addColumn("extra", "text").execute();
  const broken = () => Promise.reject(new Error("halfway"));
  expect((await failure(() => openStore(file, [...migrations, addColumn, broken]))).message).toContain("halfway");
  expect(await all(auditRows((await open(file)).read))).toEqual([{ sequence: 1, ...entry }]);
  expect(await all(auditRows((await open(file, [...migrations, addColumn])).read))).toEqual([
    { sequence: 1, ...entry, extra: null },
  ]);
  expect((await failure(() => openStore(file))).code).toBe("newer_format");
});

it("says so when the file is not a database", async () => {
  expect((await failure(() => openStore(scratchFile("x".repeat(200))))).message).toContain("not a database");
});

it("never records a serial number twice", async () => {
  const store = await open();
  const insert = () => store.write((transaction) => insertCertificate(transaction, certificate("01", "x509")));
  await insert();
  expect((await failure(insert)).cause.message).toContain("UNIQUE");
});

it("pages through records, with each OpenPGP key once", async () => {
  const store = await open();
  await store.write(async (transaction) => {
    for (const id of ["A", "1", "2", "A", "B", "A"]) {
      await insertCertificate(transaction, certificate(id, id < "A" ? "x509" : "openpgp"));
      await insertAuditRow(transaction, entry);
    }
  });
  for (const pageSize of [1, 2, 4, 6, 7]) {
    expect(
      (await all(certificateSummaries(store.read, pageSize))).map((rows) => rows.map(({ id }) => id).join("")),
    ).toEqual(["AAA", "1", "2", "B"]);
    expect(await all(auditRows(store.read, pageSize))).toHaveLength(6);
  }
});
