import { lookup, Resolver } from "node:dns/promises";
import { connect, type Socket } from "node:net";
import { fail, systemCode } from "../../../base/errors.js";
import type { AcmeSettings } from "../../../ca/config/acme.js";
import { addressesIn } from "../../runtime/addresses.js";
import type { Identifier } from "./identifiers.js";

// Finds a name's addresses and connects to one, for a challenge.

export interface Task {
  /** Never a wildcard. */
  readonly identifier: Identifier;
  readonly token: string;
  readonly keyAuthorization: string;
  readonly settings: AcmeSettings;
  /** Throws unless policy would let the account have this name. */
  checkAllowed(name: Identifier): Promise<void>;
}

export interface Attempt extends Task {
  /** Ends all that the attempt has open, at its deadline or when it is over. */
  readonly signal: AbortSignal;
}

export function resolverFor({ settings: { resolvers }, signal }: Attempt): Resolver {
  const resolver = new Resolver({ timeout: 3000, tries: 2 });
  if (resolvers.length > 0) resolver.setServers(resolvers);
  signal.addEventListener("abort", () => resolver.cancel(), { once: true });
  return resolver;
}

/** A private CA must reach private addresses. But no server is at these, and a cloud keeps its own services there. */
export const isOffLimits = addressesIn([
  ...["0.0.0.0/8", "169.254.0.0/16", "224.0.0.0/3", "100.100.100.200"],
  ...["::", "fe80::/10", "ff00::/8", "fd00:ec2::254", "64:ff9b::a9fe:0/112"],
]);

async function resolve(attempt: Attempt, host: string): Promise<string[]> {
  // Only the system's own way reads its hosts file.
  if (attempt.settings.resolvers.length === 0)
    return (await lookup(host, { all: true }).catch(() => [])).map(({ address }) => address);
  const resolver = resolverFor(attempt);
  const lists = await Promise.all(
    [resolver.resolve4(host), resolver.resolve6(host)].map((list) => list.catch(() => [])),
  );
  return lists.flat();
}

function connectTo(host: string, port: number, signal: AbortSignal): Promise<Socket> {
  return new Promise((resolve, reject) => {
    signal.throwIfAborted();
    const socket = connect({ host, port, timeout: 4000 }, () => resolve(socket.setTimeout(0)));
    socket.on("error", reject).on("timeout", () => socket.destroy(new Error("timeout")));
    signal.addEventListener("abort", () => socket.destroy(), { once: true });
  });
}

const maximumAddresses = 3;

/** It connects to an address that it has checked, so a second answer of the name's DNS changes nothing. */
export async function reach(attempt: Attempt, { type, value }: Identifier, port: number): Promise<Socket> {
  const found = type === "ip" ? [value] : await resolve(attempt, value);
  if (found.length === 0) fail("challenge_dns", `The CA finds no address for ${value}.`);
  const addresses = found.filter((address) => !isOffLimits(address)).slice(0, maximumAddresses);
  let cause = "its address is one that the CA never connects to";
  for (const address of addresses) {
    try {
      return await connectTo(address, port, attempt.signal);
    } catch (error) {
      cause = systemCode(error) === "ECONNREFUSED" ? "nothing listens there" : "there was no answer";
    }
  }
  return fail("challenge_unreachable", `The CA cannot reach ${value} on port ${port}: ${cause}.`);
}
