import type { Ca } from "../../ca/ca.js";
import { fingerprintOf } from "../../x509/certificate.js";
import { enrolmentSteps, type Recipe, recipes } from "./commands.js";
import { digits, type Html, html } from "./html.js";

// The parts of the page that explain: how to trust the CA, how to get a certificate, and what approvals are.

const file = (name: string, path = name): Html => html`<a href="${path}" download="${name}">${name}</a>`;

/** Windows and macOS open a certificate by this ending. */
const rootFile = ({ root }: Ca): Html => file("root.cer", `certificates/${root.id}.cer`);

function anchors(ca: Ca): Html {
  const { root, openPgp } = ca;
  const rootFiles = html`${file("root.pem")} · ${rootFile(ca)} · ${file("chain.pem")}`;
  const rows = [
    ["X.509 root, SHA-256", fingerprintOf(root.certificate), rootFiles],
    ["OpenPGP CA", openPgp[4].id, file("ca.asc")],
    ["OpenPGP CA for version 6 keys", openPgp[6].id, file("ca-v6.asc")],
  ] as const;
  return html`<dl>${rows.map(([title, id, links]) => html`<div><dt>${title}</dt><dd>${digits(id)}</dd><dd>${links}</dd></div>`)}</dl>`;
}

function commandList(steps: Recipe["steps"]): Html[] {
  return steps.map(([purpose, command]) => html`<p>${purpose}</p><pre tabindex="0"><code>${command}</code></pre>`);
}

const folded = (title: string, content: Html | Html[], isOpen = false): Html =>
  html`<details${isOpen && " open"}><summary>${title}</summary>${content}</details>`;

function desktopSteps(ca: Ca): Html[] {
  const root = rootFile(ca);
  return [
    folded(
      "Thunderbird",
      html`<ol>
<li>Download ${root}.</li>
<li>Open Settings, Privacy &amp; Security, Manage Certificates. Under Authorities, choose Import and then the file.</li>
<li>Choose View, and compare the SHA-256 fingerprint with the one above. Tick the box for identifying email users.</li>
</ol>
<p>That is for S/MIME. For OpenPGP, Thunderbird follows no CA. Look the person up here, download their key, import it in the OpenPGP Key Manager, and accept it if its fingerprint is the one that this page shows.</p>`,
    ),
    folded(
      "Windows",
      html`<ol>
<li>Download ${root}.</li>
<li>In a terminal, run <code>certutil -hashfile root.cer SHA256</code>, and compare the result with the fingerprint above.</li>
<li>Run <code>certutil -user -addstore Root root.cer</code>, and confirm. Outlook, Edge and Chrome then trust the CA.</li>
</ol>`,
    ),
    folded(
      "macOS",
      html`<ol>
<li>Download ${root}, and open it with Keychain Access.</li>
<li>Open the certificate there, and compare the SHA-256 fingerprint under Details with the one above.</li>
<li>Under Trust, choose Always Trust. Mail, Safari and Chrome then trust the CA.</li>
</ol>`,
    ),
  ];
}

export function trustGuide(ca: Ca): Html {
  return html`<p>Compare these fingerprints with ones that you got in another way, such as from a colleague.</p>
${anchors(ca)}
${desktopSteps(ca)}
${recipes(ca).map(({ program, steps, isUrgent }) => folded(program, commandList(steps), isUrgent))}`;
}

export function enrolmentGuide(ca: Ca): Html {
  const { sign_on: signOn } = ca.config;
  const invitation =
    signOn &&
    html`<p><a href="${signOn.url}/sign-in">Sign in</a> to get a certificate for your own address, to see yours, or to report a lost key. For any other name, read on.</p>`;
  return html`${invitation}<p>Ask this CA’s operator for a credential, which is a reference and a secret for your name. Save the secret in a file called <code>secret</code>, and install the <code>certbridge</code> command.</p>
${commandList(enrolmentSteps(ca))}
<p>You can also send the operator a certificate request (CSR) or your public OpenPGP key, and get the certificate back from them.</p>`;
}

export const approvalsGuide: Html = html`<p>Anyone can sign someone else’s OpenPGP key, which is called a certification. This CA publishes another person’s certification only if the key’s holder has approved it, with <code>certbridge approve</code>. So nobody can fill your key with signatures that you do not want.</p>
<p>An approval is itself a small signature by the holder, and some programs, Thunderbird among them, refuse a key that has one. “Download the key” therefore leaves those signatures out, and suits every program. Take the key “with its approvals” only to check for yourself what its holder approved.</p>`;
