import { isatty } from "node:tty";
import type { Command } from "commander";
import { parseCount } from "../../base/count.js";
import { fail } from "../../base/errors.js";
import { type ListenAddress, parseListen, parseRange, parseUrl } from "../../base/network.js";
import { readTrustFiles } from "../../client/files/x509.js";
import { mebibyte } from "../../gateway/cache/shelves.js";
import { GatewayMetrics } from "../../gateway/doors/metrics.js";
import { type GatewayOptions, startGateway } from "../../gateway/gateway.js";
import { openClientKey } from "../../gateway/link/client-key.js";
import { createLog } from "../../server/runtime/log.js";
import { collectGarbageSooner, exit, stopSignal } from "../../server/runtime/process.js";
import { collect, examples, type GlobalOptions, run } from "../terminal/options.js";
import { note, printJson, printLines } from "../terminal/output.js";

interface Flags extends GlobalOptions {
  readonly upstream?: string;
  readonly trust?: readonly string[];
  readonly listen?: ListenAddress;
  readonly clientKey?: string;
  readonly printFingerprint?: boolean;
  readonly https?: ListenAddress;
  readonly httpsCertificate?: string;
  readonly httpsKey?: string;
  readonly trustedProxy?: readonly string[];
  readonly metricsFrom?: readonly string[];
  readonly maxFailures: number;
  readonly maxRequests: number;
  readonly crlCache: number;
  readonly lookupCache: number;
}

/** Beside the CA's own, so that both can be tried on one machine. */
const defaultListen = "127.0.0.1:8291";

function httpsFor({ https: listen, httpsCertificate: certificate, httpsKey: key }: Flags): GatewayOptions["https"] {
  if (listen && certificate && key) return { listen, certificate, key };
  if (listen || certificate || key) fail("usage", "Give --https, --https-certificate and --https-key together.");
  return undefined;
}

async function optionsFor(flags: Flags): Promise<GatewayOptions> {
  const { trust, clientKey, maxFailures, maxRequests } = flags;
  if (flags.upstream === undefined || trust === undefined)
    fail("usage", "Give the CA's address with --upstream, and its root certificate with --trust.");
  const upstream = new URL(flags.upstream);
  if (clientKey !== undefined && upstream.protocol !== "https:")
    fail("usage", "--client-key is for TLS, so --upstream must be an https address.");
  return {
    upstream,
    https: httpsFor(flags),
    trusted: await readTrustFiles(trust, flags),
    clientKey: clientKey === undefined ? undefined : await openClientKey(clientKey),
    listen: flags.listen ?? parseListen(defaultListen),
    trustedProxies: flags.trustedProxy ?? [],
    metricsFrom: flags.metricsFrom ?? ["127.0.0.0/8", "::1"],
    maxFailures,
    maxRequests,
    crlBytes: flags.crlCache * mebibyte,
    lookupBytes: flags.lookupCache * mebibyte,
  };
}

async function printFingerprint({ clientKey, json }: Flags): Promise<void> {
  const { fingerprint } = await openClientKey(clientKey ?? fail("usage", "Name the key's file with --client-key."));
  await (json ? printJson({ fingerprint }) : printLines([fingerprint]));
}

async function serve(flags: Flags): Promise<never> {
  const options = await optionsFor(flags);
  collectGarbageSooner();
  const log = createLog();
  const stopped = stopSignal(log);
  const { close, ...urls } = await startGateway({ ...options, metrics: new GatewayMetrics().addProcessMetrics() }, log);
  const facts = { ...urls, fingerprint: options.clientKey?.fingerprint };
  const sentence = `The gateway to ${flags.upstream} is listening on ${urls.url}`;
  if (flags.json) await printLines([JSON.stringify(facts)]);
  else if (!isatty(2)) log.info(facts, sentence);
  else note(urls.httpsUrl ? `${sentence} and ${urls.httpsUrl}` : sentence);
  if (options.clientKey === undefined)
    log.info(
      "Unless the CA has this gateway in server.trusted_proxies, all clients share one limit on failures there.",
    );
  await stopped;
  await close();
  return exit(0);
}

const collectRanges = (text: string, earlier?: readonly string[]): string[] => collect(parseRange(text), earlier);
const upTo = (maximum: number) => (text: string) => parseCount(text, maximum);

export function register(program: Command): void {
  program
    .command("gateway")
    .description("face the network for a CA, with none of its keys or data")
    .option("--upstream <url>", "the CA's address, with the path of its url if that has one", parseUrl)
    .option("--trust <file>", "the CA's root certificate; may be repeated", collect)
    .option("--listen <host:port>", `port 0 picks a free one (default: ${defaultListen})`, parseListen)
    .option("--client-key <file>", "the TLS key by which the CA knows this gateway; it is made if it is missing")
    .option("--print-fingerprint", "print that key's fingerprint for the CA's server.gateways, and stop")
    .option("--https <host:port>", "serve HTTPS there too", parseListen)
    .option("--https-certificate <file>", "the certificate and its issuers for --https, in PEM")
    .option("--https-key <file>", "their key, in PEM")
    .option("--trusted-proxy <range>", "believe X-Forwarded-For from there; may be repeated", collectRanges)
    .option("--metrics-from <range>", "who may read /metrics; may be repeated (default: loopback)", collectRanges)
    .option(
      "--max-failures <count>",
      "failed requests from one address in a minute, or 0 for no limit",
      (text) => (text === "0" ? 0 : parseCount(text, 1e9)),
      60,
    )
    .option("--max-requests <count>", "requests of each kind that are at the CA at once", upTo(512), 64)
    .option("--crl-cache <MiB>", "the memory for copies of CRLs", upTo(65_536), 256)
    .option("--lookup-cache <MiB>", "the memory for copies of keys, OCSP answers and searches", upTo(65_536), 64)
    .addHelpText(
      "after",
      examples(
        "certbridge gateway --upstream http://10.0.0.2:8290 --trust root.pem --listen 0.0.0.0:80",
        "certbridge gateway --client-key gateway.key --print-fingerprint",
        "certbridge gateway --upstream https://ca.internal:8443 --trust root.pem --client-key gateway.key",
      ),
    )
    .action(run((flags: Flags) => (flags.printFingerprint ? printFingerprint(flags) : serve(flags))));
}
