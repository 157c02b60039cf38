// Enrolment of ML-DSA-65 keys under an ML-DSA-65 CA, on this Node.js and on the package of Node.js 24.

import { execFileSync } from "node:child_process";
import { existsSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { throwawayCa } from "../load/ca.js";
import { floor } from "./floor.js";
import { inTurns } from "./measure.js";
import { measure } from "./works.js";

const self = fileURLToPath(import.meta.url);
const modules = fileURLToPath(new URL("../../test/node24/node_modules", import.meta.url));

/** @param {string} folder */
async function onThisNode(folder) {
  const major = Number.parseInt(process.versions.node, 10);
  const ca = await throwawayCa(folder, undefined, { flags: ["--key-type", "mldsa65"] });
  const server = await ca.serve();
  try {
    return await inTurns({
      [`Node.js ${major}`]: () => measure(ca, server, "mldsa65", major < 24 ? 500 : 2000),
      [`  the floor on ${major}`]: () => floor("mldsa65"),
    });
  } finally {
    await server.stop();
  }
}

/** @param {string} folder */
export async function run(folder) {
  const [own, node24] = [await onThisNode(folder), `${modules}/node/bin/node`];
  if (!existsSync(node24)) return { ...own, "Node.js 24": { "per second": "not installed" } };
  const env = { ...process.env, NODE_PATH: modules };
  return { ...own, ...JSON.parse(execFileSync(node24, [self, folder], { env, encoding: "utf8" })) };
}

if (process.argv[1] === self) console.log(JSON.stringify(await onThisNode(process.argv[2] ?? "")));
