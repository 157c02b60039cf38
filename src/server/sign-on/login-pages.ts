import { type Html, html, theirs } from "../page/html.js";
import { form } from "./forms.js";
import type { Session } from "./session.js";

// What a person is asked before a command may enrol in their name.

/** The field is never filled from a link, so that a click cannot approve a stranger's command. */
export function codeForm(session: Session): Html {
  const field = html`<label for="code">The code in your terminal</label>
<input id="code" name="code" required autocomplete="off" spellcheck="false">`;
  return html`<p>Whoever ran the command that printed this code gets a certificate for ${theirs(session.person.address)}.</p>
<p class="notice bad">Type only a code that <code>certbridge enroll --login</code> has just printed in your own terminal. If someone sent you a code, or read one out, they are trying to pass for you. Stop, and tell this CA’s operator.</p>
${form(session, "code", "I ran this command myself", field)}`;
}

export function handOver({ person }: Session, address: string): Html {
  return html`<p>A command on this computer asks for a certificate for ${theirs(person.address)}. Go on only if you have just run <code>certbridge enroll --login</code>.</p>
<p><a href="${address}">I ran this command myself</a></p>`;
}
