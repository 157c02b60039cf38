import { noBytes } from "../../base/bytes.js";
import { fail } from "../../base/errors.js";
import { minute, type Seconds } from "../../base/time.js";
import type { Ca, UnlockedCa } from "../../ca/ca.js";
import { checkSenderNonce, transactionIdOf } from "../../cmp/header.js";
import { KemCiphertextInfo, kemMacKey } from "../../cmp/kem-mac.js";
import { infoTypes, type PkiMessage } from "../../cmp/message.js";
import {
  checkNamesCertificate,
  findSigner,
  hasValidMac,
  protectionOf,
  x509Certificates,
} from "../../cmp/protection.js";
import { encapsulate, isKemKey, type KemKey } from "../../crypto/kem.js";
import { mlKem } from "../../crypto/post-quantum/algorithms.js";
import { findCertificates } from "../../store/certificates.js";
import {
  claimEncapsulation,
  deleteEncapsulations,
  type EncapsulationRow,
  findEncapsulation,
  spentEncapsulations,
} from "../../store/encapsulations.js";
import { sweep } from "../../store/sweep.js";
import type { Certificate } from "../../x509/certificate.js";
import type { Reply } from "./checked-message.js";

// Gives the holder of an ML-KEM certificate a secret for one transaction, and checks the MACs under it (RFC 9810
// appendix E). Anyone can ask, but only the holder can read the answer.

const idOf = (transactionId: string, { serial }: Certificate): string => `${transactionId} ${serial}`;

const purposeOf = (id: string): string => `encapsulated secret ${id}`;

function newEncapsulation(ca: UnlockedCa, transactionId: string, id: string, key: KemKey): Promise<EncapsulationRow> {
  const { ciphertext, secret } = encapsulate(key);
  const sealed_secret = ca.vault.seal(purposeOf(id), secret);
  const row = { id, transaction_id: transactionId, ciphertext, sealed_secret, created: ca.clock() };
  return ca.store.write((writer) => claimEncapsulation(writer, row));
}

/** A lapsed certificate gets one too, since it may have a theft to report. */
export async function handleCiphertextRequest(ca: UnlockedCa, message: PkiMessage): Promise<Reply> {
  const header = message.header.value;
  const transactionId = transactionIdOf(header);
  checkSenderNonce(header);
  const certificate = findSigner(header, x509Certificates(message.extraCerts));
  const key = certificate?.publicKey;
  if (certificate === undefined || key === undefined || !isKemKey(key))
    fail("signer_not_trusted", "A request for a KEM ciphertext needs its sender's ML-KEM certificate in extraCerts.");
  const [row] = await findCertificates(ca.store.read, certificate.serial);
  if (!row?.content.equals(certificate.der))
    fail("signer_not_trusted", "Only a certificate from this CA can protect a message with KemBasedMac.");

  // Within a transaction the answer stays the same, so a copy of the request cannot take the holder's secret away.
  const id = idOf(transactionId, certificate);
  const { ciphertext: ct } =
    (await findEncapsulation(ca.store.read, id)) ?? (await newEncapsulation(ca, transactionId, id, key));
  const infoValue = KemCiphertextInfo.write({ kem: { algorithm: mlKem[key.type].oid }, ct });
  return { body: { kind: "genp", value: [{ infoType: infoTypes.kemCiphertextInfo, infoValue }] } };
}

/** The certificate must be known to be ours. */
export async function checkKemMac(ca: UnlockedCa, message: PkiMessage, certificate: Certificate): Promise<void> {
  const header = message.header.value;
  checkNamesCertificate(header, certificate);
  const id = idOf(transactionIdOf(header), certificate);
  const row = await findEncapsulation(ca.store.read, id);
  const secret =
    (row && ca.vault.unseal(purposeOf(id), row.sealed_secret)) ??
    fail(
      "bad_protection",
      "The CA has no KEM ciphertext for this certificate and transactionID. First ask for one, in an unprotected genm.",
    );
  if (!hasValidMac(message, kemMacKey(secret, header.transactionID ?? noBytes, protectionOf(message).algorithm)))
    fail("bad_protection", "The message's KemBasedMac does not verify. Check that the key belongs to the certificate.");
}

/** For the first message to follow. A transaction that is open keeps its secret for longer. */
export const encapsulationMemory: Seconds = 10 * minute;

export function forgetSpentSecrets({ store, clock }: Ca): Promise<void> {
  return sweep(
    store,
    (database, limit) => spentEncapsulations(database, clock() - encapsulationMemory, limit),
    deleteEncapsulations,
  );
}
