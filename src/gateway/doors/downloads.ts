import { fail } from "../../base/errors.js";
import { canonicalHost } from "../../base/hosts.js";
import { minute } from "../../base/time.js";
import { html } from "../../server/page/html.js";
import { queryOf } from "../../server/runtime/http.js";
import type { Wanted } from "../cache/cache.js";
import { kinds } from "../cache/kinds.js";
import type { Answer } from "../link/exchange.js";
import { lookUp, pass, type Visit } from "./visit.js";

// What anyone may fetch: certificates, CRLs, keys and the page.

/** As at the CA: only the very date counts, and only a CRL has a date that no other version shares. */
function isKnown({ request: { method, headers: asked } }: Visit, { status, headers }: Answer): boolean {
  const tag = headers.ETag?.replace(/^W\//, "");
  if (method === "POST" || status !== 200 || tag === undefined) return false;
  const date = headers["Content-Type"] === "application/pkix-crl" ? headers["Last-Modified"] : undefined;
  return asked["if-none-match"]?.includes(tag) ?? (date !== undefined && asked["if-modified-since"] === date);
}

export function passUnlessKnown(visit: Visit, answer: Answer): void {
  const { "Content-Type": _, ...headers } = answer.headers;
  if (isKnown(visit, answer)) visit.response.writeHead(304, headers).end();
  else pass(visit, answer);
}

export async function download(visit: Visit, wanted: Wanted): Promise<void> {
  passUnlessKnown(visit, await lookUp(visit, wanted));
}

/** Only these parameters are passed on, so that no other can make a second copy of one answer. */
function queryWith({ request }: Visit, names: readonly string[]): string {
  const given = queryOf(request);
  const kept = names.flatMap((name): [string, string][] => (given.has(name) ? [[name, given.get(name) ?? ""]] : []));
  return new URLSearchParams(kept).toString();
}

export function searchKeys(visit: Visit): Promise<void> {
  return download(visit, { kind: kinds.keys, path: `/pks/lookup?${queryWith(visit, ["op", "search", "version"])}` });
}

/** A person does not see the Age header. */
function withAgeNotice(answer: Answer): Answer {
  const { ETag: _, ...headers } = answer.headers;
  if (headers.Age === undefined) return answer;
  const minutes = Math.max(Math.ceil(Number(headers.Age) / minute), 1);
  const age = minutes === 1 ? "a minute" : `${minutes} minutes`;
  const { markup } = html`<main>
<section><p class="notice bad" role="alert">The certificate authority cannot be reached. This is a copy from up to ${age} ago, so what it shows as valid may have been revoked since.</p></section>`;
  return { ...answer, headers, content: Buffer.from(answer.content.toString().replace("<main>", markup)) };
}

export async function downloadPage(visit: Visit, wanted: Wanted = { kind: kinds.ownText, path: "/" }): Promise<void> {
  passUnlessKnown(visit, withAgeNotice(await lookUp(visit, wanted)));
}

export function showPage(visit: Visit): Promise<void> {
  const isSearch = Boolean(queryOf(visit.request).get("q")?.trim());
  return isSearch
    ? downloadPage(visit, { kind: kinds.search, path: `/?${queryWith(visit, ["q"])}` })
    : downloadPage(visit);
}

/** The CA takes "localhost" to mean its own domain, as it does any host that is no domain. */
function hostAsked({ request: { headers, socket }, isProxy }: Visit): string {
  const forwarded = isProxy(socket.remoteAddress ?? "") ? headers["x-forwarded-host"] : undefined;
  const [host = ""] = String(forwarded ?? headers.host ?? "").split(",");
  return canonicalHost(host.trim().replace(/:\d*$/, "")) ?? "localhost";
}

const wkd = "/.well-known/openpgpkey";

/** The advanced method has the domain in the path, and the direct one as the host. */
export function downloadFromWkd(visit: Visit, domain: string, file: string): Promise<void> {
  if (domain === "") {
    const host = hostAsked(visit);
    return download(visit, { kind: kinds.keys, path: `${wkd}/${file}`, host, key: `${host} ${file}` });
  }
  const known = canonicalHost(decodeURIComponent(domain)) ?? fail("not_found", "This CA has no keys for that domain.");
  return download(visit, { kind: kinds.keys, path: `${wkd}/${known}/${file}` });
}
