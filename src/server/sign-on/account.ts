import { hash } from "node:crypto";
import { exportCertificate } from "../../admin/export.js";
import { CertbridgeError, errorTable, fail } from "../../base/errors.js";
import { day } from "../../base/time.js";
import { auditRefusal } from "../../ca/holders/refusals.js";
import type { Issued } from "../../ca/issuance/issue.js";
import { requestRevocation } from "../../ca/revocation/request.js";
import { type Content, type Html, html, theirs } from "../page/html.js";
import { notice } from "../page/results.js";
import { bodyOf, queryOf } from "../runtime/http.js";
import { accountPage, issuancesOf } from "./account-page.js";
import { collect, enrolPasted } from "./enrol.js";
import { approveCode } from "./login.js";
import { codeForm } from "./login-pages.js";
import { enrolPkcs12 } from "./pkcs12.js";
import { checkFormToken, closeSession, requireSession, type Session } from "./session.js";
import { offerFile, show, type Visit } from "./visit.js";

// What a person who has signed in can do.

const goodNews = (content: Content): Html => html`<p class="notice good" role="status">${content}</p>`;

async function showWith(visit: Visit, session: Session, news: Content, status = 200): Promise<void> {
  show(visit, "Your certificates", await accountPage(visit.ca, session, news), status);
}

async function download(visit: Visit, session: Session, id: string): Promise<void> {
  const row = (await issuancesOf(visit.ca, session)).find((each) => each.id === id);
  if (row === undefined) fail("not_found", "You have no such certificate.");
  const { text } = await exportCertificate(visit.ca, row.id, { chain: row.kind !== "openpgp" });
  if (row.kind === "openpgp") offerFile(visit, `${row.id}.asc`, "application/pgp-keys", text);
  else offerFile(visit, `${row.id}.pem`, "application/x-pem-file", text);
}

export async function showAccount(visit: Visit): Promise<void> {
  const [session, id] = [await requireSession(visit), queryOf(visit.request).get("certificate")];
  return id === null ? showWith(visit, session, undefined) : download(visit, session, id);
}

function describeResult(result: Issued | "held"): Html {
  if (result === "held") return goodNews("Your request waits for this CA’s operator.");
  const link = html`<a href="account?certificate=${result.id}">Download the certificate</a>`;
  return goodNews(html`Your key is certified. ${link}. ${theirs(result.changes.join(" "))}`);
}

async function reportLost({ ca }: Visit, session: Session, id: string): Promise<Html> {
  const { requester } = session;
  if (!(await issuancesOf(ca, session)).some((each) => each.id === id))
    fail("not_the_owner", "That certificate is not yours to revoke. Ask the CA's operator.");
  const record = async (): Promise<void> => undefined;
  const undone = await requestRevocation(ca, requester, { record, ids: [id], reason: "keyCompromise" });
  return goodNews(html`The certificate is revoked. ${theirs(undone.join(" "))}`);
}

async function act(visit: Visit, session: Session, form: URLSearchParams): Promise<void> {
  const { ca } = visit;
  const field = (name: string): string => form.get(name) ?? "";
  switch (field("act")) {
    case "paste":
      return showWith(visit, session, describeResult(await enrolPasted(ca, session, Buffer.from(field("text")))));
    case "collect":
      return showWith(visit, session, describeResult(await collect(ca, session, field("id"))));
    case "pkcs12": {
      const { id, file } = await enrolPkcs12(ca, session, form);
      return offerFile(visit, `${id}.p12`, "application/x-pkcs12", file);
    }
    case "lost":
      return showWith(visit, session, await reportLost(visit, session, field("id").replace(/\W/g, "")));
    case "code":
      await approveCode(visit, session, field("code"));
      return show(visit, "Sign a command in", goodNews("Go back to your terminal."));
    case "sign-out":
      closeSession(visit);
      return show(visit, "Signed out", goodNews("You are signed out here. Your provider may still know this browser."));
    default:
      return fail("malformed_input", "The form cannot be read.");
  }
}

/** The audit log gets each kind of refusal once a day for a person, so that nobody can fill it. */
async function showRefusal(visit: Visit, session: Session, form: URLSearchParams, error: unknown): Promise<void> {
  if (!(error instanceof CertbridgeError) || error.cause !== undefined) throw error;
  const { code, message } = error;
  const fingerprint = hash("sha256", `${session.requester.id} ${Math.floor(visit.ca.clock() / day)} ${code}`);
  await auditRefusal(visit.ca, session.requester, fingerprint, { code, message });
  const { httpStatus } = errorTable[code];
  if (form.get("act") !== "code") return showWith(visit, session, notice(message), httpStatus);
  show(visit, "Sign a command in", html`${notice(message)}${codeForm(session)}`, httpStatus);
}

export async function takeForm(visit: Visit): Promise<void> {
  const form = new URLSearchParams((await bodyOf(visit.request)).toString());
  const session = await requireSession(visit);
  checkFormToken(session, form);
  await act(visit, session, form).catch((error: unknown) => showRefusal(visit, session, form, error));
}
