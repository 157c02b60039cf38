import { fail } from "../base/errors.js";
import type { Task } from "../server/runtime/upkeep.js";
import type { Wanted } from "./cache/cache.js";
import { kinds } from "./cache/kinds.js";
import type { Gateway } from "./doors/visit.js";

// The gateway's recurring tasks.

/** What every relying party needs, and so should be there when the CA goes away, though nobody has asked for it yet. */
function essentials({ link: { chain } }: Gateway): Wanted[] {
  const certificates = ["/root.pem", "/chain.pem", "/attribute-authority.pem"];
  return [
    ...[...certificates, ...chain.map(({ serial }) => `/issuer/${serial}.cer`)].map((path) => ({
      kind: kinds.ownCertificates,
      path,
    })),
    ...["/ca.asc", "/ca-v6.asc", "/", "/page.css"].map((path) => ({ kind: kinds.ownText, path })),
    ...chain.map(({ serial }) => ({ kind: kinds.crl, path: `/crl/${serial}.crl` })),
    { kind: kinds.crls, path: "/crls.pem" },
  ];
}

/** The time for which the CA lets any cache keep a CRL. */
const restockMilliseconds = 300_000;

export function upkeepOf(gateway: Gateway): Task[] {
  const { link, cache } = gateway;
  async function probe(): Promise<void> {
    const fault = await link.probe();
    if (fault !== undefined && !link.isClosed) fail("unavailable", fault.reason);
  }

  /** One after another, since there can be more shards than the link has room for. */
  async function refreshEach(crls: readonly Wanted[]): Promise<void> {
    try {
      for (const wanted of crls) await cache.refresh(wanted);
    } catch (error) {
      if (!link.isClosed) throw error;
    }
  }

  /** An outdated CRL is not served, and relying parties need one for all the certificates that are still good. */
  async function replaceOutdated(): Promise<void> {
    if (!link.fault) await refreshEach(cache.heldCrls("outdated"));
  }

  let stockedAt = Number.NEGATIVE_INFINITY;
  async function stock(): Promise<void> {
    // So it is done again as soon as the CA is back.
    if (link.fault) stockedAt = Number.NEGATIVE_INFINITY;
    if (link.fault || performance.now() - stockedAt < restockMilliseconds) return;
    const needed = essentials(gateway);
    const outcomes = await Promise.allSettled(needed.map((wanted) => cache.refresh(wanted)));
    const failure = outcomes.find((outcome) => outcome.status === "rejected");
    if (failure !== undefined && !link.isClosed) throw failure.reason;
    const neededPaths = new Set(needed.map(({ path }) => path));
    await refreshEach(cache.heldCrls("all").filter(({ path }) => !neededPaths.has(path)));
    stockedAt = performance.now();
  }

  return [
    { name: "upstream", seconds: 2, run: probe },
    { name: "cache", seconds: 10, run: stock },
    { name: "crls", seconds: 1, run: replaceOutdated },
  ];
}
