import { rm } from "node:fs/promises";
import { hex } from "../../base/bytes.js";
import { attempt, CertbridgeError, fail, withinAsync } from "../../base/errors.js";
import { keyCreationExtension, keyFor } from "../../bridge/key.js";
import { generateKey } from "../../crypto/generation.js";
import { meetsSpec, namedSpecs, specOf } from "../../crypto/key-spec.js";
import { isLattice } from "../../crypto/post-quantum/algorithms.js";
import type { PrivateKey } from "../../crypto/private-key.js";
import { toPrivateKeyObject } from "../../crypto/private-key.js";
import { labels, x509Blocks } from "../../x509/blocks.js";
import { type Certificate, certificatesPem, namesOf } from "../../x509/certificate.js";
import type { Enrolled } from "../cmp/enrol.js";
import { certificateIdentity } from "../cmp/session.js";
import { type HeldAs, readHeldKey } from "../files/held.js";
import { checkUnchanged } from "../files/lock.js";
import { isPkcs12Name } from "../files/outputs.js";
import { rewriterFor } from "../files/rewrite.js";
import { readKeyFile } from "../files/x509.js";
import type { X509Result } from "../requests/x509.js";
import { enrolX509, proofWith } from "../requests/x509.js";
import { connect, enrolOptionsFrom } from "../tasks/connection.js";
import { isInPlace, type Plan, type Renewed, type RenewOptions, type Replaced } from "./plan.js";
import { withLinks } from "./roots.js";
import { confirmedSpare, type Spare, saveSpare, spareName } from "./spare.js";
import type { Saver } from "./x509-files.js";
import { finishInterrupted, inPlaceSaver, newPkcs12Saver } from "./x509-files.js";

async function newKeyFor(
  { publicKey }: Certificate,
  options: RenewOptions,
  saver: Saver | undefined,
): Promise<PrivateKey | undefined> {
  if (!options.rekey) return options.newKey === undefined ? undefined : readKeyFile(options.newKey, options);
  const spec = options.keyType === undefined ? specOf(publicKey) : namedSpecs[options.keyType];
  const make = async (): Promise<PrivateKey> => toPrivateKeyObject(await generateKey(spec));
  return options.journal?.keyOr(make, saver?.passphrase) ?? make();
}

/** A converted key is dated by its certificate, unless that states a time. Only a person's is likely to have been converted. */
function warnOfNewFingerprint(old: Certificate, isNewKey: boolean, { user, keyType }: RenewOptions): void {
  if (keyType !== undefined && isLattice(keyType)) return;
  const statesTime = keyCreationExtension.find(old.extensions, "lenient") !== undefined;
  const isPersonal = statesTime || old.altNames.some(({ kind }) => kind === "rfc822Name");
  const key = attempt(() => keyFor(old));
  if (!isPersonal || (statesTime && !isNewKey) || key instanceof CertbridgeError) return;
  const remedy = isNewKey ? "" : ' To keep it, give the old OpenPGP key to "certbridge convert" with --keyring.';
  user.note(
    `If you use this certificate in OpenPGP: converting the new one gives another fingerprint than ${hex(key.fingerprint)}.${remedy}`,
  );
}

/** An earlier run may have asked for something else, which must not pass for what this one asks. */
function isAsAsked({ key, certificate }: Spare, { rekey, keyType }: RenewOptions): boolean {
  const isOfType = keyType === undefined || meetsSpec(certificate.publicKey, namedSpecs[keyType]);
  return Boolean(key) === Boolean(rekey) && isOfType;
}

async function renew(held: HeldAs<"x509">, options: RenewOptions): Promise<Renewed> {
  const { certificate: old, certificates } = held;
  const { output } = options;
  const inPlace = isInPlace(options, held.path) ? await inPlaceSaver(held, options) : undefined;
  const oldKey = await readHeldKey(held, options);
  const connection = await connect(options, certificateIdentity(oldKey, certificates));
  const elsewhere = isPkcs12Name(output) ? await newPkcs12Saver(output, options) : undefined;
  const newKey = await newKeyFor(old, options, inPlace ?? elsewhere);
  const key = newKey ?? oldKey;
  warnOfNewFingerprint(old, newKey !== undefined, options);
  const wish = {
    subject: old.subject,
    altNames: old.altNames,
    lifetime: options.validity,
    keyCreation: newKey ? undefined : keyCreationExtension.find(old.extensions, "lenient"),
    ...proofWith(key),
    renews: old,
  };
  let spare: Spare | undefined;
  const linked = <T extends X509Result>(result: T): T => ({ ...result, chain: withLinks(result.chain, certificates) });
  const nameOf = ({ certificate }: Spare): string => spareName(held, certificate.serial);
  const whereIs = (saved: Spare): string => `is in ${nameOf(saved)}${saved.key ? " with its key" : ""}`;
  async function keep(delivered: X509Result): Promise<void> {
    const { certificate, chain } = linked(delivered);
    await elsewhere?.save(key, linked(delivered));
    if (!inPlace) return;
    const next = { certificate, chain, key: options.rekey ? key : undefined };
    await saveSpare(held, next, inPlace.passphrase);
    spare = next;
  }
  async function replace(): Promise<Replaced> {
    const where = spare === undefined ? "" : ` ${whereIs(spare)}, and`;
    const replaced = await withinAsync(`The new certificate${where} cannot replace the old`, async () => {
      await checkUnchanged(held.path, held.content);
      return (await inPlace?.save(spare?.key ?? key, result)) ?? {};
    });
    if (spare !== undefined) await rm(nameOf(spare), { force: true });
    return replaced;
  }
  async function fallBack(error: unknown): Promise<Enrolled<X509Result>> {
    if (!(error instanceof CertbridgeError)) throw error;
    const isKept = spare !== undefined;
    spare ??= inPlace && (await confirmedSpare(held, error, inPlace.passphrase));
    if (spare === undefined) throw error;
    const isFromEarlier = !isKept && isAsAsked(spare, options);
    if (!isFromEarlier) fail(error.code, `${error.message} The new certificate ${whereIs(spare)}.`, error);
    options.user.note("An earlier renewal was interrupted after the CA had confirmed it, and is now finished.");
    return { ...spare, roots: connection.trusted, pair: undefined, changes: [] };
  }
  const result = linked(await enrolX509(connection, wish, { ...enrolOptionsFrom(options), keep }).catch(fallBack));
  const { certificate, chain, changes } = result;
  return {
    id: certificate.serial,
    names: namesOf(certificate),
    notAfter: certificate.notAfter,
    changes,
    certificate: certificatesPem([certificate, ...chain]),
    isSaved: elsewhere ? true : undefined,
    replace,
  };
}

export function planX509(held: HeldAs<"x509">, options: RenewOptions): Plan {
  const isPkcs12 = x509Blocks(held.content).some(({ label }) => label === labels.pkcs12);
  // A file that could never be replaced is refused even while it is not due.
  if (isInPlace(options, held.path) && !isPkcs12) rewriterFor(held.path, held.content, "CERTIFICATE");
  return {
    id: held.certificate.serial,
    periods: [held.certificate],
    recover: () => finishInterrupted(held, options),
    renew: () => renew(held, options),
  };
}
