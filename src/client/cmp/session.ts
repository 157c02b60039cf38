import { noBytes } from "../../base/bytes.js";
import { attempt, CertbridgeError, type FailureName, fail, within } from "../../base/errors.js";
import { printable } from "../../base/text.js";
import { type Clock, systemClock } from "../../base/time.js";
import { agreedMacKey, usualAgreementMac } from "../../cmp/agreement-mac.js";
import { ciphertextRequest, kemBasedMac, kemMacKey, secretIn, usualKemMac } from "../../cmp/kem-mac.js";
import type { MacKey } from "../../cmp/mac.js";
import {
  decodeMessage,
  freshNonce,
  type InfoTypeAndValue,
  nonceLength,
  type PkiBody,
  type PkiHeader,
  type PkiMessage,
  type StatusInfo,
  statuses,
  x509Choice,
} from "../../cmp/message.js";
import { deriveMacKey, type MacChoice, newMacAlgorithm, usualIterations } from "../../cmp/password-mac.js";
import {
  agreementProtector,
  checkSignature,
  findSigner,
  hasValidMac,
  macProtector,
  openPgpProtector,
  type Protector,
  protectionOf,
  protectMessage,
  signatureProtector,
  unprotectedMessage,
  x509Certificates,
} from "../../cmp/protection.js";
import { agreedSecret, canAgree } from "../../crypto/agreement.js";
import { strongHashes } from "../../crypto/hashes.js";
import { isKemKey } from "../../crypto/kem.js";
import type { PrivateKey } from "../../crypto/private-key.js";
import { type Signer, softwareSigner } from "../../crypto/signer.js";
import { sameKey } from "../../crypto/spki.js";
import type { SigningKey } from "../../openpgp/signing.js";
import type { Certificate } from "../../x509/certificate.js";
import { directoryName, type GeneralName } from "../../x509/general-name.js";
import { attributeTypes, emptyName, nameFrom } from "../../x509/name.js";
import { checkSpeaksForCa } from "./authority.js";
import { LostAnswer, type Transport } from "./transport.js";

// One CMP transaction, in which each message is protected and each reply is verified.

export type Identity =
  | { readonly reference: string; readonly secret: string; readonly mac?: MacChoice }
  | { readonly primary: SigningKey; readonly transferable: Buffer }
  | {
      readonly signer: Signer;
      readonly certificate: Certificate;
      readonly chain: readonly Certificate[];
      /** The same key, for opening one that the CA generated. */
      readonly decryptionKey?: PrivateKey;
    }
  /** A certificate that cannot sign protects its messages with a MAC, under a key that it agrees with the CA, or decapsulates. */
  | { readonly agreementKey: PrivateKey; readonly certificate: Certificate; readonly chain: readonly Certificate[] };

export function certificateIdentity(key: PrivateKey, certificates: readonly Certificate[]): Identity {
  const signer = softwareSigner(key);
  const certificate = certificates.find(({ publicKey }) => sameKey(publicKey, signer.publicKey));
  if (certificate === undefined)
    fail("usage", "The private key does not belong to the certificate that is to sign the request.");
  const chain = certificates.filter((other) => other !== certificate);
  const onlyAgrees = canAgree(certificate.publicKey) && certificate.keyUsage?.join() === "keyAgreement";
  return onlyAgrees || isKemKey(certificate.publicKey)
    ? { agreementKey: key, certificate, chain }
    : { signer, certificate, chain, decryptionKey: key };
}

export interface Connection {
  readonly transport: Transport;
  readonly identity: Identity;
  /** The roots under which a signed reply is believed. */
  readonly trusted: readonly Certificate[];
  /** For an identity that only agrees keys: the CA's certificate on its curve, which has been checked. */
  readonly peer?: Certificate;
  readonly clock?: Clock;
}

/** The CA said no. */
export class Refusal extends CertbridgeError {
  readonly failInfo: readonly FailureName[];
  readonly hasCaveat: boolean;

  constructor({ statusString = [], failInfo = [] }: StatusInfo, caveat = "") {
    const reasons = failInfo.length > 0 ? ` (${failInfo.join(", ")})` : "";
    const verdict = failInfo.includes("systemUnavail") ? "cannot answer now" : "refused the request";
    super(
      "refused",
      `The CA ${verdict}${reasons}: ${printable(statusString.join(" ")) || "it gave no reason."}${caveat}`,
    );
    this.failInfo = failInfo;
    this.hasCaveat = caveat !== "";
  }
}

/** The CA or its database is away, and may be back soon. */
export function isPassing(error: unknown): error is CertbridgeError {
  if (error instanceof Refusal) return error.failInfo.includes("systemUnavail");
  return error instanceof CertbridgeError && error.code === "unreachable";
}

