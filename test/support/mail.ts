import { once } from "node:events";
import { text } from "node:stream/consumers";
import { SMTPServer } from "smtp-server";
import { followAuditLog, startFollowing } from "../../src/server/notices/events.js";
import { sendWaiting } from "../../src/server/notices/outbox.js";
import { survey } from "../../src/server/notices/survey.js";
import { email, testCa } from "./ca.js";
import { onCleanUp } from "./scratch.js";

function decoded(head, body) {
  if (/^Content-Transfer-Encoding: base64/m.test(head)) return Buffer.from(body, "base64").toString();
  if (!/^Content-Transfer-Encoding: quoted-printable/m.test(head)) return body;
  const escaped = body.replaceAll("=\r\n", "").replaceAll("%", "%25");
  return decodeURIComponent(escaped.replaceAll("=", "%"));
}

/** An answer with which the mail server refuses. */
export const reply = (responseCode, message) => Object.assign(new Error(message), { responseCode });

/** A mail server on loopback. Without options, it has neither TLS nor logins. */
export async function mailServer(options = { disabledCommands: ["STARTTLS"] }) {
  const inbox = [];
  const self = {
    port: 0,
    connections: 0,
    logins: [],
    isAway: false,
    /** By address, of sender or recipient. */
    refusals: new Map(),
    /** What has arrived since the last call. */
    take: () => inbox.splice(0).sort((left, right) => left.to.localeCompare(right.to)),
    inbox,
  };
  const server = new SMTPServer({
    authOptional: true,
    allowInsecureAuth: true,
    disableReverseLookup: true,
    closeTimeout: 100,
    ...options,
    onConnect(_, done) {
      self.connections++;
      done(self.isAway ? reply(421, "Come back later") : undefined);
    },
    onAuth({ username, password }, { secure }, done) {
      self.logins.push({ username, password, secure });
      done(password === "open sesame" ? null : reply(535, "Wrong password"), { user: username });
    },
    onMailFrom: ({ address }, _, done) => done(self.refusals.get(address)),
    onRcptTo: ({ address }, _, done) => done(self.refusals.get(address)),
    async onData(stream, { envelope }, done) {
      const [head, ...rest] = (await text(stream)).split("\r\n\r\n");
      inbox.push({
        to: envelope.rcptTo.map(({ address }) => address).join(),
        head,
        subject: /^Subject: (.*)/m.exec(head.replaceAll("\r\n ", " "))[1],
        body: decoded(head, rest.join("\r\n\r\n")).replaceAll("\r\n", "\n"),
      });
      done();
    },
  });
  // A client that distrusts the certificate hangs up in the handshake.
  server.on("error", () => undefined);
  await once(server.listen(0, "127.0.0.1"), "listening");
  onCleanUp(() => new Promise((resolve) => server.close(resolve)));
  self.port = server.server.address().port;
  return self;
}

export const mailTable = (port, more = 'tls = "none"') =>
  `[mail]\nhost = "127.0.0.1"\nport = ${port}\nfrom = "ca@example.org"\noperators = ["pki@example.org"]\n${more}\n`;

export const mailing = (ca, more = {}) => ({ ...ca, mail: { ...ca.config.mail, ...more } });

export const person = (address) => ({ subject: `CN=${address}`, altNames: [email(address)] });

export const never = new AbortController().signal;

/** Has all these nodes look for news at once, and then send it once it has gathered. */
export async function playRound(nodes, clock) {
  clock.now += 10;
  await Promise.all(nodes.flatMap((ca) => [followAuditLog(ca, never), survey(ca, never)]));
  clock.now += nodes[0].mail.gather;
  await Promise.all(nodes.map((ca) => sendWaiting(ca, never, () => undefined)));
}

/** A CA with two nodes and a mail server. `round` gives the mails that arrive, after letting some time pass. */
export async function mailingCa({ config = "", isStarted = true, database = undefined } = {}) {
  const smtp = await mailServer();
  const world = await testCa({ config: `${config}\n${mailTable(smtp.port)}`, database });
  const nodes = [mailing(world.ca), mailing((await world.secondWorker()).ca)];
  if (isStarted) await startFollowing(nodes[0]);
  async function round(seconds = 0, among = nodes) {
    world.clock.now += seconds;
    await playRound(among, world.clock);
    return smtp.take();
  }
  return { world, smtp, nodes, round };
}

export const headlines = (mails) => mails.map(({ to, subject }) => `${to}: ${subject.replace("[Example] ", "")}`);
