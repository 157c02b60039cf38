import { setMaxListeners } from "node:events";
import type { IncomingMessage, RequestListener } from "node:http";
import type { Logger } from "pino";
import { renewCmpSigner } from "../admin/keys/rollover.js";
import { recertify } from "../admin/revocation/recertify.js";
import { attempt, CertbridgeError, fail } from "../base/errors.js";
import type { ListenAddress } from "../base/network.js";
import { type Checkpoint, currentCheckpoint, exportCheckpoint } from "../ca/audit/checkpoints.js";
import { systemActor } from "../ca/audit/log.js";
import type { UnlockedCa } from "../ca/ca.js";
import { ocspPath } from "../ca/config/addresses.js";
import { dueWithin } from "../ca/holders/inventory.js";
import { noteSuccessors } from "../ca/holders/successors.js";
import { renewAgreementKeys } from "../ca/issuance/agreement-keys.js";
import { refreshCa } from "../ca/opening/open.js";
import { currentRootCrl, ownRoots } from "../ca/revocation/root-crl.js";
import { followStored } from "../directory/following.js";
import { countDue } from "../store/renewals.js";
import { answerAcme, forgetExpiredAcme } from "./acme/door.js";
import { forgetSpentSecrets } from "./cmp/encapsulation.js";
import { answerCmp } from "./cmp/endpoint.js";
import { forgetOldNonces } from "./cmp/nonces.js";
import { closeOverdue } from "./cmp/transactions.js";
import { admitOnly, checkMonitoring, isFromGateway, mutualTls } from "./node/gateways.js";
import { tlsIdentity } from "./node/identity.js";
import { Metrics } from "./node/metrics.js";
import type { Service } from "./node/service.js";
import { createApp } from "./routes.js";
import { acmeRoot, isAcme } from "./runtime/acme-requests.js";
import { addressesIn, clientAddress, forwardedAddress } from "./runtime/addresses.js";
import { cmpRoute, isCmp } from "./runtime/cmp-requests.js";
import { sendError } from "./runtime/http.js";
import { createPlainServer, drain, listenOnBoth, type Urls } from "./runtime/listener.js";
import { prefixOf, redirectBarePrefix, routedTarget } from "./runtime/paths.js";
import { Throttle, warnIn } from "./runtime/throttle.js";
import { createSecureServer } from "./runtime/tls.js";
import { keepUp, type Task, watched } from "./runtime/upkeep.js";
import { answerPost, isPlainOcsp } from "./status/ocsp.js";

// One server process: its listeners, its routes and its recurring tasks.

export interface RunningServer extends Urls {
  /** Finishes the requests in flight, and leaves the store open. */
  close(): Promise<void>;
}

export interface ServerOptions {
  readonly https?: ListenAddress;
  readonly metrics?: Metrics;
  readonly report?: Service["report"];
}

function routeOf(request: IncomingMessage & { route?: { path: string } }): string {
  if (isPlainOcsp(request)) return ocspPath;
  if (isAcme(request)) return acmeRoot;
  return request.route?.path ?? (isCmp(request) ? cmpRoute : "other");
}

