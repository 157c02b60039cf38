import { fail } from "../../base/errors.js";
import { memoOf } from "../../base/memo.js";
import { quote } from "../../base/text.js";
import type { Config } from "../config/config.js";
import { literalNames, wildcardFor } from "./allowance.js";
import { holderNamesIn } from "./holder-names.js";
import type { Scope } from "./scope.js";

// Whoever has a certificate for one of the CA's hosts can pose as its keyserver and Web Key Directory.

/** Every machine has these, so they are not the CA's. */
const isLoopback = (name: string): boolean => /^(localhost|::1|127(\.\d+){3})$/.test(name);

/** As canonical names. */
export const ownHostsOf: (config: Config) => readonly string[] = memoOf((config) => {
  const { url, domain, server, acme, sign_on } = config;
  const served = [url, acme.url, sign_on?.url].flatMap((each) => (each === undefined ? [] : new URL(each).hostname));
  const hosts = [...served, `openpgpkey.${domain}`, ...(server.https?.names ?? [])];
  return holderNamesIn(hosts).filter((name) => !isLoopback(name));
});

/** Refuses a host of the CA's, and a wildcard name that covers one, unless the operator has spelled that host out. */
export function checkOwnHosts({ ownHosts, patterns, ownHostRemedy }: Scope, names: readonly string[]): void {
  const remedy = ownHostRemedy ?? "Ask the CA's operator for a credential that also allows";
  for (const name of names) {
    const covered = ownHosts.filter((host) => host === name || wildcardFor(host) === name);
    if (covered.length === 0) continue;
    // A certificate's holder has its wildcard name as a literal one.
    const spelled = patterns.flatMap((pattern) => literalNames(pattern) ?? []);
    const missing = covered.filter((host) => !spelled.includes(host));
    if (missing.length === 0 || spelled.includes(name)) continue;
    const what = covered.includes(name) ? "is a host of the CA itself" : "would also serve for hosts of the CA itself";
    fail(
      "name_not_allowed",
      `${quote(name)} ${what}, which no wildcard pattern allows. ${remedy} ${missing.join(" and ")}.`,
    );
  }
}
