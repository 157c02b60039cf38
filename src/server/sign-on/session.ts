import { hash, randomBytes, timingSafeEqual } from "node:crypto";
import { fail } from "../../base/errors.js";
import type { Seconds } from "../../base/time.js";
import { authenticatePerson, type Person } from "../../ca/holders/authentication/person.js";
import type { Requester } from "../../ca/holders/requester.js";
import { opened, sealFor } from "./sealed.js";
import type { Visit } from "./visit.js";

// The two cookies: one while the provider is being asked, and one for the session that follows.

type Cookie = "attempt" | "session";

const isSecure = ({ settings }: Visit): boolean => settings.url.startsWith("https:");

/** The prefix keeps a neighbouring host from planting a cookie. Browsers allow it only over HTTPS. */
const nameOf = (visit: Visit, cookie: Cookie): string => `${isSecure(visit) ? "__Host-" : ""}certbridge-${cookie}`;

/** Lax, since the way back from the provider is a navigation from another site. */
function writeCookie(visit: Visit, cookie: Cookie, text: string, lifetime: Seconds): void {
  const attributes = `Max-Age=${lifetime}; Path=/; HttpOnly; SameSite=Lax${isSecure(visit) ? "; Secure" : ""}`;
  visit.response.setHeader("Set-Cookie", `${nameOf(visit, cookie)}=${text}; ${attributes}`);
}

export function setCookie(visit: Visit, cookie: Cookie, lifetime: Seconds, value: object): void {
  writeCookie(visit, cookie, sealFor(visit, cookie, lifetime, value), lifetime);
}

export function readCookie<Value>(visit: Visit, cookie: Cookie): Value | undefined {
  const start = `${nameOf(visit, cookie)}=`;
  const pair = visit.request.headers.cookie?.split(/; */).find((each) => each.startsWith(start));
  return pair === undefined ? undefined : opened<Value>(visit, cookie, pair.slice(start.length));
}

interface Carried {
  readonly person: Person;
  /** Each form repeats it. Another site can make a browser send the cookie, but cannot learn this. */
  readonly formToken: string;
}

export interface Session extends Carried {
  readonly requester: Requester;
}

export function openSession(visit: Visit, person: Person): void {
  const carried: Carried = { person, formToken: randomBytes(32).toString("base64url") };
  setCookie(visit, "session", visit.settings.session, carried);
}

export function closeSession(visit: Visit): void {
  writeCookie(visit, "session", "", 0);
}

export async function sessionOf(visit: Visit): Promise<Session | undefined> {
  const carried = readCookie<Carried>(visit, "session");
  return carried && { ...carried, requester: await authenticatePerson(visit.ca, visit.settings, carried.person) };
}

export async function requireSession(visit: Visit): Promise<Session> {
  return (await sessionOf(visit)) ?? fail("not_signed_in", "You are not signed in, or your session has ended.");
}

export function checkFormToken({ formToken }: Session, form: URLSearchParams): void {
  const digestOf = (text: string): Buffer => hash("sha256", text, "buffer");
  if (!timingSafeEqual(digestOf(formToken), digestOf(form.get("token") ?? "")))
    fail("not_signed_in", "That form is not from this session, so nothing was done.");
}
