import { isOpenPgp } from "../base/blocks.js";
import { hex } from "../base/bytes.js";
import { fail } from "../base/errors.js";
import { isoTime } from "../base/time.js";
import { rebuildSignatures } from "../bridge/rebuild.js";
import { isX509Signature } from "../bridge/signature.js";
import type { Ca } from "../ca/ca.js";
import { isUnrevoked } from "../ca/keys/hierarchy.js";
import { budgetOf, verifyingAhead } from "../crypto/post-quantum/verifying-ahead.js";
import { readKeyPackets } from "../openpgp/armor.js";
import {
  type Component,
  groupCertificates,
  isSecret,
  mergeCertificates,
  type Certificate as OpenPgpCertificate,
  parseCertificate as parseOpenPgp,
  primaryKeyOf,
  userIdsOf,
} from "../openpgp/certificate.js";
import { uniteCopies } from "../openpgp/keyring.js";
import { pruneVetted } from "../openpgp/pruning.js";
import type { Standing } from "../openpgp/self-signatures.js";
import { isCertification, mayBeIssuedBy, signatureIn } from "../openpgp/signature.js";
import { signatureProblem } from "../openpgp/signing.js";
import { findCertificates } from "../store/certificates.js";
import { findUpload } from "../store/directory.js";
import { type AttributeCertificate, describeHolderField } from "../x509/attribute-certificate.js";
import { x509Blocks } from "../x509/blocks.js";
import { type Certificate, isSignedBy, namesOf } from "../x509/certificate.js";
import { readAttributeBundle, readCertificates } from "../x509/files.js";
import { sameName } from "../x509/name.js";
import { privilegesIn } from "../x509/privileges.js";
import { standingOf } from "./chains.js";
import { publishedKey } from "./published.js";
import { viewOf } from "./search.js";

// Checks what a stranger pasted, against this CA alone. Only the CA's own keys, and keys that it has certified, are
// ever verified with, so the stranger cannot choose a slow one.

export interface Step {
  readonly title: string;
  readonly passed: boolean;
  readonly detail: string;
}

export interface Finding {
  readonly format: string;
  readonly names: readonly string[];
  readonly id: string;
  /** They end at the first that leaves nothing to check. */
  readonly steps: readonly Step[];
}

const maximumCertificates = 10;
const maximumPackets = 300;

/** For its post-quantum signatures and those of the published copy, as an upload has it. */
const maximumCost = 1000;

const step = (title: string, passed: boolean, good: string, bad: string): Step => ({
  title,
  passed,
  detail: passed ? good : bad,
});

async function signedSteps(ca: Ca, certificate: Certificate | AttributeCertificate): Promise<Step[]> {
  const roles = "holder" in certificate ? ["attribute"] : ["root", "intermediate", "issuing"];
  const authorities = ca.allX509.filter(({ role }) => roles.includes(role));
  const { der, serial, issuer: name, notBefore, notAfter } = certificate;
  const now = ca.clock();
  const issuer = authorities.find((each) => sameName(each.certificate.subject, name));
  const named = step(
    "Issuer",
    issuer !== undefined,
    "It names this CA.",
    "It names another CA. This page knows only its own.",
  );
  if (issuer === undefined) return [named];
  const signature = step(
    "Signature",
    isSignedBy(certificate, issuer.certificate.publicKey),
    "This CA signed it.",
    "This CA did not sign it.",
  );
  if (!signature.passed) return [named, signature];
  if (issuer.revoked !== undefined)
    return [named, signature, step("Status", false, "", `Its issuer was revoked at ${isoTime(issuer.revoked)}.`)];

  const period = `${isoTime(notBefore)} to ${isoTime(notAfter)}`;
  const [row] = await findCertificates(ca.store.read, serial);
  const own = ca.allX509.find((each) => each.certificate.der.equals(der));
  const isOwn = own !== undefined && own.revoked === undefined;
  const withoutRecord = own ? "revoked" : "not on record";
  const standing = row ? standingOf(row, now) : withoutRecord;
  return [
    named,
    signature,
    step(
      "Dates",
      notBefore <= now && now <= notAfter,
      `It is valid from ${period}.`,
      `It is valid only from ${period}.`,
    ),
    step("Status", isOwn || row?.state === "valid", "The CA has not revoked it.", `It is ${standing}.`),
  ];
}

function holderStep(title: string, standing: Standing): Step {
  const bad =
    standing.state === "unbound"
      ? standing.reason
      : `it is ${standing.state} since ${isoTime("since" in standing ? standing.since : 0)}`;
  return step(
    title,
    standing.state === "valid",
    "Its holder signed it, and has neither revoked it nor let it expire.",
    `By its holder's signatures, ${bad}.`,
  );
}

