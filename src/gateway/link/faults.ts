import { CertbridgeError, messageOf, systemCode } from "../../base/errors.js";
import { remedyForDistrust } from "../../client/cmp/https-trust.js";

// Why the CA gave no answer. Clients are told only that it gave none, since its address is not theirs to know.

export class Away extends CertbridgeError {
  /** For the operator. */
  readonly reason: string;

  constructor(reason: string) {
    super("unavailable", "The gateway cannot reach the CA. Try again later.");
    this.reason = reason;
  }
}

/** Waiting will not mend it, so it stops a gateway from starting. */
export class Misconfigured extends Away {}

/** The gateway's own bound was reached. That says nothing of the CA, so it is no reason to serve an old copy. */
export class Busy extends CertbridgeError {
  constructor() {
    super("unavailable", "Too many requests are waiting for the CA. Try again later.");
  }
}

export async function explain(upstream: URL, error: unknown): Promise<Away> {
  const { origin, hostname, protocol } = upstream;
  if (error instanceof Away) return error;
  const code = systemCode(error) ?? "";
  const cause = messageOf(error instanceof AggregateError ? error.errors[0] : error);
  if (code === "ERR_TLS_CERT_ALTNAME_INVALID")
    return new Misconfigured(
      `The HTTPS certificate of ${origin} does not have the name ${hostname}. Add it to the CA's server.https.names.`,
    );
  if (/CERT|VERIFY/.test(code)) {
    const remedy = await remedyForDistrust(upstream, "Give its root with --trust, or its new one after a rollover.");
    return new Misconfigured(`The HTTPS certificate of ${origin} is not trusted: ${cause}. ${remedy}`);
  }
  if (code === "EPROTO" || code.startsWith("HPE_"))
    return new Misconfigured(`${origin} does not speak ${protocol.slice(0, -1).toUpperCase()}. Check --upstream.`);
  const hint = code === "ECONNRESET" && protocol === "http:" ? " If that port speaks HTTPS, write https://." : "";
  return new Away(`Cannot reach the CA at ${origin}: ${cause}.${hint}`);
}
