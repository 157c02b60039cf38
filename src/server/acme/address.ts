import type { IncomingMessage } from "node:http";
import { fail } from "../../base/errors.js";
import { memoOf } from "../../base/memo.js";
import { quote } from "../../base/text.js";
import type { Config } from "../../ca/config/config.js";
import { acmeRoot } from "../runtime/acme-requests.js";
import { addressesIn, peerAddress } from "../runtime/addresses.js";
import { prefixOf } from "../runtime/paths.js";

// The address under which a client reaches ACME.

const proxiesOf = memoOf(({ server }: Config) => addressesIn(server.trusted_proxies));

export function isFromProxy(config: Config, { socket }: IncomingMessage): boolean {
  return proxiesOf(config)(peerAddress(socket));
}

const bare = (host: string): string => host.toLowerCase().replace(/^\[|\]$/g, "");

const hostsOf = memoOf(({ url, former_urls, server }: Config) =>
  [
    ...[url, ...former_urls].map((each) => new URL(each).hostname),
    ...(server.https?.names ?? []),
    "localhost",
    "127.0.0.1",
    "::1",
  ].map(bare),
);

/** Under any host at all, another CA could pass on to us what its own clients had signed (RFC 8555 section 6.4). */
export function baseFor(config: Config, { headers: { host = "" } }: IncomingMessage): string {
  if (config.acme.url !== undefined) return config.acme.url + acmeRoot;
  const name = /^([\w.-]+|\[[\da-f:.]+\])(:\d{1,5})?$/i.exec(host)?.[1];
  if (name === undefined || !hostsOf(config).includes(bare(name)))
    fail(
      "wrong_url",
      `This CA does not know itself as ${quote(host)}. Its operator can give that address as acme.url.`,
    );
  return `https://${host}${prefixOf(config.url)}${acmeRoot}`;
}
