// Enrolment beside a million certificates, and a CRL of 100,000 entries while it goes on.

import { join } from "node:path";
import { built } from "../cli.js";
import { throwawayCa } from "../load/ca.js";
import { figures, post } from "../load/post.js";
import { timeCommand } from "./measure.js";
import { checkAll, measure, prepare } from "./works.js";

const { Sqlite } = await built("store/sqlite");
const { parseCrl } = await built("x509/crl");

/** Copies one enrolment's rows under random IDs, with every tenth revoked. The audit entries are not chained. @param {string} folder @param {number} count */
function fill(folder, count) {
  const database = new Sqlite(join(folder, "ca.db"));
  const numbers = `with recursive n(i) as (select 1 union all select i + 1 from n where i < ${count})`;
  /** @param {string} table @param {Record<string, string>} changes */
  function copy(table, changes) {
    const columns = /** @type {{ name: string }[]} */ (database.pragma(`table_info(${table})`)).map(
      ({ name }) => changes[name] ?? name,
    );
    database.exec(
      `${numbers} insert into ${table} select ${columns} from n, (select * from ${table} order by rowid desc limit 1)`,
    );
  }
  database.pragma("cache_size = -1000000");
  const [short, long] = ["hex(randomblob(16))", "hex(randomblob(32))"];
  const ifTenth = (/** @type {string} */ value, otherwise = "null") => `iif(i % 10 = 0, ${value}, ${otherwise})`;
  copy("certificates", {
    sequence: "sequence + i",
    id: short,
    key_hash: long,
    key_identity: `iif(key_identity is null, null, ${long})`,
    content_hash: long,
    state: ifTenth("'revoked'", "state"),
    revoked: ifTenth("issued + i"),
    revocation_reason: ifTenth("'superseded'"),
  });
  copy("transactions", { id: short });
  copy("audit", { sequence: "sequence + i" });
  database.exec(`${numbers} insert into terms select 'key:' || hex(randomblob(8)), ${short} from n`);
  database.exec(`${numbers} insert into holdings select lower(${short}) || '.example.org', i + 1000 from n`);
  database.exec(`${numbers} insert into descent select 'credential:' || ${short}, i + 1000 from n`);
  const bytes = Number(database.pragma("page_count", { simple: true })) * 4096;
  database.close();
  return bytes;
}

/** @param {string} folder */
export async function run(folder) {
  const [empty, full] = [await throwawayCa(folder), await throwawayCa(folder)];
  const first = await full.serve();
  await measure(full, first, "mac", 10).finally(first.stop);
  console.log(`The full database has ${Math.round(fill(full.folder, 1_000_000) / 1e6)} MB.`);
  const [onEmpty, onFull] = [await empty.serve(), await full.serve()];
  try {
    /** @type {Record<string, object>} */
    const rows = {};
    for (const work of /** @type {const} */ (["mac", "openpgp"])) {
      let [withNone, withMillion] = [0, 0];
      // In turns, since a shared machine's speed drifts.
      for (const round of [1, 2, 3, 4]) {
        const [none, million] = [await measure(empty, onEmpty, work, 4000), await measure(full, onFull, work, 4000)];
        Object.assign(rows, { [`${work}, empty, ${round}`]: none, [`${work}, a million, ${round}`]: million });
        withNone += none["per second"];
        withMillion += million["per second"];
      }
      console.log(`${work}: ${Math.round((100 * withMillion) / withNone)}% of the rate on an empty database.`);
    }
    const path = await full.open(async ({ issuing }) => `/crl/${issuing.id}.crl`);
    async function fetchCrl() {
      full.certbridge("revoke", full.certbridge("list", "--status", "valid", "--limit", "1")[0].id);
      return async () => {
        const start = performance.now();
        const bytes = Buffer.from(
          await (await fetch(onFull.url + path, { headers: { connection: "close" } })).arrayBuffer(),
        );
        return { bytes, milliseconds: Math.round(performance.now() - start) };
      };
    }
    const alone = await (await fetchCrl())();
    const [requests, fetchAgain] = [await prepare(full, onFull, "mac", 4000), await fetchCrl()];
    const [answers, loaded] = await Promise.all([
      post(
        onFull.cmp,
        requests.map(({ body }) => body),
      ),
      new Promise((resolve) => setTimeout(resolve, 1500)).then(fetchAgain),
    ]);
    rows["mac, during a CRL"] = figures(answers);
    await checkAll(full, requests, answers);
    console.log(
      `A CRL of ${parseCrl(loaded.bytes).entries.size} entries: ${alone.milliseconds} ms alone, ${loaded.milliseconds} ms under full load.`,
    );
    for (const args of [["list", "--json"], ["list", "--expiring", "30d"], ["status"]])
      console.log(args.join(" "), timeCommand([...args, "--dir", full.folder]));
    return rows;
  } finally {
    await Promise.all([onEmpty.stop(), onFull.stop()]);
  }
}
