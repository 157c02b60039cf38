import { asBuffer, hex } from "../base/bytes.js";
import { fail } from "../base/errors.js";
import { connectTo } from "../client/cmp/connecting.js";
import type { EnrolOptions } from "../client/cmp/enrol.js";
import { type Connection, certificateIdentity } from "../client/cmp/session.js";
import { cmpUrl } from "../client/cmp/transport.js";
import { checkLockable, encodePrivateKey } from "../client/files/private-key.js";
import type { AttributeResult } from "../client/requests/attribute.js";
import { enrolAttribute } from "../client/requests/attribute.js";
import type { OpenPgpResult } from "../client/requests/openpgp.js";
import { enrolOpenPgp } from "../client/requests/openpgp.js";
import type { X509Result } from "../client/requests/x509.js";
import { enrolX509 } from "../client/requests/x509.js";
import { readAttCertTemplate } from "../cmp/attribute-template.js";
import { toPrivateKeyObject } from "../crypto/private-key.js";
import { readKeyPackets } from "../openpgp/armor.js";
import { isSecret, packetsOf, primaryKeyOf } from "../openpgp/certificate.js";
import { type Packet, packetTypes, readPackets, writePackets } from "../openpgp/packet.js";
import { restoreSecrets, unlockSecretPacket, withSecrets } from "../openpgp/secret/packet.js";
import { Passphrase } from "../openpgp/secret/s2k.js";
import { signingKey } from "../openpgp/self-signing.js";
import type { SigningKey } from "../openpgp/signing.js";
import { asksForKeys, certificateIn, readTemplate } from "../openpgp/template/read.js";
import { readCertificates, readPrivateKey } from "../x509/files.js";
import { bytesOf, type Input } from "./input.js";
import type { Template } from "./templates.js";
import { x509WishFor } from "./x509.js";

/**
 * Where `enroll` asks, and as whom.
 *
 * @example
 * ```ts
 * const options: EnrollOptions = { server: "http://127.0.0.1:8290", credential: { reference: "alice", secret } };
 * ```
 */
export interface EnrollOptions {
  /** The CA's URL. Without a path, `/.well-known/cmp` is added. */
  readonly server: string;
  /** A shared secret, by default with PasswordBasedMac, or a certificate from this CA with its private key. */
  readonly credential:
    | { readonly reference: string; readonly secret: string; readonly mac?: "pbm" | "pbmac1" }
    | { readonly certificate: Input; readonly key: Input };
  /** The CA's root. A certificate for a credential needs it. */
  readonly trust?: readonly Input[];
  /** For X.509, the private key to certify. For OpenPGP, the secret part of the template's key. It is never sent. */
  readonly secretKey?: Input;
  /** Opens the keys above, and protects a generated one, which without it comes back unprotected. */
  readonly passphrase?: string;
  /**
   * Saves the result before the CA is told that it arrived. If this throws, the certificate is rejected. Without it, a new
   * key is lost if the network fails at the very end.
   */
  readonly keep?: (enrollment: Omit<Enrollment, "changes">) => void | Promise<void>;
}

/**
 * What the CA issued.
 *
 * @example
 * ```ts
 * const { id, certificate }: Enrollment = await enroll(template, options);
 * ```
 */
export interface Enrollment {
  /** The fingerprint or the serial number, in upper-case hexadecimal. */
  readonly id: string;
  /** OpenPGP packets, or the DER of an X.509 or attribute certificate. */
  readonly certificate: Uint8Array;
  /** For an X.509 or attribute certificate, its issuers without the root, in DER. */
  readonly chain: readonly Uint8Array[];
  /**
   * If a key was generated. For X.509 it is PKCS#8 in DER. For OpenPGP it is the certificate's packets with the new secrets
   * and those of the option `secretKey`. Nobody else has a copy.
   */
  readonly secretKey?: Uint8Array;
  /** How the CA says that the result differs from the template. */
  readonly changes: readonly string[];
}