/** The directory may know of a revocation that the pasted copy lacks. */
async function certificationFindings(
  ca: Ca,
  pasted: OpenPgpCertificate,
  charge: (cost: number) => void,
): Promise<Finding[]> {
  const primary = primaryKeyOf(pasted);
  const id = hex(primary.fingerprint);
  const authorities = ca.allOpenPgp.filter(isUnrevoked).map(({ key }) => key);
  const userIds = userIdsOf(pasted).filter(
    ({ followers }) => followers.length === 0 || !followers.every(isX509Signature),
  );
  const isCertified = ({ packet: identity, followers }: Component): boolean =>
    followers
      .flatMap((packet) => signatureIn(packet) ?? [])
      .some(
        (each) =>
          isCertification(each.type) &&
          authorities.some(
            (key) => mayBeIssuedBy(each, key) && signatureProblem(each, key, { primary, identity }) === undefined,
          ),
      );
  const certified = await verifyingAhead(() => userIds.filter(isCertified), charge);
  const uploaded = certified.length > 0 ? await findUpload(ca.store.read, id) : undefined;
  // A key that is not published has its revocations on record all the same.
  const known = uploaded ? [pruneVetted(parseOpenPgp(uploaded.content), ca.clock())] : [];
  const published = certified.length > 0 ? await publishedKey(ca, id) : undefined;
  const copies = [...known, ...(published ? [published.certificate] : [])];
  const view =
    certified.length > 0 ? await viewOf(ca, { certificate: mergeCertificates(pasted, ...copies) }, charge) : undefined;
  const rows = await findCertificates(ca.store.read, id);
  const none = "This copy has no certification by this CA.";
  if (userIdsOf(pasted).length === 0)
    return [{ format: "OpenPGP", names: [], id, steps: [step("User ID", false, "", "The key has none.")] }];

  return userIds.map((userId): Finding => {
    const text = userId.packet.body.toString();
    const own = certified.includes(userId)
      ? view?.userIds.find((each) => each.own.packet.body.equals(userId.packet.body))
      : undefined;
    const steps = [step("Certification", own !== undefined, "This CA signed this User ID on this key.", none)];
    if (view !== undefined && own !== undefined) {
      const standings = rows
        .filter(({ names }) => JSON.parse(names).includes(text))
        .map((row) => standingOf(row, ca.clock()));
      const isValid = ca.allOpenPgp.some((each) => each.id === id) || standings.includes("valid");
      steps.push(
        step(
          "Status",
          isValid,
          "The CA's certification stands.",
          `The CA's certification is ${standings.at(-1) ?? "not on record"}.`,
        ),
        holderStep("Key", view.primary.standing),
        holderStep("User ID", own.standing),
      );
    }
    return { format: "OpenPGP", names: [text], id, steps };
  });
}

async function convertedFindings(ca: Ca, pasted: OpenPgpCertificate): Promise<Finding[]> {
  const findings: Finding[] = [];
  for (const { fingerprint, userId, certificate, dialect, problem } of rebuildSignatures(pasted)) {
    const packets = step(
      "Packets",
      dialect !== undefined,
      "They are exactly those that the embedded certificate gives.",
      `They do not fit: ${problem}.`,
    );
    const rest = certificate && packets.passed ? await signedSteps(ca, certificate) : [];
    findings.push({ format: "X.509 in OpenPGP", names: [userId], id: fingerprint, steps: [packets, ...rest] });
  }
  return findings;
}

function refuseSecret(): never {
  return fail(
    "malformed_input",
    "This is a private key. Nothing of it was kept, but it has crossed the network: consider replacing it.",
  );
}

function limited<T>(items: readonly T[]): readonly T[] {
  return items.length > maximumCertificates
    ? fail("too_large", `Paste at most ${maximumCertificates} certificates, or use "certbridge verify".`)
    : items;
}

export async function examine(ca: Ca, input: Buffer): Promise<Finding[]> {
  if (input.includes("PRIVATE KEY")) refuseSecret();
  if (!input.includes("-----BEGIN "))
    fail("malformed_input", "This is no certificate. Paste all of it, from its -----BEGIN line to its -----END line.");
  const blocks = limited(x509Blocks(input));
  const findings: Finding[] = [];
  if (blocks.some(isOpenPgp)) {
    const packets = readKeyPackets(input);
    if (packets.some(isSecret)) refuseSecret();
    if (packets.length > maximumPackets)
      fail("too_large", `The keyring has over ${maximumPackets} packets. Paste a smaller one.`);
    const charge = budgetOf(maximumCost, () =>
      fail("too_large", "The keyring has too many post-quantum signatures. Paste a smaller one."),
    );
    for (const key of limited(uniteCopies(groupCertificates(packets))))
      findings.push(...(await certificationFindings(ca, key, charge)), ...(await convertedFindings(ca, key)));
  }
  const others = blocks.filter((block) => !isOpenPgp(block));
  if (others.length === 0 && blocks.length > 0) return findings;
  const bundle = readAttributeBundle(input);
  for (const each of bundle?.attributeCertificates ?? []) {
    const names = [...describeHolderField(each.holder), ...privilegesIn(each.attributes)];
    findings.push({
      format: "Attribute certificate",
      names,
      id: each.serial,
      steps: await signedSteps(ca, each),
    });
  }
  for (const each of bundle?.certificates ?? readCertificates(input))
    findings.push({
      format: "X.509",
      names: namesOf(each),
      id: each.serial,
      steps: await signedSteps(ca, each),
    });
  return findings;
}
