import { hex } from "../../base/bytes.js";
import { fail, within } from "../../base/errors.js";
import type { UnlockedCa } from "../../ca/ca.js";
import { openPgpHolder, x509Holder } from "../../ca/holders/authentication/own-certificate.js";
import { authenticateBySecret } from "../../ca/holders/authentication/secret.js";
import { authenticateSigner, maximumIntermediates } from "../../ca/holders/authentication/signer.js";
import { profileOf, type Requester } from "../../ca/holders/requester.js";
import { trustedAs } from "../../ca/holders/trusted-parties.js";
import { chainFrom } from "../../ca/keys/hierarchy.js";
import { checkHash } from "../../ca/policy/keys.js";
import { senderCommonName } from "../../cmp/header.js";
import { kemBasedMac } from "../../cmp/kem-mac.js";
import {
  type CmpCertificate,
  CmpCertificates,
  type PkiHeader,
  type PkiMessage,
  x509Choice,
} from "../../cmp/message.js";
import {
  agreementProtector,
  checkOpenPgpSignature,
  checkSignature,
  findSigner,
  hasValidMac,
  macProtector,
  type Protector,
  protectionOf,
  protectionScheme,
  signatureProtector,
  x509Certificates,
} from "../../cmp/protection.js";
import { decode } from "../../der/index.js";
import { parseKey, publicKeyOf } from "../../openpgp/key.js";
import { packetTypes, readFirstPacket } from "../../openpgp/packet.js";
import { findTransaction } from "../../store/transactions.js";
import { type Certificate, formatSerial } from "../../x509/certificate.js";
import { type Name, sameName } from "../../x509/name.js";
import { checkAgreedMac } from "./agreement.js";
import { checkKemMac } from "./encapsulation.js";
import { deriveInTurn } from "./mac-keys.js";

// Finds out who protected a message, and how its reply is to be protected.

export interface Authenticated {
  readonly requester: Requester;
  /** Of the same kind as the request's protection. */
  readonly protector: Protector;
  /** Those that a later message of the transaction may leave out. */
  readonly certificates: readonly CmpCertificate[];
}

/** Whether it is an rr for this one certificate. */
export function asksToRevoke(
  { body: { value: body } }: PkiMessage,
  target: Pick<Certificate, "issuer" | "serial">,
): boolean {
  const [details, second] = body.kind === "rr" ? body.value : [];
  const { issuer, serialNumber } = details?.certDetails ?? {};
  if (second !== undefined || issuer === undefined || serialNumber === undefined) return false;
  return formatSerial(serialNumber) === target.serial && sameName(issuer, target.issuer);
}

export function caProtector(ca: UnlockedCa): Protector {
  return signatureProtector(ca.cmpSigner.signer, ca.cmpSigner.certificate, chainFrom(ca, ca.issuing, ca.clock()));
}

async function bySecret(ca: UnlockedCa, message: PkiMessage): Promise<Authenticated> {
  const header = message.header.value;
  // RFC 9483 section 3.1 has the reference in both places, but many clients fill in only one.
  const reference =
    header.senderKID ??
    Buffer.from(
      senderCommonName(header) ??
        fail("bad_protection", "The message has no senderKID. Put the credential's reference there."),
    );
  const [requester, key] = await authenticateBySecret(ca, reference.toString(), async (secret) => {
    const derived = await deriveInTurn(ca, secret, protectionOf(message).algorithm);
    return hasValidMac(message, derived) ? derived : undefined;
  });
  return { requester, protector: macProtector(key, macSender(ca, requester, header), reference), certificates: [] };
}

/** RFC 9483 section 4.1.5 has the reference there in both directions. Other clients expect the CA's own name. */
function macSender({ config, cmpSigner }: UnlockedCa, requester: Requester, header: PkiHeader): Name {
  const { sender } = header;
  const isStrict = config.profiles.get(requester.profileName)?.strict;
  const namesReference =
    sender.kind === "directoryName" && senderCommonName(header) === requester.credential?.reference;
  return isStrict && namesReference ? sender.value : cmpSigner.certificate.subject;
}

/** Gives the protector of the reply. A KEM's secret authenticates one side only, so there the CA signs. */
async function checkCertifiedMac(ca: UnlockedCa, message: PkiMessage, certificate: Certificate): Promise<Protector> {
  if (protectionOf(message).algorithm.algorithm === kemBasedMac) {
    await checkKemMac(ca, message, certificate);
    return caProtector(ca);
  }
  const { macKey, own } = await checkAgreedMac(ca, message, certificate);
  return agreementProtector(macKey, own.certificate, own.chain);
}

