import express, { type ErrorRequestHandler, type Express, type RequestHandler, Router } from "express";
import { fail } from "../base/errors.js";
import type { UnlockedCa } from "../ca/ca.js";
import { ocspPath } from "../ca/config/addresses.js";
import { keyserverRoutes } from "./keyserver/hkp.js";
import { wkdRoutes } from "./keyserver/wkd.js";
import { isFromGateway } from "./node/gateways.js";
import { healthCheck } from "./node/health.js";
import type { Service } from "./node/service.js";
import { pageRoutes } from "./page/routes.js";
import { addressesIn } from "./runtime/addresses.js";
import { send, sendError } from "./runtime/http.js";
import { revocationPath, uploadPath } from "./runtime/uploads.js";
import { signOnRoutes } from "./sign-on/routes.js";
import { agreementRoutes } from "./status/agreement.js";
import { downloadRoutes, statusRoutes } from "./status/routes.js";

// Joins every route but CMP into one Express application.

function operationsRoutes(ca: UnlockedCa, service: Service): Router {
  const mayRead = addressesIn(ca.config.server.metrics_from);
  const checkHealth = healthCheck(ca);
  return Router()
    .get("/healthz", async (_request, response) => {
      await checkHealth();
      if (!service.hasCurrentKeys) fail("unavailable", "This server cannot open the CA's new keys. Its log says why.");
      send(response, "application/json", `${JSON.stringify({ status: "ok" })}\n`);
    })
    .get("/metrics", async (request, response) => {
      // Its word on an address counts for the log and the throttle alone.
      if (isFromGateway(request)) fail("forbidden", "A gateway may not read the CA's metrics.");
      if (!mayRead(service.addressOf(request)))
        fail("forbidden", "The setting server.metrics_from does not have your address.");
      send(response, service.metrics.registry.contentType, await service.report());
    });
}

/** An upload or a pasted certificate counts as a failed authentication for each of these that it takes. */
const strangerMilliseconds = 200;

function throttled({ throttle, addressOf }: Service): RequestHandler {
  return (request, response, next) => {
    if (request.method !== "POST" || request.path === ocspPath) return next();
    const address = addressOf(request);
    // A revocation is still taken from an address that is turned away.
    if (![uploadPath, revocationPath].includes(request.path)) throttle.check(address);
    request.once("end", () => {
      const start = performance.now();
      response.once("close", () =>
        throttle.charge(
          { address, who: "slow uploads or pastes" },
          Math.floor((performance.now() - start) / strangerMilliseconds),
        ),
      );
    });
    next();
  };
}

/** Every route but CMP. */
export function createApp(ca: UnlockedCa, service: Service): Express {
  const onError: ErrorRequestHandler = (thrown: unknown, _request, response, _next) =>
    sendError(response, service.log, thrown);
  return express()
    .disable("x-powered-by")
    .set("trust proxy", addressesIn(ca.config.server.trusted_proxies))
    .use(
      throttled(service),
      statusRoutes(ca, service),
      downloadRoutes(ca),
      agreementRoutes(ca),
      operationsRoutes(ca, service),
    )
    .use(keyserverRoutes(ca, service), wkdRoutes(ca), pageRoutes(ca, service), signOnRoutes(ca, service))
    .use(() =>
      fail(
        "not_found",
        "Nothing is at this address. The page at / shows what this CA has, and CMP is at /.well-known/cmp.",
      ),
    )
    .use(onError);
}
