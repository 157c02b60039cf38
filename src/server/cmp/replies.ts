import { CertbridgeError, errorTable, type FailureName } from "../../base/errors.js";
import type { Seconds } from "../../base/time.js";
import type { Issued } from "../../ca/issuance/issue.js";
import { chainFrom, findAuthority } from "../../ca/keys/hierarchy.js";
import { encryptCertificate } from "../../cmp/encrypted-certificate.js";
import {
  type CmpCertificate,
  implicitConfirmInfo,
  infoTypes,
  type PkiBody,
  type RequestKind,
  responseKinds,
  type StatusInfo,
  statuses,
  wholeMessage,
  x509Choice,
} from "../../cmp/message.js";
import { generalizedTime } from "../../der/index.js";
import { writeCertificates } from "../../openpgp/certificate.js";
import { parseCertificate } from "../../x509/certificate.js";
import type { CheckedMessage, Reply } from "./checked-message.js";

// Builds the bodies of the CA's replies.

/** The request that a certificate response answers. */
export interface Answering {
  readonly kind: RequestKind;
  readonly certReqId: bigint;
}

/** A fault in the request's body, which RFC 9483 section 3.6.2 reports in its response. The rest are error messages. */
export function isRefusalOfBody(error: unknown): error is CertbridgeError {
  const elsewhere = ["transactionIdInUse", "wrongIntegrity", "systemFailure", "systemUnavail"];
  return error instanceof CertbridgeError && !elsewhere.includes(errorTable[error.code].failInfo);
}

/** A p10cr has no certReqId, and clients refer to it by either number. */
export function isRequestId(given: bigint, own: string | null): boolean {
  return String(given) === own || (given === 0n && own === String(wholeMessage));
}

export function rejection({ code, message }: CertbridgeError, more: readonly FailureName[] = []): StatusInfo {
  return { status: statuses.rejection, statusString: [message], failInfo: [...more, errorTable[code].failInfo] };
}

export function errorReply(error: CertbridgeError, more: readonly FailureName[] = []): Reply {
  return { body: { kind: "error", value: { pKIStatusInfo: rejection(error, more) } }, refusal: error };
}

export function statusReply({ kind, certReqId }: Answering, status: StatusInfo): Reply {
  return { body: { kind: responseKinds[kind], value: { response: [{ certReqId, status }] } } };
}

/** For a refusal that the audit log has. */
export function refusalReply(answering: Answering, error: CertbridgeError): Reply {
  return { ...statusReply(answering, rejection(error)), refusal: error, isOnRecord: true };
}

export function certificateChoice({ kind, content }: Pick<Issued, "kind" | "content">): CmpCertificate {
  const kinds = { x509: "x509v3PKCert", openpgp: "openPGPCert", attribute: "x509v2AttCert" } as const;
  return { kind: kinds[kind], value: content };
}

/** What the requester needs in order to check the result. A holder has the root already (RFC 9483 section 4.1.2). */
function trustAnchors(
  { ca, requester, profile }: CheckedMessage,
  kind: RequestKind,
  issued: Issued,
): CmpCertificate[] | undefined {
  const openPgp = Object.values(ca.openPgp).find(({ id }) => id === issued.authority);
  if (openPgp !== undefined) return [{ kind: "openPGPCert", value: writeCertificates([openPgp.certificate]) }];
  if (kind === "cr" && profile.strict) return undefined;
  const isNewcomer = requester.role === "credential" || (requester.held === undefined && kind !== "cr");
  return isNewcomer ? [x509Choice(ca.root.certificate)] : undefined;
}

export async function certificateReply(
  checked: CheckedMessage,
  { kind, certReqId, takesEnvelope, confirmBy }: Answering & { takesEnvelope: boolean; confirmBy: Seconds },
  issued: Issued,
): Promise<Reply> {
  const { ca } = checked;
  const { changes } = issued;
  const status =
    changes.length === 0 ? { status: statuses.accepted } : { status: statuses.grantedWithMods, statusString: changes };
  const certifiedKeyPair = {
    certOrEncCert: issued.isChallenge
      ? ({
          kind: "encryptedCert",
          value: await encryptCertificate(parseCertificate(issued.content), takesEnvelope),
        } as const)
      : ({ kind: "certificate", value: certificateChoice(issued) } as const),
    privateKey: issued.envelope && ({ kind: "envelopedData", value: issued.envelope } as const),
  } as const;
  // A base station looks for the root in extraCerts, and not in caPubs (3GPP TS 33.310 section 9.5.4.3).
  const root = checked.requester.role === "device" && kind === "ir" ? [ca.root.certificate] : [];
  const body: PkiBody = {
    kind: responseKinds[kind],
    value: { caPubs: trustAnchors(checked, kind, issued), response: [{ certReqId, status, certifiedKeyPair }] },
  };
  return {
    body,
    generalInfo: [
      issued.isProvisional
        ? { infoType: infoTypes.confirmWaitTime, infoValue: generalizedTime.write(confirmBy) }
        : implicitConfirmInfo,
    ],
    chain:
      issued.kind === "openpgp"
        ? []
        : [...chainFrom(ca, findAuthority(ca.allX509, issued.authority), ca.clock()), ...root],
  };
}
