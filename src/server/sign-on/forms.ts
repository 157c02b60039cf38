import { type Content, type Html, html } from "../page/html.js";
import type { Session } from "./session.js";

/** Every form of sign-on is made here, so that none lacks the session's token. */
export function form({ formToken }: Session, act: string, button: string, fields?: Content): Html {
  return html`<form action="account" method="post">
<input type="hidden" name="token" value="${formToken}"><input type="hidden" name="act" value="${act}">
${fields}
<p><button>${button}</button></p>
</form>`;
}
