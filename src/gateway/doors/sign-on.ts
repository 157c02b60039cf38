import { bodyOf, queryOf } from "../../server/runtime/http.js";
import { forward, pass, type Visit } from "./visit.js";

// Sign-on goes past the cache, and is the only traffic whose cookies and redirects cross the gateway.

const formType = "application/x-www-form-urlencoded";

/** Those of other services on the same host stay here. */
function ownCookies({ request }: Visit): string {
  const pairs = request.headers.cookie?.split(/; */) ?? [];
  return pairs.filter((pair) => /^(__Host-)?certbridge-(attempt|session)=[\w-]+$/.test(pair)).join("; ");
}

export async function passPersonalPage(visit: Visit, path: string): Promise<void> {
  const query = queryOf(visit.request).toString();
  const question = { path: query ? `${path}?${query}` : path, personal: { cookies: ownCookies(visit) } };
  // The provider's code works once.
  pass(visit, await forward(visit, "lookups", { ...question, isOnce: path === "/signed-in" }));
}

export async function passPersonalForm(visit: Visit, path: string): Promise<void> {
  const body = { type: formType, content: await bodyOf(visit.request) };
  const cookies = ownCookies(visit);
  // A form with a session may report a lost key, which must not queue behind lookups.
  pass(visit, await forward(visit, cookies ? "cmp" : "lookups", { path, body, personal: { cookies }, isOnce: true }));
}
