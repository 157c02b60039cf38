import { hex } from "../../base/bytes.js";
import { fail, within, withinAsync } from "../../base/errors.js";
import { type Seconds, systemClock } from "../../base/time.js";
import { convertCertificates } from "../../bridge/convert.js";
import { checkInOpenPgp, convertibleIssuers } from "../../bridge/key.js";
import { type X509Terms, x509TermsFor } from "../../bridge/x509-terms.js";
import { generatePrivateKey } from "../../crypto/generation.js";
import { type KeyType, namedSpecs } from "../../crypto/key-spec.js";
import type { PrivateKey } from "../../crypto/private-key.js";
import { keyPairFrom, toPrivateKeyObject } from "../../crypto/private-key.js";
import { fromKeyObject, keyFromSpki } from "../../crypto/spki.js";
import { armorCertificates } from "../../openpgp/armor.js";
import { type Certificate as OpenPgpCertificate, primaryKeyOf } from "../../openpgp/certificate.js";
import type { Passphrase } from "../../openpgp/secret/s2k.js";
import { x509Blocks } from "../../x509/blocks.js";
import { certificatesPem, namesOf, Signed } from "../../x509/certificate.js";
import { subjectAltName } from "../../x509/extensions.js";
import { onlyRequestIn } from "../../x509/files.js";
import { parseGeneralName } from "../../x509/general-name.js";
import { attributeTypes, emptyName, formatName, type Name, nameFrom } from "../../x509/name.js";
import type { Enrolled } from "../cmp/enrol.js";
import type { Connection } from "../cmp/session.js";
import { readInput } from "../files/input.js";
import type { KeyFiles } from "../files/new-key.js";
import { planKeyFiles, saveKey } from "../files/new-key.js";
import { readOpenPgpKeyFile, saveOwnKey, unlockPrimaryKey } from "../files/openpgp.js";
import { checkNotPkcs12, checkOutputs, isPkcs12Name, saveOutput } from "../files/outputs.js";
import type { WaitingRequest } from "../files/waiting.js";
import { readKeyFile } from "../files/x509.js";
import { enrolConverted } from "../requests/both.js";
import { isForMail } from "../requests/profile.js";
import { enrolX509, proofWith, type X509Result, type X509Wish } from "../requests/x509.js";
import type { ForUser } from "../user.js";
import type { Enrolment, OnPartial } from "./connection.js";
import {
  type ConnectionOptions,
  enrolOptionsFrom,
  type Outcome,
  openJournal,
  prepareEnrolment,
  wholePath,
} from "./connection.js";

// Gets an X.509 certificate for a key from a file, a new key or a PKCS#10 request.

export interface X509Options extends ConnectionOptions {
  readonly key?: string;
  readonly csr?: string;
  readonly newKey?: string;
  readonly openpgpKey?: string;
  readonly keyType?: KeyType;
  readonly p12Legacy?: boolean;
  readonly generate?: KeyType;
  readonly subject?: Name;
  readonly san?: string[];
  readonly validity?: Seconds;
  readonly withOpenpgp?: boolean;
  readonly openpgpOutput?: string;
  readonly secretOutput?: string;
}

interface Subject {
  /** Undefined if it is still to be made. */
  readonly key: PrivateKey | undefined;
  readonly existing?: OpenPgpCertificate;
  readonly terms?: X509Terms;
}

async function checkOptions(options: X509Options): Promise<void> {
  const { key, newKey, openpgpKey, output, openpgpOutput, secretOutput } = options;
  // With a request there is no key to put into it, and the name is then refused like any other output's.
  const pkcs12 = isPkcs12Name(output) && options.csr === undefined ? output : undefined;
  if (options.p12Legacy && pkcs12 === undefined) fail("usage", "--p12-legacy goes with -o NAME.p12.");
  checkNotPkcs12(newKey);
  if ((key ?? newKey ?? openpgpKey ?? options.csr ?? pkcs12) === undefined)
    fail(
      "usage",
      "Give the key to certify with --key, --csr or --openpgp-key, or name a file for a new one with --new-key or -o NAME.p12.",
    );
  if ((openpgpOutput ?? secretOutput) !== undefined && !options.withOpenpgp)
    fail("usage", "--openpgp-output and --secret-output go with --with-openpgp.");
  if (openpgpOutput === "-")
    fail("usage", "Standard output is for the X.509 certificate. Give --openpgp-output a file.");
  // Without --openpgp-output, that certificate goes into the current folder under its fingerprint.
  await checkOutputs(
    options,
    [pkcs12 ? undefined : output, options.withOpenpgp ? (openpgpOutput ?? "FINGERPRINT.asc") : undefined],
    [newKey, secretOutput, pkcs12],
  );
}

