import type { Ca } from "../../ca/ca.js";
import { fingerprintOf } from "../../x509/certificate.js";
import { recipes } from "./commands.js";
import { digits, type Html, html } from "./html.js";

export interface PageState {
  readonly query?: string;
  readonly found?: Html;
  readonly checked?: Html;
}

function anchors({ root, openPgp }: Ca): Html {
  const file = (name: string): Html => html`<a href="${name}" download>${name}</a>`;
  const rows = [
    ["X.509 root, SHA-256", fingerprintOf(root.certificate), html`${file("root.pem")} · ${file("chain.pem")}`],
    ["OpenPGP CA", openPgp[4].id, file("ca.asc")],
    ["OpenPGP CA for version 6 keys", openPgp[6].id, file("ca-v6.asc")],
  ] as const;
  return html`<dl>${rows.map(([title, id, links]) => html`<div><dt>${title}</dt><dd>${digits(id)}</dd><dd>${links}</dd></div>`)}</dl>`;
}

function commands(ca: Ca): Html[] {
  return recipes(ca).map(
    ({ program, steps }) =>
      html`<h3>${program}</h3>${steps.map(([purpose, command]) => html`<p>${purpose}</p><pre tabindex="0"><code>${command}</code></pre>`)}`,
  );
}

/** Its addresses are relative, so that it works under a proxy's path. What was pasted is never sent back. */
export function page(ca: Ca, { query = "", found, checked }: PageState): string {
  const { name, domain } = ca.config;
  return html`<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="color-scheme" content="light dark">
<title>${name} certificate authority</title>
<link rel="icon" href="data:,">
<link rel="stylesheet" href="page.css">
</head>
<body>
<header>
<h1><a href="./">${name}</a></h1>
<p>The certificate authority for ${domain}, in X.509 and OpenPGP.</p>
</header>
<main>
<section id="lookup">
<h2>Look someone up</h2>
<form action="./" role="search">
<label for="q">An address, a fingerprint or a serial number</label>
<div class="row"><input id="q" name="q" value="${query}" placeholder="alice@${domain}" required autocapitalize="off" spellcheck="false"><button>Look up</button></div>
</form>
${found}
</section>
<section id="trust">
<h2>Trust this CA</h2>
<p>Compare these fingerprints with ones that you got in another way, such as from a colleague.</p>
${anchors(ca)}
${commands(ca)}
</section>
<section id="check">
<h2>Check a certificate</h2>
<form action="./#check" method="post">
<label for="text">Paste an OpenPGP keyring, an X.509 certificate or an attribute certificate. Never paste a private key.</label>
<textarea id="text" name="text" rows="6" required spellcheck="false"></textarea>
<button>Check</button>
</form>
${checked}
</section>
</main>
</body>
</html>
`.markup;
}
