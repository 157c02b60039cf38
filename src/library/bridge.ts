import { fail } from "../base/errors.js";
import { readTrustAnchors } from "../bridge/anchors.js";
import { convertCertificates } from "../bridge/convert.js";
import { revalidate, type VerificationReport } from "../bridge/revalidate.js";
import { type Dialect, dialects } from "../bridge/user-id.js";
import { readKeyring, readKeyringToExtend } from "../openpgp/armor.js";
import { packetsOf } from "../openpgp/certificate.js";
import { writePackets } from "../openpgp/packet.js";
import { readCertificates, readCrls } from "../x509/files.js";
import { bytesOf, type Input } from "./input.js";

/**
 * How `convert` works.
 *
 * @example
 * ```ts
 * const options: ConvertOptions = { dialect: "literal" };
 * ```
 */
export interface ConvertOptions {
  /** The default is `pgp`. */
  readonly dialect?: Dialect;
  /** Keys to start from. One with the same numbers as a certificate is reused, and the rest come through untouched. */
  readonly keyring?: Input;
  /** Refuse the algorithms that RFC 2440 does not know, SHA-256 among them. */
  readonly rfc2440Only?: boolean;
}

/**
 * Converts X.509 certificates into one binary OpenPGP keyring.
 *
 * @example
 * ```ts
 * const keyring = await convert([await readFile("alice.pem")]);
 * ```
 */
export async function convert(certificates: readonly Input[], options: ConvertOptions = {}): Promise<Uint8Array> {
  const { dialect = "pgp", rfc2440Only } = options;
  if (!dialects.includes(dialect)) fail("usage", `The dialect must be ${dialects.join(" or ")}.`);
  const { markers = [], keyring } = options.keyring === undefined ? {} : readKeyringToExtend(bytesOf(options.keyring));
  const converted = convertCertificates(certificates.map(bytesOf).flatMap(readCertificates), {
    dialect,
    keyring,
    rfc2440Only,
  });
  return writePackets([...markers, ...converted.flatMap(packetsOf)]);
}

/**
 * What `verify` trusts, and when.
 *
 * @example
 * ```ts
 * const options: VerifyOptions = { trust: [rootPem], at: new Date("2031-05-04") };
 * ```
 */
export interface VerifyOptions {
  /** X.509 certificates, or keyrings of converted ones. */
  readonly trust: readonly Input[];
  /** Untrusted X.509 certificates for the path, such as an ML-DSA CA's, which no keyring can hold. */
  readonly issuers?: readonly Input[];
  /** The time at which they must be valid. The default is now. */
  readonly at?: Date;
  /** Also accept SHA-1, MD5 and issuer keys under 2048 bits. */
  readonly legacy?: boolean;
  /** CRLs to check. A certificate that none is about stays valid, with a `revocation` of `unchecked`. */
  readonly crls?: readonly Input[];
  /** Make such a certificate invalid, and all that it issued. */
  readonly requireCrl?: boolean;
}

/**
 * Revalidates every X.509 signature in a keyring. An invalid one is a result, not an error.
 *
 * @example
 * ```ts
 * const { valid, signatures } = await verify(keyring, { trust: [await readFile("root.pem")] });
 * ```
 */
export async function verify(
  keyring: Input,
  { trust, issuers = [], at: given, legacy, crls = [], requireCrl }: VerifyOptions,
): Promise<VerificationReport> {
  const at = given ?? new Date();
  // No comparison with NaN is true, so an invalid date would pass every check of validity.
  if (Number.isNaN(at.getTime())) fail("usage", "The option `at` is an invalid date.");
  const time = Math.floor(at.getTime() / 1000);
  const trusted = trust.flatMap((input) => readTrustAnchors(bytesOf(input)));
  return revalidate(readKeyring(bytesOf(keyring)), trusted, {
    time,
    isNow: given === undefined,
    legacy,
    crls: crls.map(bytesOf).flatMap(readCrls),
    requireCrl,
    issuers: issuers.map(bytesOf).flatMap(readCertificates),
  });
}
