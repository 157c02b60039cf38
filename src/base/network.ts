import { isIP } from "node:net";
import { fail } from "./errors.js";
import { quote } from "./text.js";

// Reads the addresses that an operator gives, in a setting or in a flag.

export const defaultListen = "127.0.0.1:8290";

export interface ListenAddress {
  readonly host: string;
  readonly port: number;
}

export function parseListen(text: string): ListenAddress {
  const [, bracketed, plain, port] = /^(?:\[([0-9a-fA-F:.]+)\]|([\w.-]+)):(\d{1,5})$/.exec(text) ?? [];
  const host = bracketed ?? plain;
  if (host === undefined || Number(port) > 65535)
    fail("usage", `${quote(text)} is not HOST:PORT, such as ${defaultListen} or [::1]:8290.`);
  return { host, port: Number(port) };
}

export function parseUrl(text: string): string {
  const url = URL.canParse(text) ? new URL(text) : undefined;
  if (url === undefined || !/^https?:$/.test(url.protocol) || url.href !== url.origin + url.pathname) {
    fail("usage", "The URL must be an http or https address without a user or query, such as http://ca.example.org.");
  }
  return url.href.replace(/\/+$/, "");
}

export function parseRange(text: string): string {
  const [address = "", bits, rest] = text.split("/");
  const length = { 4: 32, 6: 128 }[isIP(address)] ?? -1;
  const prefixFits = bits === undefined || (/^\d+$/.test(bits) && Number(bits) <= length);
  if (length < 0 || rest !== undefined || !prefixFits)
    fail("usage", `${quote(text)} is not an IP address or range, such as 192.0.2.0/24.`);
  return text;
}

/** Whether nobody on the network can read or change what is sent there. */
export function isConfidential({ protocol, hostname }: URL): boolean {
  return protocol === "https:" || /^(localhost|127(\.\d+){3}|\[::1\])$/.test(hostname);
}
