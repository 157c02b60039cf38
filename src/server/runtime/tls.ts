import { createPrivateKey, X509Certificate } from "node:crypto";
import type { RequestListener } from "node:http";
import { createServer, type Server } from "node:https";
import { createSecureContext, type TlsOptions } from "node:tls";
import { fail, messageOf } from "../../base/errors.js";
import { readBytes } from "../../base/files.js";
import { clientLimits } from "./listener.js";
import { inTurn } from "./pipelining.js";
import type { Task } from "./upkeep.js";

export interface TlsIdentity {
  readonly cert: string;
  readonly key: string;
}

/** `setting` is where the operator named the files. */
export async function readTlsIdentity(setting: string, certificate: string, key: string): Promise<TlsIdentity> {
  const identity = { cert: (await readBytes(certificate)).toString(), key: (await readBytes(key)).toString() };
  try {
    if (!new X509Certificate(identity.cert).checkPrivateKey(createPrivateKey(identity.key)))
      throw new Error("they do not match");
    createSecureContext(identity);
  } catch (error) {
    fail(
      "bad_configuration",
      `${setting} needs a certificate and its unencrypted key, both in PEM, in ${certificate} and ${key}: ${messageOf(error)}.`,
    );
  }
  return identity;
}

export interface SecureServer {
  readonly server: Server;
  /** Takes up a new certificate. */
  readonly task: Task;
}

export async function createSecureServer(
  load: () => Promise<TlsIdentity>,
  handle: RequestListener,
  options: TlsOptions = {},
): Promise<SecureServer> {
  let identity = await load();
  const server = createServer({ ...clientLimits, handshakeTimeout: 20_000, ...options, ...identity }, inTurn(handle));
  async function run(): Promise<void> {
    const next = await load();
    if (next.cert !== identity.cert) server.setSecureContext({ ...options, ...next });
    identity = next;
  }
  return { server, task: { name: "https", seconds: 5, run } };
}
