import { isIP } from "node:net";
import { z } from "zod";
import { fail } from "../../base/errors.js";
import { parseUrl } from "../../base/network.js";
import { parsed } from "./values.js";

// The settings of ACME. None is needed, since a credential for it is what turns it on.

export const challengeTypes = ["http-01", "dns-01", "tls-alpn-01"] as const;

export type ChallengeType = (typeof challengeTypes)[number];

function parseHttpsUrl(text: string): string {
  const url = parseUrl(text);
  return url.startsWith("https:") ? url : fail("usage", "ACME's address must start with https://.");
}

function parseResolver(text: string): string {
  const [, host = text, port = "53"] = /^\[(.+)\]:(\d+)$/.exec(text) ?? /^([\d.]+):(\d+)$/.exec(text) ?? [];
  if (isIP(host) === 0 || Number(port) < 1 || Number(port) > 65535)
    fail("usage", "A resolver is an IP address, with a port if that is not 53, such as 192.0.2.53:5353.");
  return text;
}

const port = z.int().min(1).max(65535);

export const acmeSchema = z.strictObject({
  url: parsed(parseHttpsUrl).optional(),
  resolvers: z.array(parsed(parseResolver)).default([]),
  http_port: port.default(80),
  tls_port: port.default(443),
});

export type AcmeSettings = z.output<typeof acmeSchema>;