async function connect({ server, credential, trust = [], passphrase }: EnrollOptions): Promise<Connection> {
  const trusted = trust.map(bytesOf).flatMap(readCertificates);
  if ("secret" in credential) return connectTo({ url: cmpUrl(server), trusted }, credential);
  if (trusted.length === 0) fail("usage", "With a certificate for a credential, the option `trust` is needed.");
  const identity = certificateIdentity(
    await readPrivateKey(bytesOf(credential.key), passphrase),
    readCertificates(bytesOf(credential.certificate)),
  );
  return connectTo({ url: cmpUrl(server), trusted }, identity);
}

async function unlock(packets: readonly Packet[], passphrase: Passphrase | undefined): Promise<SigningKey> {
  const packet = packets.find(({ type }) => type === packetTypes.secretKey);
  return signingKey(
    await unlockSecretPacket(
      packet ?? fail("usage", "The option `secretKey` holds no secret primary key."),
      passphrase,
    ),
  );
}

type Result = Omit<Enrollment, "changes">;

/** Puts the result into its final form, and hands it over, before the certificate is confirmed. */
async function keeping<T>(
  { keep }: EnrollOptions,
  finish: (result: T) => Result | Promise<Result>,
  run: (options: EnrolOptions<T>) => Promise<{ changes: readonly string[] }>,
): Promise<Enrollment> {
  let kept: Result | undefined;
  const { changes } = await run({
    async keep(result) {
      kept = await finish(result);
      await keep?.(kept);
    },
  });
  return { ...(kept ?? fail("internal", "The enrolment gave no result.")), changes };
}

function withChain({ certificate, chain }: X509Result | AttributeResult): Result {
  return { id: certificate.serial, certificate: certificate.der, chain: chain.map(({ der }) => der) };
}

async function enrollX509(connection: Connection, template: Template, options: EnrollOptions): Promise<Enrollment> {
  const { wish, madeHere } = await x509WishFor(template, options.secretKey, options.passphrase);
  if (options.secretKey === undefined) checkLockable(options.passphrase);
  function finish(result: X509Result): Result {
    const key = madeHere ?? (result.pair && toPrivateKeyObject(result.pair));
    return { ...withChain(result), secretKey: key && encodePrivateKey(key, options.passphrase).der };
  }
  return keeping(options, finish, (terms) => enrolX509(connection, wish, terms));
}

async function enrollOpenPgp(connection: Connection, sent: Packet[], options: EnrollOptions): Promise<Enrollment> {
  const passphrase = options.passphrase ? new Passphrase(options.passphrase) : undefined;
  const own = options.secretKey === undefined ? undefined : readKeyPackets(bytesOf(options.secretKey)).filter(isSecret);
  const primary = own && (await unlock(own, passphrase));
  const asked = readTemplate(sent);
  if (primary === undefined && certificateIn(asked) !== undefined && asksForKeys(asked))
    fail("usage", "Only your own key can bind a new subkey, so the option `secretKey` is needed.");
  async function finish({ certificate, secrets }: OpenPgpResult): Promise<Result> {
    const packets = packetsOf(certificate);
    const secretKey =
      secrets.length > 0
        ? writePackets(await withSecrets(restoreSecrets(packets, own ?? []), secrets, passphrase))
        : undefined;
    return { id: hex(primaryKeyOf(certificate).fingerprint), certificate: writePackets(packets), chain: [], secretKey };
  }
  return keeping(options, finish, (terms) => enrolOpenPgp(connection, sent, terms, primary));
}

/**
 * Sends a template to a CA, checks that the answer is what it asked for, and confirms it. If an operator must
 * approve the request, it waits up to an hour. A refusal is a `CertbridgeError` with the code `refused`.
 *
 * @example
 * ```ts
 * const { certificate, secretKey } = await enroll(template, {
 *   server: "http://127.0.0.1:8290",
 *   credential: { reference: "alice", secret },
 *   passphrase,
 * });
 * ```
 */
export async function enroll(template: Template, options: EnrollOptions): Promise<Enrollment> {
  const connection = await connect(options);
  const bytes = asBuffer(template.bytes);
  if (template.kind === "x509") return enrollX509(connection, template, options);
  if (template.kind !== "attribute") return enrollOpenPgp(connection, readPackets(bytes), options);
  return keeping<AttributeResult>(options, withChain, (terms) =>
    enrolAttribute(connection, readAttCertTemplate(bytes), terms),
  );
}
