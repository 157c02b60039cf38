// Part of `npm run lint`. It refuses an import against the order of the layers, and any circle of files or of folders.
// Types count like everything else.

import { readdirSync, readFileSync } from "node:fs";
import { posix, sep } from "node:path";

/** In each folder, a part may import only from the lines below its own. docs/architecture.md gives the reasons. */
const orders = {
  src: [
    ["cli"],
    ["index.ts"],
    ["library"],
    ["gateway"],
    ["server"],
    ["client"],
    ["admin"],
    ["directory"],
    ["ca"],
    ["store"],
    ["bridge", "cmp"],
    ["x509", "openpgp"],
    ["crypto"],
    ["der"],
    ["base"],
  ],
  "src/ca": [
    ["opening"],
    ["issuance"],
    ["revocation"],
    ["holders"],
    ["policy"],
    ["audit"],
    ["signing-ahead.ts"],
    ["ca.ts"],
    ["keys"],
    ["config"],
  ],
  "src/gateway": [["gateway.ts"], ["routes.ts", "upkeep.ts"], ["doors"], ["cache", "checks"], ["link"]],
  "src/client": [["renewal"], ["tasks"], ["files"], ["requests"], ["cmp"], ["user.ts"]],
};

const insideOfCa = ["server", "admin", "directory", "ca", "store"];

/** What a part may not import, although that is below it. @type {Record<string, string[]>} */
const barred = {
  "src/library": [...insideOfCa, "gateway"],
  "src/client": insideOfCa,
  "src/server": ["client"],
  "src/admin": ["cmp"],
  "src/directory": ["cmp"],
  "src/ca": ["cmp"],
  "src/store": ["bridge", "cmp", "x509", "openpgp", "crypto", "der"],
};

/** @typedef {{ from: string, to: string }} Edge */

/** After any word that names a module, in any kind of quotes, and past any comment. */
const specifiers =
  /\b(?:from|import|require|module|reference\s+(?:path|types)\s*=)(?:[\s(]|\/\*[\s\S]*?\*\/|\/\/.*\n)*["'`]((?:\.\.?|certbridge)(?:\/[^"'`]*)?)["'`]/g;

/** Only those that start their line, since anywhere else the same signs may be inside a string. */
const comments = /^\s*(?:\/\*[\s\S]*?\*\/|\/\/(?!\/).*)/gm;

/** A target that is not a file of src/ in the usual spelling is left as it was written. @returns {Edge[]} */
function readImports() {
  const files = readdirSync("src", { recursive: true, encoding: "utf8" })
    .filter((name) => /\.[cm]?[jt]sx?$/.test(name))
    .map((name) => `src/${name.replaceAll(sep, "/")}`);
  return files.flatMap((from) => {
    const code = readFileSync(from, "utf8").replace(comments, "");
    return [...code.matchAll(specifiers)].map(([, target = ""]) => {
      const isUsual = /^\.[^$]*\.js$/.test(target);
      return { from, to: isUsual ? posix.join(posix.dirname(from), target.replace(/js$/, "ts")) : target };
    });
  });
}

/** Whoever records an issuance goes round the policy, so a protocol must use issue.ts. @param {Edge} edge */
function doorProblems({ from, to }) {
  const isBypass = to === "src/ca/issuance/record.ts" && !/^src\/(ca|admin)\//.test(from);
  return isBypass ? [`${from}: it may not import ${to}.`] : [];
}

/** The folder that holds both ends, and the two parts of it in which they lie. @param {Edge} edge */
function parting({ from, to }) {
  const [own, other] = [from.split("/"), to.split("/")];
  const depth = own.findIndex((step, index) => step !== other[index]);
  return { folder: own.slice(0, depth).join("/"), own: own[depth] ?? "", other: other[depth] ?? "" };
}

/** @param {Edge} edge */
function orderProblems(edge) {
  const { folder, own, other } = parting(edge);
  const order = /** @type {Record<string, string[][] | undefined>} */ (orders)[folder];
  if (order === undefined) return [];
  const rankOf = (/** @type {string} */ part) => order.findIndex((line) => line.includes(part));
  const unknown = [own, other].find((part) => rankOf(part) < 0);
  if (unknown !== undefined) return [`${edge.from}: ${folder}/${unknown} has no place in the order.`];
  const isAllowed = rankOf(own) < rankOf(other) && !barred[`${folder}/${own}`]?.includes(other);
  return isAllowed ? [] : [`${edge.from}: ${folder}/${own} may not import ${folder}/${other}.`];
}

/** @param {Edge[]} edges */
function circlesIn(edges) {
  /** @type {Map<string, Set<string>>} */
  const targets = new Map();
  for (const { from, to } of edges) if (from !== to) targets.set(from, (targets.get(from) ?? new Set()).add(to));
  const visited = new Set();
  /** @param {string} node @param {string[]} trail @returns {string[]} */
  function visit(node, trail) {
    if (trail.includes(node)) return [`A circle: ${[...trail.slice(trail.indexOf(node)), node].join(" -> ")}`];
    if (visited.has(node)) return [];
    visited.add(node);
    return [...(targets.get(node) ?? [])].flatMap((next) => visit(next, [...trail, node]));
  }
  return [...targets.keys()].flatMap((node) => visit(node, []));
}

/** The gateway and its command load nothing of the CA, by however long a way. @param {Edge[]} edges */
function gatewayProblems(edges) {
  const isOfCa = (/** @type {string} */ file) => /^src\/(ca|admin|store|directory)\//.test(file);
  const starts = edges.map(({ from }) => from).filter((file) => /^src\/(gateway\/|cli\/admin\/gateway\.)/.test(file));
  const trails = new Map(starts.map((file) => [file, [file]]));
  // A map's iterator also visits what is added meanwhile.
  for (const [file, trail] of trails)
    for (const { from, to } of edges)
      if (from === file && !isOfCa(from) && !trails.has(to)) trails.set(to, [...trail, to]);
  return [...trails].flatMap(([file, trail]) =>
    isOfCa(file) ? `The gateway may not load the CA's code: ${trail.join(" -> ")}` : [],
  );
}

const all = readImports();
const imports = all.filter(({ to }) => to.startsWith("src/"));
const strays = all
  .filter((edge) => !imports.includes(edge))
  .map(({ from, to }) => `${from}: it may not import "${to}". Name a .js path in src/.`);
// Files and whole folders that stand side by side, and then folders as only the files that lie directly in them.
const amongSiblings = imports
  .map(parting)
  .map(({ folder, own, other }) => ({ from: `${folder}/${own}`, to: `${folder}/${other}` }));
const amongFolders = imports.map(({ from, to }) => ({ from: posix.dirname(from), to: posix.dirname(to) }));
const problems = new Set([
  ...strays,
  ...imports.flatMap(orderProblems),
  ...imports.flatMap(doorProblems),
  ...gatewayProblems(imports),
  ...circlesIn(amongSiblings),
  ...circlesIn(amongFolders),
]);
for (const problem of problems) console.error(problem);
process.exitCode = problems.size > 0 ? 1 : 0;
