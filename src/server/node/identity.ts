import { resolve } from "node:path";
import type { UnlockedCa } from "../../ca/ca.js";
import { serverIdentity } from "../../ca/issuance/https.js";
import { certificatesPem } from "../../x509/certificate.js";
import { readTlsIdentity, type TlsIdentity } from "../runtime/tls.js";

/** From the files that the configuration names, or else from the CA itself. */
export async function tlsIdentity(ca: UnlockedCa): Promise<TlsIdentity> {
  const { certificate, key, names } = ca.config.server.https ?? {};
  if (certificate !== undefined && key !== undefined)
    return readTlsIdentity("server.https", resolve(ca.folder, certificate), resolve(ca.folder, key));
  const own = await serverIdentity(ca, names ?? [new URL(ca.config.url).hostname.replace(/^\[|\]$/g, "")]);
  return { cert: certificatesPem(own.chain), key: own.key.export({ type: "pkcs8", format: "pem" }).toString() };
}
