import { CertbridgeError, withinAsync } from "../../base/errors.js";
import { readTrustAnchors } from "../../bridge/anchors.js";
import type { PrivateKey } from "../../crypto/private-key.js";
import { labels, x509Blocks } from "../../x509/blocks.js";
import type { Certificate } from "../../x509/certificate.js";
import { certificatesIn, keepGood, readPrivateKey, type Skip, unlockedBlocks } from "../../x509/files.js";
import type { ForUser } from "../user.js";
import { inputName, readInput } from "./input.js";

// Reads X.509 certificates and keys from files that may need a passphrase.

/** Asks for a passphrase only if the file turns out to need one. */
export async function readLocked<T>(
  file: string,
  options: ForUser,
  open: (content: Buffer, passphrase?: string) => Promise<T>,
  alreadyRead?: Buffer,
): Promise<T> {
  const content = alreadyRead ?? (await readInput(options, file, (bytes) => bytes));
  const tryWith = (passphrase?: string): Promise<T> =>
    withinAsync(`Cannot use ${inputName(file)}`, () => open(content, passphrase));
  const orElse =
    (other: () => Promise<T>) =>
    (error: unknown): Promise<T> => {
      if (error instanceof CertbridgeError && error.code === "wrong_passphrase") return other();
      throw error;
    };
  // Each wrong try can cost seconds, so the likelier one goes first.
  const given = await options.user.givenPassphrase(inputName(file));
  if (given !== undefined) {
    const first = tryWith(given);
    return first.catch(orElse(() => tryWith().catch(orElse(() => first))));
  }
  return tryWith().catch(orElse(async () => tryWith(await options.user.getPassphrase(inputName(file)))));
}

export function readKeyFile(file: string, options: ForUser): Promise<PrivateKey> {
  return readLocked(file, options, readPrivateKey);
}

/** Tells `skip` which file each fault is in. */
function skipIn(file: string, skip: Skip): Skip {
  return ({ code, message }) => skip(new CertbridgeError(code, `In ${inputName(file)}, ${message}`));
}

/** With `skip`, a bad certificate in a bundle does not stop the others. */
export async function readCertificateFiles(
  files: readonly string[],
  options: ForUser,
  skip?: Skip,
): Promise<Certificate[]> {
  const results: (Certificate[] | CertbridgeError)[] = [];
  for (const file of files) {
    const open = async (content: Buffer, passphrase?: string): Promise<Certificate[]> =>
      certificatesIn(await unlockedBlocks(content, passphrase), skip && skipIn(file, skip));
    const asResult = (error: unknown): CertbridgeError => {
      if (error instanceof CertbridgeError && /^(malformed|unsupported)_/.test(error.code)) return error;
      throw error;
    };
    results.push(await readLocked(file, options, open).catch(asResult));
  }
  return keepGood(results, skip).flat();
}

/** Leaving a bad one out can only narrow the trust. */
export async function readTrustFiles(files: readonly string[], options: ForUser): Promise<Certificate[]> {
  const warn: Skip = ({ message }) => options.user.note(`Skipped: ${message}`);
  const trusted: Certificate[] = [];
  for (const file of files) {
    const open = async (content: Buffer, passphrase?: string): Promise<Certificate[]> =>
      x509Blocks(content).some(({ label }) => label === labels.pkcs12)
        ? certificatesIn(await unlockedBlocks(content, passphrase), skipIn(file, warn))
        : readTrustAnchors(content, skipIn(file, warn));
    trusted.push(...(await readLocked(file, options, open)));
  }
  return trusted;
}
