import { fail } from "../../base/errors.js";
import { authenticatePerson, personIn } from "../../ca/holders/authentication/person.js";
import { loginLifetime } from "../../ca/holders/logins.js";
import { queryOf } from "../runtime/http.js";
import { type Checks, finishCodeFlow, startCodeFlow } from "./provider.js";
import { openSession, readCookie, setCookie } from "./session.js";
import { redirect, type Visit } from "./visit.js";

// The way to the provider and back.

interface Attempt {
  readonly checks: Checks;
  /** One of our own pages. It is never taken from a request as it came. */
  readonly destination: string;
}

export async function signIn(visit: Visit, destination = "account"): Promise<void> {
  const { address, checks } = await startCodeFlow(visit);
  setCookie(visit, "attempt", loginLifetime, { checks, destination } satisfies Attempt);
  redirect(visit, address.href);
}

export async function finishSignIn(visit: Visit): Promise<void> {
  const { ca, settings, service, request } = visit;
  // Anyone can come here, and each visit costs the provider a request.
  service.throttle.check(service.addressOf(request));
  // Without the cookie it is no failed authentication, since any site can have a browser come here so.
  const { checks, destination } =
    readCookie<Attempt>(visit, "attempt") ??
    fail("not_signed_in", "This browser did not start a sign-in in the last ten minutes, or it keeps no cookies.");
  const claims = await finishCodeFlow(visit, queryOf(request), checks);
  const person = await personIn(ca, settings, claims);
  const { label, profileName } = await authenticatePerson(ca, settings, person);
  const facts = { requester: label, subject: claims.sub, profile: profileName, address: service.addressOf(request) };
  service.log.info(facts, "A person has signed in.");
  openSession(visit, person);
  redirect(visit, `${settings.url}/${destination}`);
}
