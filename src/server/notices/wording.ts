import { printable, quote } from "../../base/text.js";
import { isoTime } from "../../base/time.js";
import type { About, MailingCa, Notice } from "./notice.js";

// Puts all of one recipient's notices into one mail. No header has anything that a requester chose.

export interface Letter {
  readonly subject: string;
  readonly text: string;
}

interface Wording {
  readonly subject: string;
  readonly heading: string;
  readonly advice: string;
}

/** The most pressing comes first, and gives the mail its subject. */
const wordings: Readonly<Record<Notice["topic"], Wording>> = {
  attention: {
    subject: "The CA needs attention",
    heading: "The CA needs attention:",
    advice: '"certbridge status" shows how things stand now.',
  },
  request: {
    subject: "A request waits for your decision",
    heading: "Waiting for your decision:",
    advice:
      'See what each asks for with "certbridge pending list". Then run\n"certbridge pending approve ID" or "certbridge pending reject ID".',
  },
  revoked: {
    subject: "A certificate in your name was revoked",
    heading: "Revoked in your name:",
    advice:
      "Others will no longer accept what is listed here. Keep any key that you\nneed to read old mail. If you did not expect this, or need a new\ncertificate, reply to this mail.",
  },
  due: {
    subject: "A certificate of yours ends soon",
    heading: "Ending soon, and not renewed:",
    advice:
      'Run "certbridge renew FILE" on the certificate or key before it ends, or\nget a new one in the way that you got this one. If you no longer need it,\ndo nothing.',
  },
  unattended: {
    subject: "Certificates end soon, and nobody has renewed them",
    heading: "Ending soon and not renewed, with no holder who could be told:",
    advice:
      'Find out why each has not been renewed. "certbridge show ID" says who got\nit, and "certbridge list --due 30d" lists all that end within 30 days.',
  },
  issued: {
    subject: "A certificate was issued in your name",
    heading: "Issued in your name:",
    advice:
      "If you asked for this or expected it, there is nothing to do. If not, reply\nto this mail at once: someone else may be able to pass for you.",
  },
  released: {
    subject: "A certificate in your name is no longer on hold",
    heading: "No longer on hold:",
    advice: "If you did not expect this, reply to this mail.",
  },
};

const kinds: Readonly<Record<About["kind"], string>> = {
  x509: "X.509 certificate",
  openpgp: "Certification of the OpenPGP key",
  attribute: "Attribute certificate",
};

const reasons: Readonly<Record<string, string>> = {
  keyCompromise: "its key may be in other hands, so do not use that key again",
  affiliationChanged: "its holder has left, or their details have changed",
  superseded: "another has taken its place",
  cessationOfOperation: "it is no longer needed",
  certificateHold: "it is on hold, which can be lifted",
  privilegeWithdrawn: "the right to it was withdrawn",
  unspecified: "none was given",
};

/** As much as anyone reads. */
const mostListed = { notices: 50, names: 10 };

function shortened(lines: readonly string[], most: number): string[] {
  return lines.length <= most ? [...lines] : [...lines.slice(0, most), `and ${lines.length - most} more`];
}

function linesOf(notice: Notice): string[] {
  if (notice.topic === "attention") return [printable(notice.text)];
  const names = shortened(
    notice.names.map((name) => `Name: ${quote(name)}`),
    mostListed.names,
  );
  const requester = "by" in notice ? [`Asked for by: ${quote(notice.by)}`] : [];
  if (notice.topic === "request") return [`Request ${printable(notice.id)}`, ...names, ...requester];
  const outcome =
    notice.topic === "revoked" ? `Reason: ${reasons[notice.reason] ?? notice.reason}` : `Ends: ${isoTime(notice.ends)}`;
  return [`${kinds[notice.kind]} ${notice.id}`, ...names, outcome, ...requester];
}

const endOf = (notice: Notice): number => ("ends" in notice ? notice.ends : 0);

function sectionOf({ heading, advice }: Wording, notices: readonly Notice[]): string {
  const soonestFirst = notices.toSorted((left, right) => endOf(left) - endOf(right));
  // Revoking an OpenPGP key revokes each of its issuances, and those read alike.
  const items = new Set(soonestFirst.map((notice) => linesOf(notice).join("\n    ")));
  const listed = shortened([...items], mostListed.notices).map((item) => `  ${item}`);
  return [heading, ...listed, advice].join("\n\n");
}

function letter({ config }: MailingCa, subject: string, sections: readonly string[]): Letter {
  const signature = `-- \nThe certificate authority of ${config.name}\n${config.url}\n`;
  return { subject: `[${config.name}] ${subject}`, text: [...sections, signature].join("\n\n") };
}

export function letterOf(ca: MailingCa, notices: readonly Notice[]): Letter {
  const parts = Object.entries(wordings)
    .map(([topic, wording]) => ({ wording, own: notices.filter((notice) => notice.topic === topic) }))
    .filter(({ own }) => own.length > 0);
  const subject = `${parts[0]?.wording.subject}${parts.length > 1 ? ", and other news" : ""}`;
  const sections = parts.map(({ wording, own }) => sectionOf(wording, own));
  return letter(ca, subject, sections);
}

export function trialLetter(ca: MailingCa): Letter {
  return letter(ca, "Notices reach you", ['Someone ran "certbridge test-mail". The settings work.']);
}
