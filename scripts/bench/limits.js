// What hostile input costs a server with a heap of 128 MB, and what it leaves for honest clients.

import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { connect } from "node:net";
import { throwawayCa } from "../load/ca.js";
import { hostileCases, memoryCap, outcomeOf } from "../load/hostile.js";
import { figures, post } from "../load/post.js";
import { checkAll, measure, prepare } from "./works.js";

/** How many seconds a client that never finishes its headers is kept. @param {string} url */
async function patience(url) {
  const [start, socket] = [performance.now(), connect(Number(new URL(url).port), "127.0.0.1").resume()];
  socket.write("POST /.well-known/cmp HTTP/1.1\r\n");
  await once(socket, "close");
  return Math.round((performance.now() - start) / 1000);
}

/** @param {string} folder */
export async function run(folder) {
  const ca = await throwawayCa(folder, undefined, memoryCap);
  const server = await ca.serve();
  try {
    const slowClient = patience(server.cmp);
    const usual = await measure(ca, server, "mac", 6000);
    /** @type {Record<string, object>} */
    const rows = {};
    for (const [name, { within = [], past, make }] of Object.entries(hostileCases(ca.credential("hostile")))) {
      const columns = [];
      for (const size of [past, ...within]) {
        const runs = [];
        for (let round = 0; round < 3; round++) runs.push(await outcomeOf(server.cmp, await make(size)));
        const [best] = runs.sort((left, right) => left.milliseconds - right.milliseconds);
        columns.push(`${size}: ${best?.outcome}, ${Math.round(best?.milliseconds ?? 0)} ms`);
      }
      rows[name] = { small: columns[1], "ten times that": columns[2], "past the limit": columns[0] };
    }

    // From another address on loopback: the costliest wrong secret, and noise, as fast as the server takes them.
    const costly = await hostileCases({ reference: "nobody", secret: "wrong" })["MAC iterations"]?.make(100_000);
    const garbage = Array.from({ length: 100_000 }, (_, index) => (index % 2 && costly) || randomBytes(100));
    const requests = await prepare(ca, server, "mac", 8000);
    let isDone = false;
    const flood = post(server.cmp, garbage, { from: "127.0.0.2", stop: () => isDone });
    const answers = await post(
      server.cmp,
      requests.map(({ body }) => body),
    );
    isDone = true;
    const sent = (await flood).filter(Boolean).length;
    await checkAll(ca, requests, answers);
    console.log("Honest clients alone", usual, `and beside ${sent} pieces of garbage`, figures(answers));
    console.log(`A slow client is dropped after ${await slowClient} s.`);
    return rows;
  } finally {
    await server.stop();
  }
}
