import { type Response, Router } from "express";
import { attempt, CertbridgeError, errorTable, fail } from "../../base/errors.js";
import { quote } from "../../base/text.js";
import type { Ca, UnlockedCa } from "../../ca/ca.js";
import { onBehalfOf } from "../../crypto/post-quantum/fair-queue.js";
import { chainsFor } from "../../directory/chains.js";
import { examine } from "../../directory/examine.js";
import type { Query } from "../../directory/search.js";
import { parseQuery } from "../../directory/search.js";
import { type HostQuery, hostQueryIn, servedChain } from "../../directory/x509.js";
import { certificatesPem } from "../../x509/certificate.js";
import type { Service } from "../node/service.js";
import { formField, queryOf, readBody, send } from "../runtime/http.js";
import { revocationPath } from "../runtime/uploads.js";
import { type Html, pageHeaders } from "./html.js";
import { type PageState, page } from "./page.js";
import { checkResult, lookupResult, notice } from "./results.js";
import { takeRevocation } from "./revocation.js";
import { style } from "./style.js";

type Result = [result: Html, status: number];

/** A refusal is shown where the result would have been. */
function asNotice(error: unknown): Result {
  if (!(error instanceof CertbridgeError) || error.cause !== undefined) throw error;
  return [notice(error.message.replace(/^./, (letter) => letter.toUpperCase())), errorTable[error.code].httpStatus];
}

function parseLookup(text: string): Query | HostQuery {
  const query = attempt(() => parseQuery(text));
  if (!(query instanceof CertbridgeError)) return query;
  return (
    hostQueryIn(text) ??
    fail(
      "usage",
      `${quote(text)} is not a whole address, a host name, a fingerprint or a serial number. Nothing else can be looked up.`,
    )
  );
}

async function lookUp(ca: Ca, text: string): Promise<Result> {
  return [lookupResult(await chainsFor(ca, parseLookup(text))), 200];
}

async function check(ca: Ca, text: string): Promise<Result> {
  return [checkResult(await examine(ca, Buffer.from(text))), 200];
}

export function pageRoutes(ca: UnlockedCa, service: Service): Router {
  function show(response: Response, state: PageState, status = 200): void {
    response.set(pageHeaders);
    send(response, "text/html; charset=utf-8", page(ca, state), status);
  }
  return Router()
    .get("/", async (request, response) => {
      const query = queryOf(request).get("q")?.trim();
      if (!query) return show(response, {});
      const [found, status] = await lookUp(ca, query).catch(asNotice);
      show(response, { query, found }, status);
    })
    .post("/", readBody, async (request, response) => {
      const asker = service.throttle.askerAt(service.addressOf(request));
      const text = formField(request.body, "text") ?? "";
      const [checked, status] = await onBehalfOf(asker, () => check(ca, text)).catch(asNotice);
      show(response, { checked }, status);
    })
    .get(revocationPath, (_request, response) => show(response, {}))
    .post(revocationPath, readBody, async (request, response) => {
      const [revoked, status] = await takeRevocation(ca, service, request).catch(asNotice);
      show(response, { revoked }, status);
    })
    .get("/certificates/:serial.pem", async (request, response) => {
      const chain = await servedChain(ca, String(request.params.serial));
      send(response, "application/pem-certificate-chain", certificatesPem(chain));
    })
    .get("/certificates/:serial.cer", async (request, response) => {
      const [certificate] = await servedChain(ca, String(request.params.serial));
      send(response, "application/pkix-cert", certificate.der);
    })
    .get("/page.css", (_request, response) => send(response, "text/css; charset=utf-8", style));
}
