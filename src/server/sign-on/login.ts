import { hash } from "node:crypto";
import { fail } from "../../base/errors.js";
import { authenticatePerson, type Person } from "../../ca/holders/authentication/person.js";
import { addLogin, loginLifetime } from "../../ca/holders/logins.js";
import { parseGrants } from "../../ca/holders/requester.js";
import { type CredentialRow, findCredential } from "../../store/credentials.js";
import { bodyOf, queryOf } from "../runtime/http.js";
import { codeFor, inGroups, parseCode } from "./device-code.js";
import { codeForm, handOver } from "./login-pages.js";
import { opened, sealFor } from "./sealed.js";
import { type Session, sessionOf } from "./session.js";
import { signIn } from "./sign-in.js";
import { reply, type SignOn, show, type Visit } from "./visit.js";

// Gives `enroll --login` a credential for the person who has signed in. Either their browser carries a grant to the
// command over loopback (as in RFC 8252), or they type the command's code into the page (as in RFC 8628).

interface Grant {
  readonly person: Person;
  /** The SHA-256 of a secret that only the command has. */
  readonly challenge: string;
}

/** CMP sends it in the clear, so it gives nothing of `source` away. */
const referenceFor = ({ ca }: SignOn, source: string): string =>
  `login-${ca.vault.fingerprintOf(`login ${source}`).slice(0, 24)}`;

function checkCodesAllowed({ settings }: SignOn): void {
  if (!settings.device_codes)
    fail("sign_in_refused", "This CA takes no device codes. Run the command where it can open a browser.");
}

function listenerIn(query: URLSearchParams): { port: string; challenge: string } | undefined {
  if (query.size === 0) return undefined;
  const [port, challenge] = [query.get("port") ?? "", query.get("challenge") ?? ""];
  const isPort = /^\d{4,5}$/.test(port) && Number(port) >= 1024 && Number(port) <= 65535;
  if (!isPort || !/^[\w-]{43}$/.test(challenge))
    fail("malformed_input", "This address is not whole. Run the command again.");
  return { port, challenge };
}

export async function showLogin(visit: Visit): Promise<void> {
  const listener = listenerIn(queryOf(visit.request));
  if (listener === undefined) checkCodesAllowed(visit);
  const session = await sessionOf(visit);
  if (session === undefined) return signIn(visit, listener ? `login?${new URLSearchParams(listener)}` : "login");
  if (listener === undefined) return show(visit, "Sign a command in", codeForm(session));
  const { person } = session;
  const grant = sealFor(visit, "grant", loginLifetime, { person, challenge: listener.challenge } satisfies Grant);
  show(visit, "Sign a command in", handOver(session, `http://127.0.0.1:${listener.port}/?grant=${grant}`));
}

export async function approveCode(signOn: SignOn, { requester }: Session, typed: string): Promise<void> {
  checkCodesAllowed(signOn);
  await addLogin(signOn.ca, requester, referenceFor(signOn, parseCode(typed)));
}

function describeLogin({ ca }: SignOn, { id, reference, sealed_secret, grants }: CredentialRow): object {
  const secret = ca.vault.openSecret(id, sealed_secret).toString();
  return { login: { reference, secret, address: parseGrants(grants).allow[0] } };
}

function refuseLate(): never {
  return fail("sign_in_refused", "The sign-in has run out, or is another command's. Run the command again.");
}

async function redeemGrant(signOn: SignOn, form: URLSearchParams): Promise<object> {
  const { person, challenge } = opened<Grant>(signOn, "grant", form.get("grant") ?? "") ?? refuseLate();
  if (hash("sha256", form.get("verifier") ?? "", "base64url") !== challenge) refuseLate();
  const requester = await authenticatePerson(signOn.ca, signOn.settings, person);
  // The reference is taken for longer than the grant lasts, so the grant works once.
  return describeLogin(signOn, await addLogin(signOn.ca, requester, referenceFor(signOn, challenge)));
}

function newTicket(signOn: SignOn): object {
  checkCodesAllowed(signOn);
  const ticket = sealFor(signOn, "ticket", loginLifetime, {});
  return { ticket, code: inGroups(codeFor(signOn, ticket)), page: `${signOn.settings.url}/login` };
}

async function redeemTicket(signOn: SignOn, ticket: string): Promise<object> {
  checkCodesAllowed(signOn);
  // One ticket has many spellings in base64, and each has another code. Only the one that was issued may be tried.
  const isAsIssued = Buffer.from(ticket, "base64url").toString("base64url") === ticket;
  if (!isAsIssued || opened(signOn, "ticket", ticket) === undefined) refuseLate();
  const row = await findCredential(signOn.ca.store.read, referenceFor(signOn, codeFor(signOn, ticket)));
  return row === undefined ? {} : describeLogin(signOn, row);
}

async function takeStep(signOn: SignOn, form: URLSearchParams): Promise<object> {
  switch (form.get("step")) {
    case "browser":
      return { page: `${signOn.settings.url}/login` };
    case "grant":
      return redeemGrant(signOn, form);
    case "code":
      return newTicket(signOn);
    case "poll":
      return redeemTicket(signOn, form.get("ticket") ?? "");
    default:
      return fail("malformed_input", "The field step must be browser, grant, code or poll.");
  }
}

/** It reads no cookie, so a request from another site gains nothing. */
export async function answerCommand(visit: Visit): Promise<void> {
  const form = new URLSearchParams((await bodyOf(visit.request)).toString());
  reply(visit, "application/json", `${JSON.stringify(await takeStep(visit, form))}\n`);
}