async function readSubject(options: X509Options): Promise<Subject> {
  if (options.key !== undefined) return { key: await readKeyFile(options.key, options) };
  if (options.openpgpKey === undefined) return { key: undefined };
  const file = await readOpenPgpKeyFile(options, options.openpgpKey);
  const terms = x509TermsFor(file.certificate, systemClock());
  const { secret } = await unlockPrimaryKey(file, options);
  return { key: toPrivateKeyObject(secret.pair), existing: file.certificate, terms };
}

/** Before anything is sent, so that it does not cost the credential a use. */
function checkConvertible({ keyType, generate }: X509Options, { key }: Subject): void {
  const { type } = key ? fromKeyObject(key) : namedSpecs[generate ?? keyType ?? "p256"];
  within("--with-openpgp cannot be used for this certificate", () => checkInOpenPgp({ type }));
}

/** With no names given, those that convert back into the OpenPGP key's primary User ID. */
function wantedNames(
  { subject, san, cert, output }: X509Options,
  terms: Partial<Pick<X509Terms, "name" | "address">> | undefined,
): Pick<X509Wish, "subject" | "altNames"> {
  if (subject?.value.length || san?.length)
    return { subject: subject ?? emptyName, altNames: (san ?? []).map(parseGeneralName) };
  // The CA knows a device's names by its maker's certificate, and a person's by their credential.
  if (terms === undefined && (cert !== undefined || isPkcs12Name(output))) return { subject: emptyName, altNames: [] };
  if (terms?.address === undefined) fail("usage", "Say whom the certificate is for, with --subject or --san.");
  const { CN, emailAddress } = attributeTypes;
  const attribute =
    terms.name === undefined ? { type: emailAddress, text: terms.address } : { type: CN, text: terms.name };
  return { subject: nameFrom([attribute]), altNames: [parseGeneralName(terms.address)] };
}

function readRequestFile(options: ForUser, path: string): Promise<X509Wish> {
  return readInput(options, path, (content) => {
    const { signed, subject, publicKey, extensions } = onlyRequestIn(x509Blocks(content));
    return {
      subject,
      altNames: subjectAltName.find(extensions, "lenient") ?? [],
      // The CMP message around it must be DER.
      pkcs10: Signed.write(signed),
      publicKey: keyFromSpki(publicKey, "lenient"),
    };
  });
}

function enrolmentOf({ certificate, chain, changes }: Enrolled<X509Result>, keyFile?: string): Enrolment {
  const { serial: id, notAfter } = certificate;
  return {
    outcome: { id, kind: "x509", names: namesOf(certificate), notAfter, changes, keyFile },
    certificate: certificatesPem([certificate, ...chain]),
  };
}

/** Saves the OpenPGP certificate, and the key in OpenPGP's form if `secretFile` is given. */
async function saveConverted(
  options: X509Options,
  { own, result }: Awaited<ReturnType<typeof enrolConverted>>,
  chain: X509Result["chain"],
  secretFile: { readonly path: string; readonly passphrase: Passphrase } | undefined,
): Promise<Outcome["openpgp"]> {
  const id = hex(primaryKeyOf(own.certificate).fingerprint);
  const file = options.openpgpOutput ?? `${id}.asc`;
  const certificate = armorCertificates(
    convertCertificates(convertibleIssuers(chain), { dialect: "pgp", keyring: [own.certificate] }),
  );
  if (secretFile) await saveOwnKey(options, secretFile.path, own, secretFile.passphrase);
  await saveOutput({ output: file }, certificate);
  return { id, names: result.userIds, issuer: result.issuer, file, certificate };
}

