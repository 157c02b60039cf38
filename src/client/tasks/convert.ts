import { type CertbridgeError, fail } from "../../base/errors.js";
import { systemClock } from "../../base/time.js";
import { convertCertificates, reusableKeyHash } from "../../bridge/convert.js";
import { selfSign } from "../../bridge/own-key.js";
import type { Dialect } from "../../bridge/user-id.js";
import { type KeyPair, keyPairFrom } from "../../crypto/private-key.js";
import { keyHash, sameKey } from "../../crypto/spki.js";
import { readKeyringToExtend } from "../../openpgp/armor.js";
import { type Certificate as OpenPgpCertificate, packetsOf } from "../../openpgp/certificate.js";
import type { Packet } from "../../openpgp/packet.js";
import { type Certificate, certificateLabel } from "../../x509/certificate.js";
import { readInput } from "../files/input.js";
import { newPassphrase, saveOwnKey } from "../files/openpgp.js";
import { checkOutputs, type Destination } from "../files/outputs.js";
import { readCertificateFiles, readKeyFile } from "../files/x509.js";
import type { ForUser } from "../user.js";

// Converts the X.509 certificates in files into an OpenPGP keyring.

export interface ConversionOptions extends ForUser, Destination {
  readonly dialect: Dialect;
  readonly keyring?: string;
  readonly key?: string;
  readonly secretOutput?: string;
  readonly rfc2440Only?: boolean;
  readonly binary?: boolean;
}

async function withOwnKey(
  keyring: readonly OpenPgpCertificate[],
  all: readonly Certificate[],
  pair: KeyPair,
  options: ConversionOptions,
): Promise<OpenPgpCertificate[]> {
  const { dialect, secretOutput } = options;
  const hash = keyHash(pair.publicKey);
  const certificates = all.filter(({ publicKey }) => sameKey(publicKey, pair.publicKey));
  const index = keyring.findIndex((each) => reusableKeyHash(each) === hash);
  const converted = keyring[index];
  if (converted === undefined || certificates.length === 0)
    fail("usage", `The key in ${options.key} belongs to none of the certificates that were converted.`);
  const keepsSecrets = secretOutput !== undefined;
  const own = await selfSign(converted, { pair, certificates, dialect, now: systemClock(), keepsSecrets });
  if (secretOutput !== undefined)
    await saveOwnKey(options, secretOutput, own, await newPassphrase(options, secretOutput));
  return keyring.with(index, own.certificate);
}

export interface Conversion {
  readonly keyring: readonly OpenPgpCertificate[];
  /** The keyring, after the markers that the given one started with. */
  readonly packets: Packet[];
  readonly skipped: readonly { readonly code: string; readonly message: string }[];
}

export async function convertFiles(options: ConversionOptions, files: readonly string[]): Promise<Conversion> {
  const { key, secretOutput, output } = options;
  if (secretOutput !== undefined && key === undefined) fail("usage", "--secret-output goes with --key.");
  await checkOutputs(options, [output], [secretOutput]);
  const skipped: { code: string; message: string }[] = [];
  const skip = ({ code, message }: CertbridgeError): void => {
    skipped.push({ code, message });
    options.user.note(`Skipped: ${message}`);
  };
  const certificates = await readCertificateFiles(files, options, skip);
  const existing =
    options.keyring === undefined ? undefined : await readInput(options, options.keyring, readKeyringToExtend);
  const onIssuerLeftOut = (issuer: Certificate): void =>
    options.user.note(
      `The issuer ${certificateLabel(issuer)} has an ML-DSA key, which no keyring can hold. Give its certificate to "certbridge verify" with --issuers.`,
    );
  let keyring = convertCertificates(certificates, { ...options, keyring: existing?.keyring, skip, onIssuerLeftOut });
  if (key !== undefined)
    keyring = await withOwnKey(keyring, certificates, keyPairFrom(await readKeyFile(key, options)), options);

  const packets = [...(existing?.markers ?? []), ...keyring.flatMap(packetsOf)];
  return { keyring, packets, skipped };
}
