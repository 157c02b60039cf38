// The largest worker's resident memory, while 100,000 enrolments go by.

import { throwawayCa } from "../load/ca.js";
import { post } from "../load/post.js";
import { checkAll, prepare } from "./works.js";

/** @param {string} folder */
export async function run(folder) {
  const ca = await throwawayCa(folder);
  const server = await ca.serve();
  try {
    const requests = [];
    for (let round = 0; round < 10; round++)
      requests.push([...(await prepare(ca, server, "mac", 8000)), ...(await prepare(ca, server, "openpgp", 2000))]);
    const [rows, answers] = [
      [{ enrolments: 0, "worker MB": server.megabytes() }],
      /** @type {Awaited<ReturnType<typeof post>>} */ ([]),
    ];
    for (const batch of requests) {
      let peak = 0;
      const timer = setInterval(() => {
        peak = Math.max(peak, server.megabytes());
      }, 1000);
      answers.push(
        ...(await post(
          server.cmp,
          batch.map(({ body }) => body),
        ).finally(() => clearInterval(timer))),
      );
      rows.push({ enrolments: answers.length, "worker MB": peak });
    }
    await checkAll(ca, requests.flat(), answers);
    return rows;
  } finally {
    await server.stop();
  }
}