/** Only a certificate from this CA can have agreed a key with it. */
async function byAgreement(ca: UnlockedCa, message: PkiMessage): Promise<Authenticated> {
  const name = protectionOf(message).algorithm.algorithm === kemBasedMac ? "KemBasedMac" : "DHBasedMac";
  const signer =
    findSigner(message.header.value, x509Certificates(await certificatesFor(ca, message))) ??
    fail("signer_not_trusted", `The message has a ${name}, but no certificate in extraCerts. Put its sender's first.`);
  let protector: Protector | undefined;
  async function prove(certificate: Certificate): Promise<void> {
    protector = await checkCertifiedMac(ca, message, certificate);
  }
  const revokesItself = asksToRevoke(message, signer);
  const requester = await x509Holder(ca, { signer, revokesItself, prove: () => prove(signer) });
  if (requester === undefined || protector === undefined)
    fail("signer_not_trusted", `Only a certificate from this CA can protect a message with ${name}.`);
  return { requester, protector, certificates: [x509Choice(signer)] };
}

type BySignature = Omit<Authenticated, "protector">;

/** Only the primary key counts. What it was certified for is on our record. */
async function byOpenPgpKey(ca: UnlockedCa, message: PkiMessage, certificate: Buffer): Promise<BySignature> {
  const { packet, key } = within(
    "The OpenPGP certificate in extraCerts cannot be used",
    () => {
      const first = readFirstPacket(certificate);
      if (first.type !== packetTypes.publicKey) fail("malformed_openpgp", "it does not start with a public key.");
      const parsed = parseKey(first.body);
      publicKeyOf(parsed);
      return { packet: first, key: parsed };
    },
    "signer_not_trusted",
  );
  const requester = await openPgpHolder(ca, key, () => checkOpenPgpSignature(message, key));
  return { requester, certificates: [{ kind: "openPGPCert", value: packet.encoded }] };
}

async function byCertificate(
  ca: UnlockedCa,
  message: PkiMessage,
  sent: readonly CmpCertificate[],
  approver: Requester | undefined,
): Promise<BySignature> {
  const candidates = x509Certificates(sent);
  // Senders leave a self-signed certificate out, even their own (RFC 9483 section 3.3).
  const { sender } = message.header.value;
  const isMissing =
    sender.kind === "directoryName" && !candidates.some(({ subject }) => sameName(subject, sender.value));
  const known = isMissing ? await trustedAs(ca, sender.value) : [];
  const signer =
    findSigner(message.header.value, [...candidates, ...known]) ??
    fail(
      "signer_not_trusted",
      "The message is signed, but has no readable certificate in extraCerts. Put the signer's first.",
    );
  const others = candidates.filter((each) => each !== signer && each.isCa).slice(0, maximumIntermediates);
  const requester = await authenticateSigner(ca, {
    signer,
    others,
    approver,
    revokesItself: asksToRevoke(message, signer),
    prove: () => checkSignature(message, signer),
  });
  return { requester, certificates: [signer, ...(requester.held ? [] : others)].map(x509Choice) };
}

async function certificatesFor(
  ca: UnlockedCa,
  { header, body, extraCerts }: PkiMessage,
): Promise<readonly CmpCertificate[]> {
  const { transactionID } = header.value;
  // A nested message shares its transactionID with someone else's.
  if (extraCerts !== undefined || transactionID === undefined || body.value.kind === "nested") return extraCerts ?? [];
  const earlier = (await findTransaction(ca.store.read, hex(transactionID)))?.sender;
  return earlier ? decode(CmpCertificates, earlier, "extraCerts") : [];
}

/** `approver` is the nearest registration authority that wrapped the message. */
export async function authenticate(ca: UnlockedCa, message: PkiMessage, approver?: Requester): Promise<Authenticated> {
  const { kind, algorithm } = protectionOf(message);
  if (kind === "mac") return bySecret(ca, message);
  if (kind === "agreement") return byAgreement(ca, message);
  const { hash } = within("The protectionAlg is no MAC that this CA knows", () => protectionScheme(algorithm));
  const sent = await certificatesFor(ca, message);
  const result =
    sent[0]?.kind === "openPGPCert"
      ? await byOpenPgpKey(ca, message, sent[0].value)
      : await byCertificate(ca, message, sent, approver);
  checkHash(profileOf(ca, result.requester), hash, "The signature on the message");
  return { ...result, protector: caProtector(ca) };
}
