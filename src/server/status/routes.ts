import { type Request, type Response, Router } from "express";
import { pem } from "../../base/blocks.js";
import { fail } from "../../base/errors.js";
import type { Ca, UnlockedCa } from "../../ca/ca.js";
import { crlPath, isShard, issuerPath, ocspPath } from "../../ca/config/addresses.js";
import { chainFrom, openPgpKeys, publishedChain, statusIssuers, type X509Authority } from "../../ca/keys/hierarchy.js";
import { allCrls, crlIssuers, currentCrl, datedCrlOf } from "../../ca/revocation/crl.js";
import { armorCertificates } from "../../openpgp/armor.js";
import { labels } from "../../x509/blocks.js";
import { certificatesPem } from "../../x509/certificate.js";
import type { Service } from "../node/service.js";
import { sendCacheable } from "../runtime/caching.js";
import { send } from "../runtime/http.js";
import { answerPost, sendStatus } from "./ocsp.js";

// What relying parties fetch: the CA's certificates, its CRLs, and OCSP answers.

export function statusRoutes(ca: UnlockedCa, service: Service): Router {
  function crlAt({ id, shard }: Request["params"]): ReturnType<typeof datedCrlOf> {
    if (shard === undefined) return datedCrlOf(ca, named(crlIssuers(ca), id));
    const digits = String(shard).toUpperCase();
    const issuers = statusIssuers(ca).filter(({ role }) => role === "issuing");
    return isShard(digits) ? currentCrl(ca, named(issuers, id), digits) : fail("not_found", "This CA has no such CRL.");
  }
  async function sendCrl(request: Request, response: Response): Promise<void> {
    const { content, thisUpdate } = await crlAt(request.params);
    // Each CRL has a later date than the last, unless that would be in the future.
    const dates = thisUpdate < ca.clock() ? { date: thisUpdate, isUniqueDate: true } : {};
    sendCacheable(request, response, { type: "application/pkix-crl", content, version: content, ...dates }, ca.clock());
  }
  async function sendAllCrls(request: Request, response: Response): Promise<void> {
    const content = (await allCrls(ca)).map((crl) => pem(labels.crl, crl)).join("");
    sendCacheable(request, response, { type: "application/x-pem-file", content, version: content }, ca.clock());
  }
  const named = (list: readonly X509Authority[], id: unknown): X509Authority =>
    list.find((each) => each.id === String(id).toUpperCase()) ?? fail("not_found", "This CA has no such issuer.");
  return (
    Router()
      .post(ocspPath, (request, response) => answerPost(ca, service, request, response))
      // Not every client escapes the slashes of base64, and some double the one before it.
      .get(`${ocspPath}/*request`, (request, response) =>
        sendStatus(
          ca,
          service,
          [request, response],
          Buffer.from([request.params.request].flat().join("/").replace(/^\/+/, ""), "base64"),
        ),
      )
      .get(issuerPath(":id"), (request, response) =>
        send(response, "application/pkix-cert", named(ca.allX509, request.params.id).certificate.der),
      )
      .get(crlPath(":id"), sendCrl)
      .get(crlPath(":id", ":shard"), sendCrl)
      .get("/crls.pem", sendAllCrls)
  );
}

export function downloadRoutes(ca: Ca): Router {
  const [chain, keys] = ["application/pem-certificate-chain", "application/pgp-keys"];
  const armored = (version: 4 | 6): string =>
    armorCertificates(openPgpKeys(ca, version, ca.clock()).map(({ certificate }) => certificate));
  return Router()
    .get("/root.pem", (_request, response) => send(response, chain, certificatesPem([ca.root.certificate])))
    .get("/chain.pem", (_request, response) => send(response, chain, certificatesPem(publishedChain(ca, ca.clock()))))
    .get("/attribute-authority.pem", (_request, response) =>
      send(response, chain, certificatesPem(chainFrom(ca, ca.attribute, ca.clock()))),
    )
    .get("/ca.asc", (_request, response) => send(response, keys, armored(4)))
    .get("/ca-v6.asc", (_request, response) => send(response, keys, armored(6)));
}
