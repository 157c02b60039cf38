import { fileURLToPath } from "node:url";
import { succeed } from "./programs.js";

// Node.js 24, whose OpenSSL has the post-quantum algorithms. `npm ci --prefix test/node24` installs it.

const modules = fileURLToPath(new URL("../node24/node_modules", import.meta.url));

export const node24 = `${modules}/node/bin/node`;

/** With this, the built command finds the SQLite driver for that version. */
export const node24Env = { NODE_PATH: modules };

/** The Node.js that runs the tests may itself be 24 or later. In CI it is 20. */
export const bothNodes = [
  [`Node.js ${process.versions.node.split(".")[0]}`, process.execPath],
  ["the package of Node.js 24", node24],
];

/** Has Node.js 24 do one of the tasks in that script. */
export const peer = async (task, input) =>
  JSON.parse((await succeed(node24, ["test/post-quantum/openssl-peer.js", task, JSON.stringify(input)])).stdout);
