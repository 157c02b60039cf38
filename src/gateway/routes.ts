import { agreementCurves } from "../crypto/agreement.js";
import { acmeRoot } from "../server/runtime/acme-requests.js";
import { cmpPath, cmpRoute } from "../server/runtime/cmp-requests.js";
import { type Kind, kinds } from "./cache/kinds.js";
import { passAcme } from "./doors/acme.js";
import { answerCmp } from "./doors/cmp.js";
import { download, downloadFromWkd, downloadPage, searchKeys, showPage } from "./doors/downloads.js";
import { answerStatusGet, answerStatusPost } from "./doors/ocsp.js";
import { inPage, showHealth, showMetrics } from "./doors/own.js";
import { passPersonalForm, passPersonalPage } from "./doors/sign-on.js";
import { takeKeys, takePaste, takeRevocation } from "./doors/uploads.js";
import type { Visit } from "./doors/visit.js";

// Every route of a gateway. Each writes the CA's path anew from what it has matched, so that nothing else is reachable.

type Door = (visit: Visit, ...parts: string[]) => Promise<void>;

export interface Route {
  /** Undefined if the door itself refuses the wrong ones. */
  readonly method: "GET" | "POST" | undefined;
  /** For the metrics. */
  readonly name: string;
  readonly pattern: RegExp;
  readonly door: Door;
}

/** What each placeholder in a route's name stands for. */
const placeholders: Readonly<Record<string, string>> = {
  ":id": "([0-9a-f]{1,64})",
  ":shard": "([0-9a-f]{1,2})",
  ":fingerprint": "(?:0x)?([0-9a-f]{1,64})",
  ":domain": "([^/]+)",
  ":hash": "([0-9a-z]{32})",
  ":request": "(.+)",
};

/** As at the CA, the case and a final slash do not matter. */
function route(method: "GET" | "POST", name: string, door: Door): Route {
  const source = name.replaceAll(".", "\\.").replace(/:\w+/g, (placeholder) => placeholders[placeholder] ?? "");
  return { method, name, pattern: new RegExp(`^${source}/?$`, "i"), door };
}

/** A file that has only hexadecimal digits for its placeholders, and so has one spelling. */
function file(name: string, kind: Kind): Route {
  return route("GET", name, (visit, ...parts) => {
    const path = parts.reduce((filled, part) => filled.replace(/:\w+/, part.toUpperCase()), name);
    return download(visit, { kind, path });
  });
}

const wkd = "/.well-known/openpgpkey";

export const routes: readonly Route[] = [
  { method: undefined, name: cmpRoute, pattern: cmpPath, door: answerCmp },
  {
    method: undefined,
    name: acmeRoot,
    pattern: /^\/acme\/([a-z-]{1,20}(?:\/[\w-][\w.-]{0,200}){0,3})$/,
    door: passAcme,
  },
  route("POST", "/ocsp", answerStatusPost),
  route("GET", "/ocsp/:request", answerStatusGet),
  file("/crl/:id.crl", kinds.crl),
  file("/crl/:id/:shard.crl", kinds.crl),
  file("/crls.pem", kinds.crls),
  file("/issuer/:id.cer", kinds.ownCertificates),
  file("/root.pem", kinds.ownCertificates),
  file("/chain.pem", kinds.ownCertificates),
  file("/attribute-authority.pem", kinds.ownCertificates),
  ...agreementCurves.map((curve) => file(`/agreement/${curve}.pem`, kinds.ownCertificates)),
  file("/ca.asc", kinds.ownText),
  file("/ca-v6.asc", kinds.ownText),
  file("/certificates/:id.pem", kinds.certificates),
  file("/certificates/:id.cer", kinds.certificates),
  file("/openpgp/:fingerprint.asc", kinds.keys),
  route("GET", "/pks/lookup", searchKeys),
  route("POST", "/pks/add", takeKeys),
  route("GET", `${wkd}/hu/:hash`, (visit, hash) => downloadFromWkd(visit, "", `hu/${hash}`)),
  route("GET", `${wkd}/:domain/hu/:hash`, (visit, domain, hash) => downloadFromWkd(visit, domain, `hu/${hash}`)),
  route("GET", `${wkd}/policy`, (visit) => downloadFromWkd(visit, "", "policy")),
  route("GET", `${wkd}/:domain/policy`, (visit, domain) => downloadFromWkd(visit, domain, "policy")),
  route("GET", "/", inPage(showPage)),
  route("POST", "/", inPage(takePaste)),
  route("GET", "/revocation", inPage(downloadPage)),
  route("POST", "/revocation", inPage(takeRevocation)),
  ...["/sign-in", "/signed-in", "/account", "/login"].map((path) =>
    route(
      "GET",
      path,
      inPage((visit) => passPersonalPage(visit, path)),
    ),
  ),
  route(
    "POST",
    "/account",
    inPage((visit) => passPersonalForm(visit, "/account")),
  ),
  route("POST", "/login", (visit) => passPersonalForm(visit, "/login")),
  file("/page.css", kinds.ownText),
  route("GET", "/healthz", showHealth),
  route("GET", "/metrics", showMetrics),
];

/** `target` is without the prefix. */
export function findRoute(method: string, target: string): [Route, parts: string[]] | undefined {
  // A proxy's client puts the host in front.
  const path = target.replace(/^https?:\/\/[^/?]*/i, "").replace(/\?.*/s, "") || "/";
  const asked = method === "HEAD" ? "GET" : method;
  for (const each of routes) {
    const match = (each.method ?? asked) === asked ? each.pattern.exec(path) : null;
    if (match !== null) return [each, match.slice(1)];
  }
  return undefined;
}
