import type { Ca } from "../../ca/ca.js";
import { approvalsGuide, enrolmentGuide, trustGuide } from "./guides.js";
import { type Html, html, wholePage } from "./html.js";

export interface PageState {
  readonly query?: string;
  readonly found?: Html;
  readonly checked?: Html;
  readonly revoked?: Html;
}

/** Its addresses are relative, so that it works under a proxy's path. What was pasted is never sent back. */
export function page(ca: Ca, { query = "", found, checked, revoked }: PageState): string {
  const { name, domain } = ca.config;
  const body = html`<header>
<h1><a href="./">${name}</a></h1>
<p>The certificate authority for ${domain}, in X.509 and OpenPGP.</p>
<nav><a href="#trust">Trust this CA</a><a href="#enrol">Get a certificate</a><a href="#check">Check one</a><a href="#revoke">Revoke one</a></nav>
</header>
<main>
<section id="lookup">
<h2>Look up a person or a server</h2>
<form action="./" role="search">
<label for="q">An address, a host name, a fingerprint or a serial number</label>
<div class="row"><input id="q" name="q" value="${query}" placeholder="alice@${domain}" required autocapitalize="off" spellcheck="false"><button>Look up</button></div>
</form>
${found}
</section>
<section id="trust">
<h2>Trust this CA</h2>
${trustGuide(ca)}
</section>
<section id="enrol">
<h2>Get a certificate</h2>
${enrolmentGuide(ca)}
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
<section id="revoke">
<h2>Revoke a lost key</h2>
${revoked}
<p>For OpenPGP, send the key’s revocation certificate. GnuPG saved one in <code>~/.gnupg/openpgp-revocs.d</code> when it made the key. This cannot be undone.</p>
<form action="revocation#revoke" method="post" enctype="multipart/form-data">
<label for="file">The revocation certificate</label>
<input id="file" name="file" type="file">
<label for="revocation">Or its text</label>
<textarea id="revocation" name="text" rows="3" spellcheck="false"></textarea>
<button>Revoke the key</button>
</form>
<p>For X.509, run <code>certbridge request-revocation FILE</code> if you still have a copy of the key. If you have neither, tell this CA’s operator.</p>
</section>
<section id="approvals">
<h2>What approvals are</h2>
${approvalsGuide}
</section>
</main>`;
  return wholePage(`${name} certificate authority`, body);
}
