import { isIP } from "node:net";
import { fail } from "../../../base/errors.js";
import { canonicalHost, canonicalWildcardHost } from "../../../base/hosts.js";
import { quote } from "../../../base/text.js";
import { formatIpAddress, type GeneralName, parseIpAddress } from "../../../x509/general-name.js";

// The names that an order can have: hosts, wildcards and IP addresses.

/** In its one spelling, so that two are the same if their values are. */
export interface Identifier {
  readonly type: "dns" | "ip";
  readonly value: string;
}

export const isWildcard = ({ value }: Identifier): boolean => value.startsWith("*.");

/** Undefined unless it is a host, a wildcard or an IP address. */
export function identifierFor(text: string): Identifier | undefined {
  const address = isIP(text) === 0 ? undefined : parseIpAddress(text);
  if (address !== undefined) return { type: "ip", value: formatIpAddress(address) };
  const host = text.startsWith("*.") ? canonicalWildcardHost(text) : canonicalHost(text);
  return host === text.toLowerCase() ? { type: "dns", value: host } : undefined;
}

export function readIdentifier({ type, value }: { readonly type: string; readonly value: string }): Identifier {
  if (type !== "dns" && type !== "ip")
    fail("unsupported_identifier", `An identifier's type must be dns or ip, not ${quote(type)}.`);
  const identifier = identifierFor(value);
  if (identifier?.type !== type)
    fail("bad_name", `${quote(value)} is no ${type === "dns" ? "host name in ASCII" : "IP address"}.`);
  return identifier;
}

export function generalNameOf({ type, value }: Identifier): GeneralName {
  const address = type === "ip" ? parseIpAddress(value) : undefined;
  return address ? { kind: "iPAddress", value: address } : { kind: "dNSName", value };
}
