// The whole process of `convert` for one certificate, beside that of Node.js doing nothing.

import { execFileSync } from "node:child_process";
import { join } from "node:path";
import { bin } from "../cli.js";
import { throwawayCa } from "../load/ca.js";

/** @param {string} folder */
export async function run(folder) {
  const commands = [
    ["-e", "0"],
    [bin, "convert", join((await throwawayCa(folder)).folder, "root.pem")],
  ];
  const times = commands.map(() => /** @type {number[]} */ ([]));
  for (let round = 0; round < 41; round++) {
    for (const [index, args] of commands.entries()) {
      const start = performance.now();
      execFileSync(process.execPath, args, { stdio: "ignore" });
      times[index]?.push(performance.now() - start);
    }
  }
  const [bare = 0, whole = 0] = times.map((list) => list.sort((left, right) => left - right)[20]);
  return [
    { "node -e 0 (ms)": Math.round(bare), "convert (ms)": Math.round(whole), times: Number((whole / bare).toFixed(1)) },
  ];
}
