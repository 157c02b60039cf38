import { createPrivateKey, createPublicKey, type KeyObject } from "node:crypto";
import { existsSync } from "node:fs";
import { fail } from "../../base/errors.js";
import { createFile, readBytes } from "../../base/files.js";
import { day, systemClock, year } from "../../base/time.js";
import { generateKeyObject } from "../../crypto/generation.js";
import { softwareSigner } from "../../crypto/signer.js";
import { pinOf } from "../../server/runtime/pins.js";
import type { TlsIdentity } from "../../server/runtime/tls.js";
import { certificatesPem } from "../../x509/certificate.js";
import { extendedKeyUsage, keyPurposes } from "../../x509/extensions.js";
import { parseName } from "../../x509/name.js";
import { signCertificate } from "../../x509/sign.js";

// The key by which a CA knows its gateway. No CA has certified it, so it can sign no request that one would grant.

export interface ClientKey extends TlsIdentity {
  /** For the CA's server.gateways. */
  readonly fingerprint: string;
}

const pemOf = (key: KeyObject): string => key.export({ type: "pkcs8", format: "pem" }).toString();

async function readKey(file: string): Promise<KeyObject> {
  const content = await readBytes(file);
  try {
    return createPrivateKey(content);
  } catch {
    return fail("bad_configuration", `${file} is no unencrypted private key in PEM. Name a new file to have one made.`);
  }
}

/** TLS wants a certificate, of which the CA reads only the key. So one is made at each start, and none ever runs out. */
async function selfSigned(key: KeyObject): Promise<string> {
  const [signer, name, now] = [softwareSigner(key), parseName("CN=certbridge gateway"), systemClock()];
  const fields = {
    subject: name,
    publicKey: signer.publicKey,
    notBefore: now - day,
    notAfter: now + 10 * year,
    extensions: [extendedKeyUsage.create([keyPurposes.clientAuth])],
  };
  return certificatesPem([await signCertificate(fields, { name, signer })]);
}

/** Makes the file if there is none. */
export async function openClientKey(file: string): Promise<ClientKey> {
  if (!existsSync(file)) await createFile(file, pemOf(await generateKeyObject({ type: "ec", curve: "p256" })));
  const key = await readKey(file);
  return { key: pemOf(key), cert: await selfSigned(key), fingerprint: pinOf(createPublicKey(key)) };
}