/** NSS, and so Thunderbird, cannot encrypt mail to a key on a curve. */
const mailKeyType: KeyType = "rsa3072";

async function usualKeyType(options: X509Options, connection: Connection, { altNames }: Names): Promise<KeyType> {
  if (isPkcs12Name(options.output)) return mailKeyType;
  const hasAddress = altNames.some(({ kind }) => kind === "rfc822Name");
  return hasAddress && (await isForMail(connection)) ? mailKeyType : "p256";
}

type Names = Pick<X509Wish, "subject" | "altNames">;

function journalFor(options: X509Options): Promise<WaitingRequest> {
  const { subject, san, validity, keyType, generate, key, csr, newKey, openpgpKey, output } = options;
  const files = [key, csr, newKey, openpgpKey, isPkcs12Name(output) ? output : undefined].map(wholePath);
  return openJournal(options, { x509: subject && formatName(subject), san, validity, keyType, generate, files });
}

/** Returns the key too, wherever it came from. */
async function enrolKey(
  options: X509Options,
  connection: Connection,
  { key: given, terms }: Subject,
  names: Names,
  files: KeyFiles,
): Promise<[Enrolled<X509Result>, PrivateKey]> {
  const journal = await journalFor(options);
  const makeKey = async (): Promise<PrivateKey> =>
    generatePrivateKey(options.keyType ?? (await usualKeyType(options, connection, names)));
  const { generate, validity: lifetime } = options;
  const source = generate
    ? { generate: namedSpecs[generate] }
    : { own: given ?? (await journal.keyOr(makeKey, (files.pkcs12 ?? files.pem)?.passphrase)) };
  const keyIn = ({ pair }: X509Result): PrivateKey =>
    source.own ?? toPrivateKeyObject(pair ?? fail("bad_reply", "it came without its key."));
  const wish = {
    ...names,
    lifetime,
    keyCreation: terms?.keyCreation,
    keyUsage: terms?.keyUsage,
    ...(source.own ? proofWith(source.own) : { generate: source.generate }),
  };
  const keep = (result: X509Result): Promise<void> => saveKey(files, keyIn(result), result);
  const result = await enrolX509(connection, wish, { ...enrolOptionsFrom(options), keep, journal });
  return [result, keyIn(result)];
}

export async function obtainX509(options: X509Options, onPartial: OnPartial): Promise<Enrolment> {
  await checkOptions(options);
  const [connection, enrolOptions] = await prepareEnrolment(options);
  if (options.csr !== undefined) {
    const wish = await readRequestFile(options, options.csr);
    return enrolmentOf(await enrolX509(connection, wish, { ...enrolOptions, journal: await journalFor(options) }));
  }

  const subject = await readSubject(options);
  if (options.withOpenpgp) checkConvertible(options, subject);
  const names = wantedNames(options, subject.terms ?? (await options.signIn?.()));
  const files = await planKeyFiles(options);
  const [result, key] = await enrolKey(options, connection, subject, names, files);
  const keyFile = subject.key ? undefined : [files.pem?.path, files.pkcs12?.path].find(Boolean);
  const enrolment = { ...enrolmentOf(result, keyFile), isSaved: files.pkcs12 !== undefined };
  if (subject.terms?.keepsFingerprint === false)
    options.user.note(
      "This key is not of the form that conversion makes. To keep its fingerprint, convert with --keyring.",
    );
  if (!options.withOpenpgp) return enrolment;

  // The certificate is ours whatever comes of the second request, so it is saved first.
  const isSaved = enrolment.isSaved || (await saveOutput(options, enrolment.certificate));
  const side = { pair: keyPairFrom(key), existing: subject.existing, keepsSecrets: files.openPgp !== undefined };
  const converted = await withinAsync(
    `The X.509 certificate ${enrolment.outcome.id} was issued, but its key has no OpenPGP certification`,
    () => enrolConverted(connection, result, side, enrolOptions),
  ).catch(async (error: unknown) => {
    if (!isSaved) await onPartial(enrolment);
    throw error;
  });
  const openpgp = await saveConverted(options, converted, result.chain, files.openPgp);
  const changes = [...result.changes, ...converted.result.changes];
  return { ...enrolment, outcome: { ...enrolment.outcome, changes, openpgp } };
}
