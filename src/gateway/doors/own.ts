import { CertbridgeError, errorTable, fail } from "../../base/errors.js";
import { html, pageHeaders, wholePage } from "../../server/page/html.js";
import { send } from "../../server/runtime/http.js";
import type { Visit } from "./visit.js";

// What the gateway answers by itself.

/** It says 200 while the CA is away too, since a load balancer must go on sending requests for the cache. */
export async function showHealth({ response, link }: Visit): Promise<void> {
  send(response, "application/json", `${JSON.stringify({ status: "ok", upstream: link.fault ? "away" : "up" })}\n`);
}

export async function showMetrics({ response, address, mayReadMetrics, metrics: { registry } }: Visit): Promise<void> {
  if (!mayReadMetrics(address)) fail("forbidden", "The gateway's --metrics-from does not have your address.");
  send(response, registry.contentType, await registry.metrics());
}

function noticePage(text: string): string {
  const body = html`<header><h1>That did not work</h1></header>
<main><section><p role="alert">${text}</p><p><a href="./">Back to the certificate authority</a></p></section></main>`;
  return wholePage("That did not work", body);
}

/** For the routes that a person's browser asks. */
export function inPage(answer: (visit: Visit) => Promise<void>): (visit: Visit) => Promise<void> {
  return (visit) =>
    answer(visit).catch((error: unknown) => {
      if (!(error instanceof CertbridgeError) || error.cause !== undefined) throw error;
      const text = error.message.replace(/^./, (letter) => letter.toUpperCase());
      const headers = { ...pageHeaders, ...(error.code === "too_many_failures" && { "Retry-After": "60" }) };
      send(visit.response, "text/html; charset=utf-8", noticePage(text), errorTable[error.code].httpStatus, headers);
    });
}
