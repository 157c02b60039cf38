import type { IncomingMessage, OutgoingHttpHeaders, ServerResponse } from "node:http";
import type { UnlockedCa } from "../../ca/ca.js";
import type { SignOnSettings } from "../../ca/config/sign-on.js";
import type { Service } from "../node/service.js";
import { type Html, html, pageHeaders, wholePage } from "../page/html.js";
import { send } from "../runtime/http.js";

// One request to sign-on, and the ways to answer it. No answer may be kept by anyone.

export interface SignOn {
  readonly ca: UnlockedCa;
  readonly settings: SignOnSettings;
}

export interface Visit extends SignOn {
  readonly service: Service;
  readonly request: IncomingMessage;
  readonly response: ServerResponse;
}

export function reply(
  { response }: Visit,
  type: string,
  content: Buffer | string,
  status = 200,
  headers: OutgoingHttpHeaders = {},
): void {
  send(response, type, content, status, { ...pageHeaders, "Cache-Control": "no-store", ...headers });
}

export function show(visit: Visit, title: string, body: Html, status = 200): void {
  const whole = html`<header><h1><a href="./">${visit.ca.config.name}</a></h1></header>
<main>
<h2>${title}</h2>
${body}
</main>`;
  reply(visit, "text/html; charset=utf-8", wholePage(title, whole), status);
}

export function redirect(visit: Visit, location: string): void {
  reply(visit, "text/plain", "", 303, { Location: location });
}

/** `name` is made of an ID, and never of a user's text. */
export function offerFile(visit: Visit, name: string, type: string, content: Buffer | string): void {
  reply(visit, type, content, 200, { "Content-Disposition": `attachment; filename="${name}"` });
}