/** Spaces are part of a secret, and are easily copied along with one. */
function hintAtSpaces(identity: Identity, { failInfo }: StatusInfo): string {
  const isPadded = "secret" in identity && identity.secret !== identity.secret.trim();
  return isPadded && failInfo?.includes("badMessageCheck")
    ? " Your secret starts or ends with a space, which counts. If it was copied by mistake, remove it."
    : "";
}

/** All that it takes to go on with a transaction in another process. */
export interface Bookmark {
  readonly transactionId: Buffer;
  /** The one that the next message must echo. */
  readonly nonce: Buffer;
  readonly requestNonce: Buffer;
}

/** One CMP transaction. It hands out only replies that are authentic and answer the message just sent. */
export class Session {
  readonly clock: Clock;
  readonly connection: Connection;
  /** Whether a poll has been answered with a time to ask again. */
  hasBeenToldToWait = false;
  /** The trusted certificate under which the last reply was signed. */
  anchor: Certificate | undefined;
  private readonly pvno: number;
  /** An ML-KEM certificate gets one anew in each transaction. */
  private protector: Protector | undefined;
  private readonly macKey: MacKey | undefined;
  private transactionID = freshNonce();
  private recipient: GeneralName = directoryName(emptyName);
  private recipNonce: Buffer | undefined;
  /** A reply that was delayed may echo the nonce of its request, and not that of the last poll. */
  private requestNonce: Buffer | undefined;
  /** Later replies may leave out the certificates that the first one brought. */
  private certificates: Certificate[] = [];

  /** EnvelopedData needs version 3, which older servers refuse, so it is used only then. */
  constructor(connection: Connection, expectsEnvelope = false) {
    this.pvno = expectsEnvelope ? 3 : 2;
    this.connection = connection;
    this.clock = connection.clock ?? systemClock;
    const { identity } = connection;
    if ("secret" in identity) {
      this.macKey = deriveMacKey(Buffer.from(identity.secret), newMacAlgorithm(usualIterations, identity.mac));
      const sender = nameFrom([{ type: attributeTypes.CN, text: identity.reference }]);
      this.protector = macProtector(this.macKey, sender, Buffer.from(identity.reference));
    } else if ("primary" in identity) {
      this.protector = openPgpProtector(identity.primary, identity.transferable);
    } else if ("agreementKey" in identity) {
      if (isKemKey(identity.certificate.publicKey)) return;
      const peer = connection.peer ?? fail("usage", "The certificate cannot sign, and the CA offers no key agreement.");
      this.macKey = agreedMacKey(agreedSecret(identity.agreementKey, peer.publicKey), usualAgreementMac);
      this.protector = agreementProtector(this.macKey, identity.certificate, identity.chain);
    } else {
      this.protector = signatureProtector(identity.signer, identity.certificate, identity.chain);
    }
  }

  get bookmark(): Bookmark {
    return {
      transactionId: this.transactionID,
      nonce: this.recipNonce ?? noBytes,
      requestNonce: this.requestNonce ?? noBytes,
    };
  }

  /** Without a bookmark, it starts a new transaction. */
  moveTo(bookmark: Bookmark | undefined): void {
    this.transactionID = bookmark?.transactionId ?? freshNonce();
    this.recipNonce = bookmark?.nonce;
    this.requestNonce = bookmark?.requestNonce;
    this.hasBeenToldToWait = false;
    if (this.protector?.algorithm.algorithm === kemBasedMac) this.protector = undefined;
  }

  /** Lets a poll follow a message whose answer never came. */
  skipAnswer(): void {
    this.recipNonce = this.requestNonce;
  }

  async send(body: PkiBody, generalInfo: readonly InfoTypeAndValue[] = []): Promise<PkiMessage> {
    const senderNonce = freshNonce();
    if (body.kind !== "pollReq") this.requestNonce = senderNonce;
    this.protector ??= await this.kemProtector();
    const statesHash = body.kind === "certConf" && body.value.some(({ hashAlg }) => hashAlg !== undefined);
    const fields = {
      ...this.headerFields(senderNonce),
      ...(statesHash ? { pvno: 3 } : {}),
      recipNonce: this.recipNonce,
      recipKID: this.connection.peer?.keyIdentifier,
      generalInfo: generalInfo.length > 0 ? generalInfo : undefined,
    };
    const reply = await this.exchange(await protectMessage(this.protector, fields, body), senderNonce);
    this.recipient = reply.header.value.sender;
    this.recipNonce = reply.header.value.senderNonce;
    this.hasBeenToldToWait ||= reply.body.value.kind === "pollRep";
    return reply;
  }

  private headerFields(senderNonce: Buffer): Omit<PkiHeader, "sender"> {
    const { pvno, recipient, transactionID } = this;
    return { pvno, recipient, messageTime: this.clock(), transactionID, senderNonce };
  }

