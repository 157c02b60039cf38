import { hash, randomBytes } from "node:crypto";
import { once } from "node:events";
import { createServer, type Server as Listener } from "node:http";
import type { AddressInfo } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { z } from "zod";
import { fail } from "../../base/errors.js";
import { isConfidential } from "../../base/network.js";
import { printable } from "../../base/text.js";
import { besideCmp, fetchFrom, type Server, tlsOptions } from "../cmp/transport.js";
import type { User } from "../user.js";
import type { Login } from "./connection.js";

// Has the user sign in at the CA's page, and gets a credential for one enrolment. It never leaves this process's memory.

/** As long as the CA keeps a sign-in open. */
const waitMilliseconds = 10 * 60_000;
const pollMilliseconds = 1000;

const loginSchema = z.object({ reference: z.string(), secret: z.string(), address: z.string() });
const refusalSchema = z.object({ error: z.object({ code: z.string(), message: z.string() }) });

/** It goes to the system's opener, which would as soon open a file or a program. */
const pageSchema = z
  .url({ protocol: /^https?$/ })
  .refine((text) => URL.canParse(text) && isConfidential(new URL(text)));

function jsonIn(content: Buffer): unknown {
  try {
    return JSON.parse(content.toString());
  } catch {
    return undefined;
  }
}

async function ask<Answer>(server: Server, fields: Record<string, string>, schema: z.ZodType<Answer>): Promise<Answer> {
  const body = Buffer.from(new URLSearchParams(fields).toString());
  const headers = { "Content-Type": "application/x-www-form-urlencoded", "Content-Length": body.length };
  const request = { ...tlsOptions(server), method: "POST", headers };
  const content = await fetchFrom(besideCmp(server.url, "/login"), request, body, (response) =>
    response.headers["content-type"] === "application/json" ? undefined : "no answer to a sign-in",
  );
  const refusal = refusalSchema.safeParse(jsonIn(content)).data?.error;
  if (refusal?.code === "not_found") fail("refused", "This CA has no sign-on. Ask its operator for a credential.");
  if (refusal) fail("refused", `The CA refused the sign-in: ${printable(refusal.message)}`);
  return schema.safeParse(jsonIn(content)).data ?? fail("bad_reply", "The CA's answer to the sign-in cannot be read.");
}

function giveUp(): never {
  return fail("cancelled", "Nobody signed in within ten minutes. Run the command again.");
}

async function withDeviceCode(server: Server, user: User): Promise<Login> {
  const started = z.object({ ticket: z.string(), code: z.string(), page: pageSchema });
  const { ticket, code, page } = await ask(server, { step: "code" }, started);
  user.note(`Open ${printable(page)} in any browser, sign in, and type the code ${printable(code)}`);
  const deadline = Date.now() + waitMilliseconds;
  while (Date.now() < deadline) {
    await sleep(pollMilliseconds);
    const { login } = await ask(server, { step: "poll", ticket }, z.object({ login: loginSchema.optional() }));
    if (login !== undefined) return login;
  }
  return giveUp();
}

function grantAt(listener: Listener): Promise<string | undefined> {
  return new Promise((resolve) => {
    setTimeout(resolve, waitMilliseconds, undefined).unref();
    listener.on("request", ({ url = "" }, response) => {
      const [, grant] = /^\/\?grant=([\w-]+)$/.exec(url) ?? [];
      response.writeHead(grant ? 200 : 404, { "Content-Type": "text/plain", "Cache-Control": "no-store" });
      if (grant === undefined) response.end();
      else response.end("Go back to your terminal.\n", () => resolve(grant));
    });
  });
}

/** The grant comes over loopback, so a link that is sent to someone else signs in nothing here. */
async function withBrowser(server: Server, user: User, open: (address: string) => void): Promise<Login> {
  const { page } = await ask(server, { step: "browser" }, z.object({ page: pageSchema }));
  const verifier = randomBytes(32).toString("base64url");
  const listener = createServer().listen(0, "127.0.0.1");
  try {
    await once(listener, "listening");
    const address = new URL(page);
    const { port } = listener.address() as AddressInfo;
    address.search = `port=${port}&challenge=${hash("sha256", verifier, "base64url")}`;
    user.note(`Sign in at ${address.href}`);
    user.note("If no browser on this computer can open that, run the command again with --device-code.");
    open(address.href);
    const grant = (await grantAt(listener)) ?? giveUp();
    return (await ask(server, { step: "grant", grant, verifier }, z.object({ login: loginSchema }))).login;
  } finally {
    listener.close().closeAllConnections();
  }
}

/** Without `open`, the user gets a code to type. */
export async function logIn(server: Server, user: User, open?: (address: string) => void): Promise<Login> {
  if (!isConfidential(server.url))
    fail("usage", "--login gets a secret from the CA, so it needs HTTPS. Give the CA's https address with --server.");
  const login = await (open ? withBrowser(server, user, open) : withDeviceCode(server, user));
  user.note(`Signed in as ${printable(login.address)}.`);
  return login;
}
