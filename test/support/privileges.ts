import { existsSync, readFileSync } from "node:fs";

const [netAdmin, sysAdmin] = [12n, 21n];

function hasCapabilities(...bits) {
  const status = existsSync("/proc/self/status") ? readFileSync("/proc/self/status", "utf8") : "";
  const effective = BigInt(`0x${/^CapEff:\s*(\w+)/m.exec(status)?.[1] ?? 0}`);
  return bits.every((bit) => (effective >> bit) & 1n);
}

/** Root can, though not in every container. */
export const mayMakeNamespaces = process.getuid?.() === 0 && hasCapabilities(netAdmin, sysAdmin);

/** Whether this run of a suite has each CA in a namespace of its own, behind a gateway. vitest.config.ts sets it. */
export const isBehindGateway = () => process.env.CERTBRIDGE_TEST_GATEWAY === "1";
