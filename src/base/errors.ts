// The one table of error codes, and the ways to raise and gather errors.

/** The bits of PKIFailureInfo, in order (RFC 9810 section 5.2.3). */
export const failureNames = [
  "badAlg",
  "badMessageCheck",
  "badRequest",
  "badTime",
  "badCertId",
  "badDataFormat",
  "wrongAuthority",
  "incorrectData",
  "missingTimeStamp",
  "badPOP",
  "certRevoked",
  "certConfirmed",
  "wrongIntegrity",
  "badRecipientNonce",
  "timeNotAvailable",
  "unacceptedPolicy",
  "unacceptedExtension",
  "addInfoNotAvailable",
  "badSenderNonce",
  "badCertTemplate",
  "signerNotTrusted",
  "transactionIdInUse",
  "unsupportedVersion",
  "notAuthorized",
  "systemUnavail",
  "systemFailure",
  "duplicateCertReq",
] as const;

export type FailureName = (typeof failureNames)[number];

interface Outcome {
  readonly failInfo: FailureName;
  /** For routes other than CMP, which answers 200 and puts the refusal in the message. */
  readonly httpStatus: number;
  readonly exitStatus: 1 | 2;
  /** The type of ACME's problem document (RFC 8555 section 6.7). */
  readonly problem: string;
}

function usualProblem(httpStatus: number): string {
  if (httpStatus === 401 || httpStatus === 403) return "unauthorized";
  if (httpStatus === 429) return "rateLimited";
  return httpStatus < 500 ? "malformed" : "serverInternal";
}

function outcome(failInfo: FailureName, httpStatus: number, exitStatus: 1 | 2 = 1): Outcome {
  return { failInfo, httpStatus, exitStatus, problem: usualProblem(httpStatus) };
}

/** For a code that ACME has a type of its own for. */
function asProblem(problem: string, failInfo: FailureName, httpStatus: number): Outcome {
  return { ...outcome(failInfo, httpStatus), problem };
}

/** What each error code becomes in CMP, in HTTP, in ACME and at the command line. Codes are never renamed. */
export const errorTable = {
  malformed_der: outcome("badDataFormat", 400),
  malformed_openpgp: outcome("badDataFormat", 400),
  malformed_input: outcome("badDataFormat", 400),
  too_large: outcome("badRequest", 413),
  wrong_media_type: outcome("badDataFormat", 415),
  wrong_method: outcome("badRequest", 405),
  not_implemented: outcome("badRequest", 501),
  not_certified: outcome("notAuthorized", 403),
  not_convertible: outcome("badDataFormat", 422),

  unsupported_version: outcome("unsupportedVersion", 400),
  unsupported_request: outcome("badRequest", 400),
  unsupported_algorithm: outcome("badAlg", 400),
  missing_transaction_id: outcome("badDataFormat", 400),
  bad_sender_nonce: outcome("badSenderNonce", 400),
  bad_recipient_nonce: outcome("badRecipientNonce", 400),
  bad_time: outcome("badTime", 400),
  transaction_in_use: outcome("transactionIdInUse", 409),
  unexpected_message: outcome("badRequest", 409),
  renewal_open: outcome("badRequest", 409),
  already_confirmed: outcome("certConfirmed", 409),
  wrong_certificate_hash: outcome("badCertId", 400),

  bad_protection: outcome("badMessageCheck", 401),
  wrong_protection: outcome("wrongIntegrity", 401),
  signer_not_trusted: outcome("signerNotTrusted", 401),
  signer_lapsed: outcome("signerNotTrusted", 401),
  sign_in_refused: outcome("notAuthorized", 403),
  not_signed_in: outcome("notAuthorized", 403),
  not_an_authority: outcome("notAuthorized", 403),
  not_the_owner: outcome("notAuthorized", 403),
  credential_expired: outcome("notAuthorized", 403),
  credential_used_up: outcome("notAuthorized", 403),
  name_not_allowed: asProblem("rejectedIdentifier", "notAuthorized", 403),
  name_barred: asProblem("rejectedIdentifier", "notAuthorized", 403),
  limit_reached: outcome("notAuthorized", 429),
  profile_not_allowed: outcome("notAuthorized", 403),
  attribute_not_allowed: outcome("notAuthorized", 403),
  trust_not_allowed: outcome("notAuthorized", 403),
  generation_not_allowed: outcome("notAuthorized", 403),
  rejected_by_operator: outcome("notAuthorized", 403),

  bad_template: asProblem("badCSR", "badCertTemplate", 400),
  bad_name: asProblem("rejectedIdentifier", "badCertTemplate", 400),
  wrong_issuer: outcome("wrongAuthority", 400),
  unaccepted_extension: asProblem("badCSR", "unacceptedExtension", 400),
  bad_proof: asProblem("badCSR", "badPOP", 400),
  bad_self_signature: outcome("badPOP", 400),
  weak_key: asProblem("badCSR", "badCertTemplate", 400),
  key_expired: outcome("badCertTemplate", 400),
  key_revoked: asProblem("badCSR", "certRevoked", 400),
  already_revoked: asProblem("alreadyRevoked", "certRevoked", 409),

  bad_nonce: asProblem("badNonce", "badSenderNonce", 400),
  wrong_url: outcome("badMessageCheck", 401),
  bad_signature_algorithm: asProblem("badSignatureAlgorithm", "badAlg", 400),
  bad_account_key: asProblem("badPublicKey", "badAlg", 400),
  unknown_account: asProblem("accountDoesNotExist", "signerNotTrusted", 400),
  binding_required: asProblem("externalAccountRequired", "notAuthorized", 401),
  bad_contact: asProblem("invalidContact", "badRequest", 400),
  unsupported_contact: asProblem("unsupportedContact", "badRequest", 400),
  unsupported_identifier: asProblem("unsupportedIdentifier", "badCertTemplate", 400),
  already_replaced: asProblem("alreadyReplaced", "badRequest", 409),
  order_not_ready: asProblem("orderNotReady", "badRequest", 403),
  bad_csr: asProblem("badCSR", "badCertTemplate", 400),
  bad_reason: asProblem("badRevocationReason", "badRequest", 400),
  challenge_dns: asProblem("dns", "notAuthorized", 400),
  challenge_unreachable: asProblem("connection", "notAuthorized", 400),
  challenge_tls: asProblem("tls", "notAuthorized", 400),
  challenge_failed: asProblem("incorrectResponse", "notAuthorized", 403),

  refused: outcome("badRequest", 502),
  bad_reply: outcome("badMessageCheck", 502),
  unreachable: outcome("systemUnavail", 502),

  usage: outcome("badRequest", 400, 2),
  not_found: outcome("badCertId", 404),
  already_exists: outcome("badRequest", 409),
  cancelled: outcome("badRequest", 400),
  command_failed: outcome("systemFailure", 500),
  file_error: outcome("systemFailure", 500),
  bad_configuration: outcome("systemFailure", 500),
  newer_format: outcome("systemFailure", 500),
  wrong_passphrase: outcome("systemFailure", 500),
  wrong_pin: outcome("systemUnavail", 503),
  root_needed: outcome("systemFailure", 500),
  audit_broken: outcome("systemFailure", 500),
  too_many_failures: outcome("systemUnavail", 429),
  forbidden: outcome("notAuthorized", 403),
  issuer_expired: outcome("systemUnavail", 503),
  outcome_unknown: outcome("systemUnavail", 503),
  unavailable: outcome("systemUnavail", 503),
  internal: outcome("systemFailure", 500),
} as const;

