// Two network namespaces for a test file:  the tests -- the gateway's -- the CA's.  The one in the middle routes nothing.

import { execFileSync } from "node:child_process";
import { randomBytes, randomInt } from "node:crypto";
import { onCleanUp } from "./scratch.js";

const ip = (words) => execFileSync("ip", words.split(" "), { encoding: "utf8" });

/** Eight addresses from the range that RFC 2544 keeps for tests, of which this machine uses none. */
function freeBlock() {
  for (let tries = 0; tries < 100; tries++) {
    const [network, first] = [`198.18.${randomInt(256)}`, 8 * randomInt(32)];
    if (ip(`route show root ${network}.${first}/29`) === "") return (offset) => `${network}.${first + offset}`;
  }
  throw new Error("No block of test addresses is free.");
}

function build() {
  const [name, at] = [`cb${randomBytes(4).toString("hex")}`, freeBlock()];
  const [front, back] = [`${name}-gateway`, `${name}-ca`];
  for (const namespace of [front, back]) {
    ip(`netns add ${namespace}`);
    // Its links, and their routes, go with it.
    onCleanUp(() => ip(`netns delete ${namespace}`));
    ip(`-n ${namespace} link set lo up`);
  }
  const inside = (namespace) => ["ip", "netns", "exec", namespace];
  execFileSync("ip", ["netns", "exec", front, "sh", "-c", "echo 0 > /proc/sys/net/ipv4/ip_forward"]);
  ip(`link add ${name} type veth peer name outer netns ${front}`);
  ip(`-n ${front} link add inner type veth peer name inner netns ${back}`);
  for (const [where, link, offset] of [
    ["", name, 1],
    [`-n ${front} `, "outer", 2],
    [`-n ${front} `, "inner", 5],
    [`-n ${back} `, "inner", 6],
  ]) {
    ip(`${where}address add ${at(offset)}/30 dev ${link}`);
    ip(`${where}link set ${link} up`);
  }
  // So a try to reach the CA ends in the gateway's namespace, and never leaves this machine.
  ip(`route add ${at(4)}/30 via ${at(2)}`);
  ip(`-n ${back} route add ${at(0)}/30 via ${at(5)}`);
  return { clients: at(1), gateway: at(2), ca: at(6), besideGateway: inside(front), besideCa: inside(back) };
}

let network: ReturnType<typeof build> | undefined;

export function isolatedNetwork() {
  if (network === undefined)
    onCleanUp(() => {
      network = undefined;
    });
  network ??= build();
  return network;
}
