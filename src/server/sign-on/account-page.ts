import type { UnlockedCa } from "../../ca/ca.js";
import { type Entry, entriesOf } from "../../ca/holders/inventory.js";
import { revocable } from "../../ca/holders/ownership.js";
import { profileOf } from "../../ca/holders/requester.js";
import type { Summary } from "../../ca/issuance/held-requests.js";
import { holderNamesIn } from "../../ca/policy/holder-names.js";
import type { Issuance } from "../../store/certificates.js";
import { issuancesNamed } from "../../store/holders.js";
import type { TransactionRow } from "../../store/transactions.js";
import { type Content, digits, type Html, html, theirs } from "../page/html.js";
import { requestsOf } from "./enrol.js";
import { form } from "./forms.js";
import { minimumPassphrase } from "./pkcs12.js";
import type { Session } from "./session.js";

// The page of a person who has signed in.

/** Years of renewals on several machines. Those that end last come first. */
const maximumShown = 100;

const kindNames = { x509: "X.509", openpgp: "OpenPGP", attribute: "Attribute certificate" } as const;

export function issuancesOf(ca: UnlockedCa, { person }: Session): Promise<Issuance[]> {
  return issuancesNamed(ca.store.read, holderNamesIn([person.address]));
}

const idField = (id: string): Html => html`<input type="hidden" name="id" value="${id}">`;

function lostKeyForm(session: Session, { id, kind, status }: Entry, isOwn: boolean): Content {
  if (kind === "attribute" || status === "revoked" || (status === "expired" && kind !== "openpgp")) return undefined;
  if (!isOwn) return html`<p>It has more names than your address. If its key is lost, tell this CA’s operator.</p>`;
  return html`<details><summary>I have lost this key</summary>
<p>Your certificates for this key are revoked, and you cannot enrol it again. This cannot be undone.</p>
${form(session, "lost", "Revoke it", idField(id))}
</details>`;
}

function certificateCard(session: Session, entry: Entry, isOwn: boolean): Html {
  const { id, kind, names, status, notAfter } = entry;
  return html`<article>
<h3 class="names">${names.map(theirs)}</h3>
<p>${kindNames[kind]} <span class="badge ${status === "valid" ? "good" : "bad"}">${status}</span> until ${notAfter.slice(0, 10)}</p>
<p>${digits(id)}</p>
<p><a href="account?certificate=${id}">Download</a></p>
${lostKeyForm(session, entry, isOwn)}
</article>`;
}

async function certificateCards(ca: UnlockedCa, session: Session): Promise<Html[]> {
  const isRevoked = ({ state }: Issuance): number => Number(state === "revoked");
  const rows = (await issuancesOf(ca, session))
    .toSorted((left, right) => isRevoked(left) - isRevoked(right) || right.not_after - left.not_after)
    .slice(0, maximumShown);
  const own = new Set((await revocable(ca.store.read, session.requester, rows)).map(({ id }) => id));
  const entries = await entriesOf(ca.store.read, rows, ca.clock());
  return entries.map((entry) => certificateCard(session, entry, own.has(entry.id)));
}

function progressOf(session: Session, { id, state, note }: TransactionRow): Html {
  if (state === "approved") return form(session, "collect", "Collect the certificate", idField(id));
  if (state === "waiting") return html`<p>It waits for this CA’s operator. Come back later to collect it.</p>`;
  return html`<p>This CA’s operator rejected it. ${theirs(note ?? "")}</p>`;
}

function requestCard(session: Session, row: TransactionRow): Html {
  const { names = [] }: Partial<Summary> = JSON.parse(row.summary ?? "{}");
  return html`<article>
<h3 class="names">${names.map(theirs)}</h3>
<p>Request ${digits(row.id)}</p>
${progressOf(session, row)}
</article>`;
}

const pasteField = html`<label for="text">Paste a public OpenPGP key, as <code>gpg --export --armor</code> writes it, or a certificate request (CSR). Never paste a private key.</label>
<textarea id="text" name="text" rows="6" required spellcheck="false"></textarea>`;

const passphraseFields = html`<label for="passphrase">A new passphrase for the file, of ${String(minimumPassphrase)} characters or more</label>
<input id="passphrase" name="passphrase" type="password" minlength="${String(minimumPassphrase)}" required autocomplete="new-password">
<label for="again">The same again</label>
<input id="again" name="again" type="password" required autocomplete="new-password">
<label><input name="legacy" type="checkbox"> Use Triple DES, for programs that cannot read AES</label>`;

function pkcs12Section(ca: UnlockedCa, session: Session): Content {
  const { approval, generation } = profileOf(ca, session.requester);
  if (approval === "manual" || generation.max_keys === 0) return undefined;
  return html`<h2>Get a key and a certificate in one file</h2>
<p>Mail programs and browsers import a <code>.p12</code> file. The CA keeps no copy of its key, so keep the file safe.</p>
${form(session, "pkcs12", "Download a .p12", passphraseFields)}`;
}

export async function accountPage(ca: UnlockedCa, session: Session, news: Content): Promise<Html> {
  const requests = (await requestsOf(ca, ca.store.read, session.requester)).map((row) => requestCard(session, row));
  const cards = [...requests, ...(await certificateCards(ca, session))];
  return html`<p>You are signed in as ${theirs(session.person.address)}.</p>
${news}
${cards.length > 0 ? html`<div class="cards">${cards}</div>` : html`<p>You have none yet.</p>`}
<h2>Have your own key certified</h2>
${form(session, "paste", "Certify it", pasteField)}
${pkcs12Section(ca, session)}
<h2>When you are done</h2>
${form(session, "sign-out", "Sign out")}`;
}
