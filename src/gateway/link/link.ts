import { Agent as HttpAgent } from "node:http";
import { Agent as HttpsAgent } from "node:https";
import { createSecureContext } from "node:tls";
import pLimit, { type LimitFunction } from "p-limit";
import { attempt, CertbridgeError } from "../../base/errors.js";
import { tlsOptions } from "../../client/cmp/transport.js";
import { sameKey } from "../../crypto/spki.js";
import { type Certificate, certificatesPem, isSignedBy } from "../../x509/certificate.js";
import { readCertificates } from "../../x509/files.js";
import type { ClientKey } from "./client-key.js";
import { type Answer, exchange, type Question, type Upstream } from "./exchange.js";
import { Away, Busy, explain, Misconfigured } from "./faults.js";

// The gateway's connections to its CA, with their bounds and deadlines.

/** Each has its own places and its own queue, so that a flood of lookups holds up no revocation and no CRL. */
export type Lane = "cmp" | "acme" | "authority" | "lookups";

export type Deadlines = Readonly<Record<Lane | "probe", number>>;

/** In milliseconds, with the time in the queue. Our client gives up after 120 seconds, and the CA on a query after 30. */
const usualDeadlines: Deadlines = { cmp: 100_000, acme: 60_000, authority: 100_000, lookups: 35_000, probe: 4_000 };

const maximumQueued = 1024;

/** The CA closes an idle connection after fifteen seconds. A CMP message that met that could not be sent again. */
const idleMilliseconds = 4_000;

export interface LinkOptions {
  readonly upstream: URL;
  readonly trusted: readonly Certificate[];
  readonly clientKey?: ClientKey;
  /** In flight at once, in each lane. */
  readonly maxRequests: number;
  readonly deadlines?: Partial<Deadlines>;
}

function agentFor({ upstream: url, trusted, clientKey }: LinkOptions): HttpAgent {
  const keeping = { keepAlive: true, timeout: idleMilliseconds };
  if (url.protocol === "http:") return new HttpAgent(keeping);
  // A private link has no use for public roots.
  const tls = clientKey
    ? { ca: certificatesPem(trusted), cert: clientKey.cert, key: clientKey.key }
    : { ca: tlsOptions({ url, trusted }).ca };
  return new HttpsAgent({ ...keeping, secureContext: createSecureContext(tls) });
}

/** No route that is forwarded has this code for a client. */
const refusesGateway = ({ status, content }: Answer): boolean =>
  status === 403 && content.subarray(0, 100).includes('{"error":{"code":"forbidden"');

/** The CA redirects nothing but sign-on, and says 501 of a keyserver operation that it does not offer. */
const isFailure = ({ status }: Answer): boolean =>
  status >= 500 ? status !== 501 : status >= 300 && status < 400 && status !== 304;

export class Link {
  /** What the last probe found. */
  fault: Away | undefined;
  /** The CA's own certificates, as it last gave them. */
  chain: readonly Certificate[] = [];
  isClosed = false;
  private readonly options: LinkOptions;
  private readonly upstream: Upstream;
  private readonly lanes: Readonly<Record<Lane, LimitFunction>>;
  private readonly running = new Set<AbortController>();

  constructor(options: LinkOptions) {
    const { maxRequests } = options;
    this.options = options;
    this.upstream = { url: options.upstream, agent: agentFor(options) };
    this.lanes = {
      cmp: pLimit(maxRequests),
      acme: pLimit(maxRequests),
      authority: pLimit(maxRequests),
      lookups: pLimit(maxRequests),
    };
  }

  private refusal(): Misconfigured {
    const { upstream, clientKey } = this.options;
    return new Misconfigured(
      clientKey
        ? `The CA at ${upstream.origin} refuses this gateway's key. Add "${clientKey.fingerprint}" to its server.gateways, and restart it.`
        : `The CA at ${upstream.origin} listens only to its gateways. Give its HTTPS address, and a key with --client-key.`,
    );
  }

  private async timed(kind: keyof Deadlines, work: (signal: AbortSignal) => Promise<Answer>): Promise<Answer> {
    if (this.isClosed) throw new Away("The gateway is stopping.");
    const { upstream, deadlines } = this.options;
    const [controller, milliseconds] = [new AbortController(), deadlines?.[kind] ?? usualDeadlines[kind]];
    const giveUp = (): void =>
      controller.abort(new Away(`The CA at ${upstream.origin} did not answer within ${milliseconds / 1000} seconds.`));
    const timer = setTimeout(giveUp, milliseconds);
    this.running.add(controller);
    try {
      const answer = await work(controller.signal);
      if (refusesGateway(answer)) throw this.refusal();
      return answer;
    } catch (error) {
      throw await explain(upstream, controller.signal.reason ?? error);
    } finally {
      clearTimeout(timer);
      this.running.delete(controller);
    }
  }

  /** Fails with `Away` or `Busy`. Any answer that it gives is one to pass on. */
  async ask(lane: Lane, question: Question): Promise<Answer> {
    if (this.fault instanceof Misconfigured) throw this.fault;
    const limit = this.lanes[lane];
    if (limit.pendingCount >= maximumQueued) throw new Busy();
    const answer = await this.timed(lane, (signal) => limit(() => exchange(this.upstream, question, signal)));
    if (isFailure(answer) && !question.personal) throw new Away(`The CA answered with HTTP status ${answer.status}.`);
    return answer;
  }

  /** Over plain HTTP this finds a mistake, and not an impostor: the chain is public. */
  private async trustedChain(): Promise<Certificate[]> {
    const { upstream, trusted } = this.options;
    const { status, content } = await this.timed("probe", (signal) =>
      exchange(this.upstream, { path: "/chain.pem" }, signal),
    );
    if (status >= 500 || status === 429) throw new Away(`The CA answered with HTTP status ${status}.`);
    const chain = attempt(() => readCertificates(content));
    if (status !== 200 || chain instanceof CertbridgeError)
      throw new Misconfigured(
        `${upstream.href} is no certbridge CA: its chain.pem has HTTP status ${status} and no certificate. Check --upstream.`,
      );
    const isTrusted = (each: Certificate): boolean =>
      trusted.some(({ publicKey }) => sameKey(publicKey, each.publicKey) || isSignedBy(each, publicKey));
    if (!chain.some(isTrusted))
      throw new Misconfigured(
        `The CA at ${upstream.origin} is not under the root in --trust. Give that CA's root.pem, which a rollover changes.`,
      );
    return chain;
  }

  /** Finds out whether the CA is there, and is the one that was meant. */
  async probe(): Promise<Away | undefined> {
    try {
      this.chain = await this.trustedChain();
      this.fault = undefined;
    } catch (error) {
      if (!(error instanceof Away)) throw error;
      this.fault = error;
    }
    return this.fault;
  }

  close(): void {
    this.isClosed = true;
    for (const controller of this.running) controller.abort(new Away("The gateway is stopping."));
    this.upstream.agent.destroy();
  }
}
