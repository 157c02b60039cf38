import { setTimeout as sleep } from "node:timers/promises";
import { attempt, CertbridgeError, fail, withinAsync } from "../../base/errors.js";
import { printable } from "../../base/text.js";
import type { Seconds } from "../../base/time.js";
import { certificateHash, hashToState } from "../../cmp/certificate-hash.js";
import type { CertReqMsg, CertRequest } from "../../cmp/crmf.js";
import {
  CertProfileValue,
  type CertResponse,
  type CmpCertificate,
  findInfo,
  implicitConfirmInfo,
  infoTypes,
  type PkiBody,
  type PkiMessage,
  type RequestKind,
  responseKinds,
  type StatusInfo,
  statuses,
  wholeMessage,
} from "../../cmp/message.js";
import type { PrivateKey } from "../../crypto/private-key.js";
import { defaultScheme, schemeIdentifier } from "../../crypto/signature.js";
import type { Signer } from "../../crypto/signer.js";
import { contentTypes } from "../../x509/bundle.js";
import { openEnvelope } from "../../x509/cms/enveloped-data.js";
import { findPath } from "../../x509/path.js";
import { CertificatePool } from "../../x509/pool.js";
import type { Delivery } from "./delivery.js";
import { ask, type Patience } from "./poll.js";
import { isPassing, Refusal, type Session } from "./session.js";

// Takes one request through CMP: it sends, waits, checks the answer and confirms it.

export interface EnrolOptions<T = unknown> extends Patience {
  readonly profile?: string;
  readonly implicitConfirm?: boolean;
  /** Whether the certificate that protects the request is being renewed, or what it holds. */
  readonly isRenewal?: boolean;
  readonly isCross?: boolean;
  readonly generatesKey?: boolean;
  /** Saves what must not be lost, such as a new key. The certificate is confirmed only once this has succeeded. */
  readonly keep?: (result: T) => Promise<void>;
}

export type Enrolled<T> = T & {
  /** What the CA says that it changed. */
  readonly changes: readonly string[];
};

interface Answer {
  readonly reply: PkiMessage;
  readonly response: CertResponse;
  readonly caPubs: readonly CmpCertificate[];
}

function readAnswer(reply: PkiMessage, expected: (typeof responseKinds)[RequestKind], certReqId: bigint): Answer {
  const body = reply.body.value;
  if (body.kind !== expected) fail("bad_reply", `The CA answered with ${body.kind}, not ${expected}.`);
  const [response, second] = body.value.response;
  if (response?.certReqId !== certReqId || second !== undefined)
    fail("bad_reply", "The reply does not answer our one request.");
  return { reply, response, caPubs: body.value.caPubs ?? [] };
}

async function confirm(
  session: Session,
  certificate: CmpCertificate,
  certReqId: bigint,
  statusInfo: StatusInfo,
): Promise<void> {
  // A certificate too broken to hash is rejected by leaving it out.
  const certHash = attempt(() => certificateHash(certificate));
  if (certHash instanceof CertbridgeError && statusInfo.status === statuses.accepted) throw certHash;
  const value =
    certHash instanceof CertbridgeError ? [] : [{ certHash, certReqId, statusInfo, hashAlg: hashToState(certificate) }];
  const reply = await ask(session, { kind: "certConf", value }, {});
  if (reply.body.value.kind !== "pkiconf")
    fail("bad_reply", `The CA answered the confirmation with ${reply.body.value.kind}.`);
}

/** Long enough for a restart of the CA or a failover of its database. */
const confirmingSeconds: Seconds = 30;

async function refuseUnconfirmed(certificate: CmpCertificate, { journal }: Patience, cause: Error): Promise<never> {
  const file = await journal?.setAside(certificate);
  const where = file === undefined ? "" : ` If the confirmation did arrive, the certificate in ${file} is good.`;
  return fail(
    "unreachable",
    `The certificate was issued, but not confirmed, so the CA may revoke it and give its use back.${where} ${cause.message}`,
  );
}

/** The CA may have got a confirmation whose answer was lost, and a generated key must not be lost with that. */
async function accept(
  session: Session,
  certificate: CmpCertificate,
  certReqId: bigint,
  patience: Patience,
): Promise<void> {
  const deadline = performance.now() + 1000 * Math.min(patience.wait ?? confirmingSeconds, confirmingSeconds);
  for (let tries = 1; ; tries++) {
    try {
      return await confirm(session, certificate, certReqId, { status: statuses.accepted });
    } catch (error) {
      if (tries > 1 && error instanceof Refusal && error.failInfo.includes("certConfirmed")) return;
      if (!isPassing(error)) throw error;
      if (tries >= 3 && performance.now() > deadline) return refuseUnconfirmed(certificate, patience, error);
      await sleep(tries * 500);
    }
  }
}