  /** RFC 9810 appendix E. Our CA signs its answer, and so nobody else has our key decapsulate anything. */
  private async kemProtector(): Promise<Protector> {
    const { identity } = this.connection;
    if (!("agreementKey" in identity)) throw new TypeError("The identity needs no ciphertext");
    const { agreementKey, certificate, chain } = identity;
    const senderNonce = freshNonce();
    const fields = { ...this.headerFields(senderNonce), senderKID: certificate.keyIdentifier };
    const request = unprotectedMessage(fields, certificate.subject, ciphertextRequest, [x509Choice(certificate)]);
    const { body } = await this.exchange(request, senderNonce);
    const secret = within(
      "The CA's KEM ciphertext cannot be used",
      () => secretIn(body.value, agreementKey),
      "bad_reply",
    );
    return agreementProtector(kemMacKey(secret, this.transactionID, usualKemMac), certificate, chain);
  }

  private async exchange(request: Buffer, senderNonce: Buffer): Promise<PkiMessage> {
    const { transactionID } = this;
    const bytes = await this.connection.transport(request);
    const reply = within("The CA's reply cannot be read", () => decodeMessage(bytes), "bad_reply");

    const header = reply.header.value;
    if (!header.transactionID?.equals(transactionID)) fail("bad_reply", "The reply belongs to another transaction.");
    const isDelayed =
      reply.body.value.kind !== "pollRep" && this.requestNonce && header.recipNonce?.equals(this.requestNonce);
    if (!isDelayed && !header.recipNonce?.equals(senderNonce))
      fail("bad_reply", "The reply does not echo our nonce, so it may be a replay.");
    if ((header.senderNonce?.length ?? 0) < nonceLength) fail("bad_reply", "The reply has no senderNonce of 16 bytes.");
    if (header.pvno !== 2 && header.pvno !== 3) fail("bad_reply", `The reply is in CMP version ${header.pvno}.`);

    const fault = attempt(() => this.checkProtection(reply));
    if (reply.body.value.kind === "error" && reply.body.value.value.pKIStatusInfo.status !== statuses.waiting) {
      // An error ends the transaction whoever sent it, so its text is worth showing, with a warning.
      const status = reply.body.value.value.pKIStatusInfo;
      // A CA whose signer has gone cannot protect any reply, not even one with a certificate that it has committed.
      if (reply.protection === undefined && status.failInfo?.includes("systemUnavail"))
        throw new LostAnswer(
          `No signed answer came from the CA (systemUnavail): ${printable(status.statusString?.join(" ") ?? "")}`,
        );
      const caveat = fault ? " (This reply could not be authenticated.)" : "";
      throw new Refusal(status, caveat + hintAtSpaces(this.connection.identity, status));
    }
    if (fault) fail("bad_reply", `The reply is not authentic. ${fault.message}`);
    return reply;
  }

  private checkProtection(reply: PkiMessage): undefined {
    const { identity } = this.connection;
    const { kind, algorithm } = protectionOf(reply);
    if (kind === "mac") {
      if (!("secret" in identity)) fail("wrong_protection", "It has a MAC, but the request was signed.");
      const sameParameters =
        algorithm.parameters !== undefined && this.macKey?.algorithm.parameters?.equals(algorithm.parameters);
      const key = (sameParameters && this.macKey) || deriveMacKey(Buffer.from(identity.secret), algorithm);
      if (!hasValidMac(reply, key)) fail("bad_protection", "Its MAC does not verify.");
    } else if (kind === "agreement") {
      const key = "agreementKey" in identity ? this.macKey : undefined;
      if (key === undefined || !hasValidMac(reply, key)) fail("bad_protection", "Its MAC does not verify.");
    } else {
      // RFC 9483 section 3.2. Only an error may be signed instead, since the CA may not have found the secret.
      if ("secret" in identity && reply.body.value.kind !== "error")
        fail("wrong_protection", "It is signed, but the request had a MAC.");
      this.checkSigner(reply);
    }
    return undefined;
  }

  private checkSigner(reply: PkiMessage): void {
    const { trusted } = this.connection;
    const sent = x509Certificates(reply.extraCerts);
    const known = sent.length > 0 ? sent : this.certificates;
    const signer =
      findSigner(reply.header.value, [...known, ...trusted]) ??
      fail("signer_not_trusted", "It has no signer's certificate.");
    const { hash } = checkSignature(reply, signer);
    if (hash !== undefined && !strongHashes.includes(hash)) fail("unsupported_algorithm", `It is signed with ${hash}.`);
    this.anchor = checkSpeaksForCa(signer, trusted, known, this.clock());
    this.certificates = known;
  }
}
