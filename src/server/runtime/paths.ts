import type { IncomingMessage, ServerResponse } from "node:http";

const isRouteStart = (path: string): boolean => /^\/(\.well-known|acme|crl|issuer|ocsp|openpgp|pks)(\/|$)/.test(path);

/**
 * A request's target as the routes know it: without repeated slashes, and without the prefix of the CA's `url`, which not
 * every proxy takes off. Slashes in an OCSP request are base64, and stay.
 */
export function routedTarget(target: string, prefix: string): string {
  if (!target.includes("//") && prefix === "") return target;
  const [, origin = "", path = "", query = ""] = /^(https?:\/\/[^/?]*)?([^?]*)(.*)$/is.exec(target) ?? [];
  const [, route = path, base64 = ""] = /^(.*?\/ocsp\/)(\/*M.*)$/s.exec(path) ?? [];
  const tidy = route.replace(/\/+/g, "/") + base64;
  // A prefix such as /crl could also be the start of a route, once a proxy has taken the prefix off.
  const isPrefixed =
    prefix !== "" &&
    tidy.startsWith(`${prefix}/`) &&
    (!isRouteStart(prefix) || isRouteStart(tidy.slice(prefix.length)));
  return origin + (isPrefixed ? tidy.slice(prefix.length) : tidy) + query;
}

/** The path of a CA's address, or "" if it has none. */
export const prefixOf = (url: string): string => new URL(url).pathname.replace(/\/$/, "");

/** The page's links are relative, so its address must end in a slash. Returns whether it has answered. */
export function redirectBarePrefix(
  { method, url }: IncomingMessage,
  response: ServerResponse,
  prefix: string,
): boolean {
  const isBarePrefix = method === "GET" && prefix !== "" && url === prefix && !isRouteStart(prefix);
  if (isBarePrefix) response.writeHead(308, { location: `${prefix}/` }).end();
  return isBarePrefix;
}