/** With a signer, the request gets a proof of possession. */
export async function provedRequest(certReq: CertRequest, signer: Signer | undefined): Promise<CertReqMsg> {
  if (signer === undefined) return { certReq };
  const scheme = defaultScheme(signer.publicKey);
  const value = { algorithmIdentifier: schemeIdentifier(scheme), signature: await signer.sign(scheme, certReq.der) };
  return { certReq, popo: { kind: "signature", value } };
}

/** A key that cannot sign proves itself by opening the certificate. */
export type Request = (CertReqMsg & { readonly decryptionKey?: PrivateKey }) | { readonly pkcs10: Buffer };

/** A cr is for those who have a certificate under the CA's root already (RFC 9483 section 4.1.2). */
function isNewcomer({ connection: { identity, trusted }, clock }: Session): boolean {
  if (!("signer" in identity)) return "secret" in identity;
  const pool = new CertificatePool(trusted, identity.chain);
  return identity.chain.length > 0 && "problem" in findPath(identity.certificate, pool, { time: clock() }, "lasting");
}

function bodyFor(
  session: Session,
  request: Request,
  { isRenewal, isCross }: EnrolOptions<never>,
): PkiBody & { kind: RequestKind } {
  if ("pkcs10" in request) return { kind: "p10cr", value: request.pkcs10 };
  if (isRenewal || isCross) return { kind: isCross ? "ccr" : "kur", value: [request] };
  return { kind: isNewcomer(session) ? "ir" : "cr", value: [request] };
}

async function certificateIn({ certifiedKeyPair }: CertResponse, request: Request): Promise<CmpCertificate> {
  const delivered = certifiedKeyPair?.certOrEncCert;
  if (delivered?.kind === "certificate") return delivered.value;
  const key = "decryptionKey" in request ? request.decryptionKey : undefined;
  if (delivered?.value.kind !== "envelopedData" || key === undefined)
    fail("bad_reply", "The CA granted the request, but sent no certificate that we can read.");
  const { value } = delivered.value;
  return {
    kind: "x509v3PKCert",
    value: await withinAsync(
      "The certificate cannot be decrypted",
      () => openEnvelope(value, key, contentTypes.data),
      "bad_reply",
    ),
  };
}

/** Runs one enrolment. `check` throws if the certificate is not the one asked for, and the CA is then told so. */
export async function enrol<T extends object>(
  session: Session,
  request: Request,
  options: EnrolOptions<T>,
  check: (delivery: Delivery) => Promise<T>,
): Promise<Enrolled<T>> {
  const certReqId = "pkcs10" in request ? wholeMessage : request.certReq.value.certReqId;
  const body = bodyFor(session, request, options);
  // A generated key whose answer is lost is gone, and only an unconfirmed certificate gives its use back.
  const isImplicit = options.implicitConfirm && !options.generatesKey;
  const generalInfo = [
    ...(isImplicit ? [implicitConfirmInfo] : []),
    ...(options.profile === undefined
      ? []
      : [{ infoType: infoTypes.certProfile, infoValue: CertProfileValue.write([options.profile]) }]),
  ];
  const { reply, response, caPubs } = readAnswer(
    await ask(session, body, options, generalInfo),
    responseKinds[body.kind],
    certReqId,
  );
  const { status, statusString = [] } = response.status;
  if (status !== statuses.accepted && status !== statuses.grantedWithMods) {
    await options.journal?.clear();
    throw new Refusal(response.status);
  }
  const certificate = await certificateIn(response, request);
  const needsConfirmation = !isImplicit || findInfo(reply.header.value, infoTypes.implicitConfirm) === undefined;

  const { privateKey } = response.certifiedKeyPair ?? {};
  const envelope = privateKey?.kind === "envelopedData" ? privateKey.value : undefined;
  let result: T;
  try {
    const delivery = { certificate, envelope, caPubs, extraCerts: reply.extraCerts ?? [] };
    result = await withinAsync(
      "The CA sent something other than what was asked for",
      () => check(delivery),
      "bad_reply",
    );
    await options.keep?.(result);
  } catch (error) {
    const isBadReply = error instanceof CertbridgeError && error.code === "bad_reply";
    const text = isBadReply ? error.message : "The result could not be saved.";
    const rejection = { status: statuses.rejection, statusString: [text], failInfo: ["incorrectData"] } as const;
    // If the rejection gets lost, the CA treats the silence as one.
    if (needsConfirmation) await confirm(session, certificate, certReqId, rejection).catch(() => undefined);
    session.skipAnswer();
    // One that is valid already can be collected again, once its files can be written.
    await (needsConfirmation || isBadReply
      ? options.journal?.clear()
      : options.journal?.save(session.bookmark, certReqId));
    throw error;
  }
  await options.journal?.clear();
  if (needsConfirmation) await accept(session, certificate, certReqId, options);
  return { ...result, changes: status === statuses.grantedWithMods ? statusString.map(printable) : [] };
}