export async function startServer(
  unlocked: UnlockedCa,
  listen: ListenAddress,
  log: Logger,
  options: ServerOptions = {},
): Promise<RunningServer> {
  const { https, metrics = new Metrics(), report = () => metrics.registry.metrics() } = options;
  const { trusted_proxies, max_failed_authentications, metrics_from, gateways } = unlocked.config.server;
  if (gateways !== undefined && https === undefined)
    fail("bad_configuration", "server.gateways needs HTTPS. Set server.https.listen, or give --https.");
  const isProxy = addressesIn(trusted_proxies);
  const throttle = new Throttle(max_failed_authentications, unlocked.clock, warnIn(log));
  const service: Service = {
    log,
    metrics,
    throttle,
    report,
    hasCurrentKeys: true,
    addressOf: (request) => (isFromGateway(request) ? forwardedAddress(request) : clientAddress(request, isProxy)),
  };

  let [ca, app] = [unlocked, createApp(unlocked, service)];
  /** Set once the database has been moved or upgraded, since what it says would then be wrong. */
  let outdated: CertbridgeError | undefined;
  const prefix = prefixOf(ca.config.url);
  const handle: RequestListener = (request, response) => {
    if (redirectBarePrefix(request, response, prefix)) return;
    request.url = routedTarget(request.url ?? "", prefix);
    metrics.time(response, () => routeOf(request));
    const onError = (error: unknown): void => sendError(response, log, error);
    if (outdated) onError(outdated);
    else if (isCmp(request)) answerCmp(ca, service, request, response).catch(onError);
    else if (isAcme(request)) void answerAcme(ca, service, request, response);
    else if (isPlainOcsp(request)) answerPost(ca, service, request, response).catch(onError);
    else app(request, response);
  };

  const mayMonitor = addressesIn(metrics_from);
  const handleMonitoring: RequestListener = (request, response) => {
    const refusal = attempt(() => checkMonitoring(request, mayMonitor(service.addressOf(request))));
    if (refusal instanceof CertbridgeError) sendError(response, log, refusal);
    else handle(request, response);
  };

  async function follow(): Promise<void> {
    metrics.describe(ca);
    await ca.store.check().catch((error: unknown) => {
      metrics.databaseUp.set(0);
      if (error instanceof CertbridgeError && error.cause === undefined) outdated = error;
      throw error;
    });
    metrics.databaseUp.set(1);
    const next = await refreshCa(ca).catch((error: unknown) => {
      service.hasCurrentKeys = false;
      throw error;
    });
    service.hasCurrentKeys = true;
    if (next !== ca) [ca, app] = [next, createApp(next, service)];
  }

  let known: Checkpoint | undefined;
  async function checkpoint(): Promise<void> {
    const next = await currentCheckpoint(ca, known);
    // A copy outside the database is what shows later that the log was not cut.
    if (next.sequence !== known?.sequence) log.info({ checkpoint: exportCheckpoint(next) }, "The audit log is signed.");
    known = next;
  }

  async function renewRootCrls(): Promise<void> {
    for (const root of ownRoots(ca)) await currentRootCrl(ca, root);
  }

  const stop = new AbortController();
  // Each periodic task listens to it, and Node.js would take more than ten for a leak.
  setMaxListeners(0, stop.signal);
  let recertified = 0;
  /** Once for each change of the CA's keys, in case its command was interrupted. */
  async function finishRollover(): Promise<void> {
    const present = ca;
    if (recertified !== present.revision) await recertify(present, systemActor, stop.signal);
    recertified = present.revision;
  }

  let hasFollowed = false;
  async function finishUpgrade(): Promise<void> {
    if (!hasFollowed) await followStored(ca, stop.signal);
    hasFollowed = true;
  }

  metrics.countDueWith(() => countDue(ca.store.read, ca.clock(), dueWithin));

  const signing: Task = { name: "checkpoint", seconds: 60, run: checkpoint };
  const tasks: Task[] = [
    { name: "database", seconds: 1, run: follow },
    { name: "transactions", seconds: 5, run: () => closeOverdue(ca) },
    { name: "nonces", seconds: 3600, run: () => forgetOldNonces(ca) },
    { name: "kem-secrets", seconds: 60, run: () => forgetSpentSecrets(ca) },
    { name: "acme", seconds: 600, run: () => forgetExpiredAcme(ca) },
    { name: "agreement-keys", seconds: 3600, run: () => renewAgreementKeys(ca) },
    { name: "cmp-signer", seconds: 60, run: () => renewCmpSigner(ca, systemActor) },
    { name: "root-crl", seconds: 3600, run: renewRootCrls },
    { name: "recertify", seconds: 60, run: finishRollover },
    { name: "uploads", seconds: 60, run: finishUpgrade },
    { name: "successors", seconds: 60, run: () => noteSuccessors(ca, stop.signal) },
    signing,
  ];

  const { mail } = ca.config;
  if (mail) {
    const { noticeTasks } = await import("./notices/tasks.js");
    tasks.push(...(await noticeTasks(() => ({ ...ca, mail }), service, stop.signal)));
  }

  const signOn = ca.config.sign_on;
  if (signOn !== undefined) {
    const [{ checkSettings }, { forgetOldLogins }] = [
      await import("./sign-on/doors.js"),
      await import("../ca/holders/logins.js"),
    ];
    await checkSettings({ ca, settings: signOn });
    tasks.push({ name: "logins", seconds: 60, run: () => forgetOldLogins(ca) });
  }

  const plain = createPlainServer(gateways ? handleMonitoring : handle);
  const secure = https && (await createSecureServer(() => tlsIdentity(ca), handle, gateways && mutualTls));
  if (secure) tasks.push(secure.task);
  const isGateway = secure && gateways && admitOnly(gateways, secure.server, log, ca.clock);
  const isSpared = (address: string): boolean => isProxy(address) || isGateway?.(address) === true;
  const urls = await listenOnBoth([plain, listen], secure && [secure.server, https], {
    log,
    clock: ca.clock,
    isSpared,
  });
  const upkeep = keepUp(tasks, service, stop.signal);
  return {
    ...urls,
    async close() {
      stop.abort();
      await Promise.all([drain(plain), secure && drain(secure.server), upkeep]);
      await watched(signing, service)();
    },
  };
}
