import { fail } from "../base/errors.js";
import { quote } from "../base/text.js";
import { cmpUrl } from "../client/cmp/transport.js";
import type { Held } from "../client/files/held.js";
import { readHeld } from "../client/files/held.js";
import { planFor } from "../client/renewal/renew.js";
import type { ConnectionOptions } from "../client/tasks/connection.js";
import { revokeHeld } from "../client/tasks/revoke.js";
import type { RevocationReason } from "../x509/extensions.js";
import { revocationReasons } from "../x509/extensions.js";
import type { EnrollOptions } from "./enroll.js";
import type { Input } from "./input.js";
import { checkedSeconds } from "./templates.js";
import { libraryUser } from "./user.js";

// Renews and revokes a certificate that the caller already has.

/**
 * Where to ask about a certificate that you have, and how to prove that it is yours.
 *
 * @example
 * ```ts
 * const options: HolderOptions = { server: "http://127.0.0.1:8290", trust: [rootPem], key: keyPem };
 * ```
 */
export interface HolderOptions {
  /** The CA's URL. Without a path, `/.well-known/cmp` is added. */
  readonly server: string;
  /** The CA's root. Only a shared secret does without it. */
  readonly trust?: readonly Input[];
  /** The certificate's private key, unless it comes with the certificate. */
  readonly key?: Input;
  /** For an attribute certificate, which has no key. Or for revoking as a registration authority. */
  readonly credential?: EnrollOptions["credential"];
  /** Opens the keys. */
  readonly passphrase?: string;
}

const theCertificate = "the certificate";
const option = (name: string): string => `the option \`${name}\``;

/** The same request as the command line would make of it, with the result kept in memory. */
function asTask(
  certificate: Input,
  options: HolderOptions & Pick<RenewOptions, "newKey">,
): Omit<ConnectionOptions, "journal"> & { key: string } {
  const { server, trust = [], key = certificate, credential, passphrase, newKey } = options;
  const shared = credential && "secret" in credential ? credential : undefined;
  const signer = credential && "certificate" in credential ? credential : undefined;
  if (trust.length === 0 && shared === undefined) fail("usage", "A signed request needs the option `trust`.");
  const keyName = options.key === undefined ? `${theCertificate} in the place of ${option("key")}` : option("key");
  const roots = Object.fromEntries(trust.map((each, index) => [option(`trust[${index}]`), each]));
  const inputs = {
    ...roots,
    [theCertificate]: certificate,
    [keyName]: key,
    [option("newKey")]: newKey,
    [option("credential.secret")]: shared?.secret,
    [option("credential.certificate")]: signer?.certificate,
    [option("credential.key")]: signer?.key,
  };
  return {
    user: libraryUser(inputs, passphrase),
    server: cmpUrl(server),
    trust: Object.keys(roots),
    key: keyName,
    ref: shared?.reference,
    mac: shared?.mac,
    secretFile: shared && option("credential.secret"),
    cert: signer && option("credential.certificate"),
    certKey: signer && option("credential.key"),
    output: "-",
  };
}

/**
 * How `renew` works.
 *
 * @example
 * ```ts
 * const options: RenewOptions = { server, trust: [rootPem], key: keyPem, validitySeconds: 86_400 };
 * ```
 */
export interface RenewOptions extends HolderOptions {
  /** For X.509: a private key to certify in the place of the old one. */
  readonly newKey?: Input;
  /** For OpenPGP: the only ones to renew. The default is those that this CA has certified. */
  readonly userIds?: readonly string[];
  /** The default is the longest that the CA allows. */
  readonly validitySeconds?: number;
}

function checkRenewOptions(kind: Held["kind"], { newKey, userIds, credential }: RenewOptions): void {
  if (newKey !== undefined && kind !== "x509") fail("usage", "The option `newKey` is for an X.509 certificate.");
  if (userIds !== undefined && (kind !== "openpgp" || userIds.length === 0))
    fail("usage", "The option `userIds` is for an OpenPGP certificate, and cannot be empty.");
  if (kind === "attribute" && credential === undefined)
    fail("usage", "An attribute certificate has no key, so the option `credential` is needed.");
  if (kind !== "attribute" && credential !== undefined)
    fail("usage", "A certificate renews itself, with the option `key`. To use a credential, enrol anew.");
}

/**
 * What a renewal gave.
 *
 * @example
 * ```ts
 * const { certificate }: Renewal = await renew(oldPem, options);
 * ```
 */
export interface Renewal {
  /** The fingerprint or the serial number, in upper-case hexadecimal. */
  readonly id: string;
  /** PEM with the issuers after it, or OpenPGP armor. It has no secret, and `renew` takes it the next time. */
  readonly certificate: string;
  /** Undefined for an OpenPGP certification that never ends. */
  readonly notAfter: Date | undefined;
  /** How the CA says that the result differs from the request. */
  readonly changes: readonly string[];
}

/**
 * Renews an X.509, OpenPGP or attribute certificate. It reads and writes no file.
 *
 * @example
 * ```ts
 * const { certificate } = await renew(oldPem, { server: "http://127.0.0.1:8290", trust: [rootPem], key: keyPem });
 * ```
 */
export async function renew(certificate: Input, options: RenewOptions): Promise<Renewal> {
  const task = {
    ...asTask(certificate, options),
    newKey: options.newKey === undefined ? undefined : option("newKey"),
    userId: options.userIds && [...options.userIds],
    validity: checkedSeconds(options.validitySeconds),
  };
  const held = await readHeld(theCertificate, task);
  checkRenewOptions(held.kind, options);
  const { id, certificate: text, notAfter, changes } = await (await planFor(held, task)).renew();
  return { id, certificate: text, notAfter: notAfter === undefined ? undefined : new Date(notAfter * 1000), changes };
}

/**
 * Why a certificate is to be revoked.
 *
 * @example
 * ```ts
 * const options: RevocationOptions = { server, trust: [rootPem], key: keyPem, reason: "superseded" };
 * ```
 */
export interface RevocationOptions extends HolderOptions {
  /** A reason of RFC 5280, or `release` to lift a hold that you placed with a `credential`. The default is `unspecified`. */
  readonly reason?: Exclude<RevocationReason, "cACompromise"> | "release";
}

/**
 * Asks the CA to revoke an X.509, OpenPGP or attribute certificate. A refusal is a `CertbridgeError` with the code `refused`.
 *
 * @example
 * ```ts
 * await requestRevocation(pem, { server, trust: [rootPem], key: keyPem, reason: "keyCompromise" });
 * ```
 */
export async function requestRevocation(
  certificate: Input,
  options: RevocationOptions,
): Promise<{ readonly id: string }> {
  const { reason = "unspecified" } = options;
  const release = reason === "release";
  if (!release && !Object.hasOwn(revocationReasons, reason)) fail("usage", `${quote(String(reason))} is not a reason.`);
  const task = { ...asTask(certificate, options), release, reason: release ? "unspecified" : reason } as const;
  const { id } = await revokeHeld(task, theCertificate);
  return { id };
}
