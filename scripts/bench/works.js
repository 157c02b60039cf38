// The kinds of enrolment that are measured.

import { built } from "../cli.js";
import { figures, post } from "../load/post.js";
import {
  byCertificate,
  bySecret,
  certificateIn,
  many,
  newSigner,
  openPgpEnrolment,
  x509Request,
} from "../load/requests.js";

const { parseCertificate } = await built("x509/certificate");

/** @typedef {Awaited<ReturnType<typeof import("../load/ca.js").throwawayCa>>} Ca */
/** @typedef {Awaited<ReturnType<Ca["serve"]>>} Server */
/** @typedef {"mac" | "signature" | "openpgp" | "mldsa65"} Work */

let credentials = 0;

/** Every request has a key of its own, and every signed one a holder of its own. @param {Ca} ca @param {Server} server @param {Work} work @param {number} count */
export async function prepare(ca, server, work, count) {
  const credential = ca.credential(`bench-${credentials++}`);
  const host = (/** @type {number} */ index) => `host-${index}.example.org`;
  if (work === "mac") return many(count, (index) => x509Request(bySecret(credential), host(index)));
  if (work === "mldsa65")
    return many(count, async (index) => x509Request(bySecret(credential), host(index), await newSigner(work)));
  if (work === "openpgp")
    return many(count, (index) => openPgpEnrolment(bySecret(credential), `user-${credentials}-${index}@example.org`));
  const [signers, protection] = [await many(count, () => newSigner()), bySecret(credential)];
  const first = await many(count, (index) => x509Request(protection, host(index), signers[index]));
  const answers = await post(
    server.cmp,
    first.map(({ body }) => body),
  );
  return many(count, (index) => {
    const certificate = parseCertificate(certificateIn(answers[index]?.body ?? Buffer.alloc(0)));
    return x509Request(byCertificate({ signer: signers[index], certificate }), host(index));
  });
}

/** @param {Ca} ca @param {readonly import("../load/requests.js").Prepared[]} requests @param {Awaited<ReturnType<typeof post>>} answers */
export function checkAll(ca, requests, answers) {
  return ca.open(async (opened) => {
    const ids = new Set(requests.map(({ check }, index) => check(answers[index]?.body ?? Buffer.alloc(0), opened)));
    if (ids.size < requests.length) throw new Error("Two replies have one certificate.");
  });
}

/** Several nodes share the requests and the 64 connections. @param {Ca} ca @param {Server | [Server, Server]} nodes @param {Work} work @param {number} count */
export async function measure(ca, nodes, work, count) {
  const [server, ...others] = Array.isArray(nodes) ? nodes : [nodes];
  const requests = await prepare(ca, server, work, count);
  const [bodies, share] = [requests.map(({ body }) => body), 1 / (others.length + 1)];
  const parts = [server, ...others].map(({ cmp }, index) =>
    post(cmp, bodies.slice(index * share * count, (index + 1) * share * count), { connections: 64 * share }),
  );
  const answers = (await Promise.all(parts)).flat();
  const result = { ...figures(answers), "worker MB": server.megabytes() };
  await checkAll(ca, requests, answers);
  return result;
}