/**
 * The stable name of a failure. Later releases may add more.
 *
 * @example
 * ```ts
 * const worthRetrying: ErrorCode[] = ["unreachable"];
 * ```
 */
export type ErrorCode = keyof typeof errorTable;

/**
 * A failure with a stable `code` and a message that names the cause. The wording may change; the code does not.
 *
 * @example
 * ```ts
 * try {
 *   await convert([bytes]);
 * } catch (error) {
 *   if (error instanceof CertbridgeError && error.code === "not_convertible") console.error(error.message);
 * }
 * ```
 */
export class CertbridgeError extends Error {
  override readonly name = "CertbridgeError";
  readonly code: ErrorCode;

  constructor(code: ErrorCode, message: string, options?: ErrorOptions) {
    super(message, options);
    this.code = code;
  }
}

export function fail(code: ErrorCode, message: string, cause?: unknown): never {
  throw new CertbridgeError(code, message, cause === undefined ? undefined : { cause });
}

/** Runs `work`, and returns our own errors as values. Anything else is a bug, and is thrown on. */
export function attempt<T>(work: () => T): T | CertbridgeError {
  try {
    return work();
  } catch (error) {
    if (error instanceof CertbridgeError) return error;
    throw error;
  }
}

/** Whether `work` ends without an error of ours. */
export function succeeds(work: () => unknown): boolean {
  return !(attempt(work) instanceof CertbridgeError);
}

/** Runs `work`, and says in any error of ours where it happened. */
export function within<T>(place: string, work: () => T, code?: ErrorCode): T {
  const result = attempt(work);
  if (result instanceof CertbridgeError) fail(code ?? result.code, `${place}: ${result.message}`, result.cause);
  return result;
}

export function withinAsync<T>(place: string, work: () => Promise<T>, code?: ErrorCode): Promise<T> {
  return work().catch((error: unknown) =>
    within(
      place,
      () => {
        throw error;
      },
      code,
    ),
  );
}

/** The error as a stranger may see it: an unexpected cause stays behind, for the log. */
export function publicError(error: unknown): CertbridgeError {
  if (error instanceof CertbridgeError) return error;
  const message = "The CA failed while handling the request. Try again later; its operator finds the cause in the log.";
  return new CertbridgeError("internal", message, { cause: error });
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

/** The `code` that Node.js and database drivers put on their errors. */
export function systemCode(error: unknown): string | undefined {
  return error instanceof Error && "code" in error && typeof error.code === "string" ? error.code : undefined;
}

/** More causes than this are only counted. */
const maximumCauses = 10;

/** Names `first` and every error among the other results of `attempt`, so that nobody has to try again for each. */
export function failWithAll(first: CertbridgeError, others: readonly unknown[]): never {
  const errors = [first, ...others.filter((result) => result instanceof CertbridgeError)];
  const messages = [...new Set(errors.map(({ message }) => message))];
  const more =
    messages.length > maximumCauses ? [`There are ${messages.length - maximumCauses} more such faults.`] : [];
  return fail(first.code, [...messages.slice(0, maximumCauses), ...more].join(" "));
}

/** The first error among the results of `attempt` gives the code. */
export function failOnAny(results: readonly unknown[]): void {
  const first = results.find((result) => result instanceof CertbridgeError);
  if (first !== undefined) failWithAll(first, results);
}

/** Runs checks that do not depend on one another, and names the causes of all that fail. */
export function allOf<T extends unknown[]>(...checks: { [Index in keyof T]: () => T[Index] }): T {
  const results = checks.map((check) => attempt(check));
  failOnAny(results);
  return results as T;
}
