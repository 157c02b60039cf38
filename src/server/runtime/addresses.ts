import type { IncomingMessage } from "node:http";
import { BlockList, isIP, type Socket } from "node:net";

// Tells a client's IP address, behind proxies too.

export type AddressTest = (address: string) => boolean;

const family = (address: string): "ipv4" | "ipv6" => (address.includes(":") ? "ipv6" : "ipv4");

export function addressesIn(ranges: readonly string[]): AddressTest {
  if (ranges.length === 0) return () => false;
  const list = new BlockList();
  for (const [address = "", bits] of ranges.map((range) => range.split("/")))
    list.addSubnet(address, Number(bits ?? (address.includes(":") ? 128 : 32)), family(address));
  return (address) => isIP(address) !== 0 && list.check(address, family(address));
}

/** Without a port, brackets or the IPv6 form of an IPv4 address. */
function plain(text: string): string {
  return text
    .trim()
    .replace(/^\[(.*)\](:\d+)?$|^([\d.]+):\d+$/, "$1$3")
    .replace(/^::ffff:(?=[\d.]+$)/i, "");
}

/** "" once the peer has gone. */
export const peerAddress = ({ remoteAddress = "" }: Socket): string => plain(remoteAddress);

/** The last address in X-Forwarded-For that a trusted proxy put there. Those before it are the client's own word. */
export function clientAddress({ socket, headers }: IncomingMessage, isProxy: AddressTest): string {
  let address = peerAddress(socket);
  if (!isProxy(address)) return address;
  for (const earlier of String(headers["x-forwarded-for"] ?? "")
    .split(",")
    .map(plain)
    .reverse()) {
    if (!isProxy(address) || isIP(earlier) === 0) break;
    address = earlier;
  }
  return address;
}

/** A gateway names its client and nobody else, so no list of proxies has a say. */
export function forwardedAddress({ socket, headers }: IncomingMessage): string {
  const named = plain(String(headers["x-forwarded-for"] ?? ""));
  return isIP(named) === 0 ? peerAddress(socket) : named;
}

/** An IPv6 client has a whole /64 to choose from. */
export function networkOf(address: string): string {
  if (!address.includes(":")) return address;
  const [head = [], tail = []] = address
    .toLowerCase()
    .split("::")
    .map((part) => part.split(":").filter(Boolean));
  const groups = [...head, ...Array<string>(Math.max(8 - head.length - tail.length, 0)).fill("0"), ...tail];
  return groups
    .slice(0, 4)
    .map((group) => Number.parseInt(group, 16))
    .join(":");
}
