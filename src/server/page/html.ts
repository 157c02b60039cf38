import { printable } from "../../base/text.js";

// HTML in which every value is escaped.

/** No script runs. The one image is the empty icon, which keeps browsers from asking for another. */
const policy =
  "default-src 'none'; style-src 'self'; img-src data:; form-action 'self'; base-uri 'none'; frame-ancestors 'none'";

export const pageHeaders = { "Content-Security-Policy": policy, "Referrer-Policy": "no-referrer" } as const;

/** Markup. Only `html` makes it, so any other string is text, and is escaped. */
export class Html {
  readonly markup: string;

  constructor(parts: TemplateStringsArray, values: readonly Content[]) {
    this.markup = parts.reduce((markup, part, index) => markup + render(values[index - 1]) + part);
  }
}

export type Content = Html | string | undefined | false | readonly Content[];

function render(content: Content): string {
  if (content instanceof Html) return content.markup;
  if (typeof content === "string") return content.replace(/[&<>"']/g, (character) => `&#${character.charCodeAt(0)};`);
  return content ? content.map(render).join("") : "";
}

export function html(parts: TemplateStringsArray, ...values: readonly Content[]): Html {
  return new Html(parts, values);
}

export function wholePage(title: string, body: Html): string {
  return html`<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="color-scheme" content="light dark">
<title>${title}</title>
<link rel="icon" href="data:,">
<link rel="stylesheet" href="page.css">
</head>
<body>
${body}
</body>
</html>
`.markup;
}

/** Someone else's text. Its hidden characters are shown, and its direction stays within it. */
export function theirs(text: string): Html {
  return html`<bdi>${printable(text)}</bdi>`;
}

/** Hexadecimal digits in groups, which copy without the gaps. */
export function digits(id: string): Html {
  return html`<code class="digits">${(id.match(/.{1,4}/g) ?? []).map((group) => html`<span>${group}</span>`)}</code>`;
}
