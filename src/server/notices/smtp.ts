import { once } from "node:events";
import { resolve } from "node:path";
import { setTimeout } from "node:timers/promises";
import MailComposer from "nodemailer/lib/mail-composer";
import SMTPConnection from "nodemailer/lib/smtp-connection";
import { oneLine } from "../../base/blocks.js";
import { fail, messageOf, within } from "../../base/errors.js";
import { readBytes } from "../../base/files.js";
import { printable } from "../../base/text.js";
import type { MailingCa } from "./notice.js";
import type { Letter } from "./wording.js";

// Hands one mail to the mail server. It uses the connection itself, since a transport cannot be ended from outside.

export interface Mail extends Letter {
  readonly to: string;
  /** The left half of its Message-ID. */
  readonly id: string;
}

/** `refused` and `deferred` concern this mail, for good or for now. `failed` concerns the server or the settings. */
export type Delivery =
  { readonly result: "sent" } | { readonly result: "refused" | "deferred" | "failed"; readonly cause: string };

export interface Patience {
  readonly signal?: AbortSignal;
  /** For the whole exchange, since a server that trickles would outlast any limit on silence. */
  readonly milliseconds?: number;
}

/** A mail that is cut off on its way may arrive and yet be sent again, so a server that stops gives it a moment. */
const graceMilliseconds = 3000;

const usualPorts = { starttls: 587, implicit: 465, none: 25 };
const passwordVariable = "CERTBRIDGE_MAIL_PASSWORD";

/** It is read for each mail, so a server that runs takes up a corrected file. */
async function readPassword({ folder, mail }: MailingCa): Promise<string> {
  const given = process.env[passwordVariable];
  if (given) return given;
  if (mail.password_file === undefined)
    fail(
      "usage",
      `mail.user needs a password. Give it in ${passwordVariable}, or in a file that mail.password_file names.`,
    );
  const path = resolve(folder, mail.password_file);
  const content = await readBytes(path);
  return within(`Cannot use ${path}`, () => oneLine(content));
}

async function connectionFor({ folder, mail, config }: MailingCa): Promise<SMTPConnection> {
  return new SMTPConnection({
    host: mail.host,
    port: mail.port ?? usualPorts[mail.tls],
    name: config.domain,
    secure: mail.tls === "implicit",
    requireTLS: mail.tls === "starttls",
    ignoreTLS: mail.tls === "none",
    tls: { rejectUnauthorized: true, ca: mail.trust && (await readBytes(resolve(folder, mail.trust))) },
    allowInternalNetworkInterfaces: true,
    socketCloseTimeout: 0,
  });
}

function compose({ mail, config, clock }: MailingCa, { id, to, subject, text }: Mail): Promise<Buffer> {
  const composer = new MailComposer({
    from: { name: `${config.name} CA`, address: mail.from },
    to: { name: "", address: to },
    replyTo: mail.operators.map((address) => ({ name: "", address })),
    subject,
    text,
    date: new Date(clock() * 1000),
    messageId: `<${id}@${config.domain}>`,
    // RFC 3834: no absence note comes back.
    headers: { "Auto-Submitted": "auto-generated" },
  });
  return composer.compile().build();
}

function step(start: (done: (error?: Error | null) => void) => void): Promise<void> {
  return new Promise((succeed, reject) => start((error) => (error ? reject(error) : succeed())));
}

async function exchange(ca: MailingCa, mail: Mail, { signal, milliseconds = 60_000 }: Patience): Promise<void> {
  const { user, from } = ca.mail;
  const login = user === undefined ? undefined : { user, pass: await readPassword(ca) };
  const [message, connection] = [await compose(ca, mail), await connectionFor(ca)];
  const over = new AbortController();
  const ending = { signal: over.signal };
  let isOnItsWay = false;

  async function converse(): Promise<void> {
    await step((done) => connection.connect(done));
    if (login) await step((done) => connection.login(login, done));
    isOnItsWay = true;
    await step((done) => connection.send({ from, to: [mail.to] }, message, done));
    connection.quit();
  }
  async function runOutOfTime(): Promise<never> {
    await setTimeout(milliseconds, undefined, ending);
    throw new Error("it did not answer in time");
  }
  async function giveWayTo(stop: AbortSignal): Promise<never> {
    if (!stop.aborted) await once(stop, "abort", ending);
    if (isOnItsWay) await setTimeout(graceMilliseconds, undefined, ending);
    throw new Error("the CA's server was stopping");
  }

  const broken = new Promise<never>((_, reject) => connection.on("error", reject));
  try {
    await Promise.race([converse(), broken, runOutOfTime(), ...(signal ? [giveWayTo(signal)] : [])]);
  } finally {
    over.abort();
    connection.close();
  }
}

interface SmtpFailure {
  readonly command?: string;
  readonly responseCode?: number;
  readonly response?: string;
}

function resultOf({ command, responseCode = 0, response = "" }: SmtpFailure): "refused" | "deferred" | "failed" {
  const isClosing = responseCode === 421;
  if (isClosing || (command !== "RCPT TO" && command !== "DATA")) return "failed";
  // A demand to log in, or a refusal to relay (RFC 3463 section 3.8), lasts only until the operator corrects a setting.
  const isPolicy = responseCode === 530 || /^\d+[ -]5\.7\.|relay/i.test(response);
  return responseCode >= 500 && !isPolicy ? "refused" : "deferred";
}

export async function deliver(ca: MailingCa, mail: Mail, patience: Patience = {}): Promise<Delivery> {
  try {
    await exchange(ca, mail, patience);
    return { result: "sent" };
  } catch (error) {
    const reason = printable(messageOf(error).slice(0, 300).trim()).replace(/\.$/, "");
    const hint = /self.signed|unable to (get|verify)/.test(reason) ? " Name its root's file in mail.trust." : "";
    const cause = `The mail server ${ca.mail.host} did not take the mail for ${mail.to}: ${reason}.${hint}`;
    return { result: resultOf(error as SmtpFailure), cause };
  }
}
