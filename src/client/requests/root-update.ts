import { fail, within } from "../../base/errors.js";
import type { Seconds } from "../../base/time.js";
import { RootCaKeyUpdateContent } from "../../cmp/general.js";
import { infoTypes } from "../../cmp/message.js";
import { x509Certificates } from "../../cmp/protection.js";
import { sameKey } from "../../crypto/spki.js";
import { decode } from "../../der/index.js";
import type { Certificate } from "../../x509/certificate.js";
import { sameName } from "../../x509/name.js";
import { nameConstraints } from "../../x509/name-constraints.js";
import { findPath } from "../../x509/path.js";
import { CertificatePool } from "../../x509/pool.js";
import { askAbout } from "../cmp/general.js";
import { type Connection, Session } from "../cmp/session.js";

// Asks the CA for the root that follows a trusted one (RFC 9483 section 4.3.2).

/** Far more rollovers than a certificate outlives. */
const maximumSteps = 8;

/** An issuing CA is signed by the root too, and its thief must not make it a root. So a link has no limits of its own. */
function hasPowersOf(link: Certificate, old: Certificate): boolean {
  const isConstrained = link.extensions.some(({ extnID }) => extnID === nameConstraints.oid);
  return link.isCa && link.pathLength === old.pathLength && link.keyPurposes === undefined && !isConstrained;
}

export function checkedSuccessor(value: Buffer, old: Certificate, time: Seconds): Certificate {
  const { newWithNew, newWithOld } = decode(RootCaKeyUpdateContent, value, "RootCaKeyUpdateContent");
  const [root, link] = x509Certificates([newWithNew, ...(newWithOld ? [newWithOld] : [])]);
  if (root === undefined || link === undefined) fail("bad_reply", "the old root does not vouch for it.");
  const underOld = findPath(link, new CertificatePool([old], []), { time });
  if ("problem" in underOld) fail("bad_reply", `${underOld.problem}.`);
  if (!hasPowersOf(link, old)) fail("bad_reply", "the old root has not certified it as a root.");
  // A root also certifies the one before it, and that link starts when the earlier root did (RFC 9810 section 4.4.1).
  if (link.notBefore < old.notBefore) fail("bad_reply", "it is older than the one that is trusted.");
  if (!root.isCa || !sameKey(root.publicKey, link.publicKey) || !sameName(root.subject, link.subject))
    fail("bad_reply", "the old root vouches for another.");
  const underLink = findPath(root, new CertificatePool([link], []), { time });
  if ("problem" in underLink) fail("bad_reply", `${underLink.problem}.`);
  return root;
}

function askAfter(session: Session, root: Certificate | undefined): Promise<Buffer | undefined> {
  const question = { infoType: infoTypes.rootCaCert, infoValue: root?.der };
  return askAbout(session, question, { wait: 0 }, infoTypes.rootCaKeyUpdate);
}

/** Of several trusted roots, it is the one under which the CA answers. */
async function rootInUse(connection: Connection): Promise<Certificate | undefined> {
  const [first, second] = connection.trusted;
  if (second === undefined) return first;
  const session = new Session(connection);
  await askAfter(session, undefined);
  return session.anchor ?? first;
}

export interface RootUpdate {
  readonly old: Certificate;
  readonly root: Certificate;
}

/** Undefined if the CA's newest root is trusted already. */
export async function findRootUpdate(connection: Connection): Promise<RootUpdate | undefined> {
  const old = await rootInUse(connection);
  if (old === undefined) return undefined;
  let root = old;
  for (let step = 0; step < maximumSteps; step++) {
    const session = new Session(connection);
    const value = await askAfter(session, root);
    if (value === undefined) break;
    const before = root;
    root = within(
      "The CA's new root is not taken",
      () => checkedSuccessor(value, before, session.clock()),
      "bad_reply",
    );
  }
  return connection.trusted.some(({ der }) => der.equals(root.der)) ? undefined : { old, root };
}
