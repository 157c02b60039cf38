import express, { type ErrorRequestHandler, type Express, type RequestHandler, type Response } from "express";
import type { Logger } from "pino";
import { CertbridgeError, errorTable, fail, publicError } from "../base/errors.js";
import { crlPath, issuerPath, ocspPath } from "../ca/addresses.js";
import type { UnlockedCa } from "../ca/ca.js";
import { currentCrl } from "../ca/revocation/crl.js";
import { answerStatusRequest } from "../ca/revocation/ocsp.js";
import { mediaType } from "../cmp/message.js";
import { armorCertificates } from "../openpgp/armor.js";
import { allAuthorities } from "../store/authorities.js";
import { certificatesPem } from "../x509/certificate.js";
import { statusError } from "../x509/ocsp.js";
import { respond } from "./cmp/responder.js";
import { maximumBodySize, readBody, send } from "./http.js";
import { keyserverRoutes } from "./keyserver.js";
import { pageRoutes } from "./page/routes.js";
import { wkdRoutes } from "./wkd.js";

const cmpPaths = ["/.well-known/cmp/p/:profile{/:operation}", "/.well-known/cmp{/:operation}"];

/** Express and its body reader mark a client's mistakes with a status. */
function asOwnError(error: unknown): CertbridgeError {
  const status = error instanceof Error && "status" in error ? Number(error.status) : 500;
  if (status === 413) return new CertbridgeError("too_large", `The request is larger than ${maximumBodySize} bytes.`);
  if (status === 415) return new CertbridgeError("wrong_media_type", "Send the request without a Content-Encoding.");
  return status < 500 ? new CertbridgeError("malformed_input", "The HTTP request cannot be read.") : publicError(error);
}

export function createApp(ca: UnlockedCa, log: Logger): Express {
  const app = express().disable("x-powered-by");

  const requireMediaType: RequestHandler = (request, _response, next) => {
    if (request.get("Content-Type")?.split(";")[0]?.trim().toLowerCase() !== mediaType) {
      fail("wrong_media_type", `Send CMP messages with the Content-Type ${mediaType}.`);
    }
    next();
  };
  app.post(cmpPaths, requireMediaType, readBody, async (request, response) => {
    const { profile } = request.params;
    const body: Buffer = request.body ?? Buffer.alloc(0);
    send(response, mediaType, await respond(ca, log, body, typeof profile === "string" ? profile : undefined));
  });
  app.all(cmpPaths, (_request, response) => {
    response.set("Allow", "POST");
    fail("wrong_method", "This is the CMP endpoint. It takes POST only.");
  });

  const sendStatus = async (response: Response, request: Buffer): Promise<void> => {
    const answer = await answerStatusRequest(ca, request).catch((error: unknown) => {
      log.error({ code: "internal", err: error }, "An OCSP request could not be answered.");
      return statusError("internalError");
    });
    send(response, "application/ocsp-response", answer);
  };
  app.post(ocspPath, readBody, (request, response) => sendStatus(response, request.body ?? Buffer.alloc(0)));
  // Not every client escapes the slashes of base64, and some double the one before it.
  app.get(new RegExp(`^${ocspPath}/+(.*)$`), (request, response) =>
    sendStatus(response, Buffer.from(String(request.params[0]), "base64")),
  );

  const files: readonly (readonly [path: string, type: string, content: Buffer | string])[] = [
    ["/root.pem", "application/pem-certificate-chain", certificatesPem([ca.root.certificate])],
    ["/chain.pem", "application/pem-certificate-chain", certificatesPem([ca.issuing.certificate, ca.root.certificate])],
    ["/ca.asc", "application/pgp-keys", armorCertificates([ca.openPgp[4].certificate])],
    ["/ca-v6.asc", "application/pgp-keys", armorCertificates([ca.openPgp[6].certificate])],
    [
      "/attribute-authority.pem",
      "application/pem-certificate-chain",
      certificatesPem([ca.attribute.certificate, ca.issuing.certificate]),
    ],
  ];
  for (const [path, type, content] of files) app.get(path, (_request, response) => send(response, type, content));
  for (const issuer of [ca.issuing, ca.attribute]) {
    app.get(issuerPath(issuer.id), (_request, response) =>
      send(response, "application/pkix-cert", issuer.certificate.der),
    );
    app.get(crlPath(issuer.id), async (_request, response) =>
      send(response, "application/pkix-crl", (await currentCrl(ca, issuer)).content),
    );
  }

  app.use(keyserverRoutes(ca), wkdRoutes(ca), pageRoutes(ca));

  app.get("/healthz", async (_request, response) => {
    await allAuthorities(ca.store.read).catch((error: unknown) =>
      fail("unavailable", "The CA cannot read its database.", error),
    );
    send(response, "application/json", `${JSON.stringify({ status: "ok" })}\n`);
  });

  app.use(() =>
    fail(
      "not_found",
      "Nothing is at this address. The page at / shows what this CA has, and CMP is at /.well-known/cmp.",
    ),
  );
  const onError: ErrorRequestHandler = (thrown: unknown, _request, response, _next) => {
    const { code, message, cause } = asOwnError(thrown);
    if (cause !== undefined) log.error({ code, err: cause }, message);
    send(
      response,
      "application/json",
      `${JSON.stringify({ error: { code, message } })}\n`,
      errorTable[code].httpStatus,
    );
  };
  return app.use(onError);
}
