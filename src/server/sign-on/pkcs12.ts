import { noBytes } from "../../base/bytes.js";
import { fail } from "../../base/errors.js";
import type { UnlockedCa } from "../../ca/ca.js";
import type { Profile } from "../../ca/config/profile.js";
import { profileOf } from "../../ca/holders/requester.js";
import { issue } from "../../ca/issuance/issue.js";
import { findAuthority, pathOf } from "../../ca/keys/hierarchy.js";
import { type KeySpec, namedSpecs } from "../../crypto/key-spec.js";
import { type PrivateKey, toPrivateKeyObject } from "../../crypto/private-key.js";
import { readKeyPackage } from "../../x509/cms/key-package.js";
import type { Content } from "../../x509/cms/signed-data.js";
import { pageChannel } from "./enrol.js";
import { generationRequest } from "./requests.js";
import type { Session } from "./session.js";

// A key that the CA generates, with its certificate, as a PKCS#12 file. The key exists only until the answer is sent.

/** Whoever finds the file among the downloads can guess offline. */
export const minimumPassphrase = 12;

/** Far beyond any that is typed. */
const maximumPassphrase = 256;

/** Before anything is issued, since a key that nobody can open cannot be sent again. */
function passphraseIn(form: URLSearchParams): string {
  const passphrase = form.get("passphrase") ?? "";
  if (passphrase.length < minimumPassphrase || passphrase.length > maximumPassphrase)
    fail("usage", `The passphrase must have ${minimumPassphrase} to ${maximumPassphrase} characters.`);
  if (passphrase !== form.get("again")) fail("usage", "The two passphrases differ.");
  return passphrase;
}

/** Thunderbird cannot encrypt mail to a key on a curve. Without RSA, the profile chooses. */
function keyFor({ key_types, min_modulus_bits, max_modulus_bits, generation }: Profile): KeySpec | undefined {
  const allowsSize = min_modulus_bits <= 3072 && 3072 <= Math.min(max_modulus_bits, generation.max_modulus_bits);
  return key_types.includes("rsa") && allowsSize ? namedSpecs.rsa3072 : undefined;
}

export async function enrolPkcs12(
  ca: UnlockedCa,
  { requester, person }: Session,
  form: URLSearchParams,
): Promise<{ id: string; file: Buffer }> {
  const passphrase = passphraseIn(form);
  const { writePkcs12 } = await import("../../x509/pkcs12-writer.js");
  const request = generationRequest(person.address, keyFor(profileOf(ca, requester)));
  let key: PrivateKey | undefined;
  async function deliverKey(secret: Content): Promise<Buffer> {
    key = toPrivateKeyObject(readKeyPackage(secret));
    return noBytes;
  }
  const issued = await issue(ca, requester, request, { ...pageChannel, deliverKey });
  if (issued === "held" || key === undefined) fail("internal", "No key came with the certificate.");
  const issuers = pathOf(findAuthority(ca.allX509, issued.authority)).map(({ certificate }) => certificate);
  const content = {
    key,
    certificates: [{ der: issued.content }, ...issuers],
    friendlyName: person.address,
  };
  return { id: issued.id, file: writePkcs12(content, passphrase, form.has("legacy")) };
}
